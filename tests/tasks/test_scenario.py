"""A task's reference trajectory, from a path or a function of time, and its randomisation."""

import numpy as np
import pytest
from helpers import ARM

from etlgym import TASKS, InputError, Task
from etlgym.plants.kinematics import site_positions
from etlgym.tasks.scenario import Scenario


def test_a_planar_arm_follows_a_path_from_a_singular_rest_pose(folder):
    (folder / "arm.xml").write_text(ARM)

    def circle(time):
        return 0.35 + 0.1 * np.cos(time), 0, 0.1 * np.sin(time)

    scenario, times = (
        Scenario(Task("arm", "arm.xml", path=circle, site="tip")),
        np.linspace(0, 10, 50),
    )
    reached = site_positions(scenario.robot, scenario.reference.at(times)[:, 0])
    np.testing.assert_allclose(reached, [circle(time) for time in times], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"path": lambda t: (0.4 + 0.05 * t, 0, 0), "site": "tip"}, "unreachable"),
        ({"path": lambda t: (0.4, 0, 0), "site": "top"}, "Unknown site"),
        ({"reference": lambda t: (t, 0)}, "unreachable.*shoulder"),
        ({"reference": lambda t: (0, 0, 0)}, "2 finite numbers"),
        ({"reference": lambda t: (0, np.nan)}, "2 finite numbers"),
        ({"reference": lambda t: (0, 1 / t)}, "ZeroDivisionError"),
        ({"reference": lambda t: (0, t > 1)}, "not smooth near t = 1"),
        ({"reference": lambda t: (0, np.sin(t)), "period": 3}, "does not repeat"),
        ({"reference": lambda t: (0, 0), "start": (0,)}, "start needs 2"),
    ],
)
def test_trajectories_that_cannot_be_followed_are_refused(folder, options, cause):
    (folder / "arm.xml").write_text(ARM)
    with pytest.raises(InputError, match=cause.replace("t = 1", "t = (1|0.99)")):
        Scenario(Task("arm", "arm.xml", **options))


def test_varied_trajectories_differ_and_are_always_reachable():
    varied = Scenario(TASKS["PandaVaried-v0"])
    motions = [varied.motion(seed) for seed in range(300)]
    assert np.ptp([start for start, _ in motions], axis=0).min() > 0.3
    assert np.ptp([reference.duration for _, reference in motions]) > 1
    paths = np.array([site_positions(varied.robot, r.pieces[::4, 0]) for _, r in motions])
    assert np.ptp(paths.mean(axis=1), axis=0).min() > 0.06
    assert np.ptp(np.ptp(paths[:, :, 0], axis=1)) > 0.06
