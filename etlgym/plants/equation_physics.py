"""The physics of a plant that is given as equations."""

import math
from collections.abc import Callable

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Indices, Record, Records, Vector
from etlgym.plants.equations import Equations
from etlgym.plants.physics import RUNAWAY

#: The largest estimated error of a step, relative to 1 + |x|.
_TOLERANCE = 1e-7
#: No step is halved below this many seconds, so that a jump in f cannot stall the simulation.
_SHORTEST_STEP = 5e-5

Rate = Callable[[Vector], Vector]


class _RanAway(Exception):
    """The state or its rate has left the numbers that mean anything."""


def _is_below(limit: float, values: Vector) -> bool:
    """Whether each magnitude is. For a few numbers, a list is much quicker than numpy."""
    return max(map(abs, values.tolist())) < limit


def _runge_kutta(rate: Rate, state: Vector, first: Vector, step: float) -> tuple[Vector, Vector]:
    """x and ẋ after `step` seconds, from x and ẋ now, by the classical fourth-order method.

    The error is about step / 6 times the last stage's difference from the rate at the end. Where
    that is too large, the step is made in two halves.
    """
    can_halve = step >= 2 * _SHORTEST_STEP
    try:
        second = rate(state + step / 2 * first)
        third = rate(state + step / 2 * second)
        fourth = rate(state + step * third)
        end = state + step / 6 * (first + 2 * (second + third) + fourth)
        last = rate(end)
        if _is_below(6 * _TOLERANCE / step, (fourth - last) / (1 + np.abs(end))) or not can_halve:
            return end, last
    except _RanAway:
        if not can_halve:
            raise
    middle, middle_rate = _runge_kutta(rate, state, first, step / 2)
    return _runge_kutta(rate, middle, middle_rate, step / 2)


class EquationPhysics:
    """Integrates each arm in Python. All that it knows of an arm is in the arm's record."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._joints = equations, equations.joints

    def _write(self, plant: Record, state: Vector, with_mass: bool) -> None:
        n = self._joints
        dynamics = self._equations.dynamics_at(state[:n], state[n:])
        if not _is_below(math.inf, dynamics):
            raise InputError(f"The equations' f is infinite at (q, q̇) = {state.tolist()}.")
        if with_mass:
            mass = self._equations.mass_at(state[:n])
            plant["mass"][:n, :n], plant["inverse_mass"][:n, :n] = mass, np.linalg.inv(mass)
        plant["state"][: 2 * n], plant["dynamics"][:n] = state, dynamics
        plant["free_force"][:n] = plant["mass"][:n, :n] @ dynamics

    def place(self, arms: Indices, plants: Records) -> None:
        for arm in arms:
            self._write(plants[arm], plants[arm]["state"][: 2 * self._joints], with_mass=True)

    def _advance(self, plant: Record, seconds: float) -> None:
        equations, n = self._equations, self._joints
        torque, disturbance = plant["torque"][:n], plant["disturbance"][:n]
        push = plant["inverse_mass"][:n, :n] @ torque + disturbance
        mass_varies = callable(equations.mass)

        def rate(state: Vector) -> Vector:
            if not _is_below(RUNAWAY, state):
                raise _RanAway
            position, velocity = state[:n], state[n:]
            if mass_varies:
                driven = np.linalg.solve(equations.mass_at(position), torque) + disturbance
            else:
                driven = push
            acceleration = driven + equations.dynamics_at(position, velocity)
            if not _is_below(math.inf, acceleration):
                raise _RanAway
            return np.concatenate([velocity, acceleration])

        state = plant["state"][: 2 * n]
        first = np.concatenate([state[n:], push + plant["dynamics"][:n]])
        end, _ = _runge_kutta(rate, state, first, seconds)
        self._write(plant, end, with_mass=mass_varies)

    def advance(self, arms: Indices, plants: Records, seconds: float) -> int:
        for arm in arms:
            try:
                self._advance(plants[arm], seconds)
            except _RanAway:
                plants[arm]["unstable"] = True
        return int(plants["unstable"][arms].sum())
