"""A table as a smooth function of time: waypoints are interpolated, and a log is smoothed.

The smoothing spline s minimises Σ (yᵢ − s(tᵢ))² + λ ∫ (d⁴s/dt⁴)². On uniform samples that is a
zero-phase low-pass filter with the gain 1/(1 + (f/cutoff)⁸). Every linear system is banded, so the
time is linear in the length of the log.

scipy is slow to import, so import this module only where a table is used.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BPoly, BSpline, PchipInterpolator
from scipy.linalg import cho_solve_banded, cholesky_banded

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix, Vector
from etlgym.inputs.motion_log import MAX_DURATION, is_log

#: The cutoffs to choose from, in Hz.
_CUTOFFS = np.geomspace(0.5, 20.0, 20)
_DEGREE, _ORDER, _KNOT_SPACING, _REFINEMENTS = 5, 4, 0.02, 3
#: Steps larger than this are taken to be the signal's own, and not a sensor's resolution.
_MAX_RESOLUTION = 0.01
_MAX_GAP = 1.0
#: A log may end this long before its episode: its last sample has an interval of its own.
_MAX_EXTRAPOLATION = 0.11


@dataclass(frozen=True)
class LogFit:
    """The residuals of a smoothed log. Each tuple has an entry for each column.

    Attributes:
        duration: the seconds from the first sample to the last.
        cutoffs: the cutoff frequencies of the low-pass filter, in Hz.
        rms_misses, largest_misses: the RMS and the largest absolute residual, in rad or m.
        worst_times: the time of each largest residual.
        reading: which columns and units the samples were read from.
    """

    samples: int
    duration: float
    cutoffs: tuple[float, ...]
    rms_misses: tuple[float, ...]
    largest_misses: tuple[float, ...]
    worst_times: tuple[float, ...]
    reading: str = ""

    def __str__(self) -> str:
        worst = int(np.argmax(self.largest_misses))
        low, high = min(self.cutoffs), max(self.cutoffs)
        band = f"{low:.2g}" if low == high else f"{low:.2g} to {high:.2g}"
        return (
            f"{self.reading} The log has {self.samples} samples over {self.duration:.4g} s, at "
            f"{(self.samples - 1) / self.duration:.4g} Hz. Smoothed above {band} Hz, its RMS "
            f"residual is {max(self.rms_misses):.2g}, and its largest is "
            f"{self.largest_misses[worst]:.2g} (at t = {self.worst_times[worst]:.2f} s)."
        ).lstrip()

    def warn_of_large_residuals(self) -> None:
        for rms, largest in zip(self.rms_misses, self.largest_misses, strict=True):
            if rms > 0.02 or largest > max(8 * rms, 2e-3):
                cause = "is very noisy, or has a jump or an outlier"
                warnings.warn(f"The logged trajectory {cause}. {self}", stacklevel=2)
                return

    @property
    def usable(self) -> float:
        """The seconds of the log that an episode may use."""
        return self.duration + _MAX_EXTRAPOLATION


@dataclass(frozen=True)
class TableMotion:
    """A table as a function of time. `log` is None if its rows are waypoints."""

    #: Gives a row of positions for each time.
    at: Callable[[Vector], Matrix]
    log: LogFit | None = None


def table_motion(rows: Matrix, period: float | None, cutoff: float | None) -> TableMotion:
    """The trajectory of these rows. An error's message continues a sentence about the table."""
    times, positions = rows[:, 0], rows[:, 1:]
    if is_log(times):
        return _smooth_log(times, positions, period, cutoff)
    is_new = np.append(True, np.diff(rows, axis=0).any(axis=1))
    return _interpolate_waypoints(times[is_new], positions[is_new])


def _interpolate_waypoints(times: Vector, positions: Matrix) -> TableMotion:
    """Quintic pieces that start and end at rest, and never overshoot a waypoint."""
    if times[-1] > MAX_DURATION:
        raise InputError(
            f"its rows are far apart and last {times[-1]:.6g} s, more than the limit of "
            f"{MAX_DURATION:g} s. Check `time_column` and `time_unit`."
        )
    if len(times) == 1:
        return TableMotion(lambda at: np.tile(positions[0], (len(at), 1)))
    intervals = np.diff(times)[:, None]
    if not intervals.all():
        raise InputError(f"two waypoints have the same time, {times[intervals.argmin()]:g} s.")
    # A quintic piece is monotone while the speed at each end is under twice its mean speed.
    means = np.abs(np.diff(positions, axis=0)) / intervals
    max_speeds = np.pad(2 * np.minimum(means[:-1], means[1:]), ((1, 1), (0, 0)))
    speeds = np.clip(PchipInterpolator(times, positions)(times, 1), -max_speeds, max_speeds)
    leaving, arriving = speeds[:-1] * intervals / 5, speeds[1:] * intervals / 5
    control_points = [positions[:-1] + k * leaving for k in (0, 1, 2)]
    control_points += [positions[1:] - k * arriving for k in (2, 1, 0)]
    curve = BPoly(np.array(control_points), times)
    return TableMotion(lambda at: curve(np.minimum(at, times[-1])))


