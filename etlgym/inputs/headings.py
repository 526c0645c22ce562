"""What a column's heading says, and the task-file lines that say it where a heading does not."""

import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from etlgym.base.errors import InputError


class Unit(NamedTuple):
    symbol: str
    quantity: str
    #: In seconds, radians or metres.
    size: float


_SPELLINGS = {
    Unit("s", "time", 1.0): "sec secs second seconds",
    Unit("ms", "time", 1e-3): "msec msecs millis millisec millisecs millisecond milliseconds",
    Unit("us", "time", 1e-6): (
        "µs μs usec usecs µsec μsec micros microsec microsecs microsecond microseconds"
    ),
    Unit("ns", "time", 1e-9): "nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds",
    Unit("rad", "angle", 1.0): "rads radian radians",
    Unit("deg", "angle", math.pi / 180): "° degs degree degrees grad grados gradi degrés",
    Unit("m", "length", 1.0): "metre metres meter meters",
    Unit("cm", "length", 1e-2): "centimetres centimeters",
    Unit("mm", "length", 1e-3): "millimetres millimeters",
}
#: Each unit under each of its spellings, in lower case.
UNITS = {name: unit for unit, names in _SPELLINGS.items() for name in (unit.symbol, *names.split())}


#: A capital letter that starts a word. The S of a unit, as in mS and uSec, does not.
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])(?!(?<=\b[mun])S(?:ecs?)?\b)")
#: A word, then a unit or a quantity, with no separator and no change of case between them.
_RUN_TOGETHER = re.compile(
    r"""(time|stamp|delay|latency|rtt|ping)(?=(?:[mun]s|[mun]?secs?)\b)
      | (angle|pos|position|\d)(?=(?:deg|rad)\b)
      | ([a-z]{4})(?=(?:pos|position|angle|vel|velocity|torque|effort)(?:deg|rad|\d+)?\b)
      | (trip)(?=time)""",
    re.VERBOSE,
)
_DETACHED_PREFIX = re.compile(r"\b(milli|micro|nano) (?=sec)")


def words(heading: str) -> list[str]:
    """The words of a heading in lower case: "Time_ms", "timeMs" and "TIMEMS" give time and ms."""
    text = " ".join(re.findall(r"[^\W_]+|°", unicodedata.normalize("NFKC", heading)))
    text = _RUN_TOGETHER.sub(r"\g<0> ", _CAMEL_CASE.sub(" ", text).lower())
    return _DETACHED_PREFIX.sub(r"\1", text).split()


def named_unit(heading: str, quantity: str) -> Unit | None:
    """The unit of "time", "angle" or "length" that a heading names; the last, if several."""
    units = [UNITS[word] for word in words(heading) if word in UNITS]
    return next((unit for unit in reversed(units) if unit.quantity == quantity), None)


def without_unit(heading: str) -> str:
    """A heading without a unit at its end: "Elbow (rad)" and "Elbow_rad" both give "Elbow"."""
    match = re.fullmatch(r"(.*?)(?:^|[\s_/(\[]+)([^\s_/(\[]+?)[)\]]?", heading)
    return match[1] if match and match[1] and match[2].lower() in UNITS else heading


def find_column(path: object, headings: Sequence[str], option: str, given: str | int) -> int:
    """The index of the column that an option names by its heading, or by its number from 1."""
    if isinstance(given, int):
        found = [given - 1] if given <= len(headings) else []
    else:
        found = (
            [c for c, heading in enumerate(headings) if heading == given]
            or [c for c, heading in enumerate(headings) if words(heading) == words(given)]
            or [c for c, each in enumerate(headings) if words(without_unit(each)) == words(given)]
        )
    if len(found) != 1:
        problem = "several columns" if found else "no column"
        raise InputError(
            f"{option} has {given!r}, and {path} has {problem} of that name or number. "
            f"{list_columns(headings)}"
        )
    return found[0]


def column_key(headings: Sequence[str], column: int) -> str | int:
    """The inverse of `find_column`: the heading if it is unique, or else the number."""
    heading = headings[column]
    return heading if heading and headings.count(heading) == 1 else column + 1


def list_columns(headings: Sequence[str]) -> str:
    """A sentence for a message."""
    if not any(headings):
        return f"It has {len(headings)} columns, with no headings."
    listed = ", ".join(f"{c} {heading[:60]!r}" for c, heading in enumerate(headings[:60], 1))
    return f"Its columns are {listed}{', …' * (len(headings) > 60)}."


def task_file_lines(options: Mapping[str, Any]) -> str:
    """Options as indented lines of TOML, to end a message with."""
    return "".join(
        f"\n    {name} = {json.dumps(value, ensure_ascii=False)}" for name, value in options.items()
    )
