"""A network log (ping output, a table or a list) as one-way delays, with NaN for a loss."""

import functools
import math
import os
import re
import reprlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Vector
from etlgym.inputs.headings import named_unit, words
from etlgym.inputs.tables import (
    MAX_ROWS,
    Table,
    file_digest,
    read_csv,
    read_lines,
)

#: What a task accepts. It keeps a path as text, and delays as a tuple with None for a loss.
Network: TypeAlias = str | os.PathLike | tuple[Any, ...] | list[Any] | np.ndarray

#: "time=12.3 ms" or "time<1ms". Some languages write the unit in their own letters.
_ROUND_TRIP = re.compile(r"(?<=\S)(?<!seq)([=<])(\d+(?:[.,]\d+)?) ?(?:ms|[^\x00-\x7f]{2,4})(?!\S)")
_SEQUENCE = re.compile(r"seq[= ](\d{1,9})\b")
_HEADER = re.compile(r"PING6?[ (].*\d")
_TRANSMITTED = re.compile(r"(\d{1,12}) [^,\d]+, \d+ [^,\d]+,.*%")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_SEQUENCE_MODULUS = 2**16

_NO_VALUE = {"", "-", "*", "x", "nan", "inf", "na", "n/a", "#n/a", "null", "none"}
_LOSS_MARKERS = _NO_VALUE | {"lost", "loss", "drop", "dropped", "timeout", "timed out"}
#: Words in the heading of the column of delays, in order of preference.
_DELAY_WORDS = ("rtt", "round", "roundtrip", "delay", "latency", "ping")
_ROUND_TRIP_WORDS = {"rtt", "round", "roundtrip", "ping"}
#: Headings of a column of flags, and whether a true flag is a loss.
_FLAGS = {"lost": True, "loss": True, "dropped": True, "received": False, "success": False}
_TRUE, _FALSE = {"1", "true", "yes"}, {"0", "false", "no", ""}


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


def one_way_delays(network: Any) -> tuple[float | None, ...]:
    """The delays that a task's `network` specifies, with None for each loss."""
    return _file_delays(network, file_digest(network)) if isinstance(network, str) else network


@functools.lru_cache(maxsize=4)
def _file_delays(path: str, digest: str) -> tuple[float | None, ...]:
    """Cached for a task's environments to share. `digest` invalidates it if the file changes."""
    round_trips = _ping_round_trips(read_lines(path), path)
    return _as_tuple(_csv_delays(path) if round_trips is None else np.array(round_trips) / 2)


def _as_tuple(delays: Vector) -> tuple[float | None, ...]:
    return tuple(delay if math.isfinite(delay) else None for delay in delays.tolist())


# The output of ping


def _round_trip(line: str) -> float | None:
    """The seconds in a reply, or None if the line is not one. "<1ms" counts as half of that."""
    for sign, number in _ROUND_TRIP.findall(line)[-1:]:
        return float(number.replace(",", ".")) * (0.5e-3 if sign == "<" else 1e-3)
    return None


@dataclass
class _Run:
    """One run of a ping that numbers its packets. Linux prints nothing for a lost one."""

    #: The number of the first packet, if the run's header was saved.
    first: int | None = None
    transmitted: int = 0
    round_trips: dict[int, float] = field(default_factory=dict)
    latest: int | None = None

    def unwrapped(self, printed: int) -> int:
        """The packet's number in the run. The printed one wraps around after 65535."""
        if self.latest is None:
            return printed
        return printed + _SEQUENCE_MODULUS * round((self.latest - printed) / _SEQUENCE_MODULUS)

    def numbers(self) -> range:
        """Every packet that was sent, answered or not."""
        if not self.round_trips:
            return range(self.transmitted)
        low, high = min(self.round_trips), max(self.round_trips)
        if self.first is None:
            return range(low, high + 1)
        low = min(low, self.first)
        return range(low, max(high + 1, low + self.transmitted))


