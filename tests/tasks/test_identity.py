import copy
import json

import numpy as np
from helpers import ROOT

import etlgym
from etlgym.base.user_code import content_of
from etlgym.tasks.identity import differences, identity_of
from etlgym.tasks.serialise import PackedTask

PENDULUM = etlgym.get_task("Pendulum-v0")


def changed(task, base=PENDULUM):
    ours, theirs = (json.loads(json.dumps(vars(identity_of(each)))) for each in (task, base))
    return tuple(differences(ours[part], theirs[part]) for part in ("problem", "design"))


def test_each_changed_option_is_in_the_problem_or_in_the_design():
    assert changed(PENDULUM.replace(name="other")) == ([], [])
    assert changed(PENDULUM.replace(send_price=2, capacity=9)) == (["send_price"], ["capacity"])
    assert changed(PENDULUM.replace(controller=lambda now: 0.0)) == ([], ["controller"])


def test_files_count_by_their_content_and_not_by_their_path(folder):
    model = (ROOT / "assets" / "pendulum.xml").read_text()
    tasks = []
    for index, (mass, delay) in enumerate([("1", "0.01"), ("1", "0.01"), ("1.01", "0.02")]):
        (folder / f"{index}.xml").write_text(model.replace('mass="1"', f'mass="{mass}"'))
        (folder / f"{index}.csv").write_text(f"delay_s\n{delay}\n0.01\n")
        tasks.append(PENDULUM.replace(model=f"{index}.xml", network=f"{index}.csv"))
    assert changed(tasks[1], tasks[0]) == ([], [])
    assert changed(tasks[2], tasks[0]) == (["network", "model and reference"], [])


def test_values_with_the_same_repr_have_different_contents_and_copies_have_the_same():
    import torch

    array = np.zeros(5000)
    pairs = [(array, np.where(np.arange(5000) == 2500, 1.0, 0.0))]
    pairs.append((torch.nn.Linear(3, 2), torch.nn.Linear(3, 2)))
    for first, second in pairs:
        assert repr(first) == repr(second)
        assert content_of(copy.deepcopy(first)) == content_of(first) != content_of(second)


def test_equal_values_in_other_forms_are_one_option():
    assert changed(PENDULUM.replace(send_price=1, loss=np.float64(0))) == ([], [])
    data = np.linspace(0, 1, 200).reshape(100, 2), np.zeros((100, 1))
    arrays = PENDULUM.replace(initial_data=data)
    assert changed(arrays) == ([], ["initial_data"])
    lists = PENDULUM.replace(initial_data=tuple(each.tolist() for each in data))
    assert changed(lists, arrays) == ([], [])


def test_code_counts_by_its_text_and_a_packed_task_keeps_its_identity(folder):
    for name, delay in ("a", 0.01), ("b", 0.01), ("c", 0.02):
        (folder / f"{name}.py").write_text(f"def delay(size, draw):\n    return {delay}\n")
    a, b, c = (PENDULUM.replace(delay=f"{name}.py:delay") for name in "abc")
    assert changed(b, a) == ([], []) and changed(c, a) == (["delay"], [])
    assert PackedTask.of(a).identity == identity_of(a)


def test_a_reference_that_differs_by_rounding_is_the_same_problem():
    first, rounded, other = (
        PENDULUM.replace(reference=lambda t, a=a: a * np.sin(t)) for a in (1, 1 + 3e-7, 1.001)
    )
    assert changed(rounded, first) == ([], [])
    assert changed(other, first) == (["model and reference"], [])
