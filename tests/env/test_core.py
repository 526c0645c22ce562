import dataclasses
import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from helpers import python, random_actions, steps

import etlgym
from etlgym import InputError

NUMBERS = [
    field.name for field in dataclasses.fields(etlgym.Task) if field.metadata["option"].limits
]


@pytest.fixture
def env():
    env = gym.make("etlgym/Panda-v0")
    env.reset(seed=0)
    return env


@pytest.mark.parametrize(
    "action",
    [
        None,
        1,
        "10",
        (1,),
        (1, 0, 1),
        (2, 0),
        (0.5, 1),
        (np.nan, 0),
        [[1, 0]],
        {0, 1},
        np.ones((2, 1)),
    ],
)
def test_a_malformed_action_is_refused_and_changes_nothing(env, action):
    with pytest.raises(InputError, match=r"must be \(send, learn\)"):
        env.step(action)
    assert env.step((1, 0))[-1]["tick"] == 1


@pytest.mark.parametrize(
    "action", [(0, 1), [False, True], np.array([0, 1], np.float32), (np.False_, np.int8(1))]
)
def test_an_action_may_have_any_numeric_type_and_tick_0_always_sends(env, action):
    infos = [row[-1] for row in steps(env, [action] * 2)]
    assert [(info["sends"], info["updates"]) for info in infos] == [(1, 1), (1, 2)]


def test_stepping_out_of_order_is_refused():
    env = gym.make("etlgym/Pendulum-v0", ticks=1)
    with pytest.raises(gym.error.ResetNeeded, match="before reset"):
        env.step((1, 0))
    env.reset()
    assert env.step((1, 0))[3]
    with pytest.raises(gym.error.ResetNeeded, match="after the episode ended"):
        env.step((1, 0))


@pytest.mark.parametrize("name", NUMBERS)
def test_every_number_refuses_negative_infinite_and_absurd_values(name):
    for value in (-1, float("nan"), float("inf"), 10**13, b"1"):
        with pytest.raises(InputError, match=name):
            gym.make("etlgym/Panda-v0", **{name: value})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"capacty": 3}, "Did you mean 'capacity'"),
        ({"forgetting": "newest"}, "Valid: oldest, farthest"),
        ({"learner": "forest"}, "Unknown learner"),
        ({"constants": "best"}, "worst-case"),
        ({"latency": 0.007}, "whole number of ticks"),
        ({"delay_jitter": 0.1}, "delay='random'"),
        ({"loss": 0.9}, "loss_burst"),
        ({"initial_data": 300}, "more than capacity"),
        ({"initial_data": ([[0]], [[0]])}, r"\(N, 14\)"),
        ({"capacity": 5000, "learner": "local-experts"}, "too large"),
        ({"calibration": "Pendulum-v0"}, "another robot"),
        ({"calibration": "absent.json"}, r"not calibrated \(absent.json does not exist"),
        ({"record": "yes"}, "True or False"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        gym.make("etlgym/Panda-v0", **options)


@pytest.mark.parametrize(
    "options", [{}, {"failure_error": 1e6, "torque_limits": [1e6] * 7, "velocity_gain": 1e4}]
)
def test_a_diverging_arm_ends_the_episode_with_finite_numbers(folder, options):
    """Reported fault 10. The second case goes unstable inside MuJoCo."""
    env = gym.make("etlgym/Panda-v0", **options)
    env.reset(seed=0)
    terminated = False
    while not terminated:
        observation, reward, terminated, truncated, info = env.step((bool(options), 0))
        assert observation in env.observation_space and not truncated
        assert all(np.isfinite(value).all() for value in (reward, *info.values()))
    assert (reward, info["cost"], info["failed"]) == (0, 6, True) and info["tracking_error"] > 10


def test_prices_set_the_cost_and_its_ceiling():
    env = gym.make("etlgym/Panda-v0", send_price=2, update_price=0.5)
    env.reset(seed=0)
    _, reward, _, _, info = env.step((1, 1))
    assert info["cost"] == pytest.approx(info["excess_error"] / 0.04 + 2.5)
    assert reward == pytest.approx(1 - info["cost"] / 6.5)


def test_the_full_state_is_added_by_name():
    env = gym.make("etlgym/PandaNoisy-v0", full_state=True)
    observation, info = env.reset(seed=0)
    named = dict(zip(env.feature_names, observation, strict=True))
    assert named["position_4"] == pytest.approx(np.tanh(info["state"][3] / 4))
    assert named["velocity_error_2"] == pytest.approx(np.tanh(info["error"][8] / 4))


def test_features_follow_their_definitions(env):
    for action in random_actions(300):
        observation, *_, info = env.step(action)
        named = dict(zip(env.feature_names, observation.tolist(), strict=True))
        gap = np.linalg.norm(info["acceleration_if_sent"] - info["acceleration_if_held"])
        ratios = {
            "excess_error": info["excess_error"] / 0.04,
            "command_gap": gap / 2,
            "residual": 2 * info["residual"],
        }
        for name, ratio in ratios.items():
            assert named[name] == pytest.approx(min(np.log10(ratio + 0.01) / 2, 1), abs=1e-6)
        assert (named["idle"] > 0) == info["learner_idle"]


def test_looking_ahead_leaves_no_mark_on_the_trace():
    traces = []
    for look in (False, True):
        env = gym.make("etlgym/PandaLossy-v0", record=True, learner="local-experts", capacity=10)
        env.reset(seed=0)
        for action in random_actions(60):
            if look:
                here = env.get_state()
                steps(env, [(1, 1)] * 3)
                env.set_state(here)
            env.step(action)
        traces.append(env.trace().columns)
    np.testing.assert_equal(*traces)


def test_a_snapshot_of_another_task_is_refused(env):
    with pytest.raises(InputError, match="other options"):
        gym.make("etlgym/Panda-v0", capacity=9).set_state(env.get_state())


@pytest.mark.parametrize("context", sorted({*multiprocessing.get_all_start_methods()} - {"fork"}))
def test_the_id_is_known_in_new_workers(folder, context):
    """Reported fault 3."""
    (folder / "main.py").write_text(f"""
import gymnasium as gym
def make(): return gym.make("etlgym:etlgym/Pendulum-v0")
if __name__ == "__main__":
    envs = gym.vector.AsyncVectorEnv([make] * 2, context={context!r})
    envs.reset(seed=0)
    print(envs.step([[1, 1], [1, 0]])[-1]["updates"])
    envs.close()
""")
    assert python("main.py").stdout.strip() == "[1 0]"


def test_every_task_is_registered():
    assert {name for name in gym.registry if name.startswith("etlgym/")} == {
        f"etlgym/{name}" for suite in etlgym.SUITES.values() for name in suite
    }


def test_the_prices_are_in_info_and_on_request_in_the_observation():
    prices = {"send_price": 0.09, "update_price": 9.99}
    plain, told = (
        etlgym.make("Pendulum-v0", full_state=True, observe_prices=asked, **prices)
        for asked in (False, True)
    )
    (usual, info), (longer, _) = plain.reset(seed=0), told.reset(seed=0)
    assert prices.items() <= info.items()
    assert told.feature_names[24:26] == tuple(prices)
    assert longer[24:26] == pytest.approx([-0.5, 0.5])
    assert np.delete(longer, [24, 25]).tolist() == usual.tolist()
