"""The forms in which `reference` and `path` may be given, as values that a task can hold."""

import os
import reprlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from etlgym.base.errors import InputError, check_name
from etlgym.base.tables import MAX_ROWS
from etlgym.plants.trajectory import panda_path, pendulum_swing

#: What a task accepts. It keeps a path as text, and a number, list or array as tuples.
Motion: TypeAlias = (
    str | os.PathLike | Callable[[float], Any] | tuple[Any, ...] | list[Any] | np.ndarray | float
)
#: The built-in motions of each option.
BUILT_IN: dict[str, dict[str, Callable[[float], Any]]] = {
    "reference": {"pendulum": pendulum_swing},
    "path": {"panda": panda_path},
}


def is_table_file(value: Any) -> bool:
    """Whether a motion names a file of data, and not code (`file.py:name`) or a built-in."""
    if not isinstance(value, str):
        return False
    module, colon, attribute = value.rpartition(":")
    names_code = colon and len(module) > 1 and all(map(str.isidentifier, attribute.split(".")))
    return not names_code and Path(value).suffix not in ("", ".py")


def is_table(value: Any) -> bool:
    """Whether a task's motion is a table, in a file or as rows."""
    return is_table_file(value) or (isinstance(value, tuple) and isinstance(value[0], tuple))


def number_array(what: str, value: Any) -> np.ndarray:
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
    """A checked motion: a path as text, and numbers as tuples, which compare and print whole."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str):
        if not (":" in value or is_table_file(value)):
            check_name(what, value, [*BUILT_IN[what], "file.py:name", "file.csv", "file.npy"])
        return value
    if value is None or callable(value):
        return value
    array = number_array(what, value)
    return tuple(array.tolist() if array.ndim == 1 else map(tuple, array.tolist()))
