"""Models of the computation time of one operation, a prediction or an update, on N samples."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from etlgym.base.compiled import inlined
from etlgym.base.errors import check_number
from etlgym.base.records import Record


class DelayModel(Protocol):
    def __call__(self, size: int, draw: float) -> float:
        """Seconds for one operation. `draw` is uniform in [0, 1), from the episode's own stream."""

    def bound(self, size: int) -> float:
        """The stated bound for up to `size` samples, which policies may rely on."""


@dataclass(frozen=True)
class QuadraticDelay:
    """c·N², as in the paper, times a factor that is uniform in 1 ± jitter.

    An overrun takes a multiple of the bound at N̄. With `always_full`, N is N̄ from the start.
    """

    coefficient: float
    capacity: int
    jitter: float = 0.0
    overrun_probability: float = 0.0
    overrun_factor: float = 1.5
    always_full: bool = False

    def __call__(self, size: int, draw: float) -> float:
        return quadratic_delay(self, size, draw)

    def bound(self, size: int) -> float:
        return _quadratic_bound(self, size)


@inlined
def _nominal_delay(delay: Record, size: int) -> float:
    counted = delay.capacity if delay.always_full else size
    return delay.coefficient * counted * counted


@inlined
def _quadratic_bound(delay: Record, size: int) -> float:
    return _nominal_delay(delay, size) * (1.0 + delay.jitter)


@inlined
def quadratic_delay(delay: Record, size: int, draw: float) -> float:
    """`delay` is a `QuadraticDelay`, or a record with its fields."""
    regular = 1.0 - delay.overrun_probability
    if draw >= regular:
        return delay.overrun_factor * _quadratic_bound(delay, delay.capacity)
    return _nominal_delay(delay, size) * (1.0 + delay.jitter * (2.0 * draw / regular - 1.0))


@dataclass(frozen=True)
class UserDelay:
    """A user's function of (size, draw). Its bound is its `bound` method, or its largest value."""

    function: Callable[[int, float], float]

    def __call__(self, size: int, draw: float) -> float:
        seconds = self.function(size, draw)
        check_number("The delay function's result", seconds)
        return float(seconds)

    def bound(self, size: int) -> float:
        if hasattr(self.function, "bound"):
            return float(self.function.bound(size))
        return max(self(size, min(step / 32, 1 - 1e-9)) for step in range(33))


#: Each takes the task's delay options by name. Task allows jitter and overruns with "random" only.
DELAYS: dict[str, Callable[..., DelayModel]] = {
    "quadratic": QuadraticDelay,
    "constant": functools.partial(QuadraticDelay, always_full=True),
    "random": QuadraticDelay,
}


@inlined
def whole_ticks(seconds: float, tick: float) -> int:
    """A delay rounded up to ticks, at least one. Rounding noise does not add a tick."""
    return max(1, math.ceil(min(seconds / tick, 1e15) - 1e-9))
