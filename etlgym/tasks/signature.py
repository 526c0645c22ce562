"""What a calibration was made for, and whether a task still is that."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Array, Vector
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.tasks.scenario import Scenario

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
