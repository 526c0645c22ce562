"""A network log (ping output, a table or a list) as one-way delays, and how it was read."""

import functools
import logging
import math
import os
import re
import reprlib
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Flags, Indices, Vector
from etlgym.inputs.headings import (
    UNITS,
    column_key,
    find_column,
    list_columns,
    named_unit,
    task_file_lines,
    without_unit,
    words,
)
from etlgym.inputs.ping import PingLog, read_ping
from etlgym.inputs.sequence_numbers import SEQUENCE_MODULUS, delays_in_order, split_runs
from etlgym.inputs.tables import MAX_ROWS, Table, file_digest, is_number, read_csv, read_lines

#: What a task accepts. It keeps a path as text, and delays as a tuple with None for a loss.
Network: TypeAlias = str | os.PathLike | tuple[Any, ...] | list[Any] | np.ndarray

_NO_VALUE = {"", "-", "*", "x", "nan", "inf", "na", "n/a", "#n/a", "null", "none"}
_LOSS_MARKERS = _NO_VALUE | {"lost", "loss", "drop", "dropped", "timeout", "timed out"}
_LOSS_MARKERS |= {"timedout", "request timed out", "request timed out.", "request timeout"}
#: What a column headed status or result says of a lost packet.
_FAILURE = re.compile(r"timed?[ _]?out|lost|drop|fail|unreachable|expired", re.IGNORECASE)
#: Headings of a column of flags, and whether a true flag is a loss.
_FLAGS = {"lost": True, "loss": True, "dropped": True, "timeout": True}
_FLAGS |= {"received": False, "success": False}
_TRUE, _FALSE = {"1", "true", "yes"}, {"0", "false", "no", ""}
_LARGEST_MEDIAN_STEP = 20

# Words in headings
_ROUND_TRIP = {"rtt", "rtts", "roundtrip"}
_DELAY = _ROUND_TRIP | {"delay", "delays", "latency", "latencies", "owd"}
_SEQUENCE = {"seq", "sequence", "seqno", "seqnum"}
_COUNTER = _SEQUENCE | {"id", "index", "idx", "no", "nr", "num", "number", "count", "counter"}
_SPREAD = {"jitter", "ipdv", "pdv", "variation", "var", "variance", "std", "stdev", "stddev"}
_NOT_A_DELAY = _COUNTER | _SPREAD | {"mdev", "timestamp", "stamp", "bytes", "size", "ttl", "loss"}
_NOT_A_DELAY |= {"lost", "rate", "mbps", "kbps", "throughput", "bandwidth", "rssi", "speed"}
_STATISTIC = {"min", "max", "avg", "mean", "average", "median", "smoothed", "limit", "threshold"}
_HOST = {"host", "hostname", "target", "destination", "dst", "server", "hop"}


class Reading(NamedTuple):
    """The options of a task that say how to read its network log. None leaves it to the log."""

    delay_column: str | int | None = None
    delay_unit: str | None = None
    round_trip: bool | None = None


@dataclass(frozen=True)
class NetworkLog:
    """One-way delays in seconds, with None for each loss, and what they were read from."""

    delays: tuple[float | None, ...]
    source: str
    round_trip: bool
    duplicates: int = 0
    #: The unit that the numbers were read in. None for ping output, which states its own.
    unit: str | None = None

    def unit_advice(self) -> str:
        """For a log whose delays are all too long: the line that sets a likelier unit."""
        if self.unit is None or all(delay is None for delay in self.delays):
            return ""
        unit = _likeliest_unit(np.array(self.delays, dtype=float) / UNITS[self.unit].size)
        return f" If the unit is wrong, give it:{task_file_lines({'delay_unit': unit})}"

    def __str__(self) -> str:
        arrived = [delay for delay in self.delays if delay is not None]
        counts = f"{len(self.delays)} packets, {len(self.delays) - len(arrived)} lost"
        if self.duplicates:
            counts += f", {self.duplicates} duplicates ignored"
        if arrived:
            counts += f", median one-way delay {1e3 * np.median(arrived):.4g} ms"
        reading = (
            "round trips, and halved"
            if self.round_trip
            else "one-way (set round_trip = true if they are round trips)"
        )
        return f"Read {self.source}: {counts}. The times were taken as {reading}."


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


