"""Validating the options `reference` and `path`, and reading a table of times and positions."""

import os
import re
import reprlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from etlgym.base.errors import InputError, check_name
from etlgym.base.records import Matrix
from etlgym.inputs.headings import named_unit, words
from etlgym.inputs.tables import MAX_ROWS, read_csv, read_npy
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
_TIME_HEADINGS = {"t", "time", "timestamp", "stamp"}


def is_table_file(value: Any) -> bool:
    """Whether a value names a data file, and not code (`file.py:name`) or a built-in."""
    if not isinstance(value, str):
        return False
    module, colon, attribute = value.rpartition(":")
    names_code = colon and len(module) > 1 and all(map(str.isidentifier, attribute.split(".")))
    return not names_code and Path(value).suffix not in ("", ".py")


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
        if not (":" in value or is_table_file(value)):
            check_name(what, value, [*BUILT_IN[what], "file.py:name", "file.csv", "file.npy"])
        return value
    if value is None or callable(value):
        return value
    array = _number_array(what, value)
    return tuple(array.tolist() if array.ndim == 1 else map(tuple, array.tolist()))


def _without_unit(heading: str) -> str:
    """A heading without its unit: "Elbow (rad)" and "elbow_rad" both give "elbow"."""
    return re.sub(r"\s*[(\[].*|[\s_](rad|deg|m)$", "", heading.lower())


def _csv_rows(path: str, names: Sequence[str]) -> Matrix:
    """Columns are taken by their headings if every name has one, and otherwise in order."""
    table = read_csv(path)
    headings, wanted = (
        [_without_unit(each) for each in table.headings],
        [_without_unit(each) for each in names],
    )
    time_columns = (
        c
        for c, heading in enumerate(table.headings)
        if _TIME_HEADINGS.intersection(words(heading)[:1])
    )
    time_column = next(time_columns, 0)
    columns = [column for column in range(len(headings)) if column != time_column]
    if len(set(wanted)) == len(wanted) and all(headings.count(name) == 1 for name in wanted):
        columns = [headings.index(name) for name in wanted if headings.index(name) != time_column]
    _check_width(path, 1 + len(columns), names)
    times = table.numbers(time_column)
    unit = named_unit(table.headings[time_column], "time")
    seconds = (times - times[0]) * (unit.size if unit else 1.0)
    return np.column_stack([seconds, *map(table.numbers, columns)])


def _check_width(label: str, width: int, names: Sequence[str]) -> None:
    if width != 1 + len(names):
        raise InputError(
            f"{label} has {width} column{'s' * (width != 1)}, and needs {1 + len(names)}: the "
            f"time, then {', '.join(names)}. A CSV file may have more if its headings name those."
        )


def table_rows(what: str, source: str | Sequence[Sequence[float]], names: Sequence[str]) -> Matrix:
    """Rows of the seconds since the first row, and a position for each of `names`."""
    label = source if isinstance(source, str) else f"The {what}"
    if not isinstance(source, str):
        rows = np.array(source, dtype=float)
    elif source.lower().endswith(".npy"):
        rows = np.atleast_2d(_number_array(label, read_npy(source)))
    else:
        rows = _csv_rows(source, names)
    _check_width(label, rows.shape[1], names)
    rows[:, 0] -= rows[0, 0]
    for row in np.flatnonzero(np.diff(rows[:, 0]) < 0)[:1]:
        raise InputError(
            f"{label}: time decreases in data row {row + 2}. The first column must be "
            "the time, in order."
        )
    return rows
