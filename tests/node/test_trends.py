"""The trend features, against what really happens next and against the episode's infos."""

import numpy as np
import pytest
from helpers import random_actions, steps

import etlgym
from etlgym.node.features import TREND_FEATURES

UNIT, PUSH = 0.04, 2.0


def named(env, observation):
    return dict(zip(env.feature_names, observation.tolist(), strict=True))


def ratio(feature):
    """The inverse of the features' log scale."""
    return 100.0**feature - 0.01


def test_the_trends_stand_before_the_full_state_and_change_nothing_else():
    shown = {"observe_prices": True, "observe_load": True, "full_state": True}
    plain, told = (etlgym.make("PandaRoam-v0", observe_trends=x, **shown) for x in (False, True))
    assert told.feature_names[35:-28] == TREND_FEATURES
    for env in (plain, told):
        env.reset(seed=0)
    for usual, longer in zip(*(steps(e, random_actions(50)) for e in (plain, told)), strict=True):
        assert usual == (longer[0][:35] + longer[0][-28:], *longer[1:])


@pytest.mark.parametrize("task", ["PandaNoisy-v0", "PandaRoamLossy-v0", "PandaFleet6-v0"])
def test_the_trends_stay_in_bounds_up_to_a_fall_and_start_afresh(task):
    env = etlgym.make(task, observe_trends=True)
    first, _ = env.reset(seed=1)
    done = False
    while not done:
        observation, _, failed, over, _ = env.step(np.zeros(env.action_space.shape, int))
        assert observation in env.observation_space
        done = failed or over
    assert failed and env.reset(seed=1)[0].tolist() == first.tolist()


def test_a_snapshot_restores_the_trends():
    env, other = (etlgym.make("PandaRoamLossy-v0", observe_trends=True) for _ in range(2))
    env.reset(seed=0)
    other.reset(seed=5)
    steps(env, random_actions(40))
    other.set_state(env.get_state())
    assert steps(other, random_actions(20, seed=1)) == steps(env, random_actions(20, seed=1))


@pytest.mark.parametrize(("first", "ticks"), [("held", 2), ("held", 4), ("sent", 4), ("sent", 7)])
def test_a_forecast_is_much_nearer_to_what_happens_than_the_present_error(first, ticks):
    env, forecast_misses, present_misses = etlgym.make("PandaRoam-v0", observe_trends=True), [], []
    env.reset(seed=0)
    for tick in range(600):
        observation, *_, now = env.step((tick % 5 == 0, tick % 20 == 0))
        if tick > 50 and tick % 7 == 0:
            state = env.get_state()
            for later in range(ticks):
                *_, info = env.step((first == "sent" and later == 0, False))
            env.set_state(state)
            forecast = UNIT * ratio(named(env, observation)[f"{first}_for_{ticks}"])
            forecast_misses.append(abs(forecast - info["excess_error"]))
            present_misses.append(abs(now["excess_error"] - info["excess_error"]))
    assert np.mean(forecast_misses) < 0.2 * np.mean(present_misses)


def test_the_miss_is_the_error_of_the_prediction_in_use():
    env, seen = etlgym.make("PandaRoam-v0", observe_trends=True, record=True), []
    env.reset(seed=0)
    for tick in range(400):
        observation, *_, info = env.step((tick % 4 == 0, tick % 40 == 0))
        seen.append((ratio(named(env, observation)["miss"]) * PUSH / 4, info["prediction"]))
    misses, predictions = map(np.array, zip(*seen[50:-1], strict=True))
    true = np.linalg.norm(env.trace()["dynamics"][51:] - predictions, axis=1)
    assert np.median(abs(misses / true - 1)) < 0.2


def test_the_recent_past_follows_the_actions():
    env = etlgym.make("Pendulum-v0", observe_trends=True)
    env.reset(seed=0)
    unsent = []
    for tick in range(20):
        observation, *_ = env.step((tick in (0, 4, 10, 17), tick == 6))
        seen = named(env, observation)
        unsent += [tick] * (seen["unsent_update"] > 0)
    assert unsent == [6, 7, 8, 9]
    expected = {
        "hold": 3 / 4,
        "last_hold": 7 / 4,
        "prediction_lead": 4 / 4,
        "send_rate": 4 * 4 / 21,
        "update_rate": 20 / 21,
        "loss_rate": 0,
        "data_size": 3 / 50,
    }
    assert {name: ratio(seen[name]) for name in expected} == pytest.approx(expected, abs=1e-5)


def test_a_command_is_unseen_until_the_arm_shows_it_and_leaves_the_drift_alone():
    direct, late = (
        etlgym.make("PandaRoam-v0", observe_trends=True, latency=latency) for latency in (0, 0.01)
    )
    drifts = []
    for env, ticks_unseen in ((direct, 0), (late, 2)):
        env.reset(seed=0)
        rows = [named(env, env.step((t % 4 == 0, t % 10 == 0))[0]) for t in range(400)][100:]
        unseen = np.array([row["unseen_change"] > -1 for row in rows])
        assert np.mean(unseen == (np.arange(300) % 4 < ticks_unseen)) > 0.95
        drifts.append(np.median([ratio(row["drift"]) for row in rows]))
    assert drifts[1] == pytest.approx(drifts[0], rel=0.15)
