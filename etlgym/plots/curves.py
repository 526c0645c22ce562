"""Learning curves."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from etlgym.plots.style import BOUND, panels, plain


def curves_figure(runs: Mapping[str, Mapping[int, Sequence[Mapping[str, float]]]]) -> Figure:
    """For each named run, every training seed's greedy score on tuning seeds."""
    figure, axes = panels(1, len(runs), 1.5 + 3.6 * len(runs), 3.6)
    for plot, (name, curves) in zip(axes[0], runs.items(), strict=True):
        for seed, rows in curves.items():
            steps, scores = zip(*((row["steps"] / 1e6, row["score"]) for row in rows), strict=True)
            plot.plot(steps, scores, ".-", linewidth=1, markersize=4, label=f"seed {seed}")
        plot.axhline(1.0, label="reference", **BOUND)
        plot.set(xlabel="million steps", title=plain(name), yscale="log")
        plot.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        plot.yaxis.set_minor_formatter(FormatStrFormatter("%g"))
        plot.legend()
    axes[0, 0].set_ylabel("cost / reference's")
    return figure
