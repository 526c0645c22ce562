"""The trade-off between communication and computation, for a wanted ultimate error bound."""

from dataclasses import dataclass

import numpy as np

from etlgym.base.errors import InputError, check_number
from etlgym.base.records import Vector
from etlgym.theory.certificate import Certificate
from etlgym.theory.general import inverse
from etlgym.theory.mismatch import Mismatch


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """For each control period ε, the longest job Δ⁺ that meets `error_bound`; NaN if none does."""

    error_bound: float
    periods: Vector
    delays: Vector


def tradeoff_curve(
    certificate: Certificate, mismatch: Mismatch, error_bound: float, periods: Vector | None = None
) -> Tradeoff:
    """Solve φ(η̲, 2Δ⁺, ε) = φ* for Δ⁺, where φ* is the mismatch that gives `error_bound`.

    Δ⁺ = ½ [((φ* − η̲ − (L_π,t + L_π,x F) ε) / (L_f √F))² − ε]

    With no `periods`, the curve runs from 0 to the longest period that meets the bound.
    """
    check_number("error_bound", error_bound)
    least = certificate.ultimate_bound(mismatch.noise_bound)
    if error_bound <= least:
        raise InputError(
            f"No period or delay meets an error bound of {error_bound:g}: "
            f"label noise alone gives {least:.4g}."
        )
    spare = inverse(certificate.ultimate_bound, error_bound) - mismatch.noise_bound
    if periods is None:
        longest = inverse(lambda period: mismatch.bound(0.0, 0.0, period), spare)
        periods = np.linspace(0.0, longest * (1 - 1e-9), 200)
    periods = np.atleast_1d(np.asarray(periods, dtype=float))
    if not (np.isfinite(periods) & (periods >= 0)).all():
        raise InputError("periods must be finite and not negative.")
    left = spare - mismatch.hold * periods
    delays = ((left / mismatch.drift) ** 2 - periods) / 2
    return Tradeoff(error_bound, periods, np.where((left > 0) & (delays >= 0), delays, np.nan))
