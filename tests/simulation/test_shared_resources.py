"""The shared channel and node, against simulations that know nothing of the loop's code."""

from collections import deque

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import etlgym

MICROSECONDS_A_TICK = 5000


def run(arms, slots, ticks, seed=0, chances=(0.7, 0.3), **options):
    """Each arm's trace under random actions, and the actions."""
    env = etlgym.make(
        "Pendulum-v0",
        arms=arms,
        slots=slots,
        ticks=ticks,
        record=True,
        failure_error=1e6,
        **options,
    )
    actions = np.random.default_rng(seed).random((ticks, arms, 2)) < chances
    env.reset(seed=seed)
    infos = [env.step(action)[4] for action in actions]
    return [env.trace(arm) for arm in range(arms)], actions, infos


def column(traces, name):
    return np.array([trace[name] for trace in traces]).T


@given(st.integers(2, 9), st.integers(1, 10), st.floats(0.1, 1.0), st.integers(0, 999))
@settings(max_examples=20)
def test_slots_are_never_exceeded_or_wasted(arms, slots, chance, seed):
    traces, actions, infos = run(arms, slots, 30, seed, chances=(chance, 0.3))
    sent, refused, asked = column(traces, "sent"), column(traces, "refused"), actions[..., 0]
    assert sent[0].all() and not refused[0].any()
    assert (sent[1:].sum(axis=1) == np.minimum(asked[1:].sum(axis=1), slots)).all()
    assert ((sent ^ refused) == asked)[1:].all()
    for tick, info in list(enumerate(infos))[1:]:
        assert (info["refused"] == refused[tick]).all()
        assert (info["askers"] == asked[tick].sum()).all()
        assert (info["slots_taken"] == sent[tick].sum()).all()
        unpriced = np.minimum(info["excess_error"] / 0.04, 4) + info["learned"]
        assert np.allclose(info["cost"] - unpriced, sent[tick])
    assert (infos[-1]["refusals"] == refused.sum(axis=0)).all()


def serve_each_microsecond(learns, order, operation):
    """The ticks on which each arm's jobs start, and the node's work in each tick."""
    ticks, arms = learns.shape
    starts, worked = np.zeros((ticks, arms), dtype=bool), np.zeros(ticks)
    queue, samples = deque(), [1] * arms
    for tick in range(ticks):
        starts[tick] = [arm not in (job[0] for job in queue) for arm in range(arms)]
        for arm in sorted(np.flatnonzero(starts[tick]), key=order[tick].__getitem__):
            needed = operation(samples[arm])
            if learns[tick, arm]:
                samples[arm] += 1
                needed += operation(samples[arm])
            queue.append([arm, needed])
        for _ in range(MICROSECONDS_A_TICK):
            if queue:
                worked[tick] += 1
                queue[0][1] -= 1
                if queue[0][1] == 0:
                    queue.popleft()
    return starts, worked / MICROSECONDS_A_TICK


@given(st.integers(2, 6), st.sampled_from([3, 20, 125, 500]), st.integers(0, 999))
@settings(max_examples=10)
def test_the_queue_agrees_with_a_brute_force_simulation(arms, microseconds, seed):
    traces, actions, infos = run(arms, 1, 60, seed, delay_coefficient=microseconds * 1e-6)
    # Only the order of jobs that start together is taken from the episode.
    starts, busy = serve_each_microsecond(
        actions[..., 1], column(traces, "job_wait"), lambda size: microseconds * size**2
    )
    assert (column(traces, "idle") == starts).all()
    assert np.allclose([info["node_busy"][0] for info in infos], busy)
    worked = [info["compute_time"].sum() for info in infos]
    assert np.allclose(worked, 0.005 * np.cumsum(busy))


def test_no_arm_is_favoured_by_its_index():
    traces, _, _ = run(4, 1, 1200, chances=(1.0, 0.0))
    wins = column(traces, "sent")[1:].sum(axis=0)
    firsts = (column(traces, "job_wait") == 0).sum(axis=0)
    both = (column(traces, "sent") & (column(traces, "job_wait") == 0))[1:].sum()
    assert firsts.sum() == 1200
    for counts in (wins, firsts, both):  # 300 ± 15 each, if the draws are fair and independent
        assert np.abs(counts - 300).max() < 50
