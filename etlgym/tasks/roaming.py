"""Roaming: a random, aperiodic reference trajectory that covers much of the joint ranges.

Each joint follows three sines of a warped time s(t), which starts from rest and whose rate
oscillates:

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
_FREQUENCIES, _WARP_FREQUENCIES = (1.2, 4.0), (1.0, 1.8)
_MEAN_RATE, _RATE_AMPLITUDE = 0.6, 0.4
#: The time constant with which ṡ rises from 0, in seconds.
_RAMP = 0.4
_KNOT_SPACING = 0.04
#: Knots past the end, so that the spline does not depend on where the episode ends.
_EXTRA_KNOTS = 50
#: For a robot that specifies none, in rad and rad/s.
_DEFAULT_SWING, _DEFAULT_SPEED = 1.0, 2.0
#: The fractions of the distance to a joint limit, and of the torque limits, that may be used.
_RANGE_FRACTION, _TORQUE_FRACTION = 0.9, 0.8
#: Torques are checked on this many draws, at these times.
_TRIAL_DRAWS, _TRIAL_TIMES = 12, np.linspace(0.3, 6.0, 20)


@dataclass(frozen=True, eq=False)
class _Parameters:
    """The sines' (joints, sines) parameters, and those of the time warp s(t)."""

    amplitudes: Matrix
    frequencies: Matrix
    phases: Matrix
    warp_frequency: float
    warp_phase: float
    pace: float

    def offsets(self, times: Vector) -> Matrix:
        """q − centre at each time."""
        ramped = times - _RAMP * np.tanh(times / _RAMP)
        warp = np.cos(self.warp_frequency * ramped + self.warp_phase)
        warped_time = self.pace * (
            _MEAN_RATE * ramped - _RATE_AMPLITUDE / self.warp_frequency * warp
        )
        angles = warped_time[:, None, None] * self.frequencies + self.phases
        offsets: Matrix = (self.amplitudes * np.sin(angles)).sum(axis=2)
        return offsets


class Roaming:
    """The reference trajectories of a task with `roam`.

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
            limited = np.isfinite(robot.ranges).all(axis=1)
            self.centre[limited] = robot.ranges[limited].mean(axis=1)
            room = _DEFAULT_SWING / _RANGE_FRACTION  # from the bound of a range that has only one
            self.centre[~limited] = np.clip(self.centre, low + room, high - room)[~limited]
        margin = _RANGE_FRACTION * np.minimum(self.centre - low, high - self.centre)
        self.swing = np.minimum(margin, _DEFAULT_SWING)
        if task.swing is not None:
            self.swing = per_joint("swing", task.swing, robot.joints)
            robot.check_within_ranges("The swing", self.centre + np.outer([-1, 1], self.swing))
        self.speed_limits = _speed_limits(task, robot, self._paces[1])
        self.slowdown: float = self._slowdown()

    def _draw(self, seed: int, pace: float | None = None) -> _Parameters:
        random, shape = generator(seed, "motion"), (self._robot.joints, _SINES)
        frequencies, weights = random.uniform(*_FREQUENCIES, shape), random.uniform(0.3, 1.0, shape)
        scale = np.minimum(
            self.swing / weights.sum(axis=1),
            self.speed_limits / (weights * frequencies).sum(axis=1),
        )
        return _Parameters(
            amplitudes=scale[:, None] * weights,
            frequencies=frequencies,
            phases=random.uniform(0, 2 * math.pi, shape),
            warp_frequency=random.uniform(*_WARP_FREQUENCIES),
            warp_phase=random.uniform(0, 2 * math.pi),
            pace=pace or self.slowdown * random.uniform(*self._paces),
        )

    def reference(self, seed: int, span: float) -> Reference:
        """At least the first `span` seconds of a seed's trajectory."""
        pieces = math.ceil(span / _KNOT_SPACING)
        times = _KNOT_SPACING * np.arange(pieces + _EXTRA_KNOTS, dtype=np.float64)
        knots = self._draw(seed).offsets(times)
        spline = Reference.through(self.centre + knots, _KNOT_SPACING, periodic=False)
        return Reference(spline.pieces[:pieces], _KNOT_SPACING, periodic=False)

    def _within_torque_limits(self, pace: float) -> bool:
        step, rows = 1e-3, []
        for seed in range(_TRIAL_DRAWS):
            draw = self._draw(seed, pace)
            before, now, after = (draw.offsets(_TRIAL_TIMES + shift) for shift in (-step, 0, step))
            velocity, acceleration = (
                (after - before) / (2 * step),
                (after - 2 * now + before) / step**2,
            )
            rows.append(np.hstack([self.centre + now, velocity, acceleration]))
        states, accelerations = np.hsplit(np.vstack(rows), [2 * self._robot.joints])
        input_accelerations = accelerations - dynamics_at(self._robot, states)
        torques = np.einsum("sij,sj->si", mass_at(self._robot, states), input_accelerations)
        low, high = _TORQUE_FRACTION * self._robot.torque_limits.T
        return bool(((low <= torques) & (torques <= high)).all())

    def _slowdown(self) -> float:
        for factor in (0.8 ** np.arange(11)).tolist():
            if self._within_torque_limits(factor * self._paces[1]):
                return float(factor)
        if overload := self._robot.holding_overload(self.centre[None], _TORQUE_FRACTION):
            raise InputError(
                "The robot cannot roam, because it cannot hold its own weight with the "
                f"{_TORQUE_FRACTION:.0%} of its torque limits that roaming may use: {overload}. "
                "Check the model's masses and efforts, or give larger `torque_limits` or another "
                "`start`."
            )
        raise InputError(
            "The robot cannot roam: even slowly, the trajectory needs more than "
            f"{_TORQUE_FRACTION:.0%} of a torque limit. Give a smaller `swing`, or another `start`."
        )


def _speed_limits(task: Task, robot: Robot, pace: float) -> Vector:
    """The highest speeds at a pace of 1. `pace` is the task's highest."""
    if task.speed_limits is not None:
        return per_joint("speed_limits", task.speed_limits, robot.joints)
    from_model = custom_numbers(robot.model, "speed_limit")
    if from_model is not None:
        return from_model
    return np.minimum(_DEFAULT_SPEED, robot.speed_limits / pace)  # a URDF's `velocity`
