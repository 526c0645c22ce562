import numpy as np
import pytest
from helpers import episode, random_actions

import etlgym
from etlgym import InputError
from etlgym.base.seeds import HELD_OUT
from etlgym.bench.episode import play


def test_the_envelope_trigger_meets_its_targets_on_the_papers_task():
    ours = etlgym.evaluate("envelope-trigger", "Panda-v0", HELD_OUT[:5])
    summary = ours.summary["Panda-v0"]
    assert summary.bound <= 0.2 and (summary.crossings, summary.unclaimed) == (0, 0)
    assert max(e.sends for e in ours.episodes) <= 700 and ours.score.value <= 1


@pytest.mark.parametrize("task", ["Panda-v0", "PandaVaried-v0"])
@pytest.mark.parametrize("name", ["envelope-trigger", "shielded-random+random", "shielded-never"])
def test_the_bound_is_never_violated(task, name):
    for found in etlgym.evaluate(name, task, HELD_OUT[:10], compare=False).episodes:
        assert (found.crossings, found.failed, found.broken) == (0, False, {})
        assert found.bound < 0.3 and found.peak_error > 0.2 * found.bound


@pytest.mark.parametrize("shielded", [False, True])
def test_a_tolerance_is_kept_or_refused_with_the_smallest_one(shielded):
    env, name = etlgym.make("Panda-v0"), "shielded-never" if shielded else "envelope-trigger"
    smallest = etlgym.smallest_tolerance(env, shielded)
    with pytest.raises(InputError, match=f"smallest possible is {smallest}"):
        etlgym.make_policy(name, env, tolerance=0.99 * smallest)
    sends = []
    for tolerance in (smallest, 0.25, 50):
        found = play(env, etlgym.make_policy(name, env, tolerance=tolerance), 0)
        assert found.peak_error <= found.bound <= tolerance and not found.broken
        sends.append(found.sends)
    assert sends == sorted(sends, reverse=True) and len(set(sends)) == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": 0.1}, "packet_loss"),
        ({"latency": 0.005}, "latency"),
        ({"payload": 1.5}, "model_error"),
        ({"torque_limits": [30] * 7}, "saturation"),
    ],
)
def test_a_violated_assumption_is_reported(options, cause):
    result = etlgym.evaluate("envelope-trigger", "Panda-v0", [0], options=options, compare=False)
    assert cause in result.episodes[0].broken and "not claimed" in str(result)


def test_a_policy_that_stays_inside_the_envelope_is_not_overridden():
    shielded, plain = episode("shielded-gp-trigger"), episode("gp-trigger")
    assert (shielded.forced_sends, shielded.forced_updates, shielded.cost) == (0, 0, plain.cost)


def test_the_wrapper_is_the_policy_shield_and_forced_actions_are_paid_for():
    env, total = etlgym.ShieldWrapper(etlgym.make("Panda-v0")), 0
    for _ in range(2):
        env.reset(seed=0)
        total = 0
        for _ in range(2000):
            _, reward, _, _, info = env.step((0, 0))
            assert info["tracking_error"] <= info["error_bound"] and info["assumptions_held"]
            total += reward
    found = episode("shielded-never")
    assert total == pytest.approx(2000 * (1 - found.cost / 6))
    assert (info["forced_sends"], info["forced_updates"]) == (found.sends - 1, found.updates)
    assert (found.forced_sends, found.forced_updates) == (found.sends - 1, found.updates)


def test_the_disturbance_bound_grows_with_the_age_of_the_prediction():
    env = etlgym.ShieldWrapper(etlgym.make("Panda-v0"))
    env.reset(seed=0)
    rows = [
        (env.step(a)[-1]["prediction_age"], env.shield.guard.disturbance_bound)
        for a in random_actions(1500)
    ]
    ages, bounds = np.transpose(rows)
    assert bounds[ages >= 5].mean() > 1.5 * bounds[ages == 1].mean()


def test_it_does_not_learn_when_learning_would_cost_more_than_it_gains():
    env = etlgym.make("Panda-v0")
    guard = etlgym.make_policy("envelope-trigger", env).guard
    assert guard._needs_update({"data_size": 20, "residual": 0.7})
    assert not guard._needs_update({"data_size": 200, "residual": 0.7})
    assert guard._needs_update({"data_size": 200, "residual": 3.0})


@pytest.mark.parametrize("policy", ["never", dict])
def test_the_shield_refuses_a_policy_that_has_not_been_made(policy):
    with pytest.raises(InputError, match="make_policy"):
        etlgym.Shield(policy, etlgym.make("Pendulum-v0"))
