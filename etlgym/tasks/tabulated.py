"""A table as a smooth function of time: waypoints are passed through, and a log is smoothed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix, Vector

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
    from etlgym.tasks.smoothing import CUTOFFS, smooth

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
