"""Roaming: a wide motion that the seed draws and that never repeats.

Each joint follows three sines of a clock s(t) that starts from rest, and then runs fast and slow
in turn:

    q(t) = centre + Σₖ aₖ sin(ωₖ s(t) + φₖ)        ṡ = pace · (0.6 + 0.4 sin(Ωt + θ))

Σ aₖ is at most the joint's swing, and Σ aₖωₖ at most its speed limit.
"""

import math
from dataclasses import dataclass

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix, Vector
from etlgym.base.seeds import generator
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.plants.robot import Robot, custom_numbers, per_joint
from etlgym.plants.trajectory import Reference
from etlgym.tasks.task import Task

_SINES = 3
#: The ranges of ω and Ω, in rad/s.
_FREQUENCIES, _STRETCH_FREQUENCIES = (1.2, 4.0), (1.0, 1.8)
_MEAN_RATE, _RATE_SWING = 0.6, 0.4
#: The clock gets up to speed with this time constant, in seconds.
_RAMP = 0.4
_KNOT_SPACING = 0.04
#: Knots past the end, so that the spline does not depend on where the episode ends.
_SPARE_KNOTS = 50
#: For a robot that states none, in rad and rad/s.
_USUAL_SWING, _USUAL_SPEED = 1.0, 2.0
#: The share of the way to a joint's stop that the motion may use, and of its torque limits.
_OF_THE_RANGE, _OF_THE_TORQUE = 0.9, 0.8
#: Torques are checked on this many draws, at these times.
_TRIAL_DRAWS, _TRIAL_TIMES = 12, np.linspace(0.3, 6.0, 20)


@dataclass(frozen=True, eq=False)
class _Draw:
    """The sines' (joints, sines) parameters, and the clock's."""

    amplitudes: Matrix
    frequencies: Matrix
    phases: Matrix
    stretch_frequency: float
    stretch_phase: float
    pace: float

    def offsets(self, times: Vector) -> Matrix:
        """q − centre at each time."""
        ramped = times - _RAMP * np.tanh(times / _RAMP)
        stretch = np.cos(self.stretch_frequency * ramped + self.stretch_phase)
        clock = self.pace * (_MEAN_RATE * ramped - _RATE_SWING / self.stretch_frequency * stretch)
        angles = clock[:, None, None] * self.frequencies + self.phases
        offsets: Matrix = (self.amplitudes * np.sin(angles)).sum(axis=2)
        return offsets


class Roaming:
    """The motions of a task with `roam`.

    Attributes:
        centre, swing, speed_limits: for each joint.
        slowdown: 1, or the factor on the pace at which the motors are strong enough.
    """

    def __init__(self, task: Task, robot: Robot) -> None:
        self._robot = robot
        paces = task.pace if isinstance(task.pace, tuple) else (task.pace,)
        self._paces = min(paces), max(paces)
        low, high = robot.ranges.T
        self.centre = robot.rest.copy()
        if task.start is None:
            limited = np.isfinite(low)
            self.centre[limited] = robot.ranges[limited].mean(axis=1)
        room = _OF_THE_RANGE * np.minimum(self.centre - low, high - self.centre)
        self.swing = np.minimum(room, _USUAL_SWING)
        if task.swing is not None:
            self.swing = per_joint("swing", task.swing, robot.joints)
            robot.check_within_ranges("The swing", self.centre + np.outer([-1, 1], self.swing))
        self.speed_limits = _speed_limits(task, robot)
        self.slowdown: float = self._slowdown()

    def _draw(self, seed: int, pace: float | None = None) -> _Draw:
        random, shape = generator(seed, "motion"), (self._robot.joints, _SINES)
        frequencies, shares = random.uniform(*_FREQUENCIES, shape), random.uniform(0.3, 1.0, shape)
        scale = np.minimum(
            self.swing / shares.sum(axis=1), self.speed_limits / (shares * frequencies).sum(axis=1)
        )
        return _Draw(
            amplitudes=scale[:, None] * shares,
            frequencies=frequencies,
            phases=random.uniform(0, 2 * math.pi, shape),
            stretch_frequency=random.uniform(*_STRETCH_FREQUENCIES),
            stretch_phase=random.uniform(0, 2 * math.pi),
            pace=pace or self.slowdown * random.uniform(*self._paces),
        )

    def reference(self, seed: int, span: float) -> Reference:
        """At least the first `span` seconds of a seed's motion."""
        pieces = math.ceil(span / _KNOT_SPACING)
        times = _KNOT_SPACING * np.arange(pieces + _SPARE_KNOTS, dtype=np.float64)
        knots = self._draw(seed).offsets(times)
        spline = Reference.through(self.centre + knots, _KNOT_SPACING, periodic=False)
        return Reference(spline.pieces[:pieces], _KNOT_SPACING, periodic=False)

    def _is_strong_enough(self, pace: float) -> bool:
        step, rows = 1e-3, []
        for seed in range(_TRIAL_DRAWS):
            draw = self._draw(seed, pace)
            before, now, after = (draw.offsets(_TRIAL_TIMES + shift) for shift in (-step, 0, step))
            speed, bend = (after - before) / (2 * step), (after - 2 * now + before) / step**2
            rows.append(np.hstack([self.centre + now, speed, bend]))
        states, accelerations = np.hsplit(np.vstack(rows), [2 * self._robot.joints])
        wanted = accelerations - dynamics_at(self._robot, states)
        torques = np.einsum("sij,sj->si", mass_at(self._robot, states), wanted)
        low, high = _OF_THE_TORQUE * self._robot.torque_limits.T
        return bool(((low <= torques) & (torques <= high)).all())

    def _slowdown(self) -> float:
        for factor in (0.8 ** np.arange(11)).tolist():
            if self._is_strong_enough(factor * self._paces[1]):
                return float(factor)
        raise InputError(
            "The robot cannot roam: even slowly, the motion needs more than "
            f"{_OF_THE_TORQUE:.0%} of a torque limit. Give a smaller `swing`, or another `start`."
        )


def _speed_limits(task: Task, robot: Robot) -> Vector:
    if task.speed_limits is not None:
        return per_joint("speed_limits", task.speed_limits, robot.joints)
    stated = custom_numbers(robot.model, "speed_limit")
    return np.full(robot.joints, _USUAL_SPEED) if stated is None else stated
