"""A task's stored constants, and their file format."""

import dataclasses
import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_number
from etlgym.base.files import PathLike, read_json, shipped, well_formed, write_json
from etlgym.base.records import Vector
from etlgym.control.envelope import EnvelopeRates
from etlgym.learning.learner import Kernels
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.signature import Signature, first_second_objection
from etlgym.tasks.suite import BUILT_IN_TASKS
from etlgym.tasks.task import Task

FORMAT = 2
#: A task that changes one of these describes another plant or motion than before.
NEEDS_OWN_CALIBRATION = ("model", "reference", "path", "roam")


@dataclass(frozen=True)
class Constants:
    """One set of the paper's constants: β for each joint, L_f √F, and L_π,t + L_π,x F."""

    beta: tuple[float, ...]
    drift: float
    hold: float


@dataclass(frozen=True)
class ClaimCheck:
    """On how many `seeds` that calibration had not used the envelope's claim was `kept`."""

    seeds: int
    kept: int


@dataclass(frozen=True, eq=False)
class Calibration:
    """Everything that `etlgym calibrate` fits or measures for a task."""

    kernels: Kernels
    calibrated: Constants
    worst_case: Constants
    #: Identifies the robot and the motion. Format 1 has the eight numbers of `first_second`.
    signature: Signature | Vector
    envelope: EnvelopeRates | None = None
    check: ClaimCheck | None = None

    def to_dict(self) -> dict[str, Any]:
        body = {
            "signal_std": self.kernels.signal_std.tolist(),
            "length_scales": self.kernels.length_scales.tolist(),
            "calibrated": dataclasses.asdict(self.calibrated),
            "worst_case": dataclasses.asdict(self.worst_case),
            "envelope": self.envelope and dataclasses.asdict(self.envelope),
        }
        if not isinstance(self.signature, Signature):
            return body | {"signature": self.signature.tolist()}
        check = self.check and dataclasses.asdict(self.check)
        return body | {"check": check, "signature": dataclasses.asdict(self.signature)}

    def save(self, path: PathLike) -> None:
        """Write the file. A calibration that was read from format 1 stays in format 1."""
        version = FORMAT if isinstance(self.signature, Signature) else 1
        write_json(path, "calibration", version, self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        """Open a calibration's file, of any format."""
        stored = read_json(path, "calibration", FORMAT)
        with well_formed(path, "calibration"):
            std, scales = (
                np.array(stored[k], dtype=float) for k in ("signal_std", "length_scales")
            )
            sets = [Constants(**_numbers(stored[key])) for key in ("calibrated", "worst_case")]
            for value in (*std, *scales.ravel()):
                check_number("Each kernel parameter", value, 1e-12)
            if {scales.shape, *((len(s.beta), 2 * len(s.beta)) for s in sets)} != {
                (len(std), 2 * len(std))
            }:
                raise ValueError("its sizes disagree.")
            envelope = stored["envelope"] and EnvelopeRates(**_numbers(stored["envelope"]))
            signature: Signature | Vector
            if stored["format"] == 1:
                signature, check = np.array(stored["signature"], dtype=float).reshape(8), None
            else:
                signature = Signature(**_numbers(stored["signature"], -math.inf, optional=False))
                check = stored["check"] and ClaimCheck(**_numbers(stored["check"], optional=False))
            return cls(Kernels(std, scales), sets[0], sets[1], signature, envelope, check)


def _numbers(table: dict[str, Any], low: float = 0.0, optional: bool = True) -> dict[str, Any]:
    """Check that each value is a number from `low` up, a list of them, or null if `optional`."""
    for name, values in table.items():
        if values is not None or not optional:
            for value in values if isinstance(values, list) else [values]:
                check_number(name, value, low)
    return {name: tuple(v) if isinstance(v, list) else v for name, v in table.items()}


def stored_path(name: str) -> PathLike:
    """The calibration file of a built-in task."""
    return shipped("assets", "calibrations", f"{name}.json")


def calibration_of(task: Task) -> Calibration:
    """Load what a task's `calibration` field stands for."""
    source = task.calibration
    if isinstance(source, Calibration):
        return source
    if isinstance(source, str) and source in BUILT_IN_TASKS:
        return Calibration.load(stored_path(source))
    if isinstance(source, str | os.PathLike) and os.path.exists(source):
        return Calibration.load(source)
    missing = "" if source is None else f" ({source} does not exist)"
    raise InputError(
        f"Task {task.name!r} is not calibrated{missing}. Run `etlgym calibrate TASK.toml`, "
        "or use `task = etlgym.calibrate(task)`."
    )


def _objection(calibration: Calibration, scenario: Scenario) -> str | None:
    task, signature = scenario.task, calibration.signature
    if len(calibration.kernels.signal_std) != scenario.robot.joints:
        return "the number of joints changed"
    if isinstance(task.calibration, str) and task.calibration in BUILT_IN_TASKS:
        _warn_if_borrowed(task, BUILT_IN_TASKS[task.calibration])
        return None
    if isinstance(signature, Signature):
        return signature.objection(scenario)
    return first_second_objection(signature, scenario)


def _warn_if_borrowed(task: Task, owner: Task) -> None:
    """Any task may name a built-in calibration, but should know when it is a guess."""
    for name in NEEDS_OWN_CALIBRATION:
        if getattr(task, name) != getattr(owner, name):
            warnings.warn(
                f"The calibration of {owner.name} was made for another `{name}`, so its error "
                "bounds say nothing here. Calibrate the changed task.",
                stacklevel=2,
            )
            return


def calibration_for(scenario: Scenario) -> Calibration:
    """The calibration of a scenario's task. One made for another robot or motion is refused."""
    calibration = calibration_of(scenario.task)
    objection = _objection(calibration, scenario)
    if objection:
        raise InputError(
            f"The calibration of task {scenario.task.name!r} was made for another robot or "
            f"motion: {objection}. Calibrate it again."
        )
    return calibration
