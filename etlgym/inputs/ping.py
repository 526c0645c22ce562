"""The saved output of ping and similar tools, as round-trip times.

Lines are recognised by their shape and not by their words, so any language is read. Unix tools
number their packets and may print nothing for a lost one. Windows prints a line for each packet,
with no number. Either kind is checked against its own summary.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from etlgym.base.errors import InputError
from etlgym.inputs.sequence_numbers import Run, delays_in_order, split_runs

#: No line of ping is this long. Cutting longer ones bounds the time that a search takes.
_LONGEST_LINE = 400

# The patterns apply to lines in lower case, with single spaces.
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")
_TIMESTAMP = re.compile(
    r"""(?: \[?[12]\d{9,18}(?:[.,]\d+)? | \[[\d.]+(?=\])            # seconds
          | [^=<]{0,40}?(?<![\d:])\d\d?:\d\d:\d\d(?:[.,]\d+)?(?!:?\w\w:)   # any date, and a time
            (?:\ ?[ap]m\b|z\b|\ ?[+-]\d\d:?\d\d)? (?:\ (?!ping)[a-z]{2,5}\ \d{4}(?![\w.]))?
        )[\]):;,|>\ -]*""",
    re.VERBOSE,
)
#: "time=12.3 ms" or "time<1ms". Some languages write milliseconds in their own letters, and
#: Windows cuts "<1ms" to "<1m" in others.
_TIMED_FIELD = re.compile(
    r"""(?<!seq)(?<!req)(?<!ttl)(?P<sign>[=<])\ ?(?P<number>\d+(?:[.,]\d+)?)\ ?
        (?: (?P<s>s|sec) | (?P<us>(?:u|[^\x00-\x7f]{1,2})s|usec) | (?P<ns>ns) | ms | msec
          | (?<=<1)m | ezredmp | [^\x00-\x7f][^\s\d=<]{1,7}
        )\.?(?![^\s,;)"])(?!\ ?[=<])""",
    re.VERBOSE,
)
_SECONDS = {"s": 1.0, "us": 1e-6, "ns": 1e-9}
#: A line with one of these fields is a reply, so it must have a time.
_REPLY_FIELD = re.compile(r"\b(?:ttl|hlim|time|rtt|ipdv) ?[=<]")
_SEQUENCE = re.compile(r"(?:seq[= ]|icmp_req=)(\d{1,9})\b")
_FPING = re.compile(r"(?<!\S)(\S+) : \[(\d{1,9})\], (?:\d+ bytes, (\d+(?:[.,]\d+)?) ms)?")
#: A line with a cell that holds a number alone.
_ROW = re.compile(r"(?:^|[,;| ])\"?\d+(?:\.\d+)?\"?(?:[,;|]|$)")
_DUPLICATE = re.compile(r"\bdup\w*!|\(dup|duplicate for")
_ADDRESS = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b")
_HEADER = re.compile(r"\bh?ping6?(?:\(\d| [^\s(-][^\s(]*(?: ?\(.*\d|:? \d+[ (]))|\[connecting\]")
#: Packets sent and received: "5 packets transmitted, 4 received, 20% ..." or "... 5/4".
_SUMMARY = re.compile(
    r"(?:xmt/rcv\S* =|packets sent/received:) (\d{1,12})/(\d{1,12})"
    r"|(?<![\d:./])(\d{1,12})(?: [^\d=%]{2,40}|[,，、][^\d=%]{2,40}) (\d{1,12})[ ,，、][^=]*\d ?%"
)
#: "Sent = 5, Received = 4".
_WINDOWS_SUMMARY = re.compile(r" = ?(\d{1,12})\D+= ?(\d{1,12})")


class _Line(NamedTuple):
    number: int
    text: str
    #: The round trip in seconds, if the line is a reply.
    seconds: float | None


@dataclass
class PingLog:
    """Each packet's round trip in seconds, NaN if it was lost, and what the user should check."""

    round_trips: list[float] = field(default_factory=list)
    duplicates: int = 0
    warnings: list[str] = field(default_factory=list)


def read_ping(raw_lines: Sequence[str], path: str) -> PingLog | None:
    """None if the lines are not the output of ping."""
    texts = [" ".join(_COLOUR.sub("", line).split())[:_LONGEST_LINE].lower() for line in raw_lines]
    if not re.search(r"[=<]|ping| : \[", "\n".join(texts)):  # most tables
        return None
    lines = [_Line(n, text, _round_trip(text)) for n, text in enumerate(texts, 1) if text]
    replies = [line.text for line in lines if line.seconds is not None]
    if 2 * sum(bool(_TIMESTAMP.match(text)) for text in replies) >= len(replies):
        lines = [line._replace(text=_without_timestamp(line.text)) for line in lines]
    lines = [line for line in lines if line.text and not line.text.startswith("#")]
    if any(_sequence_number(text) is not None for text in replies):
        return _read_numbered(lines, path)
    has_header = any(line.text.startswith("pinging ") for line in lines)
    if has_header or (replies and not _is_table(lines)):
        return _read_unnumbered(lines, path)
    if any(_HEADER.match(line.text) for line in lines) and not _is_table(lines):
        return _read_numbered(lines, path)
    return None


