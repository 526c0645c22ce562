"""Smoothing a logged signal with a penalised spline (Eilers and Marx, 1996).

The spline s minimises Σ (yᵢ − s(tᵢ))² + λ ∫ (d⁴s/dt⁴)². On even samples that is a low-pass filter
with no lag and the gain 1/(1 + (f/cutoff)⁸). Every system is banded, so the work is linear.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from etlgym.base.records import Matrix, Vector

#: The cutoffs to choose from, in Hz.
CUTOFFS = np.geomspace(0.5, 20.0, 20)
_DEGREE, _ORDER, _KNOT_SPACING, _SOLVES = 5, 4, 0.02, 3
#: Steps larger than this are taken to be the signal's own, and not a sensor's resolution.
_COARSEST_STEP = 0.01


class _Fit(NamedTuple):
    cutoff: float
    weights: Vector
    rms_miss: float
    largest_miss: float
    #: −2 log of the restricted likelihood (REML), up to a constant.
    deviance: float


def _bands(matrix: sparse.sparray) -> Matrix:
    """A symmetric matrix in the upper banded form of `scipy.linalg`."""
    return np.array([np.pad(matrix.diagonal(k), (k, 0)) for k in range(_DEGREE, -1, -1)])


def _resolution(values: Vector) -> float:
    """The step of a quantised signal, or 0 if its values do not lie on a grid."""
    steps = np.diff(np.unique(values))
    if len(steps) == 0 or steps.min() > _COARSEST_STEP:
        return 0.0
    on_grid = steps < 1.2 * steps.min()
    return float(steps[on_grid].mean()) if on_grid.mean() >= 0.25 else 0.0


def _choose(fits: list[_Fit], resolution: float) -> _Fit:
    """The likeliest fit, or a smoother one if its misses are no more than rounding explains.

    The likelihood takes noise to be independent, and would follow the stairs of a slow signal.
    """
    likeliest = min(fits, key=lambda fit: fit.deviance)
    rounding = 1.05 * resolution / math.sqrt(12)
    enough = [fit for fit in fits if fit.rms_miss <= rounding and fit.largest_miss <= resolution]
    return min([likeliest, *enough], key=lambda fit: fit.cutoff)


class _Smoother:
    """Fits any column of values at the given times, at one cutoff."""

    def __init__(
        self, basis: sparse.sparray, gram: sparse.sparray, density: float, cutoff: float
    ) -> None:
        size = basis.shape[1]
        self._basis, self._gram, self._cutoff = basis, gram, cutoff
        self._strength = density / (2 * math.pi * cutoff * _KNOT_SPACING) ** (2 * _ORDER)
        self._differences = sparse.diags_array(
            [1.0, -4.0, 6.0, -4.0, 1.0], offsets=range(_ORDER + 1), shape=(size - _ORDER, size)
        ).tocsr()
        penalty = self._differences.T @ self._differences
        self._factor = cholesky_banded(_bands(gram + self._strength * penalty))
        log_determinant = 2 * np.log(self._factor[-1]).sum()
        self._complexity = log_determinant - (size - _ORDER) * math.log(self._strength)

    def fit(self, values: Vector) -> _Fit:
        weights = np.full(self._basis.shape[1], values[0])
        projected = self._basis.T @ values
        # A low cutoff makes the system ill-conditioned, so solve again for what is left.
        for _ in range(_SOLVES):
            pull = self._strength * (self._differences.T @ np.diff(weights, _ORDER))
            left = projected - self._gram @ weights - pull
            weights += cho_solve_banded((self._factor, False), left)
        misses = values - self._basis @ weights
        squares = float(misses @ misses)
        objective = squares + self._strength * np.sum(np.diff(weights, _ORDER) ** 2)
        return _Fit(
            cutoff=self._cutoff,
            weights=weights,
            rms_miss=math.sqrt(squares / len(values)),
            largest_miss=float(np.abs(misses).max()),
            deviance=(len(values) - _ORDER) * math.log(objective + 1e-18) + self._complexity,
        )


def smooth(times: Vector, values: Matrix, cutoffs: Vector, end: float) -> tuple[BSpline, Vector]:
    """Fit each column with the best of `cutoffs`. Return the spline and the chosen cutoffs.

    The spline covers the sorted `times`, and goes on to `end` with a constant jerk.
    """
    intervals = math.ceil((max(end, times[-1]) - times[0]) / _KNOT_SPACING) + 1
    knots = times[0] + _KNOT_SPACING * np.arange(-_DEGREE, intervals + _DEGREE + 1)
    basis = BSpline.design_matrix(times, knots, _DEGREE)
    gram = basis.T @ basis
    samples_per_knot = len(times) * _KNOT_SPACING / (times[-1] - times[0])
    smoothers = [_Smoother(basis, gram, samples_per_knot, cutoff) for cutoff in cutoffs.tolist()]
    chosen = [
        _choose([smoother.fit(column) for smoother in smoothers], _resolution(column))
        for column in np.ascontiguousarray(values.T)
    ]
    spline = BSpline(knots, np.column_stack([fit.weights for fit in chosen]), _DEGREE)
    return spline, np.array([fit.cutoff for fit in chosen])
