"""The trigger functions for any class-K comparison functions, found numerically."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix, Vector
from etlgym.theory.certificate import Certificate, Exponential, JobStart
from etlgym.theory.lyapunov import ErrorDynamics
from etlgym.theory.mismatch import Mismatch

Function = Callable[[float], float]

#: The maximum over each delay is taken on its whole ticks, or on this many even steps if fewer.
_MOST_STEPS = 8


def inverse(function: Function, value: float) -> float:
    """The s ≥ 0 at which a class-K function equals `value`."""
    from scipy.optimize import brentq

    high = 1.0
    while function(high) < value:
        high *= 2
        if high > 1e100:
            raise InputError(f"A comparison function never reaches {value:g}: it must be class K∞.")
    return float(brentq(lambda s: function(s) - value, 0.0, high, xtol=1e-14))


@dataclass(frozen=True)
class ClassK(Certificate):
    """A user's own comparison functions for V = eᵀPe.

    Attributes:
        lower: α₁, with α₁(‖e‖) ≤ V.
        decay: α, in V̇ ≤ −α(V) + γ(ψ).
        gain: γ.
        hold_mismatch: hold φ at its largest value over the delays, as the closed form does.
            If False, φ follows the delay, which is the paper's general ρᶠ and is never larger.
    """

    lower: Function
    decay: Function
    gain: Function
    hold_mismatch: bool = True

    def __post_init__(self) -> None:
        for name in ("lower", "decay", "gain"):
            values = np.array([getattr(self, name)(s) for s in (0.0, 1e-3, 0.1, 1.0, 10.0)])
            if values[0] != 0 or not (np.diff(values) > 0).all():
                raise InputError(f"{name} is not class K: it must be 0 at 0, and increase.")

    def _flows(self, times: Vector, starts: Vector, mismatch: float) -> Matrix:
        """S for every time (rows; the first must be 0) and every start (columns)."""
        from scipy.integrate import odeint

        push = self.gain(mismatch)

        def slope(values: Vector, _time: float) -> list[float]:
            return [push - self.decay(max(value, 0.0)) for value in values.tolist()]

        solution: Matrix = odeint(slope, starts, times, rtol=1e-10, atol=1e-12)
        return solution

    def flow(self, seconds: float, start: float, mismatch: float) -> float:
        if seconds < 1e-12:  # too short for the solver
            return start
        return float(self._flows(np.array([0.0, seconds]), np.array([start]), mismatch)[1, 0])

    def error_at(self, value: float) -> float:
        return inverse(self.lower, value)

    def ultimate_bound(self, mismatch: float) -> float:
        return self.error_at(inverse(self.decay, self.gain(mismatch)))

    def learn_margin(self, mismatch: Mismatch, job: JobStart, ceiling: float) -> float:
        first, second = (
            np.linspace(0.0, longest, min(round(longest / mismatch.tick), _MOST_STEPS) + 1)
            for longest in (mismatch.predict_time, mismatch.job_time)
        )
        ceilings = self._flows(first, np.array([ceiling]), mismatch.guaranteed)[:, 0]
        ceilings = self._flows(second, ceilings, mismatch.guaranteed)
        margins = []
        for delay, later_ceilings in zip(first, ceilings.T, strict=True):
            age = mismatch.predict_time if self.hold_mismatch else delay
            during = mismatch.bound(job.delivered_bound, job.previous_time + age, mismatch.tick)
            after = mismatch.bound(job.job_bound, age + mismatch.job_time, mismatch.tick)
            values = self._flows(second, np.array([self.flow(delay, job.value, during)]), after)
            margins.append(np.max(values[:, 0] - later_ceilings))
        return float(max(margins))


def _power(scale: float, exponent: float, s: float) -> float:
    return float(scale * s**exponent)


def _fading(rate: float, s: float) -> float:
    return rate * s * s / (1.0 + s)


def numerical(dynamics: ErrorDynamics) -> ClassK:
    """The paper's exponential functions, solved numerically."""
    return ClassK(
        partial(_power, dynamics.lower, 2),
        partial(_power, dynamics.decay_rate, 1),
        partial(_power, dynamics.input_gain, 2),
    )


def polynomial(dynamics: ErrorDynamics) -> ClassK:
    """α(s) = λs²/(1 + s), under which V decays like 1/t. It is valid because α(s) ≤ λs."""
    exponential = numerical(dynamics)
    return ClassK(exponential.lower, partial(_fading, dynamics.decay_rate), exponential.gain)


CERTIFICATES: dict[str, Callable[[ErrorDynamics], Certificate]] = {
    "exponential": Exponential.of,
    "numerical": numerical,
    "polynomial": polynomial,
}
