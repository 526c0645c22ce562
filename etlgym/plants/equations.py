"""A plant given as equations."""

import math
import pickle
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_number
from etlgym.base.records import MAX_JOINTS, Array, Matrix, Vector
from etlgym.base.user_code import pack


def _call(name: str, function: Callable[..., Any], *arguments: Vector) -> Any:
    """Call the user's function with copies, which it may change."""
    try:
        return function(*[argument.copy() for argument in arguments])
    except OverflowError:
        return np.full(len(arguments[0]), np.inf)
    except Exception as error:
        raise InputError(f"{_shown(name, arguments)} failed: {error!r}") from error


def _shown(name: str, arguments: tuple[Vector, ...]) -> str:
    """A call as a message shows it, such as f(q=[1.0], q̇=[0.5])."""
    pairs = zip(("q", "q̇"), arguments, strict=False)
    return f"The equations' {name}({', '.join(f'{n}={v.round(6).tolist()}' for n, v in pairs)})"


def _real_numbers(value: Any) -> Array:
    """The value as an array of floats, or an empty one if it is anything else."""
    try:
        array = np.asarray(value)
    except ValueError:
        return np.empty(0)
    return array.astype(float) if array.dtype.kind in "fiu" else np.empty(0)


def _mass_matrix(value: Any, joints: int) -> Matrix | None:
    """M from a number, a diagonal or a matrix, or None if that is no mass."""
    mass = _real_numbers(value)
    if mass.shape in ((), (joints,)):
        mass = np.diag(np.broadcast_to(mass, joints))
    if mass.shape != (joints, joints) or not np.isfinite(mass).all():
        return None
    is_symmetric = np.abs(mass - mass.T).max() <= 1e-9 * np.abs(mass).max()
    return mass if is_symmetric and np.linalg.eigvalsh(mass)[0] > 0 else None


@dataclass(frozen=True, eq=False)
class Equations:
    """The plant q̈ = M(q)⁻¹τ + f(q, q̇), as a task's `model`.

    Args:
        f: takes q and q̇, each an array with an entry for each joint, and returns the accelerations
            at τ = 0. The controller does not know it, and has to learn it.
        joints: the number of coordinates in q.
        mass: M, which the controller knows; by default the identity. It is a number, a diagonal or
            a matrix, or a function of q that returns one of those.
    """

    f: Callable[[Vector, Vector], Any]
    joints: int
    mass: Any = None

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise InputError(f"f must be a function of q and q̇; got {reprlib.repr(self.f)}.")
        check_number("joints", self.joints, 1, MAX_JOINTS, whole=True)
        if not callable(self.mass):
            self.mass_at(np.zeros(self.joints))

    def dynamics_at(self, position: Vector, velocity: Vector) -> Vector:
        """f(q, q̇). It is infinite where it overflows."""
        value = _call("f", self.f, position, velocity)
        dynamics = _real_numbers(value).ravel()
        if len(dynamics) != self.joints or any(map(math.isnan, dynamics.tolist())):
            raise InputError(
                f"{_shown('f', (position, velocity))} must give {self.joints} real numbers, an "
                f"acceleration for each joint; got {reprlib.repr(value)}."
            )
        return dynamics

    def mass_at(self, position: Vector) -> Matrix:
        """M(q)."""
        varies = callable(self.mass)
        value = _call("mass", self.mass, position) if varies else self.mass
        mass = _mass_matrix(1.0 if value is None and not varies else value, self.joints)
        if mass is None:
            raise InputError(
                f"{_shown('mass', (position,)) if varies else 'mass'} must be a positive number, "
                f"{self.joints} of them, or a symmetric positive definite matrix of that size; "
                f"got {reprlib.repr(value)}."
            )
        return mass

    def __reduce__(self) -> Any:
        """Plain pickle cannot copy a lambda, or a function from a task file's code."""
        return _unpacked, (pack("The equations", (self.f, self.joints, self.mass)),)


def _unpacked(packed: bytes) -> Equations:
    return Equations(*pickle.loads(packed))
