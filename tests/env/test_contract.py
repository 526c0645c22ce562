"""What every task promises, with the faults that users of similar projects have reported."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import episode, random_actions, steps
from scipy.linalg import expm

import etlgym

REQUIRED = {
    **dict.fromkeys(("sends", "updates", "predictions"), int),
    **dict.fromkeys(("compute_time", "tracking_error", "excess_error", "cost"), float),
    "learner_idle": bool,
}


@pytest.fixture(params=etlgym.TASKS)
def env(request):
    return gym.make(f"etlgym/{request.param}")


def test_gymnasiums_checker_passes_without_warnings(env):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=True)


def test_a_whole_episode_keeps_its_spaces_types_and_score(env):
    """Reported faults 4 and 5."""
    policy, (observation, info) = etlgym.make_policy("double-trigger", env), env.reset(seed=0)
    types, start = (
        {key: type(value) for key, value in info.items()},
        env.simulator.tracking["error"].reshape(2, -1).copy(),
    )
    assert REQUIRED.items() <= types.items() and set(types.values()) == {
        int,
        float,
        bool,
        np.ndarray,
    }
    assert env.observation_space == gym.spaces.Box(-1, 1, (24,), np.float32)
    total = cost = 0
    for tick in range(1, 2001):
        last, kept = info, copy.deepcopy(info) if tick < 20 else None
        observation, reward, terminated, truncated, info = env.step(policy(observation, info))
        assert observation in env.observation_space and observation.dtype == np.float32
        assert {key: type(value) for key, value in info.items()} == types
        assert (terminated, truncated) == (False, tick == 2000) and type(reward) is float
        if kept:
            np.testing.assert_equal(last, kept)
            excess = (
                env.simulator.tracking["error"].reshape(2, -1)
                - expm(np.array([[0, 1], [-100, -50]]) * tick / 200) @ start
            )
            assert info["excess_error"] == pytest.approx(np.linalg.norm(excess))
        total, cost = total + reward, cost + min(info["excess_error"] / 0.04, 4)
    cost = (cost + info["sends"] + info["updates"]) / 2000
    assert total == pytest.approx(2000 * (1 - cost / 6))
    assert episode("double-trigger", env.task.name).cost == pytest.approx(cost)


def test_a_seed_gives_the_same_episode_after_any_use(env):
    """Reported fault 1."""
    env.reset(seed=7)
    first = steps(env, random_actions(200))
    env.reset(seed=8)
    assert steps(env, random_actions(700))[:200] != first
    env.reset(seed=7)
    assert steps(env, random_actions(200)) == first


def test_copies_pickles_and_snapshots_continue_identically(env):
    """Reported fault 2."""
    env.reset(seed=1)
    steps(env, random_actions(450))
    snapshot, twins = env.get_state(), [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = steps(env, random_actions(250, 1))
    fresh = etlgym.make(env.task.name)
    for target in (env, fresh):
        for _ in range(2):
            target.set_state(snapshot)
            assert steps(target, random_actions(250, 1)) == expected
    assert all(steps(twin, random_actions(250, 1)) == expected for twin in twins)


@pytest.mark.parametrize("task", etlgym.TASKS)
def test_the_reference_finishes_twenty_tuning_seeds_and_never_sending_fails(task):
    assert not any(
        e.failed for e in etlgym.evaluate("double-trigger", task, range(20), compare=False).episodes
    )
    assert all(
        e.failed and e.cost > 5.5
        for e in etlgym.evaluate("never", task, range(20), compare=False).episodes
    )
