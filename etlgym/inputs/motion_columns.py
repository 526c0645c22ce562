"""Choosing the columns of a trajectory's table that hold the time and the positions.

Positions are found by the joints' names, then by numbered headings such as q[0], and only then by
their order. Where the headings allow two readings, the table is refused with the likelier one.
"""

import contextlib
import dataclasses
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Vector
from etlgym.inputs.headings import UNITS, column_key, list_columns, named_unit, words
from etlgym.inputs.tables import Table, is_number


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_PLAIN_TIME = _word_set("t time timestamp stamp")
_TIME = _PLAIN_TIME | _word_set(
    "elapsed date clock zeit temps tiempo tempo tijd время 时间 時間 時刻"
)
_COUNTER = _word_set(
    "seq sequence index idx frame step sample count counter tick iter iteration row"
)
_POSITION = _word_set("q qpos qmsr pos position positions angle angles theta θ")
_JOINT = _word_set("joint joints j axis")
_DESIRED = _word_set("target cmd command commanded desired des d ref reference setpoint goal")
_MEASURED = _word_set("actual act measured meas state states observation feedback fb")
_OTHER_QUANTITY = _word_set(
    "v vel velocity velocities speed qd dq qvel qdot dot omega rate rpm acc accel acceleration "
    "accelerations qdd ddq qacc jerk eff effort efforts torque torques tau trq moment force load "
    "voltage temp temperature temperatures currents "
    "err error orientation quat quaternion twist wrench nm"
)
#: The headings of a table in long form: which joint a row is about, and its position.
_JOINT_KEY = re.compile(r"id|(joint|axis|motor|servo)[_ ]?(id|index|number)?")
_VALUE = _POSITION | {"value"}
#: How many rows are searched for cells that name the joints.
_SAMPLE_ROWS = 1000


