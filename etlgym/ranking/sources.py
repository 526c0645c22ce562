"""The files and the code that a stored result refers to."""

from pathlib import Path
from typing import Any

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike, read_toml
from etlgym.base.user_code import local_sources, source_file
from etlgym.bench.results import Result
from etlgym.policies.loading import SHIELDED, kind_of, split_shield
from etlgym.tasks.suites import anchor_paths, code_in


def policy_file(name: str) -> Path | None:
    """The file that a policy's name refers to, if it refers to one."""
    inner = split_shield(name)[1]
    kind = kind_of(inner)
    return None if kind == "built-in" else source_file(inner) if kind == "code" else Path(inner)


def with_file(name: str, file: PathLike) -> str:
    """The same policy's name, with its file somewhere else."""
    shielded, inner = split_shield(name)
    attribute = f":{inner.rpartition(':')[2]}" if kind_of(inner) == "code" else ""
    return SHIELDED * shielded + Path(file).as_posix() + attribute


def locate(result: Result, path: PathLike) -> str:
    """The result's policy, whose file is looked for beside the result and then from here."""
    if result.policy_kind == "object":
        raise InputError(
            f"{path} was made from a Python object, which cannot be found again. "
            "Evaluate the policy by a name such as file.py:policy."
        )
    file = policy_file(result.policy)
    beside = file and Path(path).parent / file
    return with_file(result.policy, beside) if beside and beside.is_file() else result.policy


def _with_neighbours(reference: str) -> list[str]:
    """A `file.py:name` or `module:name`, and the files beside it that it imports."""
    file = source_file(reference)
    if file is None:
        return [reference]
    others = (other for other in local_sources(file) if other != file.name)
    return [reference, *(str(file.parent / other) for other in others)]


def _code_of_task(facts: dict[str, Any]) -> list[str]:
    settings = {}
    if str(facts["source"]).lower().endswith(".toml"):
        settings = read_toml(facts["source"], "task")
        anchor_paths(settings, Path(facts["source"]).parent)
    return list(code_in(settings | facts["options"]).values())


def code_to_import(result: Result, path: PathLike) -> list[str]:
    """All code outside etlgym that verifying this result would run. Nothing is run to find out."""
    name = split_shield(locate(result, path))[1]
    references = [name] if kind_of(name) == "code" else []
    for facts in result.tasks.values():
        references += _code_of_task(facts)
    found = [name] if kind_of(name) == "sb3" else []
    found += [each for reference in references for each in _with_neighbours(reference)]
    return list(dict.fromkeys(found))
