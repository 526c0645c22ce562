"""Error against communication and computation, with Pareto fronts; and the paper's trade-off."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from etlgym.bench.results import Result
from etlgym.bench.statistics import pareto_front
from etlgym.bench.tuning import Tuning
from etlgym.control.certificates import Mismatch, Tradeoff
from etlgym.plots.style import COLOURS, panels, plain
from etlgym.ranking.leaderboard import field_of

_COUNTS = ("sends", "updates")


def _task_panels(tasks: Sequence[str]) -> tuple[Figure, Any]:
    figure, axes = panels(len(tasks), 2, 10, 0.8 + 2.8 * len(tasks), sharey="row")
    for row, task in zip(axes, tasks, strict=True):
        row[0].set_ylabel("mean error term of the cost")
        for plot, count in zip(row, _COUNTS, strict=True):
            plot.set_xlabel(count)
            plot.set_title(plain(task), fontsize=10, loc="left")
    return figure, axes


def _draw_front(plot: Any, points: list[tuple[float, float]]) -> None:
    front = [points[index] for index in pareto_front(points)]
    if front:
        plot.step(
            *zip(*front, strict=True),
            where="post",
            color="#555555",
            linewidth=1,
            label="Pareto front",
        )


def _legend(figure: Figure, axes: Any) -> Figure:
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def pareto_figure(result: Result, field: Sequence[Result] = ()) -> Figure:
    """A result with its intervals, among the reference, its periodic match and other entries."""
    figure, axes = _task_panels(list(result.tasks))
    others = {
        " or ".join(map(plain, result.references)): result.reference_episodes,
        "periodic, same counts": result.periodic_episodes,
    }
    for row, task in zip(axes, result.tasks, strict=True):
        for plot, count in zip(row, _COUNTS, strict=True):

            def point(
                episodes: Sequence[Any], task: str = task, count: str = count
            ) -> list[tuple[float, float]]:
                """The mean, unless an episode failed: a failure cuts the counts short."""
                own = [e for e in episodes if e.task == task]
                whole = own and not any(e.failed for e in own)
                return (
                    [tuple(np.mean([(getattr(e, count), e.error_cost) for e in own], axis=0))]
                    if whole
                    else []
                )

            points = [p for entry in field for p in point(entry.episodes)]
            if points:
                plot.plot(
                    *zip(*points, strict=True),
                    "o",
                    color="#AAAAAA",
                    markersize=4,
                    label="leaderboard",
                )
            for (name, episodes), marker, colour in zip(
                others.items(), "s^", COLOURS[1:], strict=False
            ):
                for x, y in point(episodes):
                    plot.plot(x, y, marker, color=colour, label=name)
                    points.append((x, y))
            means, label = result.summary[task].means, plain(result.label)
            x_bar, y_bar = (
                [[abs(end - m.value) if end is not None else 0.0] for end in (m.low, m.high)]
                for m in (means[count], means["error_cost"])
            )
            own = point(result.episodes)
            style = {"fmt": "*" if own else "x", "markersize": 12, "color": COLOURS[0], "zorder": 5}
            plot.errorbar(
                means[count].value,
                means["error_cost"].value,
                y_bar,
                x_bar,
                label=label + " (failed)" * (not own),
                **style,
            )
            _draw_front(plot, points + own)
    return _legend(figure, axes)


def plot_result(result: Result) -> Figure:
    """Error against sends and against updates, on each task, as `etlgym evaluate` draws it.

    The leaderboard's entries are shown too, if they have this result's tasks and seeds.
    """
    return pareto_figure(result, field_of(result))


def tuning_figure(tuning: Tuning) -> Figure:
    """The trials that no other beats in error, sends and updates, and the best at each price."""
    figure, axes = _task_panels(list(tuning.tasks))
    for row, found in zip(axes, tuning.tasks.values(), strict=True):
        for plot, count in zip(row, _COUNTS, strict=True):
            front, sweep = (
                [(t[count], t["error_cost"]) for t in found[key]] for key in ("front", "sweep")
            )
            plot.plot(*np.reshape(front, (-1, 2)).T, ".", label=plain(tuning.policy))
            plot.plot(*np.transpose(sweep), "D", fillstyle="none", label="best at a swept price")
            _draw_front(plot, front)
    return _legend(figure, axes)


def tradeoff_figure(curves: Sequence[Tradeoff], task: Mismatch | None = None) -> Figure:
    """For each error bound, the periods and delays that meet it lie under its curve."""
    figure, axes = panels(1, 1, 7, 4.4)
    plot = axes[0, 0]
    for curve in curves:
        (line,) = plot.plot(
            1e3 * curve.periods, 1e3 * curve.delays, label=f"bound {curve.error_bound:.4g}"
        )
        plot.fill_between(
            1e3 * curve.periods, 1e3 * curve.delays, color=line.get_color(), alpha=0.1
        )
    if task is not None:
        plot.plot(1e3 * task.tick, 1e3 * task.job_time, "k*", markersize=11, label="the task")
    plot.set(
        xlabel="control period ε (ms)", ylabel="longest job Δ⁺ (ms)", xlim=(0, None), ylim=(0, None)
    )
    plot.legend()
    return figure
