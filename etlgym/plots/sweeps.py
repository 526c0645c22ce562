"""A sweep as curves with intervals."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from etlgym.base.errors import check_name
from etlgym.bench.outcome import MEANS
from etlgym.bench.statistics import Estimate
from etlgym.bench.sweep import Point, Sweep, value_text
from etlgym.plots.style import COLOURS, panels, plain

#: What an axis can show.
AXES = ("value", *MEANS)
#: An axis is logarithmic if its largest number is this many times its smallest.
_LOG_SPREAD = 6
_MARKERS = "os^Dv"
_COLUMNS = 3


def _is_numeric(sweep: Sweep) -> bool:
    return all(type(point.value) in (int, float) for point in sweep.points)


def _coordinate(point: Point, task: str, axis: str, numeric: bool) -> tuple[Any, float, float]:
    """Where a point lies on one axis, and how far its interval reaches down and up."""
    if axis == "value":
        return point.value if numeric else plain(value_text(point.value)), 0.0, 0.0
    mean: Estimate = point.result.summary[task].means[axis]
    if mean.low is None or mean.high is None:
        return mean.value, 0.0, 0.0
    return mean.value, mean.value - mean.low, mean.high - mean.value


def _scale(plot: Any, side: str, positions: Sequence[Any]) -> None:
    if isinstance(positions[0], str) or not 0 < _LOG_SPREAD * min(positions) <= max(positions):
        return
    plot.set(**{f"{side}scale": "log"})
    axis = getattr(plot, f"{side}axis")
    wide = max(positions) > 100 * min(positions)
    axis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def _draw(plot: Any, sweep: Sweep, task: str, axes: dict[str, str]) -> None:
    numeric = _is_numeric(sweep)
    seen: dict[str, list[Any]] = {side: [] for side in axes}
    for number, (label, points) in enumerate(sweep.curves.items()):
        ordered = sorted(points, key=lambda point: point.value) if numeric else points
        at, reach = {}, {}
        for side, axis in axes.items():
            at[side], *ends = zip(
                *(_coordinate(each, task, axis, numeric) for each in ordered), strict=True
            )
            reach[f"{side}err"] = None if axis == "value" else ends
            seen[side] += at[side]
        style = {"color": COLOURS[number % len(COLOURS)], "markersize": 4, "linewidth": 1.2}
        marker = _MARKERS[number % len(_MARKERS)]
        plot.errorbar(at["x"], at["y"], marker=marker, label=plain(label), **reach, **style)
        for point, x, y in zip(ordered, at["x"], at["y"], strict=True):
            if point.result.summary[task].failures:
                plot.plot(x, y, "kx", markersize=9, zorder=5, label="an episode failed")
    for side, axis in axes.items():
        name = (sweep.over or "value") if axis == "value" else axis.replace("_", " ")
        plot.set(**{f"{side}label": plain(name)})
        _scale(plot, side, seen[side])
    plot.set_title(plain(task), fontsize=10, loc="left")


def plot_sweep(sweep: Sweep, x: str | None = None, y: str | None = None) -> Figure:
    """A panel for each task, with a curve for each policy and 95% intervals over seeds.

    Args:
        x: "value" for the swept value, or a mean such as "sends". By default the value; but the
            sends if the curves sweep different things.
        y: the same. By default the cost; but the settled error if they sweep different things.
    """
    usual_x, usual_y = ("value", "cost") if sweep.over else ("sends", "settled_error")
    axes = {"x": x or usual_x, "y": y or usual_y}
    for axis in axes.values():
        check_name("axis", axis, AXES)
    count = len(sweep.tasks)
    columns = min(count, _COLUMNS)
    rows = -(-count // columns)
    figure, grid = panels(rows, columns, 3.6 + 3.6 * columns, 1.4 + 3.2 * rows)
    legend: dict[str, Any] = {}
    for plot, task in zip(grid.flat, sweep.tasks, strict=False):
        _draw(plot, sweep, task, axes)
        handles, labels = plot.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    for plot in grid.flat[count:]:
        plot.remove()
    figure.legend(
        list(legend.values()), list(legend), loc="outside upper center", ncols=1 + columns
    )
    return figure
