"""A user's own control law: what it is given, and the check of what it returns."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix, Vector


@dataclass(frozen=True, eq=False)
class ControlInput:
    """The argument of a control law, which returns the input u: one torque for each joint.

    Attributes:
        time: t, in seconds.
        state: the measured x = (q, q̇).
        error: e = x − x_r.
        reference: x_r = (q_r, q̇_r).
        reference_rate: ẋ_r = (q̇_r, q̈_r).
        prediction: f̂, the last delivered prediction of the unknown acceleration.
        mass: M(q).
    """

    time: float
    state: Vector
    error: Vector
    reference: Vector
    reference_rate: Vector
    prediction: Vector
    mass: Matrix


ControlLaw: TypeAlias = Callable[[ControlInput], Any]


class ControllerError(InputError):
    """A user's control law raised an error, or returned something that is not a command."""


def as_array(value: Any) -> np.ndarray:
    """A user's numbers or tensor as an array; an empty one if they do not form an array."""
    try:
        return np.asarray(value.tolist() if hasattr(value, "requires_grad") else value)
    except (TypeError, ValueError):
        return np.empty(0)


def call_law(law: ControlLaw, now: ControlInput) -> Vector:
    """The law's command. The law gets copies of the arrays, which it may change or keep."""
    copies: dict[str, Any] = {k: v.copy() for k, v in vars(now).items() if k != "time"}
    try:
        value = law(replace(now, **copies))
    except (Exception, SystemExit) as error:
        raise ControllerError(f"The controller raised {type(error).__name__}: {error}") from error
    command = np.atleast_1d(as_array(value).squeeze())
    is_real = command.shape == now.prediction.shape and command.dtype.kind in "fiu"
    if not (is_real and np.isfinite(command).all()):
        raise ControllerError(
            f"The controller must return {len(now.prediction)} finite numbers, a torque for each "
            f"joint; got {reprlib.repr(command.tolist() if is_real else value)}."
        )
    return command
