"""A table as a smooth function of time: waypoints are interpolated, and a log is smoothed.

The spline s minimises Σ (yᵢ − s(tᵢ))² + λ ∫ (d⁴s/dt⁴)². On even samples that is a low-pass filter
with no lag and the gain 1/(1 + (f/cutoff)⁸). Every system is banded, so the work is linear.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from etlgym.base.errors import InputError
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


#: A table is a log if it has this many different times, mostly at most this many seconds apart.
_LOG_ROWS, _LOG_INTERVAL = 10, 0.25
#: No episode uses more seconds of a motion, even at the fastest `variation`.
_LONGEST_USE = 725.0
_LONGEST_GAP = 1.0
#: A log may end this long before its episode: its last sample has an interval of its own.
_OVERRUN = 0.11


@dataclass(frozen=True)
class LogFit:
    """How far a smoothed log is from its samples. Each tuple has an entry for each column.

    Attributes:
        duration: the seconds from the first sample to the last.
        cutoffs: the frequencies in Hz above which the log was smoothed away.
        rms_misses, largest_misses: distances from the samples, in rad or m.
        worst_times: when each largest distance came.
    """

    samples: int
    duration: float
    cutoffs: tuple[float, ...]
    rms_misses: tuple[float, ...]
    largest_misses: tuple[float, ...]
    worst_times: tuple[float, ...]

    def __str__(self) -> str:
        worst = int(np.argmax(self.largest_misses))
        low, high = min(self.cutoffs), max(self.cutoffs)
        band = f"{low:.2g}" if low == high else f"{low:.2g} to {high:.2g}"
        return (
            f"The log has {self.samples} samples over {self.duration:.4g} s. Smoothed above {band} "
            f"Hz, it is {max(self.rms_misses):.2g} from them in RMS, and at most "
            f"{self.largest_misses[worst]:.2g} (at t = {self.worst_times[worst]:.2f} s)."
        )

    def warn_if_far(self) -> None:
        for rms, largest in zip(self.rms_misses, self.largest_misses, strict=True):
            if rms > 0.02 or largest > max(8 * rms, 2e-3):
                cause = "is very noisy, or has a jump or an outlier"
                warnings.warn(f"The logged motion {cause}. {self}", stacklevel=2)
                return

    @property
    def usable(self) -> float:
        """The seconds of motion that an episode may use."""
        return self.duration + _OVERRUN


@dataclass(frozen=True)
class TableMotion:
    #: Gives a row of positions for each time.
    at: Callable[[Vector], Matrix]
    log: LogFit | None = None


def _through_waypoints(times: Vector, positions: Matrix) -> TableMotion:
    """Quintic pieces that start and end at rest, and never overshoot a waypoint."""
    from scipy.interpolate import BPoly, PchipInterpolator

    if times[-1] > _LONGEST_USE:
        raise InputError(
            f"its rows are far apart and last {times[-1]:.6g} s. Times must be in seconds, unless "
            "their heading in a CSV file names another unit, as in time_ms."
        )
    if len(times) == 1:
        return TableMotion(lambda at: np.tile(positions[0], (len(at), 1)))
    intervals = np.diff(times)[:, None]
    if not intervals.all():
        raise InputError(f"two waypoints have the same time, {times[intervals.argmin()]:g} s.")
    # A quintic piece is monotone while the speed at each end is under twice its mean speed.
    means = np.abs(np.diff(positions, axis=0)) / intervals
    fastest = np.pad(2 * np.minimum(means[:-1], means[1:]), ((1, 1), (0, 0)))
    speeds = np.clip(PchipInterpolator(times, positions)(times, 1), -fastest, fastest)
    leaving, arriving = speeds[:-1] * intervals / 5, speeds[1:] * intervals / 5
    controls = [positions[:-1] + k * leaving for k in (0, 1, 2)]
    controls += [positions[1:] - k * arriving for k in (2, 1, 0)]
    curve = BPoly(np.array(controls), times)
    return TableMotion(lambda at: curve(np.minimum(at, times[-1])))


def _smoothed(
    times: Vector, positions: Matrix, period: float | None, cutoff: float | None
) -> TableMotion:

    times, positions = times[times <= _LONGEST_USE], positions[times <= _LONGEST_USE]
    for row in np.flatnonzero(np.diff(times) > _LONGEST_GAP)[:1]:
        raise InputError(
            f"it has no samples from {times[row]:.6g} s to {times[row + 1]:.6g} s, and a log's "
            f"gaps may last at most {_LONGEST_GAP:g} s."
        )
    duration = float(times[-1])
    cutoffs = CUTOFFS if cutoff is None else np.array([cutoff])
    if period is None:
        spline, chosen = smooth(times, positions, cutoffs, end=duration + _OVERRUN)
    elif duration + _OVERRUN < period:
        raise InputError(f"it lasts {duration:.6g} s, less than period = {period:g} s.")
    else:
        # Lay all cycles over one another, with a copy on each side so that the ends meet. From
        # this cutoff up, the copies' own ends are too far away to matter.
        times, cutoffs = times % period, np.maximum(cutoffs, 4 / period)
        order = np.argsort(times, kind="stable")
        thrice = np.concatenate([times[order] + shift for shift in (-period, 0.0, period)])
        spline, chosen = smooth(thrice, np.tile(positions[order], (3, 1)), cutoffs, end=period)
    misses = np.abs(spline(times) - positions)
    fit = LogFit(
        samples=len(times),
        duration=duration,
        cutoffs=tuple(chosen.tolist()),
        rms_misses=tuple(np.sqrt(np.mean(misses**2, axis=0)).tolist()),
        largest_misses=tuple(misses.max(axis=0).tolist()),
        worst_times=tuple(times[misses.argmax(axis=0)].tolist()),
    )
    return TableMotion(spline, fit)


def table_motion(rows: Matrix, period: float | None, cutoff: float | None) -> TableMotion:
    """The motion of `table_rows`. The message of an error continues a sentence about the table."""
    times, positions = rows[:, 0], rows[:, 1:]
    intervals = np.diff(np.unique(times))
    if len(intervals) + 1 >= _LOG_ROWS and np.median(intervals) <= _LOG_INTERVAL:
        return _smoothed(times, positions, period, cutoff)
    return _through_waypoints(times, positions)