def read_network(network: Any, reading: Reading) -> NetworkLog:
    """The log that a task's `network` specifies."""
    if isinstance(network, str):
        return _read_file(network, file_digest(network), reading)
    unit, round_trip = UNITS[reading.delay_unit or "s"], bool(reading.round_trip)
    delays = _one_way(np.array(network, dtype=float) * unit.size, round_trip)
    return NetworkLog(delays, f"a list of delays in {unit.symbol}", round_trip, unit=unit.symbol)


@functools.lru_cache(maxsize=4)
def _read_file(path: str, digest: str, reading: Reading) -> NetworkLog:
    """Cached for a task's environments to share. `digest` invalidates it if the file changes."""
    ping = read_ping(read_lines(path), path)
    if ping and reading.delay_column is None:
        log = _ping_log(ping, path, reading)
    else:
        try:
            log = _table_log(_without_footer(read_csv(path, _LOSS_MARKERS)), reading)
        except InputError as error:
            if not ping:
                raise
            raise InputError(f"{error} If it is ping output, leave out delay_column.") from None
    logging.getLogger("etlgym").info("%s", log)
    return log


def _as_tuple(delays: Vector) -> tuple[float | None, ...]:
    return tuple(delay if math.isfinite(delay) else None for delay in delays.tolist())


def _one_way(seconds: Vector, round_trip: bool) -> tuple[float | None, ...]:
    return _as_tuple(seconds / 2 if round_trip else seconds)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _ping_log(ping: PingLog, path: str, reading: Reading) -> NetworkLog:
    if reading.delay_unit not in (None, "ms"):
        raise InputError(f"{path} is ping output, which states its units. Leave out delay_unit.")
    for message in ping.warnings:
        _warn(message)
    round_trip = reading.round_trip is not False
    delays = _one_way(np.array(ping.round_trips), round_trip)
    return NetworkLog(delays, f"{path} as ping output", round_trip, ping.duplicates)


# Tables of delays


def _table_log(table: Table, reading: Reading) -> NetworkLog:
    if reading.delay_column is None:
        _check_rows_are_packets(table)
        column = _delay_column(table)
    else:
        column = find_column(table.path, table.headings, "delay_column", reading.delay_column)
    values = table.numbers(column, _LOSS_MARKERS)
    values[(values < 0) | _flagged_losses(table, column)] = math.nan
    unit = _unit(table, column, values, reading.delay_unit)
    round_trip = _is_round_trip(table, column) if reading.round_trip is None else reading.round_trip
    _warn_of_several_hosts(table)
    values, duplicates = _in_sequence(table, column, values)
    source = f"column {column_key(table.headings, column)!r} of {table.path}, in {unit}"
    delays = _one_way(values * UNITS[unit].size, round_trip)
    return NetworkLog(delays, source, round_trip, duplicates, unit)


def _without_footer(table: Table) -> Table:
    """Drop closing rows such as "Mean, 5.2". One with no figure may mark a loss, and stays."""
    first = table.rows[0][0]
    while len(table.rows) > 1 and (is_number(first) or first.lower() in _LOSS_MARKERS):
        last = table.rows[-1]
        has_label = re.match(r"\[?[^\W\d]{2}", last[0]) and last[0].lower() not in _LOSS_MARKERS
        if not (has_label and re.search(r"\d", " ".join(last))):
            break
        del table.rows[-1], table.line_numbers[-1]
    return table


def _words(heading: str) -> set[str]:
    """A heading's words, with one word for each phrase. A response time is what ping measures."""
    found = " ".join(words(re.sub(r"/ ?2\b", " half", heading))).replace("round trip", "roundtrip")
    return set(re.sub(r"\bresp(onse)? ?time\b", "ping", found).split())


def _is_round_trip(table: Table, column: int) -> bool:
    """Whether the heading says so, or another column numbers the packets as pings."""
    found = _words(table.headings[column])
    if {"one", "way"} <= found or found & {"oneway", "owd", "half"}:
        return False
    return bool(found & (_ROUND_TRIP | {"ping"})) or any(
        named == ["icmp", "seq"]
        or (named == ["ping"] and _is_counter_or_clock(_numbers_or_none(table, other)))
        for other, named in enumerate(map(words, table.headings))
    )


