"""The docs' tables and pictures that need episodes to be run."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from stored_data import ROOT
from stored_data import etlgym as command
from threadpoolctl import threadpool_limits

import etlgym
from etlgym.base.seeds import HELD_OUT
from etlgym.bench.comparison import compare
from etlgym.bench.tables import Table
from etlgym.plots import results, style
from etlgym.plots.episode import events_figure
from etlgym.rl.training import read_curve
from etlgym.speed import PARTS

IMAGES = ROOT / "docs" / "images"
PANDA = etlgym.TASKS["Panda-v0"]


def paper() -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        command("compare", "--out", folder)
        table, monitors, *_ = Path(folder, "table.md").read_text("utf-8").split("\n\n")
        for name in ("performance", "prediction", "triggers"):
            shutil.copy(Path(folder, f"{name}.png"), IMAGES)
    worst = compare(PANDA.replace(constants="worst-case"), ["double-trigger"], range(3)).table()
    shorter = Table(worst.header[:-1], [row[:-1] for row in worst.rows])
    return {"compare": table, "monitors": monitors, "worst-case": shorter.markdown()}


def pictures() -> dict[str, str]:
    command("render", "--seconds", "8", "--out", str(IMAGES / "panda.gif"))
    command("tradeoff", "--out", str(IMAGES / "tradeoff.png"))
    tasks = ("--task", "Panda-v0", "--task", "PandaPayload-v0")
    command("evaluate", "ppo", *tasks, "--jobs", "2", "--out", str(IMAGES / "pareto.png"))
    traces = compare(PANDA, ["double-trigger", "ppo"], HELD_OUT[:1]).traces
    style.save(
        events_figure({name: each[0] for name, each in traces.items()}), IMAGES / "events.png"
    )
    runs = {
        n: read_curve(ROOT / "baselines/curves" / f"{n}.csv") for n in ("ppo-panda", "ppo", "dqn")
    }
    style.save(results.curves_figure(runs), IMAGES / "curves.png")
    return {}


def _bound_figure() -> None:
    def point(policy: str, **parameters: float) -> list[float]:
        result = etlgym.evaluate(policy, PANDA, HELD_OUT[:10], parameters=parameters, compare=False)
        sends, bounds, peaks = np.transpose(
            [(e.sends, e.bound, e.peak_error) for e in result.episodes]
        )
        return [sends.mean(), bounds.max(), peaks.max()]

    figure, axes = style.panels(1, 1, 8, 4.8)
    plot, smallest = axes[0, 0], etlgym.smallest_tolerance(etlgym.make(PANDA))
    sweep = [
        point("envelope-trigger", tolerance=t) for t in np.geomspace(smallest, 3 * smallest, 7)
    ]
    series = {"envelope-trigger, by tolerance": sweep}
    series |= {
        name: [point(name)]
        for name in ("shielded-ppo", "double-trigger", "control-trigger", "time-trigger")
    }
    for (name, points), colour in zip(series.items(), style.COLOURS, strict=False):
        sends, bounds, peaks = np.transpose(points)
        plot.semilogy(sends, bounds, "o-", color=colour, label=name)
        plot.semilogy(sends, peaks, "x:", color=colour)
    plot.plot([], [], "kx", label="largest settled error seen")
    plot.set(xlabel="sends", ylabel="bound on ‖e‖ from 5 s on", xlim=(0, None))
    plot.legend(loc="center right")
    style.save(figure, IMAGES / "bound.png")


def envelope() -> dict[str, str]:
    rows = []
    for task in ("Panda-v0", "PandaVaried-v0"):
        for policy in (
            "envelope-trigger",
            "shielded-never",
            "shielded-random+random",
            "shielded-ppo",
            "double-trigger",
        ):
            result = etlgym.evaluate(policy, task, HELD_OUT[:100], jobs=2, compare=False)
            summary, episodes = result.summary[task], result.episodes
            counts = [
                np.mean([getattr(e, n) for e in episodes])
                for n in ("sends", "updates", "forced_sends")
            ]
            errors = (
                f"{value:.3g}" for value in (summary.bound, max(e.peak_error for e in episodes))
            )
            cost = f"{summary.means['cost'].value:.3f}"
            rows.append(
                [
                    task,
                    policy,
                    *errors,
                    summary.crossings,
                    summary.unclaimed,
                    cost,
                    *(f"{c:.0f}" for c in counts),
                ]
            )
    header = [
        "task",
        "policy",
        "bound",
        "peak",
        "crossings",
        "unclaimed",
        "cost",
        "sends",
        "updates",
        "forced sends",
    ]
    _bound_figure()
    return {"envelope": Table(header, rows, labels=2).markdown()}


def speed() -> dict[str, str]:
    with threadpool_limits(1):
        return {f"speed-{name}": measure(3).markdown() for name, measure in PARTS.items()}
