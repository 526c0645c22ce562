"""Reading a table of times and positions: from a CSV file, a .npy file, or rows in a task."""

import re
from collections.abc import Sequence

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix
from etlgym.base.tables import read_csv, read_npy, time_unit, words
from etlgym.tasks.sources import number_array

_TIME = {"t", "time", "timestamp", "stamp"}


def _bare(heading: str) -> str:
    """A heading without its unit: "Elbow (rad)" and "elbow_rad" both give "elbow"."""
    return re.sub(r"\s*[(\[].*|[\s_](rad|deg|m)$", "", heading.lower())


def _csv_rows(path: str, names: Sequence[str]) -> Matrix:
    """Columns are taken by their headings if every name has one, and otherwise in order."""
    table = read_csv(path)
    headings, wanted = [_bare(each) for each in table.headings], [_bare(each) for each in names]
    timed = (
        c for c, heading in enumerate(table.headings) if _TIME.intersection(words(heading)[:1])
    )
    clock = next(timed, 0)
    columns = [column for column in range(len(headings)) if column != clock]
    if len(set(wanted)) == len(wanted) and all(headings.count(name) == 1 for name in wanted):
        columns = [headings.index(name) for name in wanted if headings.index(name) != clock]
    _check_width(path, 1 + len(columns), names)
    times = table.numbers(clock)
    seconds = (times - times[0]) * time_unit(table.headings[clock], default=1.0)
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
        rows = np.atleast_2d(number_array(label, read_npy(source)))
    else:
        rows = _csv_rows(source, names)
    _check_width(label, rows.shape[1], names)
    rows[:, 0] -= rows[0, 0]
    for row in np.flatnonzero(np.diff(rows[:, 0]) < 0)[:1]:
        raise InputError(
            f"{label}: time goes back in row {row + 2} of the numbers. The first column must be "
            "the time, in order."
        )
    return rows
