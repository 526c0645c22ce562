"""Reading a table of numbers from a .npy file, or a CSV file in any common dialect."""

import contextlib
import csv
import hashlib
import itertools
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TypeAlias

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.files import MAX_TEXT_BYTES, PathLike, read_text
from etlgym.base.records import Matrix, Vector
from etlgym.inputs.headings import UNITS, Unit, named_unit

#: Tuples, because the garbage collector would scan a million lists repeatedly.
Row: TypeAlias = tuple[str, ...]

MAX_ROWS = 1_000_000
_MAX_LINE_LENGTH = 10_000
_MAX_LIST_ITEMS = 20_000_000
#: In order of preference. A space stands for any run of spaces.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 50
#: A number with a unit after it, as in "0.02 sec".
_QUANTITY = re.compile(r"(.*\d)\s?([^\W\d_]+|°)")
#: A cell that describes its column, as in "Unit: rad".
_METADATA = re.compile(r"([^\W\d][\w ]*): (.*)")
#: A line that ends inside a quoted cell, and one that closes such a cell.
_OPEN_QUOTE = re.compile(r'(?:^|[\t;|, ])"(?:[^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*" *(?:[\t;|, ]|$)')
#: A list or a tuple in one cell, as Python and numpy print them.
_LIST = re.compile(r"[\[(](.*)[\])]")
_RULE = re.compile(r" *[-=_]{4}[-=_+|,;\s]*")


def _check_size(path: PathLike) -> None:
    """Refuse a file that is missing or too large, without reading it."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB.")


def file_digest(path: PathLike) -> str:
    """A hash of a table's file, to tell whether it has changed."""
    _check_size(path)
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_lines(path: PathLike) -> list[str]:
    """The lines of a log. Digits are the same in all legacy code pages, so Latin-1 reads them."""
    _check_size(path)
    try:
        text = read_text(path)
    except InputError:
        with open(path, encoding="latin-1") as file:
            text = file.read(MAX_TEXT_BYTES)
    text = text.rstrip("\x1a\0")  # what some loggers and DOS tools end a file with
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or plain text.")
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path} has more than the limit of {MAX_ROWS:,} lines.")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise InputError(
            f"{path} has a line longer than the limit of {_MAX_LINE_LENGTH:,} characters."
        )
    return lines


def read_npy(path: PathLike) -> Matrix:
    """An array of real numbers. Nothing is unpickled."""
    _check_size(path)
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path} as an array of plain numbers: {error}") from None
    if stored.dtype.kind not in "iuf":
        raise InputError(f"{path} must hold real numbers; it holds {stored.dtype}.")
    return np.array(stored, dtype=float)


def _parse_number(cell: str) -> float:
    """A number with a decimal point or comma, a date or a duration in seconds, or else NaN."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        pass
    cell = cell.lower().removeprefix("0 days ").upper()  # a duration, as pandas writes it
    try:
        date_time = datetime.fromisoformat(f"2000-01-01 {cell}" if cell[2:3] == ":" else cell)
    except ValueError:
        return math.nan
    return date_time.replace(tzinfo=date_time.tzinfo or UTC).timestamp()


def _quantity(cell: str) -> tuple[str, Unit | None]:
    """A cell's number and its unit, or the whole cell and None if it has no unit."""
    match = _QUANTITY.fullmatch(cell) if len(cell) < 50 else None
    if match and match[2].lower() in UNITS and math.isfinite(_parse_number(match[1])):
        return match[1], UNITS[match[2].lower()]
    return cell, None


def is_number(cell: str) -> bool:
    return math.isfinite(_parse_number(cell)) or _quantity(cell)[1] is not None


@dataclass(frozen=True)
class Table:
    """Cells as text. `headings` are empty strings if the file has none.

    A heading includes a unit that was in a row under it, or in the column's cells. `preamble` and
    `footer` are the lines of text above and below the data. `index` has the cells of a first column
    with no heading, which is not among the columns.
    """

    path: PathLike
    headings: list[str]
    rows: list[Row]
    line_numbers: list[int]
    preamble: Sequence[str] = ()
    footer: Sequence[str] = ()
    index: Sequence[str] = ()

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def numbers(self, column: int, missing: Collection[str] = ()) -> Vector:
        """A column as finite numbers, with NaN for cells that are one of `missing`."""
        cells = self.cells(column)
        with contextlib.suppress(ValueError):  # most columns hold plain numbers alone
            if np.isfinite(plain := np.array(cells, dtype=float)).all():
                return plain
        values = np.fromiter(map(_parse_number, cells), float, len(cells))
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            is_note = column > 0 and len(self.rows[row]) == 1
            if is_note or cells[row].lower() not in missing:
                raise self.error(row, f"{cells[row][:40]!r} in column {column + 1} is not a number")
            values[row] = math.nan
        comma = next((row for row, cell in enumerate(cells) if "," in cell), None)
        if comma is not None and any("." in cell for cell in cells):
            raise self.error(
                comma, f"{cells[comma]!r} has a comma, in a column that also has decimal points"
            )
        return values

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.line_numbers[row]}: {problem}.")


