"""Policies on a fleet: schedulers, users' central policies, and copies of a single-arm policy."""

import dataclasses
from itertools import pairwise

import numpy as np
import pytest
from helpers import ROOT, episode
from hypothesis import given, settings
from hypothesis import strategies as st

import etlgym
from etlgym.bench.episode import run_episode
from etlgym.policies.network import NetworkPolicy

CENTRAL = ("round-robin", "oldest-first", "try-once-discard", "largest-gap", "periodic-turns")


def pendulums(arms=3, **options):
    return etlgym.make("Pendulum-v0", **{"arms": arms, "variation": 1.0, "ticks": 60, **options})


def infos_of(policy, env, seed=0, **parameters):
    """The info before the first step, and after each."""
    made, (observation, info) = etlgym.make_policy(policy, env, **parameters), env.reset(seed=seed)
    infos = [info]
    for _ in range(env.task.ticks):
        observation, *_, info = env.step(made(observation, info))
        infos.append(info)
    return infos


@given(st.sampled_from(CENTRAL), st.integers(2, 8), st.integers(1, 9))
@settings(max_examples=20)
def test_a_scheduler_is_never_refused(name, arms, slots):
    last = infos_of(name, pendulums(arms, slots=slots, ticks=25))[-1]
    assert last["refusals"].sum() == 0 and last["sends"].sum() > arms


@pytest.mark.parametrize(("period", "cycle"), [(1, 3), (5, 5)])
def test_round_robin_gives_each_arm_one_slot_per_cycle(period, cycle):
    infos = infos_of("round-robin", pendulums(6, slots=2), send_period=period)
    sent = np.array([info["sent"] for info in infos[2:]])
    assert (sent[:cycle].sum(axis=0) == 1).all() and (sent[cycle:] == sent[:-cycle]).all()


def change_since_send(infos, tick):
    sent_at = tick - infos[tick]["ticks_since_send"]
    sent = [infos[when]["error"][arm] for arm, when in enumerate(sent_at)]
    return np.linalg.norm(infos[tick]["error"] - sent, axis=1)


@pytest.mark.parametrize(
    ("name", "minimum", "priority"),
    [
        ("oldest-first", {"send_period": 3}, lambda infos, t: infos[t]["ticks_since_send"]),
        ("largest-gap", {"send_threshold": 0.5}, lambda infos, t: infos[t]["command_gap"]),
        ("try-once-discard", {"send_threshold": 0.02}, change_since_send),
    ],
)
def test_the_slots_go_to_the_highest_priorities(name, minimum, priority):
    infos, counts = infos_of(name, pendulums(5, slots=2, ticks=150), **minimum), set()
    for tick in range(1, 150):
        values, sent = priority(infos, tick), infos[tick + 1]["sent"]
        wanted = [value for value in sorted(values)[-2:] if value >= max(minimum.values())]
        assert sorted(values[sent]) == wanted
        counts.add(len(wanted))
    assert len(counts) > 1


def test_oldest_first_resends_what_was_lost():
    infos = infos_of("oldest-first", pendulums(4, loss=0.3), send_period=8)
    ticks = [t for t in range(1, 60) if infos[t]["command_lost"].sum() == 1]
    assert ticks and all((infos[t + 1]["sent"] == infos[t]["command_lost"]).all() for t in ticks)


def counting_policy():
    calls = []

    def policy(observation, info):
        assert observation.shape == (24,)
        calls.append(info["tick"])
        return len(calls) % 3 == 0, info["residual"] > 0.1

    return policy


@pytest.mark.parametrize(
    "policy", ["ppo", "random", "shielded-dqn", "double-trigger", counting_policy]
)
def test_a_copy_on_each_arm_plays_as_it_does_alone(policy):
    made = policy if callable(policy) else lambda: policy
    options = {"variation": 1.0, "delay_coefficient": 0.0, "ticks": 80, "velocity_noise": 1e-4}
    fleet = episode(made(), "Pendulum-v0", 4, arms=3, slots=3, **options)
    alone = [episode(made(), "Pendulum-v0", etlgym.arm_seed(4, arm), **options) for arm in range(3)]
    for name in ("sends", "updates", "predictions", "forced_sends"):
        assert getattr(fleet, name) == sum(getattr(each, name) for each in alone)
    for name in ("cost", "error_cost"):
        assert getattr(fleet, name) == pytest.approx(np.mean([getattr(e, name) for e in alone]))
    for name in ("rms_error", "settled_error"):
        assert getattr(fleet, name) ** 2 == pytest.approx(
            np.mean([getattr(e, name) ** 2 for e in alone])
        )
    assert fleet.worst_arm_cost == pytest.approx(max(each.cost for each in alone))
    assert fleet.peak_error == max(each.peak_error for each in alone)
    assert fleet.shortest_send_gap == min(each.shortest_send_gap for each in alone)
    assert fleet.bound == max((each.bound for each in alone if each.bound), default=None)
    assert (fleet.central, fleet.refused_sends, fleet.node_load) == (False, 0, 0)
    assert not {"shared_channel", "shared_node"} & fleet.broken.keys()


