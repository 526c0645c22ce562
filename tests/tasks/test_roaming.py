import numpy as np
import pytest
from helpers import ARM
from hypothesis import given
from hypothesis import strategies as st

import etlgym
from etlgym import InputError, Task
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.tasks.scenario import Scenario

ROAM = etlgym.get_task("PandaRoam-v0")
PANDA = Scenario(ROAM)
TIMES = np.arange(0, 10, 0.02)


def torques(robot, motion, payload=0.0):
    states = motion[:, :2].reshape(len(motion), -1)
    wanted = motion[:, 2] - dynamics_at(robot, states, payload)
    return np.einsum("sij,sj->si", mass_at(robot, states), wanted)


@given(st.integers(0, 2**63))
def test_a_draw_starts_at_rest_and_stays_inside_the_real_arms_limits(seed):
    start, reference = PANDA.motion(seed)
    motion, robot = reference.at(TIMES), PANDA.robot
    np.testing.assert_allclose(motion[0, :2], [start, np.zeros(7)], atol=1e-3)
    robot.check_within_ranges("The motion", motion[:, 0])
    assert (np.abs(motion[:, 1]) <= [2.175] * 4 + [2.61] * 3).all()
    assert (np.abs(torques(robot, motion, payload=1.5)) <= [87] * 4 + [12] * 3).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_draw_is_wide_has_slow_and_fast_phases_and_does_not_repeat(seed):
    motion = PANDA.motion(seed)[1].at(TIMES)
    assert np.linalg.norm(np.ptp(motion[:, 0], axis=0)) > 2.5
    speeds = np.linalg.norm(motion[50:, 1], axis=1).reshape(-1, 25).mean(axis=1)
    assert speeds.max() > 3 * speeds.min()
    states = motion[:, :2].reshape(len(TIMES), -1)
    distances = np.linalg.norm(states[:, None] - states, axis=2)
    assert distances[np.abs(TIMES[:, None] - TIMES) > 2].min() > 0.5


def test_the_episodes_length_does_not_change_its_trajectory():
    short = Scenario(ROAM.replace(ticks=100)).motion(3)[1]
    np.testing.assert_allclose(short.at(TIMES[:26]), PANDA.motion(3)[1].at(TIMES[:26]), atol=1e-9)


def test_the_seed_draws_the_pace_and_whether_there_is_a_payload():
    scenario = Scenario(ROAM.replace(pace=(0.2, 0.5), payload=1.0, payload_share=0.3))
    speeds = [
        [np.abs(each.motion(seed)[1].at(TIMES)[:, 1]).mean() for each in (scenario, PANDA)]
        for seed in range(40)
    ]
    shares = np.divide(*np.transpose(speeds))
    assert 0.15 < shares.min() < 0.25 and 0.45 < shares.max() < 0.6
    loaded = [bool(scenario.payloads(seed)) for seed in range(400)]
    assert np.mean(loaded) == pytest.approx(0.3, abs=0.06)


def test_a_users_weak_robot_roams_more_slowly_and_inside_its_limits(folder):
    (folder / "arm.xml").write_text(ARM)
    strong = Task("arm", "arm.xml", roam=True, speed_limits=(9, 9))
    weak = Scenario(strong.replace(torque_limits=(3.6, 1.2)))
    assert weak.roaming.slowdown < Scenario(strong).roaming.slowdown == 1
    for seed in range(20, 40):
        assert (np.abs(torques(weak.robot, weak.motion(seed)[1].at(TIMES))) < (3.6, 1.2)).all()
    with pytest.raises(InputError, match="cannot roam"):
        Scenario(strong.replace(torque_limits=(0.5, 0.5)))


def test_roaming_and_a_given_trajectory_replace_each_other():
    roaming = etlgym.TASKS["PandaVaried-v0"].replace(roam=True)
    assert (roaming.path, roaming.period, roaming.variation) == (None, None, 0)
    assert not ROAM.replace(reference=ROAM.start).roam


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"roam": False}, "not none"),
        ({"period": 3}, "no `period`"),
        ({"pace": (1, 0.5)}, "slowest, fastest"),
        ({"pace": 2}, "pace must"),
        ({"swing": [3] * 7}, "swing is unreachable"),
        ({"speed_limits": [1]}, "needs 7"),
    ],
)
def test_infeasible_roaming_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(ROAM.replace(**options))
