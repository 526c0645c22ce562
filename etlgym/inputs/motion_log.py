"""Validating the options `reference` and `path`, and reading a table of times and positions."""

import difflib
import math
import os
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from etlgym.base.errors import InputError, check_name
from etlgym.base.records import Matrix, Vector
from etlgym.inputs import motion_columns
from etlgym.inputs.headings import UNITS, Unit, find_column, named_unit, task_file_lines, words
from etlgym.inputs.motion_columns import AmbiguousLog
from etlgym.inputs.ros_bag import bag_digest, is_bag, read_joint_states
from etlgym.inputs.tables import MAX_ROWS, file_digest, read_csv, read_npy, with_lists_expanded
from etlgym.plants.trajectory import panda_path, pendulum_swing

#: What a task accepts. It keeps a path as text, and a number, list or array as tuples.
Motion: TypeAlias = (
    str | os.PathLike | Callable[[float], Any] | tuple[Any, ...] | list[Any] | np.ndarray | float
)
#: The built-in trajectories of each option.
BUILT_IN: dict[str, dict[str, Callable[[float], Any]]] = {
    "reference": {"pendulum": pendulum_swing},
    "path": {"panda": panda_path},
}
#: No episode uses more seconds of a trajectory, even at the fastest `variation`.
MAX_DURATION = 725.0
#: A table is a log if it has this many different times, mostly at most this many seconds apart.
_LOG_ROWS, _LOG_INTERVAL = 10, 0.25
_TIME_UNITS = [UNITS[symbol] for symbol in ("s", "ms", "us", "ns")]
#: Only for a time column, since "min" means a minimum in other headings.
_LONG_TIME_UNITS = {
    **dict.fromkeys(("min", "mins", "minutes"), Unit("min", "time", 60.0)),
    **dict.fromkeys(("hr", "hrs", "hours"), Unit("h", "time", 3600.0)),
}
#: The seconds from 1970 to the years 2001 and 2096.
_UNIX_TIMES = (1e9, 4e9)
_UNSUPPORTED_UNITS = {"mrad", "rev", "revs", "turns", "counts", "ticks", "pulses", "inch", "inches"}


class Reading(NamedTuple):
    """The options of a task that only say how to read its trajectory."""

    time_column: str | int | None = None
    time_unit: str | None = None
    position_columns: tuple[str | int, ...] | None = None
    degrees: bool | None = None
    topic: str | None = None


class Coordinate(NamedTuple):
    """A joint, or an axis of a path."""

    name: str
    #: "angle" or "length", or None where the model does not say.
    quantity: str | None
    is_continuous: bool = False


@dataclass
class Samples:
    """A table's content, and how it was read."""

    #: The seconds since the first row, then the positions in rad or m.
    rows: Matrix
    #: Sentences on what was understood.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Whether no heading, option or jump of 2π gave the unit of the angles.
    assumes_radians: bool = True


def is_table_file(value: Any) -> bool:
    """Whether a value names a data file or a bag's folder, and not code or a built-in."""
    if not isinstance(value, str) or any(value in names for names in BUILT_IN.values()):
        return False
    module, colon, attribute = value.rpartition(":")
    names_code = colon and len(module) > 1 and all(map(str.isidentifier, attribute.split(".")))
    return bool(value) and not names_code and Path(value).suffix != ".py"


def source_digest(path: str) -> str:
    return bag_digest(path) if is_bag(path) else file_digest(path)


def is_table(value: Any) -> bool:
    """Whether a `reference` or `path` is a table, in a file or as rows."""
    return is_table_file(value) or (isinstance(value, tuple) and isinstance(value[0], tuple))


def _number_array(what: str, value: Any) -> np.ndarray:
    """A set-point or the rows of a table, as a checked array."""
    try:
        array = np.atleast_1d(np.asarray(value))
    except ValueError:
        raise InputError(f"The rows of {what} must all have the same length.") from None
    if array.dtype.kind not in "iuf" or array.ndim > 2 or array.size == 0:
        raise InputError(
            f"{what} must be a function of time, a file, a list of positions, or rows of a time "
            f"and positions; got {reprlib.repr(value)}."
        )
    if len(array) > MAX_ROWS:
        raise InputError(f"{what} has more than the limit of {MAX_ROWS:,} rows.")
    for index in np.argwhere(~np.isfinite(array))[:1]:
        place = f"row {index[0] + 1}" if array.ndim == 2 else f"entry {index[0] + 1}"
        raise InputError(f"{what} must hold finite numbers, and {place} does not.")
    return array.astype(float)


