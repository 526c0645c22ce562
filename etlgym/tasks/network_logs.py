"""A measured network, from a file or a list, as one-way delays in seconds with NaN for a loss."""

import functools
import math
import os
import re
import reprlib
import warnings
from typing import Any, TypeAlias

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Vector
from etlgym.base.tables import MAX_ROWS, Table, file_digest, read_csv, read_lines, time_unit, words
from etlgym.tasks.ping import ping_round_trips

#: What a task accepts. It keeps a path as text, and delays as a tuple with None for a loss.
Network: TypeAlias = str | os.PathLike | tuple[Any, ...] | list[Any] | np.ndarray

_NO_VALUE = {"", "-", "*", "x", "nan", "inf", "na", "n/a", "#n/a", "null", "none"}
_LOSS_MARKS = _NO_VALUE | {"lost", "loss", "drop", "dropped", "timeout", "timed out"}
#: Words in the heading of the column of delays, the surest first.
_DELAY_WORDS = ("rtt", "round", "roundtrip", "delay", "latency", "ping")
_ROUND_TRIP_WORDS = {"rtt", "round", "roundtrip", "ping"}
#: Headings of a column of flags, and whether a true flag is a loss.
_FLAGS = {"lost": True, "loss": True, "dropped": True, "received": False, "success": False}
_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False, "": False}


def _delay_column(table: Table) -> int:
    for word in _DELAY_WORDS:
        for column, heading in enumerate(table.headings):
            if word in words(heading):
                return column
    columns = [c for c, heading in enumerate(table.headings) if heading.lower() not in _FLAGS]
    if len(columns) not in (1, 2):
        raise InputError(
            f"{table.path} has {len(table.headings)} columns. Head the one with the delays "
            "delay_ms, or rtt_ms for round trips."
        )
    return columns[-1]


def _flagged_losses(table: Table) -> np.ndarray:
    lost = np.zeros(len(table.rows), dtype=bool)
    for column, heading in enumerate(table.headings):
        if heading.lower() in _FLAGS:
            for row, cell in enumerate(table.cells(column)):
                flag = re.sub(r"(?<=\d)[.,]0*$", "", cell.lower())  # pandas and numpy write 1.0
                if flag not in _TRUTH:
                    raise table.error(row, f"{heading} must be 1 or 0; got {cell[:40]!r}")
                lost[row] |= _TRUTH[flag] == _FLAGS[heading.lower()]
    return lost


def _csv_delays(path: str) -> Vector:
    table = read_csv(path, _LOSS_MARKS)
    column = _delay_column(table)
    heading, delays = table.headings[column], table.numbers(column, _LOSS_MARKS)
    delays[(delays < 0) | _flagged_losses(table)] = math.nan
    unit = time_unit(heading, default=0.0)
    if not unit and np.mean(delays >= 1) > np.mean(delays < 1):
        warnings.warn(
            f"{path} names no unit, and its delays are too long for seconds, so they are read as "
            "milliseconds. Name the unit in the heading, as in delay_ms.",
            stacklevel=2,
        )
        unit = 1e-3
    one_way = 0.5 if _ROUND_TRIP_WORDS.intersection(words(heading)) else 1.0
    return delays * (unit or 1.0) * one_way


@functools.lru_cache(maxsize=4)
def _file_delays(path: str, digest: str) -> tuple[float | None, ...]:
    """Each environment of a task would read the file again. Its `digest` is the cache's key."""
    round_trips = ping_round_trips(read_lines(path), path)
    return _as_tuple(_csv_delays(path) if round_trips is None else np.array(round_trips) / 2)


def _as_tuple(delays: Vector) -> tuple[float | None, ...]:
    return tuple(delay if math.isfinite(delay) else None for delay in delays.tolist())


def one_way_delays(network: Any) -> tuple[float | None, ...]:
    """The delays that a task's `network` stands for, with None for each loss."""
    return _file_delays(network, file_digest(network)) if isinstance(network, str) else network


def plain_network(value: Any) -> Any:
    """A checked `network`: a path as text, or delays as a tuple."""
    if value is None or isinstance(value, str | os.PathLike):
        return value and os.fspath(value)
    try:
        delays = np.array(value, dtype=float)
    except (TypeError, ValueError):
        delays = np.empty(0)
    if delays.ndim != 1 or not 1 <= len(delays) <= MAX_ROWS or (delays < 0).any():
        raise InputError(
            f"network must be a file, or a list of 1 to {MAX_ROWS:,} delays in seconds with NaN "
            f"for a loss; got {reprlib.repr(value)}."
        )
    return _as_tuple(delays)
