import dataclasses
import json
import math

import numpy as np
import pytest
from helpers import ARM, DATA

import etlgym
from etlgym import Calibration, InputError, Task
from etlgym.learning.learner import Kernels
from etlgym.tasks.calibration import Constants, Signature, format1_signature
from etlgym.tasks.scenario import Scenario


def late_move(size, when=1.5):
    return lambda t: (0.3, size * (1 - math.cos(2 * max(t - when, 0))) ** 2)


def signed(task, sign=Signature.of):
    """The task with a stored calibration that has made-up constants and a real signature."""
    kernels, constants = Kernels(np.ones(2), np.ones((2, 4))), Constants((1.0, 1.0), 1.0, 1.0)
    Calibration(kernels, constants, constants, sign(Scenario(task))).save("arm.json")
    return task.replace(calibration="arm.json")


@pytest.fixture
def arm(folder):
    (folder / "arm.xml").write_text(ARM)
    return Task("arm", "arm.xml", reference=late_move(0.03), start=(0.3, 0.1), ticks=600)


@pytest.mark.parametrize("sign", [Signature.of, format1_signature])
@pytest.mark.parametrize(
    "options",
    [{}, {"ticks": 1}, {"ticks": 100}, {"ticks": 599}, {"tick": 0.01, "ticks": 300}, {"loss": 0.1}],
)
def test_a_shorter_episode_or_another_network_keeps_the_calibration(arm, sign, options):
    circle = arm.replace(path=lambda t: (0.4 + 0.1 * math.cos(2 * t), 0, 0.1 * t), site="tip")
    for task in (arm, circle):
        assert etlgym.make(signed(task, sign), **options).reset(seed=0)[1]["tick"] == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"reference": late_move(0.3)}, "reference trajectory changed"),
        ({"reference": late_move(0.3), "ticks": 400}, "reference trajectory changed"),
        ({"reference": late_move(0.03, when=1.51)}, "reference trajectory changed"),
        ({"reference": lambda t: (0.3, 0.0), "period": 1.0}, "period has changed"),
        ({"ticks": 700}, "covers 3.005 s of the trajectory"),
        ({"start": (0.3, 0.5)}, "start pose changed"),
        ({"torque_limits": (5, 5)}, "torque limits"),
        ({"variation": 0.5, "ticks": 100}, "variation of at most 0"),
    ],
)
def test_another_trajectory_is_refused_with_what_changed(arm, options, cause):
    with pytest.raises(InputError, match=f"another robot or trajectory: .*{cause}"):
        etlgym.make(signed(arm), **options)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('size="0.02"', 'size="0.0201"', "masses or forces"),
        ('armature="0.05"', 'armature="0.051"', "masses or forces"),
        ('damping="0.2"', 'damping="0.21"', "masses or forces"),
        ('ctrlrange="-3 4"', 'ctrlrange="-3 3.9"', "torque limits"),
        ('range="-3 3"', 'range="-2 3"', "joint ranges"),
    ],
)
def test_another_robot_is_refused_even_at_rest(folder, arm, old, new, cause):
    task = signed(arm.replace(reference=lambda t: (0.3, 0.1)))
    (folder / "arm.xml").write_text(ARM.replace(old, new))
    with pytest.raises(InputError, match=cause):
        etlgym.make(task)


def test_a_periodic_trajectory_is_covered_for_any_length(arm):
    task = signed(arm.replace(reference=lambda t: (math.sin(t), 0), period=2 * math.pi))
    assert etlgym.make(task, ticks=100_000).task.ticks == 100_000


def test_a_file_of_format_1_is_saved_as_it_was(folder):
    stored = DATA / "format-1" / "calibration.json"
    Calibration.load(stored).save("again.json")
    assert (folder / "again.json").read_text() == stored.read_text()


@pytest.mark.parametrize("damage", [{"span": None}, {"motion": ["a"]}, {"extra": 1}])
def test_a_damaged_signature_is_named(folder, arm, damage):
    signature = Calibration.load(signed(arm).calibration).signature
    document = json.loads((folder / "arm.json").read_text())
    document["signature"] = dataclasses.asdict(signature) | damage
    (folder / "arm.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged calibration"):
        Calibration.load("arm.json")


def test_reusing_a_built_in_calibration_for_another_trajectory_warns():
    with pytest.warns(UserWarning, match="made for another `reference`"):
        etlgym.make("Pendulum-v0", reference=math.sin, ticks=10)
