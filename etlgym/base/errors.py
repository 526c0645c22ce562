"""The error for bad input, and the checks that raise it."""

import difflib
import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")
# The plain types come first, because checking against an abstract one is slow.
_INTEGER, _REAL = (int, Integral), (float, int, Real)


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause."""


def check_name(kind: str, name: object, known: Collection[str]) -> None:
    """Refuse a name that is not in `known`, listing the valid ones."""
    if isinstance(name, str) and name in known:
        return
    close = difflib.get_close_matches(str(name), list(known), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(known) or 'none'}.")


def lookup(kind: str, name: str, table: Mapping[str, T]) -> T:
    """Return `table[name]`, or refuse the name."""
    check_name(kind, name, table)
    return table[name]


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, whole: bool = False
) -> None:
    """Refuse a value that is not a finite number in [low, high]."""
    number: Any = value
    numeric = isinstance(value, _INTEGER if whole else _REAL) and not isinstance(value, bool)
    if not (numeric and low <= number <= high and abs(number) < 1e300):
        kind = "a whole number" if whole else "a finite number"
        span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:.10g}"
        raise InputError(f"{name} must be {kind}, {span}; got {value!r}.")


def missing_extra(feature: str, extra: str) -> InputError:
    """The error for a feature whose optional dependencies are not installed."""
    return InputError(
        f"{feature} needs the '{extra}' extra. In a checkout, run: pip install \".[{extra}]\""
    )
