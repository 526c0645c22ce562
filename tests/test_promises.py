"""What a release has offered stays. Add to these lists and files; never change what is there."""

import dataclasses
import json
import shutil

import gymnasium as gym
import interface
import numpy as np
import pytest
from helpers import DATA, needs

import etlgym
from etlgym.base.files import digest
from etlgym.base.user_code import pack
from etlgym.bench.tuning import Tuning
from etlgym.ranking.verification import verify
from etlgym.rl.recipe import read_recipe
from etlgym.rl.training import read_curve
from etlgym.tasks.serialise import with_released_module_names

STORED = DATA / "format-1"
RELEASED = json.loads((DATA / "interface-1b04c6e.json").read_text("utf-8"))
_MAY_BE_ADDED = ("VAR_POSITIONAL", "VAR_KEYWORD", "KEY")
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, present):
    """How a list of [name, kind, default] fails the calls that the released list took."""
    by_name = {name: [kind, default] for name, kind, default in present}
    released_names = [name for name, _, _ in released]
    found = [
        f"{name} is gone or has changed"
        for name, kind, default in released
        if by_name.get(name, [None])[0] != kind or default not in ("required", by_name[name][1])
    ]
    found += [
        f"{name} is new and required"
        for name, kind, default in present
        if name not in released_names and default == "required" and kind not in _MAY_BE_ADDED
    ]
    positions = [
        [name for name, kind, _ in each if kind in _POSITIONAL] for each in (released, present)
    ]
    if positions[1][: len(positions[0])] != positions[0]:
        found.append("the positional arguments have moved")
    return found


@pytest.mark.parametrize("part", ["exports", "commands"])
def test_every_released_name_argument_and_flag_is_kept(part):
    present = getattr(interface, part)()
    assert RELEASED[part].keys() - present.keys() == set()
    found = {name: breaks(released, present[name]) for name, released in RELEASED[part].items()}
    assert {name: each for name, each in found.items() if each} == {}


@pytest.mark.parametrize(
    ("present", "is_kept"),
    [
        (lambda a, b=1, c=2: None, True),
        (lambda a=0, b=1, *, c=2: None, True),
        (lambda a, c=2, b=1: None, False),
        (lambda a, b=2: None, False),
        (lambda a, *, b=1: None, False),
        (lambda a, b=1, *, c: None, False),
        (lambda a: None, False),
    ],
)
def test_the_comparison_of_arguments_tells_an_addition_from_a_break(present, is_kept):
    released = interface.arguments(lambda a, b=1: None)
    assert (breaks(released, interface.arguments(present)) == []) is is_kept


def test_the_released_task_ids_and_suites_are_kept():
    assert RELEASED["task_ids"].items() <= interface.task_ids().items()
    assert {name: list(etlgym.SUITES[name]) for name in RELEASED["suites"]} == RELEASED["suites"]
    assert list(etlgym.TASKS) == RELEASED["suites"]["paper"]
    assert not any(gym.spec(name).vector_entry_point for name in RELEASED["task_ids"])


def test_a_stored_result_of_every_task_still_holds():
    assert list(etlgym.Result.load(STORED / "result.json").tasks) == list(etlgym.TASKS)[:7]
    assert verify(STORED / "result.json").holds


def test_a_stored_trace_opens_whole():
    trace, raw = etlgym.Trace.load(STORED / "trace.npz"), dict(np.load(STORED / "trace.npz"))
    assert trace.monitors.keys() == json.loads(str(raw.pop("header")))["monitors"].keys()
    np.testing.assert_equal(trace.columns, raw)


def test_stored_weights_calibrations_tunings_and_curves_still_work():
    options = {"calibration": STORED / "calibration.json"}
    assert (
        etlgym.evaluate(STORED / "weights.npz", "Pendulum-v0", [0], options=options).score.value < 1
    )
    tuning = Tuning.load(STORED / "tuning.json")
    result = etlgym.evaluate(
        tuning.policy, "Pendulum-v0", tuning.seeds, tuned=STORED / "tuning.json"
    )
    assert abs(result.episodes[0].cost / tuning.tasks["Pendulum-v0"]["cost"] - 1) < 0.02
    assert read_curve(STORED / "curves.csv")[0][0]["steps"] == 0


def test_a_stored_recipe_task_file_and_checkpoint_resume(folder):
    needs("stable_baselines3")
    shutil.copytree(STORED / "training", folder, dirs_exist_ok=True)
    recipe, before = read_recipe("recipe.toml"), read_curve("run/seed-0/curve.csv")[0]
    with pytest.raises(etlgym.InputError, match="another recipe"):
        etlgym.train(dataclasses.replace(recipe, discount=0.5), "run")
    etlgym.train(dataclasses.replace(recipe, steps=300), "run")
    after = read_curve("run/curves.csv")[0]
    assert after[:-1] == before and after[-1]["steps"] == 300


def test_an_option_that_is_an_etlgym_object_keeps_its_released_fingerprint():
    packed = with_released_module_names(pack("It", etlgym.ClassK(abs, abs, abs)))
    assert digest(packed) == "b7e14c5239babe1fa1a7472e6120ce1a"


def test_a_released_result_that_ran_without_tuned_parameters_still_holds(monkeypatch):
    monkeypatch.chdir(DATA / "format-2" / "base-only")
    assert verify("result.json").holds