def _split(line: str, separator: str) -> Row:
    """A line's cells, up to the last one that is not empty."""
    reader = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
    cells = tuple(map(str.strip, next(reader, ())))
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _detect_separator(lines: Sequence[str]) -> str:
    """The separator that splits the last lines into the largest fraction of numbers."""
    sample = [line.strip(" ") for line in lines[-_SAMPLE_LINES:] if re.search(r"\d", line)]

    def numeric_fraction(separator: str) -> float:
        if 2 * sum(separator in line for line in sample) < len(sample):
            return 0.0
        cells = [cell for line in sample for cell in _split(line, separator) if cell]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    best = max(_SEPARATORS, key=numeric_fraction)
    if best == " " and all(_quantity(line)[1] for line in sample if line[0].isdigit()):
        best = "\t" if any(_quantity(line)[1] for line in sample) else best  # "12 ms" is one cell
    # Under a single heading, 12,5 is one number.
    if best == "," and "," not in lines[0] and all(line.count(",") <= 1 for line in lines):
        return best if any("." in line for line in sample) or is_number(lines[0]) else "\t"
    return best


def _first_data_row(rows: list[Row], missing: Collection[str]) -> int | None:
    """The first row that has a value in the first column of numbers. Those above it are text."""
    sample = rows[-_SAMPLE_LINES:]
    counts = Counter(c for row in sample for c, cell in enumerate(row) if is_number(cell))
    if not counts:
        return None
    numeric = sorted(c for c, count in counts.items() if 2 * count > max(counts.values()))
    column, fewest_cells = numeric[0], max(numeric[0] + 1, min(2, len(numeric)))
    with_value = (
        index
        for index, row in enumerate(rows)
        if len(row) >= fewest_cells and is_number(row[column])
    )
    first = next(with_value, None)
    # pandas heads unnamed columns 0, 1, 2. That is no row of data if the next one starts at 0 too.
    has_indices = len(rows) > 1 and rows[0] == tuple(map(str, range(max(3, len(rows[0])))))
    if has_indices and _parse_number(rows[1][0]) == 0 and rows[1] != rows[0]:
        return 1
    # Rows just above it are data too if their value is missing, or damaged and to be refused.
    while first and len(above := rows[first - 1]) > numeric[-1]:
        if _is_text(above) and (len(numeric) > 1 or above[column].lower() not in missing):
            break
        first -= 1
    return first


def _is_text(row: Row) -> bool:
    """Whether a row has no numbers, other than column indices."""
    numbers = [cell for cell in row if is_number(cell)]
    return any(numbers == [str(first + n) for n in range(len(numbers))] for first in (0, 1))


def _is_units(row: Row) -> bool:
    """Whether at least half of a row's cells that are not empty are units alone."""
    cells = [cell.strip("()[] ").lower() for cell in row if cell]
    return 2 * sum(cell in UNITS for cell in cells) >= len(cells) > 0


def _rejoin_headings(row: Row, width: int) -> Row:
    """Undo the extra cells that spaces make of a comment mark and of units, as in "% t (s) q"."""
    if len(row) > width and row[0] in ("%", "//"):
        row = row[1:]
    joined = tuple(re.split(r" (?![(\[])", " ".join(row)))
    return joined if len(row) > width == len(joined) else row


def _headings(above: list[Row], width: int) -> list[str]:
    """The row above the data that has a cell for each column, with the units that are under it."""
    above, units = list(above), [""] * width
    while len(above) > 1:
        metadata = {c: _METADATA.fullmatch(cell) for c, cell in enumerate(above[-1]) if cell}
        if all(metadata.values()) and len(above[-2]) >= width:
            found = {c: m[2] for c, m in metadata.items() if m and "unit" in m[1].lower()}
        elif _is_units(above[-1]) and len(above[-2]) >= width:
            found = dict(enumerate(above[-1]))
        else:
            break
        units = [found.get(column) or unit for column, unit in enumerate(units)]
        above.pop()
    full = itertools.takewhile(
        lambda row: len(row) >= width and _is_text(row), reversed(above[-2:])
    )
    rows = [*reversed(list(full)), units]
    return [" ".join(row[column] for row in rows).strip() for column in range(width)]


def _data_end(rows: list[Row]) -> int:
    """The number of rows before a footer: lines that start with a word, and cannot be data."""
    width = Counter(map(len, rows[:_SAMPLE_LINES])).most_common(1)[0][0]

    def is_footer(row: Row) -> bool:
        has_other_shape = len(row) != width and is_number(rows[0][0])
        is_word = row[0][:1].isalpha() or row[0] == "```"
        return is_word and (has_other_shape or not any(map(is_number, row)))

    end = len(rows)
    while end > 1 and is_footer(rows[end - 1]):
        end -= 1
    return end


