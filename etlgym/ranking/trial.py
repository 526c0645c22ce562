"""Trying an entry as a stranger would: in a new interpreter, away from its author's files."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from etlgym.base.errors import InputError
from etlgym.base.files import cache_folder, shipped
from etlgym.base.user_code import is_installed
from etlgym.ranking.verification import verify


def _hide(folders: list[Path], entry: Path) -> None:
    """From now on, fail to read the files in `folders`, other than libraries and caches."""
    shared = [entry.parent, cache_folder().absolute(), shipped("assets"), shipped("baselines")]

    def is_hidden(path: Path) -> bool:
        inside = [path.relative_to(each) for each in folders if path.is_relative_to(each)]
        own = any(not each.as_posix().startswith(".") for each in inside)
        return own and not is_installed(path) and not any(map(path.is_relative_to, shared))

    def check(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            name, _, flags = arguments
            path = Path(os.path.abspath(os.fsdecode(name)))
            if not flags & (os.O_WRONLY | os.O_RDWR) and is_hidden(path):
                raise FileNotFoundError(f"{path} is not part of the entry")

    sys.addaudithook(check)


def _verify_sample(entry: str, timeout: float, hidden: list[str], report: str) -> None:
    _hide([Path(folder) for folder in hidden], Path(entry))
    try:
        problems = verify(entry, sample=1, timeout=timeout).problems
    except InputError as error:
        problems = [str(error)]
    Path(report).write_text(json.dumps(problems), "utf-8")


def try_entry(entry: Path, origins: list[Path], timeout: float) -> list[str]:
    """What goes wrong in one seed of each task. `entry` lies in a temporary folder of its own.

    Args:
        origins: the folders where the policy was evaluated, which nobody else will have.
    """
    empty, report = entry.parent / "elsewhere", entry.parent / "problems"
    empty.mkdir()
    hidden = [str(folder.absolute()) for folder in origins]
    request = {"entry": str(entry), "timeout": timeout, "hidden": hidden, "report": str(report)}
    code = (
        f"import json, sys; sys.path.append({str(Path(__file__).parents[2])!r}); "
        f"from {__name__} import _verify_sample; _verify_sample(**json.load(sys.stdin))"
    )
    environment = os.environ | {"ETLGYM_CACHE_DIR": str(cache_folder().absolute())}
    done = subprocess.run(
        [sys.executable, "-c", code], input=json.dumps(request).encode(), cwd=empty, env=environment
    )
    if not report.exists():
        return [f"the process that tried it ended with exit code {done.returncode}"]
    problems: list[str] = json.loads(report.read_text("utf-8"))
    return problems