def _check_rows_are_packets(table: Table) -> None:
    names = {" ".join(words(heading)) for heading in table.headings}
    if {"protocol", "info"} <= names:
        cause = "is a packet capture: its rows are requests and replies, not their delays"
    elif {"hop", "snt"} <= names:
        cause = "is a report of a route: each row sums up a hop, and is not a packet"
    else:
        return
    raise InputError(
        f"{table.path} {cause}. Save the output of ping, or a table with a delay for each packet, "
        f"and name that file:{task_file_lines({'network': 'ping.log'})}"
    )


def _numbers_or_none(table: Table, column: int) -> Vector | None:
    try:
        return table.numbers(column, _LOSS_MARKERS)
    except InputError:
        return None


def _is_counter_or_clock(values: Vector | None) -> bool:
    """Whether the values rise by 1 on each row, or rise on too many rows for it to be chance."""
    if values is None or len(values) < 4:
        return False
    steps = np.diff(values)
    return bool((steps == 1).all() or (len(values) >= 12 and (steps > 0).all()))


def _delay_column(table: Table) -> int:
    """The one column whose heading names a delay, or else the last of one or two."""
    named = {c: _words(heading) for c, heading in enumerate(table.headings)}
    columns = [c for c in named if table.headings[c].lower() not in _FLAGS]
    possible = [c for c in columns if not named[c] & _NOT_A_DELAY]
    found = [c for c in possible if named[c] & _DELAY] or [
        c
        for c in possible
        if "ping" in named[c] and not _is_counter_or_clock(_numbers_or_none(table, c))
    ]
    found = [c for c in found if not named[c] & _STATISTIC] or found
    if len(found) > 1:
        found = [c for c in found if any(map(is_number, table.cells(c)))] or found
        found.sort(key=lambda c: not _is_round_trip(table, c))
    if len(found) == 1 or (found and _are_equal_delays(table, found)):
        return found[0]
    if found:
        choices = "\nor".join(_lines_for(table, column) for column in found[:4])
        raise InputError(f"{table.path} has several columns of delays. Choose one:{choices}")
    if len(columns) in (1, 2) and columns[-1] in possible:
        if not _is_counter_or_clock(_numbers_or_none(table, columns[-1])):
            return columns[-1]
        problem = "its last column rises steadily, as a counter or a clock does"
    else:
        problem = "no heading names a delay"
    raise InputError(
        f"In {table.path}, {problem}. {list_columns(table.headings)} Name the column of delays "
        "delay_ms, or rtt_ms for round trips. Or give its heading or number, its unit, and whether "
        f"it holds round trips, as in:{_lines_for(table, _likeliest_column(table, possible))}"
    )


def _are_equal_delays(table: Table, columns: list[int]) -> bool:
    """Whether the columns give the same one-way delays, as a round trip and its half do."""
    one_way = []
    for column in columns:
        heading, values = table.headings[column], _numbers_or_none(table, column)
        if values is None:
            return False
        unit = named_unit(heading, "time") or UNITS["s"]
        one_way.append(values * unit.size / (2 if _is_round_trip(table, column) else 1))
    return np.allclose(one_way, one_way[0], rtol=0.01, atol=0, equal_nan=True)


def _likeliest_column(table: Table, possible: list[int]) -> int:
    """Only for the example in a message."""

    def rank(column: int) -> tuple[bool, ...]:
        values = _numbers_or_none(table, column)
        has_unit = named_unit(table.headings[column], "time") is not None
        return values is not None, column in possible, not _is_counter_or_clock(values), has_unit

    return max(reversed(range(len(table.headings))), key=rank)


def _lines_for(table: Table, column: int) -> str:
    """The lines of a task file that read this column."""
    heading, values = table.headings[column], _numbers_or_none(table, column)
    named = named_unit(heading, "time")
    return task_file_lines(
        {
            "delay_column": column_key(table.headings, column),
            "delay_unit": named.symbol if named else _likeliest_unit(values),
            "round_trip": _is_round_trip(table, column),
        }
    )


def _likeliest_unit(values: Vector | None) -> str:
    """The largest unit in which most delays are under a second."""
    if values is None:
        return "ms"
    arrived = values[values >= 0]
    fits = (u for u in ("s", "ms", "us") if 2 * (arrived * UNITS[u].size < 1).sum() >= len(arrived))
    return next(fits, "ns")


