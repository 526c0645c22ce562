"""`report`: one table and the figures that compare several methods."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from etlgym.base.errors import InputError, check_name, check_number
from etlgym.base.files import check_writable
from etlgym.cli import common
from etlgym.cli.common import Jobs, Scheduler, Settings, Tasks, Timeout
from etlgym.execution.workers import TIMEOUT

if TYPE_CHECKING:
    from etlgym.reports.report import Report


def _split(text: str) -> tuple[str | None, str]:
    """The name and the source in [NAME=]SOURCE. A name may contain "=", and so may a path."""
    parts = text.split("=")
    splits = [("=".join(parts[:i]), "=".join(parts[i:])) for i in range(len(parts))]
    name, source = next((each for each in splits if os.path.exists(each[1])), splits[-1])
    return name or None, source


def _methods(texts: list[str]) -> list[tuple[str | None, list[str]]]:
    """Each method's name and sources. Sources with the same name are its training seeds."""
    methods: dict[str | int, tuple[str | None, list[str]]] = {}
    for index, (name, source) in enumerate(map(_split, texts)):
        methods.setdefault(name or index, (name, []))[1].append(source)
    return list(methods.values())


def _save(found: "Report", path: Path) -> None:
    for file in found.save(path):
        common.note(f"Wrote {file}")


def report(
    methods: Annotated[
        list[str],
        Argument(
            metavar="[NAME=]SOURCE...",
            help="A result file, leaderboard name, training folder or policy. "
            "Repeat a NAME for its training seeds.",
        ),
    ],
    baseline: Annotated[
        str | None, Option(metavar="NAME", help="The method to compare with. Default: the last.")
    ] = None,
    task: Tasks = None,
    suite: Annotated[
        str | None,
        Option(metavar="NAME", help="In place of --task. Default: the results' tasks, or paper."),
    ] = None,
    seeds: Annotated[
        int | None, Option(help="The number of seeds. Default: the results' seeds, or 20.")
    ] = None,
    first_seed: Annotated[
        int | None, Option(help="The first of --seeds. Default: the leaderboard's first.")
    ] = None,
    settings: Settings = None,
    traces: Annotated[
        list[str] | None,
        Option(metavar="NAME=PATH", help="A method's saved trace, or their folder; repeatable."),
    ] = None,
    out: Annotated[
        list[Path] | None,
        Option(help="A folder for everything, or a file such as table.tex; repeat for more."),
    ] = None,
    style: Annotated[
        str, Option("--format", help="Print table, csv, markdown, latex or html.")
    ] = "table",
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    trust: Annotated[
        bool, Option("--trust", help="Open a .zip, and run the code that a result file names.")
    ] = False,
    timeout: Timeout = TIMEOUT,
) -> None:
    """Compare methods over training seeds and episode seeds, in one table and four figures."""
    from etlgym.base.seeds import LEADERBOARD, seed_list
    from etlgym.execution.workers import keeping_journals
    from etlgym.reports import report as reports

    check_name("format", style, reports.FORMATS.values())
    for path in out or []:
        for file in [path / name for name in reports.FILES] if reports.is_folder(path) else [path]:
            reports.figure_in(file)
            check_writable(file)
    first = LEADERBOARD[0] if first_seed is None else first_seed
    check_number("--first-seed", first, whole=True)
    count = len(LEADERBOARD) if seeds is None else seeds
    saved = {name: path for name, path in map(_split, traces or []) if name}
    if len(saved) < len(traces or []):
        raise InputError("Expected --traces NAME=PATH, once for each method.")
    with keeping_journals():
        with common.progress_bar("episodes") as progress:
            found = reports.report(
                reports.named(_methods(methods)),
                baseline,
                tasks=task,
                suite=suite,
                seeds=None if seeds is None and first_seed is None else seed_list(count, first),
                options=common.assignments(settings),
                traces=saved,
                jobs=jobs,
                scheduler=scheduler,
                trust=trust,
                timeout=timeout,
                progress=progress,
            )
        saves = [partial(_save, found, path) for path in out or []]
        common.write_outputs([lambda: print(found.text(style), flush=True), *saves])
    results = [result for each in found.results.values() for result in each]
    common.exit_on_faults([fault for result in results for fault in result.faults])