def _move_units_to_headings(table: Table) -> None:
    """Leave plain numbers in each column whose cells have units, all in the first one's unit."""
    sample = table.rows[:_SAMPLE_LINES] + table.rows[-_SAMPLE_LINES:]
    units = {
        column: unit
        for row in reversed(sample)
        for column, cell in enumerate(row)
        if (unit := _quantity(cell)[1])
    }
    for column, unit in units.items():
        stated = named_unit(table.headings[column], unit.quantity)
        if stated is None:
            table.headings[column] = f"{table.headings[column]} ({unit.symbol})".strip()
        unit = stated or unit
        for index, cell in enumerate(table.cells(column)):
            number, own = _quantity(cell)
            if own and own.quantity == unit.quantity:
                value = repr(_parse_number(number) * (own.size / unit.size))
                row = table.rows[index]
                table.rows[index] = (*row[:column], value, *row[column + 1 :])


def _list_items(cell: str) -> Row:
    match = _LIST.fullmatch(cell)
    return tuple(re.findall(r"[^\s,;'\"]+", match[1])) if match else (cell,)


def with_lists_expanded(table: Table) -> Table:
    """The table with each column of lists, such as q, as the columns q[0], q[1] and so on."""
    sample = table.rows[:_SAMPLE_LINES]
    columns = {c for row in sample for c, cell in enumerate(row) if len(_list_items(cell)) > 1}
    if not columns:
        return table
    widths = {c: max(len(_list_items(cell)) for cell in table.cells(c)) for c in columns}
    if len(table.rows) * sum(widths.values()) > _MAX_LIST_ITEMS:
        raise InputError(f"{table.path} has lists past the limit of {_MAX_LIST_ITEMS:,} items.")

    def cells(column: int, cell: str) -> Row:
        items = _list_items(cell) if column in widths else (cell,)
        return items + ("",) * (widths.get(column, 1) - len(items))

    headings = [
        f"{heading}[{index}]" if column in widths else heading
        for column, heading in enumerate(table.headings)
        for index in range(widths.get(column, 1))
    ]
    rows = [tuple(item for pair in enumerate(row) for item in cells(*pair)) for row in table.rows]
    return replace(table, headings=headings, rows=rows)


def _records(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Each line that is not empty, with its number. A quoted line break becomes a space."""
    index = 0
    while index < len(lines):
        first, record = index, lines[index]
        index += 1
        while record.count('"') % 2 and _OPEN_QUOTE.search(record) and record[0] != "#":
            later = range(index, min(index + _SAMPLE_LINES, len(lines)))
            last = next((n for n in later if '"' in lines[n].replace('""', "")), None)
            if last is None or not _CLOSING_QUOTE.match(lines[last]):
                break
            joined = " ".join([record, *lines[index : last + 1]])
            if len(joined) > _MAX_LINE_LENGTH:
                break
            record, index = joined, last + 1
        if record.strip() and not _RULE.fullmatch(record):
            yield first + 1, record


def _is_comment(numbered: tuple[int, str]) -> bool:
    """A spreadsheet's errors, such as #N/A and #REF!, start with the same character."""
    line = numbered[1]
    return line.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])", line)


def read_csv(path: PathLike, missing: Collection[str] = ()) -> Table:
    """Read a table, skipping titles, comments, rules, empty rows and a footer.

    `missing` has the strings, in lower case, that mark a missing value. With any, a closing line of
    text could mark one too, so it is kept as a row.
    """
    numbered = list(_records(read_lines(path)))
    comments = [line.lstrip("# ") for _, line in itertools.takewhile(_is_comment, numbered)]
    numbered = list(itertools.filterfalse(_is_comment, numbered))
    separator = _detect_separator([line for _, line in numbered] or [""])
    rows, line_numbers = [], []
    for number, line in numbered:
        cells = _split(line, separator)
        if "" in missing and (line == '""' or (len(cells) == 1 and separator in line)):
            cells += ("",)  # a missing last value; pandas quotes one that is alone in its row
        if cells:
            rows.append(cells)
            line_numbers.append(number)
    first = _first_data_row(rows, missing)
    if first is None:
        raise InputError(f"{path} has no rows of numbers.")
    commented = [_split(line, separator) for line in comments]
    preamble = [" ".join(row) for row in commented + rows[:first]]
    # numpy writes its header as a comment.
    has_units = bool(commented) and _is_units(commented[-1])
    above = rows[:first] or commented[-1 - has_units :]
    rows, line_numbers = rows[first:], line_numbers[first:]
    end = len(rows) if missing else _data_end(rows)
    footer = [" ".join(row) for row in rows[end:]]
    rows, line_numbers = rows[:end], line_numbers[:end]
    width = max(map(len, rows))
    if separator == " ":
        above = [_rejoin_headings(row, width) for row in above]
    headings = _headings(above, width)
    index: list[str] = []
    # An empty margin, or the row numbers that pandas writes under an empty heading.
    while (
        len(headings) > 1
        and not headings[0]
        and (headings[1] or not any(row[:1] != ("",) for row in rows))
    ):
        index = [row[0] if row else "" for row in rows]
        headings, rows = headings[1:], [row[1:] for row in rows]
    table = Table(path, headings, rows, line_numbers, preamble, footer, index)
    _move_units_to_headings(table)
    return table
