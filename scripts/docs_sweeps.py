"""The docs' two sweeps: error against messages, and cost against the node's speed."""

from docs_measured import IMAGES

import etlgym
from etlgym import Curve
from etlgym.bench.results import cell
from etlgym.bench.sweep import value_text
from etlgym.bench.tables import Table
from etlgym.plots import style

TASK, SEEDS = "PandaRoam-v0", 8
PERIODIC = "periodic+residual"


def messages() -> dict[str, str]:
    """Send rules that share one learn rule, each over its own threshold."""
    curves = [
        Curve(PERIODIC, {"send_period": [1, 2, 3, 4, 5, 6, 7]}),
        Curve("input-change+residual", {"send_threshold": [0.2, 0.35, 0.5, 0.75, 1, 1.5]}),
        Curve("send-on-delta+residual", {"send_threshold": [0.001, 0.002, 0.005, 0.01]}),
    ]
    shared = {"learn_threshold": 0.5, "max_hold": 0, "resend": 0}
    sweep = etlgym.sweep(curves, tasks=TASK, seeds=SEEDS, parameters=shared, against=PERIODIC)
    figure = etlgym.plot_sweep(sweep)
    figure.axes[0].set(xlabel="sends in 2000 ticks", ylabel="settled error")
    style.save(figure, IMAGES / "messages.png")
    rows = [
        [
            point.curve,
            value_text(point.value),
            f"{point.result.summary[TASK].means['sends'].value:.0f}",
            f"{point.result.summary[TASK].means['settled_error']:.4f}",
            cell(sweep.comparisons(point, TASK)["sends_saved"], ".0%"),
        ]
        for point in sweep.points
        if point.curve != PERIODIC
    ]
    header = ["policy", "threshold", "sends", "settled error", "sends saved"]
    return {"sends-saved": Table(header, rows).markdown()}


def node_speed() -> dict[str, str]:
    """Two policies that are retuned for each node, and two that are not."""
    plain = {"max_hold": 0, "resend": 0}
    retuned = [
        Curve(name, parameters=plain, retune=True)
        for name in ("input-change+residual", "periodic+periodic")
    ]
    sweep = etlgym.sweep(
        ["double-trigger", "ppo", *retuned],
        {"delay_coefficient": [2.5e-7, 1e-6, 4e-6, 1.6e-5]},
        tasks=TASK,
        seeds=SEEDS,
        budget=32,
        tuning_seeds=3,
    )
    figure = etlgym.plot_sweep(sweep)
    figure.axes[0].set(xlabel="delay_coefficient c, in seconds: an operation takes c·N²")
    style.save(figure, IMAGES / "node-speed.png")
    return {}