class AmbiguousLog(InputError):
    """A refusal that options could resolve. `options` has their likeliest values."""

    def __init__(self, message: str, options: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.options = options or {}


def _tokens(heading: str) -> list[str]:
    """Words, with numbers and axes apart: "field.position0" gives field, position and 0."""
    spaced = re.sub(r"\b(p|pos|position)([xyz])\b", r"\1 \2", " ".join(words(heading)))
    return re.findall(r"\d+|[^\d ]+", spaced)


def _other_words(heading: str, name: Sequence[str]) -> list[str] | None:
    """A heading's tokens apart from those of a name, or None if it does not contain the name."""
    tokens, wanted = _tokens(heading), "".join(name)
    for start in range(len(tokens) if wanted and wanted in "".join(tokens) else 0):
        for end in range(start + 1, min(len(tokens), start + len(wanted)) + 1):
            if "".join(tokens[start:end]) == wanted:
                return tokens[:start] + tokens[end:]
    return None


def _is_other_quantity(heading: str, tokens: Sequence[str]) -> bool:
    is_rate = re.search(
        r"(\b(rad|deg|[cm]?m)|°)[/_ ](s|sec)\d?\b", heading.lower().replace("_", " ")
    )
    # These two words can also describe a position.
    is_other = {"current", "angular"}.intersection(tokens) and not _POSITION.intersection(tokens)
    return bool(is_rate or is_other or _OTHER_QUANTITY.intersection(tokens))


class _Rank(NamedTuple):
    """How well the words beside a joint's name or number say "its position". Lower is better."""

    is_unclear: bool
    is_desired: bool
    has_words: bool


def _rank(tokens: Sequence[str]) -> _Rank:
    found = set(tokens) - UNITS.keys()
    is_unclear = not found & _POSITION and bool(found - _JOINT - _MEASURED - _DESIRED)
    # An action is never measured, but need not be a position.
    return _Rank(is_unclear, bool(found & _DESIRED) or "action" in found, bool(found))


def _has_time_word(heading: str) -> bool:
    return any(word in _TIME or word.endswith(("time", "stamp")) for word in words(heading))


def _is_time(heading: str) -> bool:
    is_unit_alone = len(words(heading)) == 1 and named_unit(heading, "time") is not None
    return is_unit_alone or _has_time_word(heading)


def _is_counter(heading: str) -> bool:
    found = words(heading)
    is_letter = found in (["n"], ["i"], ["k"], ["no"], ["nr"], ["id"]) or heading == "#"
    return is_letter or (bool(_COUNTER.intersection(found)) and not named_unit(heading, "time"))


# Positions


class _Match(NamedTuple):
    rank: _Rank
    column: int


def _matches(headings: Sequence[str], names: Sequence[Sequence[str]]) -> list[list[_Match]]:
    """For each name, the columns that may hold its position, best first."""
    found: list[list[_Match]] = [[] for _ in names]
    for column, heading in enumerate(headings):
        others = {
            joint: rest
            for joint, name in enumerate(names)
            if (rest := _other_words(heading, name)) is not None
        }
        for joint, rest in others.items():
            is_longest_name = len(rest) == min(map(len, others.values()))
            is_time = _PLAIN_TIME.intersection(rest)
            if is_longest_name and not is_time and not _is_other_quantity(heading, rest):
                found[joint].append(_Match(_rank(rest), column))
    return [sorted(each) for each in found]


def _short_names(names: Sequence[Sequence[str]]) -> list[list[str]]:
    """Names without "joint" and the words that all share. A bare number is no name."""
    shared = set.intersection(*map(set, names)) if len(names) > 1 else set()
    short = [[token for token in name if token not in shared | _JOINT] for name in names]
    return [[] if "".join(name).isdigit() else name for name in short]


def _numbered_groups(headings: Sequence[str]) -> dict[tuple[str, ...], dict[int, int]]:
    """Headings that differ only in their last number: for each stem, each number's column."""
    groups: dict[tuple[str, ...], dict[int, int]] = defaultdict(dict)
    for column, heading in enumerate(headings):
        tokens = [token for token in _tokens(heading) if token not in UNITS]
        for at in [at for at, token in enumerate(tokens) if token.isdecimal()][-1:]:
            stem = (*tokens[:at], *tokens[at + 1 :])
            if not _is_other_quantity(heading, stem):
                groups[stem].setdefault(int(tokens[at][:9]), column)
    return groups


def _name_cells(table: Table, names: Sequence[str]) -> tuple[list[int], range] | None:
    """Where rows list the joints' names: each joint's column, and the whole run of text cells."""
    wanted = [name.lower() for name in names]
    for row in table.rows[:_SAMPLE_ROWS]:
        cells = [cell.lower() for cell in row]
        if all(name in cells for name in wanted):
            columns = [cells.index(name) for name in wanted]
            end = next((c for c in range(max(columns), len(row)) if is_number(row[c])), len(row))
            start = max((c for c in range(min(columns)) if is_number(row[c])), default=-1) + 1
            return columns, range(start, end)
    return None


def _refusal(table: Table, problem: str, likeliest: Sequence[int], count: int) -> AmbiguousLog:
    keys = [column_key(table.headings, column) for column in likeliest]
    options = {"position_columns": keys} if len(set(keys)) == len(keys) == count else {}
    return AmbiguousLog(f"{table.path} {problem}. {list_columns(table.headings)}", options)


def _by_name_cells(table: Table, name_columns: list[int], run: range) -> list[int]:
    """A list of names is followed by a list of positions of the same length, as in a JointState."""
    listed = [c for c in run if {"name", "names"}.intersection(_tokens(table.headings[c]))]
    columns = [column + (len(listed) or len(run) - 1) for column in name_columns]
    headings = [table.headings[column] for column in columns if column < len(table.headings)]
    if len(headings) < len(columns):
        raise _refusal(table, "lists the joints' names, but too few positions", [], len(columns))
    if not (listed and all(_POSITION.intersection(_tokens(heading)) for heading in headings)):
        problem = "lists the joints' names in its rows, and no heading says where the positions are"
        raise _refusal(table, problem, columns, len(columns))
    return columns


def _check_no_other_names(table: Table, names: Sequence[str]) -> None:
    """Refuse rows that list other names than the model's, since their order could be any."""
    listed = [
        column
        for column, heading in enumerate(table.headings)
        if re.search(r"names?[\W_]*\d+\W*$", heading.lower())
    ]
    if listed:
        cells = [table.cells(column)[0] for column in listed]
        found = _matches(cells, _short_names([_tokens(name) for name in names]))
        columns = [listed[each[0].column] + len(listed) for each in found if each]
        problem = f"lists the joints {', '.join(cells)}, and the task needs {', '.join(names)}"
        raise _refusal(table, problem, [c for c in columns if c < len(table.headings)], len(names))


def _by_names(table: Table, names: Sequence[str], found: list[list[_Match]]) -> list[int]:
    columns = [each[0].column for each in found]
    for name, (best, *others) in zip(names, found, strict=True):
        if (others and others[0].rank == best.rank) or columns.count(best.column) > 1:
            problem = f"has headings that do not single out a column for {name}"
            raise _refusal(table, problem, columns, len(names))
    if len({each[0].rank.is_desired for each in found}) > 1:
        problem = "has measured positions for some joints, and desired ones for others"
        raise _refusal(table, problem, columns, len(names))
    return columns


def _by_numbers(table: Table, count: int, only: Sequence[int]) -> list[int] | None:
    """The best group of numbered headings. One that is `only` needs no word for a position."""
    groups = sorted(
        (_rank(stem), [group[number] for number in sorted(group)], sorted(group))
        for stem, group in _numbered_groups(table.headings).items()
        if len(group) >= count
        and ((stem and not _rank(stem).is_unclear) or sorted(group.values()) == list(only))
    )
    if not groups:
        return None
    rank, columns, numbers = groups[0]
    if len(groups) > 1 and groups[1][0] == rank:
        raise _refusal(table, "has several groups of numbered positions", columns[:count], count)
    if len(columns) > count:
        problem = f"has {len(columns)} numbered positions, and the task needs {count}"
        raise _refusal(table, problem, columns[:count], count)
    is_consecutive = numbers[0] in (0, 1) and numbers[-1] - numbers[0] == count - 1
    return columns if is_consecutive else None


def is_letter_v(heading: str) -> bool:
    """Whether a heading is v, or v and a number: a velocity, a value or a variable."""
    return bool(re.fullmatch(r"[vV]_?\d*", heading))


def _disagrees_with_order(table: Table, names: list[list[str]], columns: Sequence[int]) -> bool:
    """Whether a heading, or a line above unheaded data, suggests other than the joints in order."""
    letters = [table.headings[column].lower() for column in columns]
    if all(map(is_letter_v, letters)) or letters in (["u", "v"], ["u", "v", "w"]):
        return False  # v is surely a velocity only beside a position, as in x, v
    if len(letters) == 2 and _JOINT_KEY.fullmatch(letters[0]) and letters[1] in _VALUE:
        return True  # a row for each joint
    short = [{token for token in name if not token.isdigit()} for name in _short_names(names)]
    for own, name, column in zip(short, names, columns, strict=True):
        heading = table.headings[column]
        tokens = set(_tokens(heading))
        # Without their case, the words of "ELBOWENC" cannot be told apart.
        tokens |= {w for each in short for w in each if len(w) > 3 and w in heading.lower()}
        tokens |= {w for each in short for w in each if w[:3] in tokens}  # "elb" for elbow
        names_another = not tokens & own and any(tokens & other for other in short)
        is_other = _is_other_quantity(heading, list(tokens - set(name)))
        is_time = len(heading) > 1 and _has_time_word(heading)  # some arms have an axis T
        if names_another or is_other or is_time or "seq" in tokens:
            return True
    for line in () if any(table.headings) else table.preamble:
        places = ["".join(_tokens(line)).find("".join(name)) for name in _short_names(names)]
        if min(places) >= 0 and places != sorted(places):
            return True
    return False


def position_columns(table: Table, names: Sequence[str], time_column: int | None) -> list[int]:
    """The column of each of `names`. `time_column` is the user's choice, if any."""
    if listed := _name_cells(table, names):
        return _by_name_cells(table, *listed)
    headings, count = table.headings, len(names)
    if all(headings.count(name) == 1 for name in names):
        return [headings.index(name) for name in names]
    tokens = [[] if name.startswith("#") else _tokens(name) for name in names]  # "#3" has no name
    full, short = _matches(headings, tokens), _matches(headings, _short_names(tokens))
    if all(full) or all(short):
        return _by_names(table, names, full if all(full) else short)
    _check_no_other_names(table, names)

    if time_column is None:
        time_column = next((c for c, heading in enumerate(headings) if _has_time_word(heading)), 0)
    rest = [column for column in range(len(headings)) if column != time_column]
    # Joints q1 and q2 match q0 and q1 in part, though those only count from another number.
    counts_from_zero = any(
        sorted(group) == list(range(count)) for group in _numbered_groups(headings).values()
    ) and [name[-1:] for name in tokens] == [[str(n + 1)] for n in range(count)]
    is_partial = any(full) and not counts_from_zero
    if not is_partial and (numbered := _by_numbers(table, count, rest)):
        return numbered
    named = [(a or b)[0].column if a or b else None for a, b in zip(full, short, strict=True)]
    in_order = len(rest) == count and all(c in (None, r) for c, r in zip(named, rest, strict=True))
    if in_order and not is_partial and not _disagrees_with_order(table, tokens, rest):
        return rest

    unnamed = [column for column in rest if column not in named]
    plausible = [
        column
        for column in unnamed
        if not (_is_time(headings[column]) or _is_counter(headings[column]))
        and not _is_other_quantity(headings[column], _tokens(headings[column]))
    ]
    unused = iter(unnamed if len(rest) == count else plausible)
    likeliest = [next(unused, None) if column is None else column for column in named]
    absent = ", ".join(name for name, column in zip(names, named, strict=True) if column is None)
    problem = f"has no heading for the position of {absent or 'each joint'}"
    if len(rest) != count:
        problem = (
            f"has {len(headings)} column{'s' * (len(headings) != 1)}, and needs {1 + count}: the "
            f"time, then {', '.join(names)}. It {problem}"
        )
    raise _refusal(table, problem, [c for c in likeliest if c is not None], count)


def rows_with_positions(table: Table, names: Sequence[str], columns: Sequence[int]) -> Table:
    """The rows that are about these joints. Where rows list names, positions follow their names."""
    listed = _name_cells(table, names)
    offsets = {c - n for c, n in zip(columns, listed[0], strict=True)} if listed else set()
    rows, line_numbers = [], []
    for index, row in enumerate(table.rows):
        if listed:
            cells, run = [cell.lower() for cell in row], listed[1]
            if not any(name.lower() in cells for name in names):
                continue
            found = [cells.index(name.lower()) for name in names if name.lower() in cells]
            ends_alike = len(row) > run.stop and is_number(row[run.stop])
            if len(found) < len(names) or not ends_alike or is_number(row[run.stop - 1]):
                raise table.error(index, "it lists other joints than the rows before it")
            if found != listed[0]:
                if len(offsets) > 1 or max(*columns, max(found) + max(offsets)) >= len(row):
                    raise table.error(index, "it lists the joints in another order")
                moved = {c: row[n + max(offsets)] for c, n in zip(columns, found, strict=True)}
                row = tuple(moved.get(column, cell) for column, cell in enumerate(row))
        is_note = len(row) == 1 and not is_number(row[0])  # kept, to be refused with its line
        if is_note or any(c < len(row) and row[c].lower() not in ("", "nan") for c in columns):
            rows.append(row)
            line_numbers.append(table.line_numbers[index])
    if not rows:
        raise InputError(f"{table.path} has no row with the positions of {', '.join(names)}.")
    return dataclasses.replace(table, rows=rows, line_numbers=line_numbers)


# Time


def _increasing(table: Table, column: int) -> Vector | None:
    """A column's numbers, if they could be times."""
    with contextlib.suppress(InputError):
        values = table.numbers(column)
        if (np.diff(values) >= 0).all() and (values[-1] > values[0] or len(values) == 1):
            return values
    return None


def with_index_as_time(table: Table, count: int) -> Table:
    """Make a pandas index the time, if it is no row number and no column can be the time."""
    headings = table.headings
    is_fractional = any(is_number(cell) and re.search(r"[.,]0*[1-9]", cell) for cell in table.index)
    if not is_fractional or len(headings) == 1 + count or any(map(_is_time, headings)):
        return table
    rows = [(*row, *[""] * (len(headings) - len(row))) for row in table.rows]
    rows = [(*row, time) for row, time in zip(rows, table.index, strict=True)]
    return dataclasses.replace(table, headings=[*headings, "index time"], rows=rows)


def fraction_column(table: Table, column: int) -> tuple[int, float] | None:
    """For a stamp in two columns, the one after the whole seconds, and its unit in seconds."""
    if column + 1 >= len(table.headings):
        return None
    first, second = table.headings[column : column + 2]
    unit = named_unit(second, "time")
    stems = [[word for word in words(heading) if word not in UNITS] for heading in (first, second)]
    if (first or second) and not (unit and unit.size < 1 and stems[1] in ([], stems[0])):
        return None
    try:
        seconds, fraction = table.numbers(column), table.numbers(column + 1)
    except InputError:
        return None
    size = unit.size if unit else 1e-9
    is_whole = not (seconds % 1).any() and not (fraction % 1).any()
    in_range = fraction.min() >= 0 and (0 if unit else 1e6) <= fraction.max() < 1 / size
    is_seconds = named_unit(first, "time") in (None, UNITS["s"])
    return (column + 1, size) if is_whole and in_range and is_seconds else None


def time_column(table: Table, positions: Sequence[int]) -> int:
    """The column of times, among those that hold no position."""
    headings = table.headings
    free = [column for column in range(len(headings)) if column not in positions]
    named = [column for column in free if _is_time(headings[column])]
    fractions = {c: split[0] for c in named if (split := fraction_column(table, c))}
    named = [column for column in named if column not in fractions.values()]
    usable = [
        c
        for c in named
        if _increasing(table, c) is not None
        or (c in fractions and _increasing(table, fractions[c]) is not None)
    ]
    plain = [c for c in usable or named if _PLAIN_TIME.intersection(words(headings[c])[:1])]
    stamps = [c for c in usable if {"header", "stamp"} <= set(words(headings[c]))]
    # Recorders mark the time of arrival, as in %time. The header has the time of measurement.
    if len(stamps) == 1 and (not plain or not headings[plain[0]][0].isalpha()):
        return stamps[0]
    if plain or len(usable) == 1:
        return (plain or usable)[0]
    if len(named) == 1:
        return named[0]
    if not named and 0 in free and not _is_counter(headings[0]):
        first = _increasing(table, 0)
        if len(free) == 1 or not headings[0] or (first is not None and (first % 1).any()):
            return 0
    likely = usable or [
        c for c in free if not _is_counter(headings[c]) and _increasing(table, c) is not None
    ]
    if usable:
        problem = "has several columns of times"
    elif likely:
        problem = "has no heading that names the time"
    else:
        problem = "has no time column. Add one that is headed time, in seconds"
    options = {"time_column": column_key(headings, likely[0])} if likely else {}
    raise AmbiguousLog(f"{table.path} {problem}. {list_columns(headings)}", options)
