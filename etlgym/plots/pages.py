"""The leaderboard's Markdown and HTML pages. The same entries always give the same text."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from etlgym.bench.comparison import bound_text
from etlgym.bench.results import baseline_names, cell, fleet_metrics
from etlgym.bench.statistics import pareto_front
from etlgym.bench.tables import Table, markdown_text, printable
from etlgym.ranking.leaderboard import Entry, Rank, ranks
from etlgym.ranking.validation import suite_baseline
from etlgym.ranking.verification import MEAN_TOLERANCE
from etlgym.tasks.suites import BUILT_IN_TASKS, PURPOSES, SUITES

_PLOT = {"width": 520, "height": 340, "left": 52, "right": 505, "top": 14, "bottom": 296}
_INTRO = (
    "Each suite of tasks has a ranking of its own. The score is the geometric mean, over the "
    "suite's tasks, of a policy's cost divided by that of the suite's baseline policy. Lower is "
    "better. Brackets are 95% intervals over 20 seeds. Each task's column is that task's ratio, "
    f"and each task's table ranks by that task. Entries within {MEAN_TOLERANCE:.1%} of each other, "
    "the tolerance of verification, are tied and marked with =."
)
_BOUNDS = (
    "Bound is the largest error bound that a policy states from 5 s on; a suite's table shows its "
    "first task's. A bound is vacuous if it is at or above the error at which an episode fails, "
    "since it then holds in every episode that does not fail. Bound violations are ticks with the "
    "error above the bound. Assumptions violated counts the episodes in which the policy reported "
    "a violated assumption, and so claimed no bound; a suite's table leaves out their bound "
    "violations. Cost vs periodic is the cost minus that of the rate-matched periodic baseline, "
    "which transmits and updates equally often at fixed periods. The steady-state RMS error "
    "excludes the first 30% of an episode."
)
_FLEETS = (
    "A central policy sees and decides for all arms; any other runs as one copy on each arm, which "
    "sees only its own. Counts are sums over the arms, and an episode fails if any arm diverges."
)
#: The counts in a task's table and plots, with their headings.
_COUNTS = {"sends": "transmissions", "updates": "updates"}


class Cell(NamedTuple):
    """Text to show, and what to sort it by."""

    text: str
    key: float | str


Row = dict[str, Cell]


def _number(value: Any, style: str = "") -> Cell:
    return Cell(
        cell(value, style), math.inf if value is None else round(getattr(value, "value", value), 6)
    )


def _bound(entry: Entry, task: str) -> Cell:
    bound = entry.result.summary[task].bound
    return Cell(bound_text(bound, BUILT_IN_TASKS[task]), _number(bound).key)


def _named(entry: Entry, rank: Rank) -> Row:
    name = printable(entry.result.label)
    return {"rank": Cell(str(rank), rank.place), "policy": Cell(name, name.lower())}


def _has_fleets(suite: str) -> bool:
    return any(BUILT_IN_TASKS[task].arms > 1 for task in SUITES[suite])


def _ranking_row(entry: Entry) -> Row:
    episodes, tasks = entry.result.episodes, SUITES[entry.suite]
    bounded = [e for e in episodes if e.crossings is not None]
    violations = sum(e.crossings or 0 for e in bounded if not e.broken)
    kind = entry.result.fleet_kind or "-"
    return {
        **_named(entry, entry.rank),
        **({"kind": Cell(kind, kind)} if _has_fleets(entry.suite) else {}),
        "score": _number(entry.score, ".3f"),
        **{
            _task_heading(task, first=tasks[0]): _number(entry.ratios[task].value, ".2f")
            for task in tasks
        },
        "failed": _number(sum(e.failed for e in episodes)),
        "bound": _bound(entry, tasks[0]),
        "bound violations": _number(violations if bounded else None),
        "assumptions violated": _number(sum(bool(e.broken) for e in bounded) if bounded else None),
    }


def _task_heading(task: str, first: str) -> str:
    """A column's heading: what a task's name adds to that of its suite's first task."""
    name = task.removesuffix("-v0")
    return (name.removeprefix(first.removesuffix("-v0")) or name).removeprefix("Panda") or name


def _task_ranking(entries: Sequence[Entry], task: str) -> list[tuple[Entry, Rank]]:
    """The entries with their ranks on this task alone, best first."""
    ordered = sorted(entries, key=lambda entry: entry.ratios[task].value)
    return list(zip(ordered, ranks([entry.ratios[task].value for entry in ordered]), strict=True))


def _task_rows(entries: Sequence[Entry], task: str) -> list[Row]:
    rows = []
    for entry, rank in _task_ranking(entries, task):
        summary = entry.result.summary[task]
        means, of_fleet = summary.means, fleet_metrics(summary) if summary.fleet_means else {}
        rows.append(
            {
                **_named(entry, rank),
                "cost": _number(means["cost"], ".3f"),
                "cost vs periodic": _number(
                    summary.versus_periodic and summary.versus_periodic.value, "+.3f"
                ),
                **{_COUNTS[name]: _number(means[name].value, ".0f") for name in _COUNTS},
                "steady-state RMS error": _number(means["settled_error"].value, ".3f"),
                **{name: _number(each.value, each.style) for name, each in of_fleet.items()},
                "failed": _number(summary.failures),
                "bound": _bound(entry, task),
                "bound violations": _number(summary.crossings),
                "assumptions violated": _number(
                    None if summary.crossings is None else summary.unclaimed
                ),
            }
        )
    return rows