def _unit(table: Table, column: int, values: Vector, given: str | None) -> str:
    named = named_unit(table.headings[column], "time")
    if given and named and given != named.symbol:
        _warn(f"{table.path} gives its delays in {named.symbol}, but delay_unit is {given!r}.")
    if unit := given or (named and named.symbol):
        return unit
    unit = _likeliest_unit(values)
    lines = task_file_lines({"delay_unit": unit})
    problem = f"{table.path} names no unit, and its delays are"
    advice = "Name the unit in the heading, as in delay_ms, or in the task file:"
    if unit in ("us", "ns"):
        raise InputError(f"{problem} too long for seconds or milliseconds. {advice}{lines}")
    if unit == "ms":
        _warn(f"{problem} too long for seconds, so they are read as milliseconds. {advice}{lines}")
    elif np.mean(values >= 0.1) > np.mean(values < 0.1):
        _warn(f"{problem} read as seconds, which makes most 100 ms or more. {advice}{lines}")
    return unit


def _flagged_losses(table: Table, delay_column: int) -> Flags:
    lost = np.zeros(len(table.rows), dtype=bool)
    for column, heading in enumerate(table.headings):
        name = " ".join(word for word in words(heading) if word not in ("is", "packet", "pkt"))
        if name in ("status", "result"):
            lost |= np.array([bool(_FAILURE.search(cell)) for cell in table.cells(column)])
        if name not in _FLAGS or column == delay_column:
            continue
        # pandas and numpy write 1.0.
        flags = [re.sub(r"(?<=\d)[.,]0*$", "", cell.lower()) for cell in table.cells(column)]
        other = next((r for r, f in enumerate(flags) if f not in _TRUE and f not in _FALSE), None)
        if other is None:
            lost |= np.array([flag in _TRUE for flag in flags]) == _FLAGS[name]
        elif heading.lower() in _FLAGS and name != "timeout":  # others may be rates or settings
            cell = table.cells(column)[other]
            raise table.error(other, f"{heading} must be 1 or 0; got {cell[:40]!r}")
    return lost


def _warn_of_several_hosts(table: Table) -> None:
    for column, heading in enumerate(table.headings):
        if " ".join(words(heading)) in _HOST and len(hosts := set(table.cells(column)) - {""}) > 1:
            _warn(
                f"{table.path} has {len(hosts)} values of {heading!r}, and all are read as one "
                "link. Keep the rows of one, if they are different links."
            )


def _counts_packets(steps: Indices) -> bool:
    """Large steps count bytes, and steps with a common factor are a sample of the packets."""
    if len(steps) < 3:
        return bool((np.abs(steps) <= _LARGEST_MEDIAN_STEP).all())
    wrapped = np.minimum(steps % SEQUENCE_MODULUS, -steps % SEQUENCE_MODULUS)
    return bool(np.gcd.reduce(wrapped) == 1 and np.median(wrapped) <= _LARGEST_MEDIAN_STEP)


def _in_sequence(table: Table, delay_column: int, values: Vector) -> tuple[Vector, int]:
    """The delays in the order of the table's sequence numbers, and the count of duplicates."""
    for column, heading in enumerate(table.headings):
        found = _words(heading)
        is_sequence = bool(found & _SEQUENCE) or {"packet"} == found - _COUNTER
        is_counter = bool(found) and found <= _COUNTER | {"n", "round", "sample", "ping"}
        if column == delay_column or not (is_sequence or is_counter):
            continue
        numbers = _numbers_or_none(table, column)
        if numbers is None or heading != without_unit(heading):
            continue
        steps = np.diff(numbers)
        is_whole = bool(((numbers >= 0) & (numbers < 2**53) & (numbers % 1 == 0)).all())
        if is_sequence and is_whole and _counts_packets(steps.astype(np.int64)):
            packets = list(zip(map(int, numbers.tolist()), values.tolist(), strict=True))
            runs = split_runs(packets, first=packets[0][0])
            duplicates = sum(run.duplicates for run in runs)
            return np.array(delays_in_order(runs, str(table.path))), duplicates
        if (steps > 1).any() and (is_sequence or np.median(steps) == 1):
            _warn(
                f"{table.path} has gaps in {heading!r}, which are not read as losses. To read them "
                "so, number the packets one by one in a column headed seq."
            )
    return values, 0