def _is_table(lines: Sequence[_Line]) -> bool:
    """Whether most lines are rows of numbers, whatever a title or a note among them says."""
    rows = sum(line.seconds is None and bool(_ROW.search(line.text)) for line in lines)
    replies = sum(line.seconds is not None for line in lines)
    return 2 * rows >= len(lines) and rows >= 2 * replies


def _without_timestamp(text: str) -> str:
    stamp = _TIMESTAMP.match(text)
    return text[stamp.end() :] if stamp else text


def _round_trip(text: str) -> float | None:
    """The seconds in a reply, or None if the line is not one. "<1ms" counts as half of that."""
    if fping := " : [" in text and _FPING.search(text):
        return float(fping[3].replace(",", ".")) * 1e-3 if fping[3] else None
    fields = list(_TIMED_FIELD.finditer(text))
    if len(fields) > 1 or "ipdv" in text or "jitter" in text:
        fields = [each for each in fields if text.endswith(("rtt", "time"), 0, each.start())] or [
            each for each in fields[-1:] if "ttl=" in text[each.end() :]
        ]
    if len(fields) != 1 or (text.count(" = ") > 1 and "ttl" not in text) or "/max" in text:
        return None
    unit = _SECONDS.get(fields[0].lastgroup or "", 1e-3)
    number = float(fields[0]["number"].replace(",", "."))
    return number * (unit / 2 if fields[0]["sign"] == "<" else unit)


def _is_cut_short(line: _Line, lines: Sequence[_Line], path: str) -> bool:
    """Whether this is a last reply that was not written in full. Refuse any other with no time."""
    if line.seconds is not None:
        return False
    if line is lines[-1] and len(lines) > 1 and lines[-2].seconds is not None:
        start, before = (re.sub(r"\d+", "0", each.text) for each in (line, lines[-2]))
        if before.startswith(start):
            return True
    if _REPLY_FIELD.search(line.text):
        raise InputError(
            f"{path}, line {line.number}: this reply has no round-trip time, such as time=12.3 ms: "
            f"{line.text[:80]!r}. Correct or delete the line."
        )
    return False


def _disagreement(path: str, line: _Line, stated: str, found: str) -> str:
    return f"{path}, line {line.number}: the summary counts {stated}, but the log has {found}."


_SAVE_WHOLE = " Save the whole output, or delete the summary to read the lines as they are."


# Numbered packets


def _sequence_number(text: str) -> int | None:
    if found := _SEQUENCE.search(text):
        return int(found[1])
    return int(found[2]) if (found := _FPING.search(text)) else None


@dataclass
class _Section:
    """The lines from a header to a summary. Either may be missing."""

    first: int | None = None
    packets: list[tuple[int, _Line]] = field(default_factory=list)
    marked_duplicates: int = 0
    summary: _Line | None = None


def _first_number(header: str) -> int:
    """Linux counts from 1. macOS, BusyBox, hping and irtt count from 0."""
    from_zero = re.search(r"\): (?!\d+\(\d)|ping6\(|\[connecting|ping \S+: \d", header)
    return 0 if from_zero else 1


def _sections(lines: Sequence[_Line], path: str) -> Iterator[_Section]:
    section = _Section()
    for line in lines:
        number = _sequence_number(line.text)
        if "dup" in line.text and _DUPLICATE.search(line.text):
            section.marked_duplicates += 1
        elif number is not None:
            if not _is_cut_short(line, lines, path):
                section.packets.append((number, line))
        elif _HEADER.search(line.text):
            yield section
            section = _Section(_first_number(line.text))
        elif _SUMMARY.search(line.text):
            section.summary = line
            yield section
            section = _Section()
    yield section


def _check_one_host(section: _Section, path: str) -> None:
    """Refuse the interleaved replies of several hosts, which share their sequence numbers."""
    previous: tuple[int | None, str] = (None, "")
    for number, line in section.packets:
        if fping := " : [" in line.text and _FPING.search(line.text):
            host = fping[1]
        elif line.seconds is not None and (address := _ADDRESS.search(line.text)):
            host = address[0]
        else:
            continue
        if previous[1] not in ("", host) and (fping or 1 < number == previous[0]):
            raise InputError(
                f"{path}, line {line.number}: the log mixes packets to {previous[1]} and {host}. "
                "Keep the lines of one host."
            )
        previous = number, host