def _as_table(rows: Sequence[Row]) -> Table:
    return Table(list(rows[0]), [[each.text for each in row.values()] for row in rows], labels=2)


def _ranking_table(entries: Sequence[Entry]) -> Table:
    return _as_table([_ranking_row(entry) for entry in entries])


def _by_suite(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """The ranking of each suite that has entries."""
    rankings = {suite: [entry for entry in entries if entry.suite == suite] for suite in SUITES}
    return {suite: ranking for suite, ranking in rankings.items() if ranking}


def _suite_intro(suite: str) -> str:
    baseline = baseline_names([suite_baseline(suite)])
    about = f"Evaluate with --suite {suite}. The baseline is {baseline}."
    return f"{about} {_FLEETS}" if _has_fleets(suite) else about


def _markdown_details(suite: str, entries: Sequence[Entry]) -> list[str]:
    files = [[entry.result.label, entry.result.description, entry.file] for entry in entries]
    parts = [
        f"## Entries and tasks of the {suite} suite",
        Table(["policy", "description", "file"], files, labels=3).markdown(),
    ]
    for task in SUITES[suite]:
        parts += (
            f"### {task}",
            markdown_text(PURPOSES[task]) + ".",
            _as_table(_task_rows(entries, task)).markdown(),
        )
    return parts


def markdown_page(entries: Sequence[Entry]) -> str:
    """Every suite's ranking, and then each one's details."""
    rankings = _by_suite(entries)
    parts = [
        "# etlgym leaderboard",
        "`etlgym leaderboard build` writes this page and [index.html](index.html), which has the "
        "plots. See [what each suite asks](../docs/tasks.md), and "
        "[how to submit](../docs/submitting.md).",
        _INTRO,
        _BOUNDS,
    ]
    for suite, ranking in rankings.items():
        parts += f"## The {suite} suite", _suite_intro(suite), _ranking_table(ranking).markdown()
    for suite, ranking in rankings.items():
        parts += _markdown_details(suite, ranking)
    return "\n\n".join(parts) + "\n"


def _axis(values: Sequence[float], start: float, end: float) -> tuple[Any, list[tuple[str, str]]]:
    """A function from value to pixel, and axis ticks at round numbers that cover the values."""
    low, high = min(values, default=0.0), max(values, default=1.0)
    span = high - low or high or 1.0
    power = 10.0 ** math.floor(math.log10(span / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if span / (power * factor) <= 7)
    first, last = math.floor(low / step), math.floor(high / step) + 1

    def pixel(value: float) -> str:
        return f"{start + (end - start) * (value / step - first) / (last - first):.1f}"

    return pixel, [(pixel(i * step), f"{i * step:g}") for i in range(first, last + 1)]


def _plot(entries: Sequence[Entry], task: str, count: str) -> dict[str, Any]:
    """Error against one count. An entry that failed an episode has no comparable counts."""
    ranking = _task_ranking(entries, task)
    completed = [(e.result, rank) for e, rank in ranking if not e.result.summary[task].failures]
    means = [result.summary[task].means for result, _ in completed]
    points = [(each[count].value, each["error_cost"].value) for each in means]
    x, x_ticks = _axis([point[0] for point in points], _PLOT["left"], _PLOT["right"])
    y, y_ticks = _axis([point[1] for point in points], _PLOT["bottom"], _PLOT["top"])
    front, heading = pareto_front(points), _COUNTS[count]
    steps = [f"H{x(points[i][0])} V{y(points[i][1])}" for i in front[1:]]
    path = (
        " ".join([f"M{x(points[front[0]][0])} {y(points[front[0]][1])}", *steps]) if front else ""
    )
    marks = [
        {"x": x(a), "y": y(b), "rank": rank.place, "front": index in front}
        | {"policy": printable(result.label), "values": f"{a:.0f} {heading}, error term {b:.3f}"}
        for index, ((result, rank), (a, b)) in enumerate(zip(completed, points, strict=True))
    ]
    return {
        "count": heading,
        "x_ticks": x_ticks,
        "y_ticks": y_ticks,
        "path": path,
        "marks": marks[::-1],
    }


def _suite_view(suite: str, entries: Sequence[Entry]) -> dict[str, Any]:
    tasks = [
        {"name": task, "purpose": PURPOSES[task], "rows": _task_rows(entries, task)}
        | {"plots": [_plot(entries, task, count) for count in _COUNTS]}
        for task in SUITES[suite]
    ]
    return {
        "name": suite,
        "about": _suite_intro(suite),
        "ranking": [_ranking_row(entry) for entry in entries],
        "descriptions": [printable(entry.result.description) for entry in entries],
        "tasks": tasks,
    }


def html_page(entries: Sequence[Entry]) -> str:
    """One file with no outside resources."""
    engine = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    template = engine.from_string(Path(__file__).with_name("leaderboard.html").read_text("utf-8"))
    suites = [_suite_view(suite, ranking) for suite, ranking in _by_suite(entries).items()]
    return template.render(intro=_INTRO, bounds=_BOUNDS, suites=suites, box=_PLOT)


PAGES = {"README.md": markdown_page, "index.html": html_page}