def plain_motion(what: str, value: Any) -> Any:
    """Validate a trajectory. A file path becomes text, and numbers become hashable tuples."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str):
        forms, name = [*BUILT_IN[what], "file.py:name", "file.csv", "file.npy"], Path(value).name
        is_absent = ":" not in name and not Path(value).suffix and not os.path.exists(value)
        if not (":" in value or is_table_file(value)):
            check_name(what, value, forms)
        elif is_absent and (name == value or difflib.get_close_matches(name, BUILT_IN[what])):
            check_name(what, name, forms)  # a misspelt name, and not a bag's folder
        return value
    if value is None or callable(value):
        return value
    array = _number_array(what, value)
    return tuple(array.tolist() if array.ndim == 1 else map(tuple, array.tolist()))


def is_log(times: Vector) -> bool:
    """Whether rows at these times are samples to smooth, and not waypoints."""
    intervals = np.diff(np.unique(times))
    return len(intervals) + 1 >= _LOG_ROWS and bool(np.median(intervals) <= _LOG_INTERVAL)


# Units


def _time_unit(times: Vector, heading: str, given: str | None, warnings: list[str]) -> Unit | None:
    """The unit that an option, the heading or the size of a Unix time gives, if any does."""
    stated = named_unit(heading, "time") or _LONG_TIME_UNITS.get("".join(words(heading)[-1:]))
    if given and stated and stated != UNITS[given]:
        warnings.append(f"time_unit is {given}, though the heading is {heading!r}.")
    low, high = _UNIX_TIMES
    # A stamp of this size could also be the nanoseconds since a computer started.
    is_dense = len(times) < 2 or np.median(np.diff(times)) < 1e5
    unix = (unit for unit in _TIME_UNITS if low <= times[0] * unit.size <= high)
    by_size = next((unit for unit in unix if is_dense or unit.size < 1e-3), None)
    return UNITS[given] if given else stated or by_size


def _check_seconds(label: str, times: Vector, warnings: list[str]) -> None:
    """Refuse or warn if times that have no stated unit are too far apart for seconds."""
    intervals = np.diff(np.unique(times))
    is_long = len(intervals) + 1 >= _LOG_ROWS
    if not len(intervals) or is_log(times):
        return
    interval = float(np.median(intervals))
    fitting = (
        unit.symbol
        for unit in _TIME_UNITS[1:]
        if (is_log(times * unit.size) if is_long else times[-1] * unit.size <= MAX_DURATION)
    )
    likeliest = {"time_unit": next(fitting, "ns")}
    problem = f"its rows are {interval:.6g} s apart and last {times[-1]:.6g} s"
    if times[-1] > MAX_DURATION:
        raise AmbiguousLog(
            f"{label}: {problem}. Times must be in seconds, unless `time_unit` or their heading "
            "names another unit, as in time_ms.",
            likeliest,
        )
    if interval >= (1 if is_long else 50):
        warnings.append(
            f"It names no unit of time. Read as seconds, {problem}. If that is right, set "
            f'time_unit = "s". If they are in {likeliest["time_unit"]}, set:'
            + task_file_lines(likeliest)
        )


def _position_units(
    label: str, headings: Sequence[str], coordinates: Sequence[Coordinate], degrees: bool | None
) -> list[Unit | None]:
    """The unit of each position, or None where nothing states one."""
    units: list[Unit | None] = []
    for heading, (name, quantity, _) in zip(headings, coordinates, strict=True):
        others = [word for word in words(heading) if word not in words(name)]
        unit = named_unit(" ".join(others), "angle") or named_unit("".join(others[-1:]), "length")
        if degrees is not None and quantity != "length":
            unit = UNITS["deg" if degrees else "rad"]
        elif _UNSUPPORTED_UNITS.intersection(others) or (
            unit and quantity not in (None, unit.quantity)
        ):
            known = "m, cm or mm" if quantity == "length" else "rad or deg"
            raise InputError(f"{label}: {name} must be in {known}, and its heading is {heading!r}.")
        units.append(unit)
    for quantity in ("angle", "length"):
        alike = [u for u, c in zip(units, coordinates, strict=True) if c.quantity == quantity]
        if None in alike and any(unit and unit.size != 1 for unit in alike):
            raise AmbiguousLog(
                f"{label} names the unit of some {quantity}s and not of others: "
                f"{', '.join(map(repr, headings))}.",
                {"degrees": True} if quantity == "angle" else {},
            )
    return units


# Sources


class _Columns(NamedTuple):
    """A source's times and positions in its own units, with their headings, the time's first."""

    times: Vector
    positions: Matrix
    headings: list[str]
    note: str
    #: The unit of the times, where the format fixes it.
    time_unit: str | None = None
    preamble: Sequence[str] = ()


def _given_columns(
    label: str, headings: Sequence[str], reading: Reading
) -> tuple[int | None, list[int]]:
    """The columns that `time_column` and `position_columns` name."""
    time, given = reading.time_column, reading.position_columns or ()
    time_column = None if time is None else find_column(label, headings, "time_column", time)
    columns = [find_column(label, headings, "position_columns", each) for each in given]
    if len({time_column, *columns}) <= len(columns):
        raise InputError(f"time_column and position_columns name a column of {label} twice.")
    return time_column, columns


def _column_label(headings: Sequence[str], column: int) -> str:
    return repr(headings[column]) if headings[column] else f"column {column + 1}"


def _columns_note(
    headings: Sequence[str], time: str, names: Sequence[str], columns: Sequence[int]
) -> str:
    pairs = zip(names, columns, strict=True)
    listed = ", ".join(f"{name} is {_column_label(headings, column)}" for name, column in pairs)
    return f"The time is {time}, {listed}."


def _csv_columns(path: str, names: Sequence[str], reading: Reading) -> _Columns:
    whole = motion_columns.with_index_as_time(with_lists_expanded(read_csv(path)), len(names))
    headings = whole.headings
    time, columns = _given_columns(path, headings, reading)
    columns = columns or motion_columns.position_columns(whole, names, time)
    if time in columns:
        raise InputError(f"time_column names a column of {path} that holds a position.")
    table = motion_columns.rows_with_positions(whole, names, columns)
    time = motion_columns.time_column(table, columns) if time is None else time
    times, time_label, unit = table.numbers(time), _column_label(headings, time), None
    fraction = motion_columns.fraction_column(table, time)
    if fraction and fraction[0] not in columns and reading.time_unit in (None, "s"):
        times, unit = times - times[0] + table.numbers(fraction[0]) * fraction[1], "s"
        time_label += f" plus {_column_label(headings, fraction[0])}"
    elif ":" in table.rows[0][time]:
        unit = "s"
    positions = np.column_stack([table.numbers(column, ("", "nan")) for column in columns])
    note = _columns_note(headings, time_label, names, columns)
    if skipped := len(whole.rows) - len(table.rows):
        note += f" Rows without these positions were skipped: {skipped}."
    if table.footer:
        note += f" The footer from {table.footer[0][:40]!r} on was skipped."
    chosen = [headings[column] for column in (time, *columns)]
    return _Columns(times, positions, chosen, note, unit, table.preamble)


def _array_columns(label: str, rows: Matrix, names: Sequence[str], reading: Reading) -> _Columns:
    width = rows.shape[1]
    headings = [""] * width
    time, columns = _given_columns(label, headings, reading)
    time = time or 0
    columns = columns or [column for column in range(width) if column != time]
    if len(columns) != len(names) or time in columns:
        raise AmbiguousLog(
            f"{label} has {width} column{'s' * (width != 1)}, and needs {1 + len(names)}: the "
            f"time, then {', '.join(names)}.",
            {"position_columns": [c + 1 for c in columns[: len(names)]]},
        )
    note = _columns_note(headings, _column_label(headings, time), names, columns)
    return _Columns(rows[:, time], rows[:, columns], [""] * (1 + len(names)), note)


def _bag_columns(path: str, names: Sequence[str], reading: Reading) -> _Columns:
    given = reading.position_columns or names
    if reading.time_column or reading.time_unit or not all(isinstance(n, str) for n in given):
        raise InputError(
            f"{path} is a ROS bag, which has no columns. Leave out time_column and time_unit, and "
            "give position_columns only as the names that its joints have."
        )
    times, positions, note = read_joint_states(path, [str(name) for name in given], reading.topic)
    return _Columns(times, positions, [""] * (1 + len(names)), f"Read from {note}.", "s")


def _columns(label: str, source: Any, names: Sequence[str], reading: Reading) -> _Columns:
    if reading.position_columns and len(reading.position_columns) != len(names):
        raise InputError(f"position_columns needs one entry for each of {', '.join(names)}.")
    if isinstance(source, str) and is_bag(source):
        return _bag_columns(source, names, reading)
    if reading.topic is not None:
        raise InputError(f"`topic` is for a ROS bag, and {label} is not one.")
    if not isinstance(source, str):
        return _array_columns(label, np.array(source, dtype=float), names, reading)
    if source.lower().endswith(".npy"):
        rows = np.atleast_2d(_number_array(label, read_npy(source)))
        return _array_columns(label, rows, names, reading)
    return _csv_columns(source, names, reading)


# From columns to samples


def _unwrap(samples: Samples, coordinates: Sequence[Coordinate]) -> None:
    """Remove the jumps of 2π from a log of a continuous joint whose angles stay within one turn."""
    for column, coordinate in enumerate(coordinates, 1):
        known = ~np.isnan(samples.rows[:, column])
        angles = samples.rows[known, column]
        wraps = np.ptp(angles) < 2 * math.pi + 0.01 and (np.abs(np.diff(angles)) > math.pi).any()
        if coordinate.is_continuous and wraps and is_log(samples.rows[known, 0]):
            samples.rows[known, column] = np.unwrap(angles)
            samples.notes.append(f"The angle of {coordinate.name} was unwrapped.")
            samples.assumes_radians = False


def _fill_empty_cells(label: str, samples: Samples, names: Sequence[str]) -> None:
    """Interpolate positions that are logged in different rows, over the time that all cover."""
    rows, times = samples.rows, samples.rows[:, 0]
    empty, covered = np.isnan(rows), np.ones(len(rows), dtype=bool)
    if not empty.any():
        return
    for column, name in enumerate(names, 1):
        missing, known = empty[:, column], times[~empty[:, column]]
        after = np.clip(np.searchsorted(known, times[missing]), 1, len(known) - 1)
        if missing.any() and (
            not is_log(known) or (known[after] - known[after - 1]).max() > _LOG_INTERVAL
        ):
            raise InputError(
                f"{label} has no position of {name} at {times[missing][0]:.6g} s. Empty cells are "
                f"interpolated only in a log, between samples at most {_LOG_INTERVAL:g} s apart."
            )
        rows[missing, column] = np.interp(times[missing], known, rows[~missing, column])
        covered &= (known[0] <= times) & (times <= known[-1])
    if not covered.any():
        raise InputError(f"{label} has no time at which all of {', '.join(names)} are logged.")
    samples.rows = rows[covered]
    samples.rows[:, 0] -= samples.rows[0, 0]
    samples.notes.append(
        f"Empty cells were interpolated: {empty[covered].sum()}. Incomplete rows at the ends were "
        f"skipped: {(~covered).sum()}."
    )


def read_samples(
    what: str, source: Any, coordinates: Sequence[Coordinate], reading: Reading
) -> Samples:
    """Read a file, a bag or rows. `what` is the option that holds it."""
    label = source if isinstance(source, str) else f"The {what}"
    names = [coordinate.name for coordinate in coordinates]
    if what == "path" and isinstance(source, str) and is_bag(source):
        raise InputError(f"{label} is a ROS bag of joint positions. Give it as `reference`.")
    columns = _columns(label, source, names, reading)
    for column in np.flatnonzero(np.isnan(columns.positions).all(axis=0)):
        raise InputError(f"{label} has no position of {names[column]}.")
    for row in np.flatnonzero(np.diff(columns.times) < 0)[:1]:
        raise InputError(f"{label}: time decreases in data row {row + 2}. {columns.note}")

    warnings: list[str] = []
    given = reading.time_unit or columns.time_unit
    time_unit = _time_unit(columns.times, columns.headings[0], given, warnings)
    times = (columns.times - columns.times[0]) * (time_unit.size if time_unit else 1.0)
    if time_unit is None:
        _check_seconds(label, times, warnings)
    is_v = [motion_columns.is_letter_v(heading) for heading in columns.headings]
    # R heads every column V, the time's too.
    if all(is_v[1:]) and not is_v[0] and not reading.position_columns:
        warnings.append(
            "Its columns headed v were read as positions, not velocities. If that is right, set:"
            + task_file_lines({"position_columns": columns.headings[1:]})
        )
    units = _position_units(label, columns.headings[1:], coordinates, reading.degrees)
    assumes_radians = not any(units) and any(c.quantity != "length" for c in coordinates)
    if assumes_radians and named_unit(" ".join(columns.preamble), "angle") == UNITS["deg"]:
        raise AmbiguousLog(
            f"{label} mentions degrees above its headings, which name no unit.", {"degrees": True}
        )
    symbols = dict.fromkeys(
        unit.symbol if unit else f"{'m' if each.quantity == 'length' else 'rad'} (assumed)"
        for unit, each in zip(units, coordinates, strict=True)
    )
    units_note = (
        f"Times are in {time_unit.symbol if time_unit else 's (assumed)'}, and positions in "
        f"{' and '.join(symbols)}."
    )
    positions = columns.positions * [unit.size if unit else 1.0 for unit in units]
    rows = np.column_stack([times, positions])
    samples = Samples(rows, [columns.note, units_note], warnings, assumes_radians)
    _unwrap(samples, coordinates)
    _fill_empty_cells(label, samples, names)
    return samples