def _numbered_runs(lines: Sequence[str]) -> list[_Run]:
    runs = [_Run()]
    for line in lines:
        if _HEADER.match(line):
            counts_from_zero = "): " in line or line.startswith("PING6")  # macOS and BusyBox
            runs.append(_Run(first=0 if counts_from_zero else 1))
        elif summary := _TRANSMITTED.match(line):
            runs[-1].transmitted = int(summary[1])
        elif (sequence := _SEQUENCE.search(line)) and "DUP" not in line:
            number, seconds = runs[-1].unwrapped(int(sequence[1])), _round_trip(line)
            if seconds is not None and not math.isnan(runs[-1].round_trips.get(number, math.nan)):
                number = int(sequence[1])
                runs.append(_Run())  # a second run, whose header was not saved
            runs[-1].latest = number
            if seconds is None:
                runs[-1].round_trips.setdefault(number, math.nan)
            else:
                runs[-1].round_trips[number] = seconds  # also after a line that said it timed out
    return runs


def _unnumbered_round_trips(lines: Sequence[str]) -> Iterator[float]:
    """Windows prints a line for each packet, from a heading with a colon to the statistics."""
    running = False
    for line in lines:
        if (seconds := _round_trip(line)) is not None:
            running = True
            yield seconds
        elif line.endswith(":") or " = " in line:
            running = line.endswith(":") and bool(re.search(r"\d", line))
        elif running and " " in line and ">" not in line:  # neither ^C nor a prompt
            yield math.nan


def _ping_round_trips(lines: Sequence[str], label: str) -> list[float] | None:
    """Each packet's round trip in seconds, NaN if it was lost; None if this is not ping output."""
    lines = [" ".join(_COLOUR.sub("", line).split()) for line in lines]
    if any(_SEQUENCE.search(line) or _HEADER.match(line) for line in lines):
        runs = _numbered_runs(lines)
        if sum(len(run.numbers()) for run in runs) > MAX_ROWS:
            raise InputError(f"{label} has more than the limit of {MAX_ROWS:,} packets.")
        found = [run.round_trips.get(number, math.nan) for run in runs for number in run.numbers()]
        return found or None
    if any(_round_trip(line) is not None or line.startswith("Pinging ") for line in lines):
        return list(_unnumbered_round_trips(lines))
    return None


# Tables of delays


def _delay_column(table: Table) -> int:
    for word in _DELAY_WORDS:
        for column, heading in enumerate(table.headings):
            if word in words(heading):
                return column
    columns = [c for c, heading in enumerate(table.headings) if heading.lower() not in _FLAGS]
    if len(columns) not in (1, 2):
        raise InputError(
            f"{table.path} has {len(table.headings)} columns. Name the column of delays "
            "delay_ms, or rtt_ms for round trips."
        )
    return columns[-1]


def _flagged_losses(table: Table) -> np.ndarray:
    lost = np.zeros(len(table.rows), dtype=bool)
    for column, heading in enumerate(table.headings):
        if heading.lower() in _FLAGS:
            for row, cell in enumerate(table.cells(column)):
                flag = re.sub(r"(?<=\d)[.,]0*$", "", cell.lower())  # pandas and numpy write 1.0
                if flag not in _TRUE and flag not in _FALSE:
                    raise table.error(row, f"{heading} must be 1 or 0; got {cell[:40]!r}")
                lost[row] |= (flag in _TRUE) == _FLAGS[heading.lower()]
    return lost


def _csv_delays(path: str) -> Vector:
    table = read_csv(path, _LOSS_MARKERS)
    column = _delay_column(table)
    heading, delays = table.headings[column], table.numbers(column, _LOSS_MARKERS)
    delays[(delays < 0) | _flagged_losses(table)] = math.nan
    named = named_unit(heading, "time")
    unit = named.size if named else 0.0
    if not unit and np.mean(delays >= 1) > np.mean(delays < 1):
        warnings.warn(
            f"{path} names no unit, and its delays are too long for seconds, so they are read as "
            "milliseconds. Name the unit in the heading, as in delay_ms.",
            stacklevel=2,
        )
        unit = 1e-3
    one_way = 0.5 if _ROUND_TRIP_WORDS.intersection(words(heading)) else 1.0
    return delays * (unit or 1.0) * one_way
