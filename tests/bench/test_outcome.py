"""What a result records of its problem and design, and which results can be compared."""

import dataclasses
import json

import numpy as np
import pytest
from helpers import DATA

import etlgym
from etlgym import InputError, Result
from etlgym.bench.outcome import check_comparable
from etlgym.learning.builtin import LEARNERS
from etlgym.ranking.verification import verify

TASK = "Pendulum-v0"


def run(seeds=range(3), policy="double-trigger", task=TASK, **options):
    return etlgym.evaluate(policy, task, seeds, options={"ticks": 100} | options, compare=False)


def test_a_file_records_the_problem_and_the_design(folder):
    run(capacity=20).save("result.json")
    result = Result.load("result.json")
    assert json.loads((folder / "result.json").read_text())["format"] == 3
    assert result.problem(TASK)["ticks"] == 100 and "capacity" not in result.problem(TASK)
    assert result.design(TASK) == {"capacity": 20, "calibration": TASK}
    assert result.changed_options == {"ticks": 100, "capacity": 20}
    assert verify("result.json").holds


def test_a_file_of_format_2_verifies_and_implies_its_problem_and_design():
    path = DATA / "format-2" / "result.json"
    old, new = Result.load(path), run(range(2), ticks=200, capacity=20)
    assert json.loads(path.read_text())["format"] == 2 and verify(path).holds
    assert (old.problem(TASK), old.design(TASK)) == (new.problem(TASK), new.design(TASK))
    assert new.ratio_to(old).value == pytest.approx(1, abs=0.02)


def test_an_older_file_runs_no_code_to_find_its_problem(folder):
    (folder / "mine.py").write_text("open('ran', 'w')")
    old = Result.load(DATA / "format-2" / "result.json")
    old.tasks[TASK]["options"]["reference"] = "mine.py:reference"
    assert old.problem(TASK) is None and old.design(TASK)["capacity"] == 20
    with pytest.warns(UserWarning, match="only the seeds and prices"):
        check_comparable(old, old)
    with pytest.raises(InputError, match="send_price"):
        check_comparable(old, run(range(2), send_price=2))
    assert not (folder / "ran").exists()


def test_a_ratio_to_a_result_refuses_other_seeds_tasks_and_problems_but_not_designs():
    result = run()
    others = {
        "seeds are 0, 1, 2 and 1, 2, 3": run(range(1, 4)),
        "lacks the task Pendulum-v0": run(task=etlgym.get_task(TASK).replace(name="other")),
        "in send_price": run(send_price=2),
        "in process_noise": run(process_noise=0.1),
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            result.ratio_to(other)
    small = run(capacity=2)
    costs = [sum(e.cost for e in each.episodes) for each in (result, small)]
    assert result.ratio_to(small).value == pytest.approx(costs[0] / costs[1])


@pytest.mark.filterwarnings("error")
def test_a_ratio_to_episodes_refuses_what_cannot_pair_and_warns_of_the_rest():
    result = run()
    assert result.ratio_to(result.episodes[::-1]).value == 1
    for episodes, tasks in (result.episodes[:1], None), ([], None), (result.episodes, ["Panda-v0"]):
        with pytest.raises(InputError, match="same tasks and seeds"):
            result.ratio_to(episodes, tasks)
    others = {
        "not paired": run(range(1, 4)),
        "other prices": run(update_price=2),
        "another length": run(ticks=50),
    }
    for message, other in others.items():
        with pytest.warns(UserWarning, match=message):
            result.ratio_to(other.episodes)


def test_objects_and_arrays_among_options_and_parameters_are_saved_by_content(folder):
    import torch

    options = {
        "ticks": 20,
        "learner": LEARNERS["gp"],
        "controller": lambda now: -now.error[:1],
        "start": np.array([0.5]),
    }
    stored = []
    for value in (0.0, 1.0):
        table, huge = np.zeros(5000), np.zeros(200_000)
        table[2500] = huge[2500] = value
        result = dataclasses.replace(
            run([0], "never", **options),
            parameters={TASK: {"table": table, "huge": huge, "module": torch.nn.Linear(2, 2)}},
        )
        result.save("result.json")
        loaded = Result.load("result.json")
        assert loaded.episodes == result.episodes and loaded.design(TASK) == result.design(TASK)
        assert loaded.changed_options == result.changed_options
        assert loaded.parameters[TASK]["table"] == table.tolist()
        stored.append(loaded.parameters[TASK])
    assert all(stored[0][name] != stored[1][name] for name in stored[0])


def test_a_changed_task_object_under_a_built_in_name_has_changed_options():
    task = etlgym.get_task(TASK).replace(send_price=3)
    assert run([0], task=task).changed_options == {"ticks": 100, "send_price": 3}


@pytest.mark.parametrize(("bound", "vacuous"), [(None, False), (4.9, False), (5, True), (28, True)])
def test_a_bound_is_vacuous_from_the_failure_error_on(bound, vacuous):
    result = run([0], failure_error=5)
    episodes = [dataclasses.replace(result.episodes[0], bound=bound)]
    assert dataclasses.replace(result, episodes=episodes).vacuous(TASK) is vacuous
