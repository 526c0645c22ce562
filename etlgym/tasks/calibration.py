"""A task's stored constants, their file format, and the check that they fit the task."""

import contextlib
import dataclasses
import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_number
from etlgym.base.files import PathLike, read_json, shipped, well_formed, write_json
from etlgym.base.records import Array, Vector
from etlgym.control.envelope import EnvelopeRates
from etlgym.learning.learner import Kernels
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.suites import BUILT_IN_TASKS
from etlgym.tasks.task import NEEDS_OWN_CALIBRATION, Task

_SUMS, _PROBES = 4, 32
#: Stands for a limit that is infinite, which JSON cannot hold.
_NO_LIMIT = 1e30
#: Each part's name in a message, and the largest change that is put down to rounding.
_PARTS = {
    "motion": ("the joints' motion", 1e-5),
    "start": ("the start pose", 1e-5),
    "limits": ("the torque limits or joint ranges", 1e-6),
    "robot": ("the masses or forces", 1e-4),
}


def _sums(values: Array) -> tuple[float, ...]:
    """A few sums with scrambled weights. Unlike a hash, they move little under rounding."""
    places = np.arange(1.0, values.size + 1) ** 2
    weights = np.sin(np.outer(np.arange(1, _SUMS + 1), places))
    return tuple((weights @ values.ravel() / math.sqrt(len(values))).tolist())


def _robot_sums(scenario: Scenario) -> tuple[float, ...]:
    """Sums over f and M near the motion. Off it, friction shows even at a set-point."""
    robot, reference = scenario.robot, scenario.reference
    states = reference.at(np.linspace(0.0, reference.duration, _PROBES))[:, :2].reshape(_PROBES, -1)
    states = states + 0.1 * np.sin(np.arange(states.size) ** 2).reshape(states.shape)
    inertias = np.linalg.eigvalsh(mass_at(robot, states))
    return _sums(np.hstack([np.arcsinh(dynamics_at(robot, states)), np.log(inertias)]))


@dataclass(frozen=True)
class Signature:
    """Identifies a robot and `span` seconds of its motion. docs/calibration.md has the rules."""

    span: float
    variation: float
    motion: tuple[float, ...]
    start: tuple[float, ...]
    limits: tuple[float, ...]
    robot: tuple[float, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> "Signature":
        robot, reference = scenario.robot, scenario.reference
        knot_times = np.linspace(0.0, reference.duration, len(reference.pieces) + 1)
        limits = np.clip([robot.torque_limits, robot.ranges], -_NO_LIMIT, _NO_LIMIT)
        return cls(
            span=scenario.span,
            variation=scenario.task.variation,
            motion=_sums(reference.at(knot_times)[:, 0]),
            start=tuple(scenario.start.tolist()),
            limits=tuple(limits.ravel().tolist()),
            robot=_robot_sums(scenario),
        )

    def objection(self, scenario: Scenario) -> str | None:
        """Why this signature does not cover the scenario's episodes, or None if it does."""
        task = scenario.task
        if task.variation > self.variation:
            return f"it covers a variation of at most {self.variation:g}"
        if task.period is None and scenario.span != self.span:
            if scenario.span - task.tick > self.span + 1e-9:
                return f"it covers {self.span:.4g} s of the motion, and an episode is longer"
            # The knots depend on the span, so only the calibrated span gives the same spline.
            try:
                scenario = Scenario(task, span=self.span)
            except InputError:
                return f"it was made for {self.span:.4g} s, which this motion does not last"
        if not math.isclose(scenario.span, self.span):
            return "the period has changed"
        present = Signature.of(scenario)
        for part, (name, tolerance) in _PARTS.items():
            then, now = getattr(self, part), getattr(present, part)
            if len(then) != len(now) or not np.allclose(then, now, rtol=1e-6, atol=tolerance):
                return f"{name} changed"
        return None


def first_second(scenario: Scenario) -> Vector:
    """The signature of format 1: sums over x and f at four times in the first second."""
    reference = scenario.reference
    states = reference.at(np.linspace(0.0, min(reference.duration, 1.0), 4))[:, :2].reshape(4, -1)
    dynamics = dynamics_at(scenario.robot, states)
    return np.concatenate([np.abs(states).sum(axis=1), np.abs(dynamics).sum(axis=1)])


def first_second_objection(stored: Vector, scenario: Scenario) -> str | None:
    """`Signature.objection` for format 1, which does not say how long its episodes were."""
    if np.allclose(stored, first_second(scenario), rtol=1e-4):
        return None
    if scenario.task.period is None and scenario.span < 1.2:
        with contextlib.suppress(InputError):
            return first_second_objection(stored, Scenario(scenario.task, span=1.2))
    return "the first second of the motion, or the forces along it, changed"


FORMAT = 2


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
