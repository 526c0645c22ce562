import random
import sys
import threading

import numpy as np
import pytest

import etlgym
from etlgym import InputError

QUICK = {"tasks": "Pendulum-v0", "seeds": range(2), "options": {"ticks": 200}}


def test_the_comparisons_are_paired_and_the_periodic_policy_has_the_same_counts():
    result = etlgym.evaluate("input-change+variance", ["Panda-v0", "PandaVaried-v0"], 3)
    assert [e.seed for e in result.episodes] == [1_000_000, 1_000_001, 1_000_002] * 2
    assert [(e.sends, e.updates) for e in result.periodic_episodes] == [
        (e.sends, e.updates) for e in result.episodes
    ]
    own, reference = (
        np.reshape([e.cost for e in each], (2, 3))
        for each in (result.episodes, result.reference_episodes)
    )
    assert result.score.value == pytest.approx(np.sqrt(np.prod(own.mean(1) / reference.mean(1))))
    varied = result.summary["PandaVaried-v0"]
    assert varied.versus_reference.value == pytest.approx((own - reference)[1].mean())
    assert varied.versus_reference.high < 0


def test_under_evaluation_a_policy_sees_only_measured_errors():
    def policy(observation, info):
        assert info["tracking_error"] == pytest.approx(np.linalg.norm(info["error"]), rel=1e-12)
        assert info["excess_error"] == info["measured_excess"]
        paid = info["sent"] + info["learned"]
        assert info["cost"] == pytest.approx(min(info["measured_excess"] / 0.04, 4) + paid)
        info.update(sends=0, excess_error=0.0)  # and writing to info changes no score
        return 1, info["tick"] % 10 == 0

    result = etlgym.evaluate(policy, "PandaNoisy-v0", [0], compare=False)
    assert (
        result.faults == [] and result.episodes[0].sends == 2000 and result.episodes[0].cost > 1.2
    )


def test_a_running_jobs_outcome_stays_hidden():
    """Two episodes that differ only in the first job's duration are equal until it finishes."""
    seen = []
    for seconds in (0.02, 0.04):
        env = etlgym.make(
            "Panda-v0", delay=lambda size, draw, s=seconds: 0.01 if draw == 0.5 else s
        )
        env.reset(seed=0)
        seen.append([env.step((1, 1)) for _ in range(8)])
    np.testing.assert_equal(seen[0][:7], seen[1][:7])
    assert seen[0][7][-1]["learner_idle"] != seen[1][7][-1]["learner_idle"]


@pytest.mark.parametrize(
    ("misbehave", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: (2, 0), "(send, learn)"),
        (sys.exit, "SystemExit"),
    ],
)
def test_a_fault_is_located_and_counted_as_a_failure(misbehave, cause):
    def policy(observation, info):
        return (1, 1) if info["tick"] < 150 else misbehave()

    result = etlgym.evaluate(policy, **QUICK)
    assert "Pendulum-v0, seed 1, tick 150" in result.faults[1] and cause in str(result)
    summary = result.summary["Pendulum-v0"]
    assert summary.failures == 2 and summary.means["cost"].value > 6 * 50 / 200 + 150 / 200


def test_no_episode_inherits_state_or_randomness_from_another(folder):
    (folder / "mine.py").write_text("""
import random, numpy
calls = 0
def policy(observation, info):
    global calls
    calls += 1
    return calls % 3 > 0 or random.random() < 0.5, numpy.random.random() < 0.2
""")
    state = random.getstate()
    forward, backward = (
        etlgym.evaluate("mine.py:policy", **QUICK | {"seeds": s}).episodes for s in ([0, 1], [1, 0])
    )
    assert forward == backward[::-1] and forward[0].updates != forward[1].updates
    assert random.getstate() == state


def test_a_users_bound_is_checked():
    def policy(observation, info):
        return 1, 1

    policy.error_bound = lambda time: 1.0 if time > 0.5 else 1e-9
    (found, _) = etlgym.evaluate(policy, **QUICK).episodes
    assert (found.crossings, found.bound) == (100, 1.0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"seeds": [1, 1]}, "twice"),
        ({"seeds": [-1]}, "seed must be"),
        ({"seeds": []}, "number of seeds"),
        ({"seeds": range(10**12)}, "number of seeds"),
        ({"tasks": ["Panda-v0", "etlgym/Panda-v0"]}, "same name"),
        ({"tasks": "Panda-v9"}, "Unknown task"),
        ({"jobs": 0}, "jobs must be"),
        ({"jobs": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"parameters": {"x": 1}}, "Unknown parameter"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        etlgym.evaluate("double-trigger", **arguments)


def test_a_policy_that_cannot_be_copied_is_refused():
    lock = threading.Lock()
    with pytest.raises(InputError, match="constructor of a class"):
        etlgym.evaluate(lambda observation, info: (lock.locked(), 1), **QUICK)


def test_the_traces_of_the_policys_episodes_are_saved(folder):
    tasks = ["Pendulum-v0", etlgym.get_task("Pendulum-v0").replace(name="../Mine")]
    quick = {"tasks": tasks, "seeds": [3, 4], "options": {"ticks": 100}}
    result = etlgym.evaluate("random", **quick, traces="traces")
    assert result == etlgym.evaluate("random", **quick)
    assert len(list((folder / "traces").iterdir())) == 4
    for episode in result.episodes[:2]:
        trace = etlgym.Trace.load(f"traces/Pendulum-v0-seed-{episode.seed}.npz")
        assert trace.columns["cost"].mean() == pytest.approx(episode.cost)
    with pytest.raises(etlgym.InputError, match="Cannot write"):
        etlgym.evaluate("random", **quick, traces="traces/Pendulum-v0-seed-3.npz")


def test_a_tuning_is_checked_against_the_policy_and_the_options(folder):
    quick = {"tasks": "Pendulum-v0", "seeds": [0], "options": {"ticks": 50}}
    tuning = etlgym.tune("random", **quick, budget=8)
    tuning.save("tuned.json")
    result = etlgym.evaluate("random", **quick, tuned="tuned.json")
    assert result.parameters["Pendulum-v0"] == tuning.tasks["Pendulum-v0"]["best"]
    with pytest.raises(etlgym.InputError, match="tuned for random"):
        etlgym.evaluate("random+random", **quick, tuned="tuned.json")
    with pytest.warns(UserWarning, match="other options: ticks"):
        etlgym.evaluate("random", **quick | {"options": {"ticks": 60}}, tuned="tuned.json")


def test_a_task_file_with_only_a_base_keeps_the_shipped_parameters(folder):
    (folder / "mine.toml").write_text('base = "Pendulum-v0"')
    result = etlgym.evaluate(
        "input-change+residual", ["Pendulum-v0", "mine.toml"], [0], compare=False
    )
    assert result.parameters["mine"] == result.parameters["Pendulum-v0"] != {}
    assert result.episodes[0].cost == result.episodes[1].cost
