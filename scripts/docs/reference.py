"""The reference tables of options and commands, generated from their declarations."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import typer

from etlgym.base.options import accepted
from etlgym.cli import app
from etlgym.rl.recipe import Recipe
from etlgym.tasks.task import Task


def _option_row(field: dataclasses.Field[Any]) -> str:
    has_default = field.default not in (dataclasses.MISSING, None)
    default = f"`{json.dumps(field.default)}`" if has_default else ""
    meaning = field.metadata["option"].meaning
    return f"| `{field.name}` | {default} | {meaning} | {accepted(field)} |"


def _option_table(settings: type) -> str:
    header = ["| option | default | meaning | accepts |", "|---|---|---|---|"]
    return "\n".join([*header, *map(_option_row, dataclasses.fields(settings))])


def options() -> dict[str, str]:
    return {"task-options": _option_table(Task), "recipe-options": _option_table(Recipe)}


def _parameter_row(parameter: Any) -> str:
    name = parameter.opts[0] if parameter.param_type_name == "option" else parameter.name.upper()
    unset = parameter.default is None or parameter.default is False
    default = "required" if parameter.required else "" if unset else f"`{parameter.default}`"
    meaning = (parameter.help or "").replace("|", r"\|")
    return f"| `{name}` | {default} | {meaning} |"


def _command_sections(name: str, command: Any) -> Iterator[str]:
    if hasattr(command, "commands"):
        for word, each in command.commands.items():
            yield from _command_sections(f"{name} {word}", each)
        return
    rows = [
        "| argument | default | meaning |",
        "|---|---|---|",
        *map(_parameter_row, command.params),
    ]
    yield "\n\n".join([f"## {name}", command.help, "\n".join(rows)])


def commands() -> dict[str, str]:
    return {"commands": "\n\n".join(_command_sections("etlgym", typer.main.get_command(app)))}