def test_failed_arms_are_counted_as_they_are_alone():
    options = {"variation": 1.0, "delay_coefficient": 0.0, "ticks": 150, "failure_error": 2.5}
    fleet = episode("never", "Pendulum-v0", arms=3, slots=3, **options)
    alone = [
        episode("never", "Pendulum-v0", etlgym.arm_seed(0, arm), **options) for arm in range(3)
    ]
    assert fleet.failed and fleet.fallen_arms == 3 and fleet.ticks == max(e.ticks for e in alone)
    for name in ("cost", "error_cost"):
        assert getattr(fleet, name) == pytest.approx(np.mean([getattr(e, name) for e in alone]))


@pytest.mark.parametrize("policy", ["double-trigger", "envelope-trigger", "shielded-ppo"])
def test_sharing_is_reported_as_violating_a_single_arms_assumptions(policy):
    def broken(**options):
        return episode(policy, "Pendulum-v0", arms=3, ticks=40, **options).broken.keys()

    assert {"shared_channel", "shared_node"} & broken(slots=3) == {"shared_node"}
    assert {"shared_channel", "shared_node"} & broken(delay_coefficient=0.0) == {"shared_channel"}


def test_weights_get_the_load_features_that_they_name(folder):
    """This network sends unless it was refused on the last tick."""
    features = pendulums().feature_names
    weights = np.zeros((2, len(features)), np.float32)
    weights[0, features.index("refused")] = -1
    layers = ((weights, np.zeros(2, np.float32)),)
    scaling = np.zeros(len(features)), np.ones(len(features)), 10.0
    NetworkPolicy(features, *scaling, layers, "tanh", "bits").save("backoff.npz")
    infos = infos_of("backoff.npz", pendulums(full_state=True))
    for before, after in pairwise(infos[1:]):
        assert ((after["sent"] | after["refused"]) == ~before["refused"]).all()
    for arms, sends in ((3, 3 + 19), (1, 20)):
        options = {"arms": arms, "ticks": 20}
        result = etlgym.evaluate("backoff.npz", "Pendulum-v0", [0], options=options, compare=False)
        assert result.episodes[0].sends == sends


def test_weights_that_need_another_view_say_so():
    network = NetworkPolicy.load(ROOT / "baselines/weights/ppo.npz")
    priced = dataclasses.replace(
        network, features=(*network.features[2:], "send_price", "update_price")
    )
    with pytest.raises(etlgym.InputError, match="observe_prices=True"):
        etlgym.make_policy(priced, pendulums())


class FirstArmOnly:
    central = True

    def __call__(self, observation, info):
        assert observation.shape == (33 * len(info["cost"]),)
        info["failed"][:] = True  # which must not reach the count
        return [(arm == 0, 0) for arm in range(len(info["cost"]))]


@pytest.mark.parametrize("arms", [1, 3])
def test_a_users_central_policy_is_evaluated(arms):
    options = {"arms": arms, "ticks": 30, "failure_error": 1e6}
    result = etlgym.evaluate(FirstArmOnly, "Pendulum-v0", [0], options=options)
    (own,), (periodic,) = result.episodes, result.periodic_episodes
    assert (own.fault, own.failed, own.sends) == (None, False, 29 + arms)
    assert own.central is (True if arms > 1 else None) and own.error_cost > 0
    assert abs(periodic.sends - own.sends) <= 1 and not periodic.refused_sends


def test_a_fault_costs_every_arm_the_worst_from_then_on():
    def late(observation, info):
        return (1, 0) if info["tick"] < 30 else None

    env = pendulums()
    found = run_episode(env, lambda: etlgym.make_policy(late, env), seed=0)
    assert found.failed and "tick 30" in found.fault and found.fallen_arms == 0
    assert found.cost == pytest.approx(found.error_cost + found.sends / 180 + 6 * 30 / 60)


def test_what_cannot_be_central_is_refused():
    with pytest.raises(etlgym.InputError, match="shield around a central policy"):
        etlgym.make_policy("shielded-round-robin", pendulums())
    with pytest.raises(etlgym.InputError, match="central = True"):
        etlgym.make_policy(lambda env: FirstArmOnly(), pendulums())