def _apply_summary(run: Run, summary: _Line, path: str) -> Iterator[str]:
    """Add the losses at the ends of a run, which only its summary shows. Yields warnings."""
    counts = _SUMMARY.search(summary.text)
    assert counts is not None
    sent, received = (int(count) for count in counts.groups() if count)
    if late := re.search(r"(\d{1,12}) packets out of wait time", summary.text):
        received -= int(late[1])  # macOS counts these replies, but does not print them
    replies = sum(map(run.has_reply, run.delays))
    if replies == received and len(run.numbers()) <= sent:
        if run.first is None and run.delays:
            run.first = 0 if counts[1] else 1  # fping and irtt count from 0
        run.sent = sent
        return
    problem = _disagreement(
        path,
        summary,
        f"{received} replies to {sent} packets",
        f"{replies} replies to {len(run.numbers())}",
    )
    if replies < received and (run.first is not None or not replies):
        raise InputError(f"{problem} The missing lines would be read as losses.{_SAVE_WHOLE}")
    yield f"{problem} The lines are read as they are."


def _read_numbered(lines: Sequence[_Line], path: str) -> PingLog:
    log, runs = PingLog(), []
    for section in _sections(lines, path):
        _check_one_host(section, path)
        packets = [
            (number, math.nan if line.seconds is None else line.seconds)
            for number, line in section.packets
        ]
        summary = section.summary
        has_duplicates = bool(summary and re.search(r"\+\d+ dup", summary.text))
        found = split_runs(packets, section.first, single_run=has_duplicates)
        if summary:
            log.warnings += _apply_summary(found[-1], summary, path)
        elif any(
            len(before.delays) == 1 < len(after.delays)
            for before, after in itertools.pairwise(found)
        ):
            log.warnings.append(
                f"{path} repeats its first sequence number, with no header or summary to say why. "
                "Each repeat is read as a new run. If it is a duplicate, delete its line."
            )
        log.duplicates += section.marked_duplicates + sum(run.duplicates for run in found)
        runs += found
    log.round_trips = delays_in_order(runs, path)
    return log


# A line for each packet


def _is_message(text: str) -> bool:
    """Whether a line can be the message for a lost packet: not ^C, a prompt or a date."""
    text = _without_timestamp(text) if re.search(r"\d:\d\d:\d\d\S*(?: \S+){0,2}$", text) else text
    return ">" not in text and bool(re.search(r"[a-z]\S* .*[a-z]|[^\x00-\x7f]", text))


def _is_sentence(text: str) -> bool:
    """Windows ends its messages with a full stop, whose bytes vary outside ASCII."""
    return text.endswith(".") or not text[-2:].isascii()


def _check_windows_summary(
    run: Sequence[_Line], since_summary: int, summary: _Line, path: str
) -> Iterator[str]:
    """Yields warnings. Ctrl+Break prints a summary of the run so far, and the run goes on."""
    counts = _WINDOWS_SUMMARY.search(summary.text)
    assert counts is not None
    sent, received = int(counts[1]), int(counts[2])
    lost = sum(line.seconds is None for line in run)
    # A packet that Ctrl+C interrupts has no line. "Host unreachable" counts as received.
    if sent == since_summary or (sent - len(run) in (0, 1) and len(run) - lost <= received):
        return
    problem = _disagreement(
        path, summary, f"{sent} packets with {sent - received} lost", f"{len(run)} with {lost} lost"
    )
    if len(run) > sent or (len(run) - lost == received and sent - received > lost):
        raise InputError(problem + _SAVE_WHOLE)
    yield f"{problem} The lines are read as they are."


def _read_unnumbered(lines: Sequence[_Line], path: str) -> PingLog:
    """From a header that ends in a colon to the summary, any line but a reply is a loss."""
    log = PingLog()
    packets: list[_Line] = []
    # Indices into `packets`: the start of the run, and the end of what summaries have counted.
    start = checked = 0
    doubtful: list[_Line] = []
    running = False
    for index, line in enumerate(lines):
        if line.seconds is not None:
            if not packets and not running:  # the header was not saved
                before = reversed(lines[:index])
                packets += itertools.takewhile(lambda each: _is_sentence(each.text), before)
            running = True
            packets.append(line)
        elif " = " in line.text:
            if running and _WINDOWS_SUMMARY.search(line.text):
                run, since_summary = packets[start:], len(packets) - checked
                log.warnings += _check_windows_summary(run, since_summary, line, path)
                doubtful = [each for each in doubtful if run and each.number < run[0].number]
                checked = len(packets)
            running = False
        elif line.text.endswith((":", "：")):
            running = bool(re.search(r"\d", line.text))
            heads_summary = any(" = " in each.text for each in lines[index + 1 : index + 2])
            if running and not heads_summary:
                start = checked = len(packets)
        elif "break" in line.text and " " not in line.text:
            running = True
        elif running and not _is_cut_short(line, lines, path) and _is_message(line.text):
            packets.append(line)
            doubtful += [] if _is_sentence(line.text) else [line]
    if doubtful:
        log.warnings.append(
            f"{path}, line {doubtful[0].number}: {doubtful[0].text[:60]!r} is read as a lost "
            f"packet, one of {len(doubtful)} such lines. Delete any line that ping did not print."
        )
    log.round_trips = [math.nan if line.seconds is None else line.seconds for line in packets]
    return log