def _smooth_log(
    times: Vector, positions: Matrix, period: float | None, cutoff: float | None
) -> TableMotion:
    times, positions = times[times <= MAX_DURATION], positions[times <= MAX_DURATION]
    for row in np.flatnonzero(np.diff(times) > _MAX_GAP)[:1]:
        raise InputError(
            f"it has no samples from {times[row]:.6g} s to {times[row + 1]:.6g} s, and a log's "
            f"gaps may last at most {_MAX_GAP:g} s."
        )
    duration = float(times[-1])
    cutoffs = _CUTOFFS if cutoff is None else np.array([cutoff])
    if period is None:
        spline, chosen = smooth(times, positions, cutoffs, end=duration + _MAX_EXTRAPOLATION)
    elif duration + _MAX_EXTRAPOLATION < period:
        raise InputError(f"it lasts {duration:.6g} s, less than period = {period:g} s.")
    else:
        # Overlay all periods, with a copy on each side so that the fit is periodic. From
        # this cutoff up, the copies' own ends are too far away to matter.
        times, cutoffs = times % period, np.maximum(cutoffs, 4 / period)
        order = np.argsort(times, kind="stable")
        tiled = np.concatenate([times[order] + shift for shift in (-period, 0.0, period)])
        spline, chosen = smooth(tiled, np.tile(positions[order], (3, 1)), cutoffs, end=period)
    residuals = np.abs(spline(times) - positions)
    fit = LogFit(
        samples=len(times),
        duration=duration,
        cutoffs=tuple(chosen.tolist()),
        rms_misses=tuple(np.sqrt(np.mean(residuals**2, axis=0)).tolist()),
        largest_misses=tuple(residuals.max(axis=0).tolist()),
        worst_times=tuple(times[residuals.argmax(axis=0)].tolist()),
    )
    return TableMotion(spline, fit)


def smooth(times: Vector, values: Matrix, cutoffs: Vector, end: float) -> tuple[BSpline, Vector]:
    """Fit each column with the best of `cutoffs`. Return the spline and the chosen cutoffs.

    The spline covers the sorted `times`, and extrapolates to `end` with a constant jerk.
    """
    intervals = math.ceil((max(end, times[-1]) - times[0]) / _KNOT_SPACING) + 1
    knots = times[0] + _KNOT_SPACING * np.arange(-_DEGREE, intervals + _DEGREE + 1)
    basis = BSpline.design_matrix(times, knots, _DEGREE)
    gram = basis.T @ basis
    samples_per_knot = len(times) * _KNOT_SPACING / (times[-1] - times[0])
    smoothers = [_Smoother(basis, gram, samples_per_knot, cutoff) for cutoff in cutoffs.tolist()]
    chosen = [
        _select_fit([smoother.fit(column) for smoother in smoothers], _resolution(column))
        for column in np.ascontiguousarray(values.T)
    ]
    spline = BSpline(knots, np.column_stack([fit.weights for fit in chosen]), _DEGREE)
    return spline, np.array([fit.cutoff for fit in chosen])


class _Fit(NamedTuple):
    cutoff: float
    weights: Vector
    rms_residual: float
    max_residual: float
    #: −2 log of the restricted likelihood (REML), up to a constant.
    deviance: float


def _bands(matrix: sparse.sparray) -> Matrix:
    """A symmetric matrix in the upper banded form of `scipy.linalg`."""
    return np.array([np.pad(matrix.diagonal(k), (k, 0)) for k in range(_DEGREE, -1, -1)])


def _resolution(values: Vector) -> float:
    """The step of a quantised signal, or 0 if its values do not lie on a grid."""
    steps = np.diff(np.unique(values))
    if len(steps) == 0 or steps.min() > _MAX_RESOLUTION:
        return 0.0
    on_grid = steps < 1.2 * steps.min()
    return float(steps[on_grid].mean()) if on_grid.mean() >= 0.25 else 0.0


def _select_fit(fits: list[_Fit], resolution: float) -> _Fit:
    """The maximum-likelihood fit, or a smoother one whose residuals quantisation explains.

    The likelihood assumes independent noise, so it would fit the steps of a slow, quantised signal.
    """
    most_likely = min(fits, key=lambda fit: fit.deviance)
    quantisation_rms = 1.05 * resolution / math.sqrt(12)
    within_quantisation = [
        fit
        for fit in fits
        if fit.rms_residual <= quantisation_rms and fit.max_residual <= resolution
    ]
    return min([most_likely, *within_quantisation], key=lambda fit: fit.cutoff)


class _Smoother:
    """Fits any column of values at the given times, at one cutoff."""

    def __init__(
        self, basis: sparse.sparray, gram: sparse.sparray, density: float, cutoff: float
    ) -> None:
        size = basis.shape[1]
        self._basis, self._gram, self._cutoff = basis, gram, cutoff
        self._penalty_weight = density / (2 * math.pi * cutoff * _KNOT_SPACING) ** (2 * _ORDER)
        self._differences = sparse.diags_array(
            [1.0, -4.0, 6.0, -4.0, 1.0], offsets=range(_ORDER + 1), shape=(size - _ORDER, size)
        ).tocsr()
        penalty = self._differences.T @ self._differences
        self._factor = cholesky_banded(_bands(gram + self._penalty_weight * penalty))
        log_determinant = 2 * np.log(self._factor[-1]).sum()
        self._complexity = log_determinant - (size - _ORDER) * math.log(self._penalty_weight)

    def fit(self, values: Vector) -> _Fit:
        weights = np.full(self._basis.shape[1], values[0])
        projected = self._basis.T @ values
        # A low cutoff makes the system ill-conditioned, so use iterative refinement.
        for _ in range(_REFINEMENTS):
            penalty_gradient = self._penalty_weight * (
                self._differences.T @ np.diff(weights, _ORDER)
            )
            defect = projected - self._gram @ weights - penalty_gradient
            weights += cho_solve_banded((self._factor, False), defect)
        residuals = values - self._basis @ weights
        squares = float(residuals @ residuals)
        objective = squares + self._penalty_weight * np.sum(np.diff(weights, _ORDER) ** 2)
        return _Fit(
            cutoff=self._cutoff,
            weights=weights,
            rms_residual=math.sqrt(squares / len(values)),
            max_residual=float(np.abs(residuals).max()),
            deviance=(len(values) - _ORDER) * math.log(objective + 1e-18) + self._complexity,
        )
