"""The public interface as data: every export with its arguments, and every command's flags.

`python tests/interface.py FILE` writes that of the installed etlgym, to pin a release.
"""

import dataclasses
import inspect
import json
import sys
from collections.abc import Mapping
from pathlib import Path

import gymnasium as gym
import typer.main

import etlgym
from etlgym.cli import app


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if value is None or isinstance(value, str | int | float | tuple) else "other"


def arguments(function):
    """[name, kind, default] of each argument."""
    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, _default(each.default)] for each in parameters]


def _members(cls):
    """The public methods and properties that etlgym defines, with each method's arguments."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("etlgym.")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    if dataclasses.is_dataclass(cls):
        names -= {field.name for field in dataclasses.fields(cls)}
    found = {name: getattr(cls, name) for name in sorted(names)}
    return {
        name: arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else []
        for name, member in found.items()
    }


def exports():
    """The arguments of each export and of each of its methods, or the keys of a mapping."""
    found = {}
    for name in dir(etlgym):
        value = getattr(etlgym, name)
        if name.startswith("_"):
            continue
        if isinstance(value, Mapping):
            found[name] = [[key, "KEY", "required"] for key in value]
        elif getattr(value, "__module__", "").startswith("etlgym."):
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[name] = [] if is_error else arguments(value)
            if inspect.isclass(value):
                found |= {f"{name}.{member}": each for member, each in _members(value).items()}
    return found


def commands(command=None, name="etlgym"):
    """For each command, [flag, kind, default] of each flag and positional argument."""
    command = command or typer.main.get_command(app)
    found = {name: []}
    for each in command.params:
        default = "required" if each.required else _default(each.default)
        if each.param_type_name == "argument":
            found[name].append([each.name, "POSITIONAL_ONLY", default])
        else:
            found[name] += [[flag, "FLAG", default] for flag in (*each.opts, *each.secondary_opts)]
    for word, subcommand in getattr(command, "commands", {}).items():
        found |= commands(subcommand, f"{name} {word}")
    return found


def task_ids():
    return {
        spec.id: spec.entry_point for spec in gym.registry.values() if spec.namespace == "etlgym"
    }


if __name__ == "__main__":
    parts = {"exports": exports(), "commands": commands(), "task_ids": task_ids()}
    parts["suites"] = dict(etlgym.SUITES)
    blocks = [
        f'"{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        + "\n}"
        for part, table in parts.items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(blocks) + "\n}\n", "utf-8")
