"""Finding a task by name, or reading it from a TOML file."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from etlgym.base.errors import InputError, check_name, lookup
from etlgym.base.files import PathLike, read_toml
from etlgym.base.user_code import source_file
from etlgym.inputs.motion_log import BUILT_IN, is_table_file
from etlgym.tasks.calibration import NEEDS_OWN_CALIBRATION
from etlgym.tasks.robots import MODELS, names_code
from etlgym.tasks.suite import BUILT_IN_TASKS
from etlgym.tasks.task import FIELDS, PLUGGABLE, Task

TaskLike: TypeAlias = Task | PathLike
#: The options, other than motions, whose text is a file's path unless it is one of these names.
_FILE_KEYS: dict[str, Collection[str]] = {
    "model": MODELS,
    "calibration": BUILT_IN_TASKS,
    "network": (),
}


def calibration_path(task_file: PathLike) -> Path:
    """Where `etlgym calibrate` stores the calibration of a task file."""
    return Path(task_file).with_suffix(".calibration.json")


def _names_data_file(key: str, value: Any) -> bool:
    """Whether an option that names no code names a file."""
    if key in BUILT_IN:
        return is_table_file(value)
    return key in _FILE_KEYS and isinstance(value, str) and value not in _FILE_KEYS[key]


def code_in(table: Mapping[str, Any]) -> dict[str, str]:
    """The options that are `file.py:name` or `module:name`, so that making the task runs code."""
    code = {"model": table["model"]} if names_code(table.get("model")) else {}
    for key in PLUGGABLE:
        value = table.get(key)
        if isinstance(value, str) and ":" in value and not _names_data_file(key, value):
            code[key] = value
    return code


def anchor_paths(table: dict[str, Any], folder: Path) -> None:
    """Make the file's paths relative to its own folder."""
    code = code_in(table)
    for key, value in table.items():
        if key in code:
            if file := source_file(value, folder):
                table[key] = f"{file}:{value.rpartition(':')[2]}"
        elif _names_data_file(key, value):
            table[key] = str(folder / os.path.expanduser(value))


def read_task(path: PathLike) -> Task:
    """Read a task file. Its keys are `Task`'s fields, `format` and `base`."""
    table = read_toml(path, "task")
    try:
        for key in table:
            check_name("key", key, (*FIELDS, "base", "format"))
        anchor_paths(table, Path(path).absolute().parent)
        table.setdefault("name", Path(path).stem)
        if isinstance(table["name"], str) and table["name"] in BUILT_IN_TASKS:
            raise InputError(f"The name {table['name']!r} belongs to a built-in task.")
        own = calibration_path(path).absolute()
        if "base" not in table or own.exists() or table.keys() & NEEDS_OWN_CALIBRATION:
            table.setdefault("calibration", str(own))
        if "base" in table:
            return lookup("base task", table.pop("base"), BUILT_IN_TASKS).replace(**table)
        if "model" not in table:
            raise InputError(
                "It needs `model` (an MJCF or URDF file, or file.py:name of an etlgym.Equations), "
                "or `base`."
            )
        return Task(**table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def get_task(task: TaskLike) -> Task:
    """A built-in task by name (with or without `etlgym/`), a task file, or the task itself."""
    if isinstance(task, Task):
        return task
    if isinstance(task, str | os.PathLike) and os.fspath(task).lower().endswith(".toml"):
        return read_task(task)
    return lookup("task", str(task).removeprefix("etlgym:").removeprefix("etlgym/"), BUILT_IN_TASKS)
