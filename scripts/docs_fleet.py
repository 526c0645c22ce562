"""The tables and pictures of docs/fleet.md."""

from docs_measured import IMAGES

import etlgym
from etlgym import Curve
from etlgym.base.files import shipped
from etlgym.base.seeds import HELD_OUT
from etlgym.bench.comparison import compare
from etlgym.bench.tables import Table
from etlgym.plots import style
from etlgym.ranking import leaderboard

SMALL, LARGE = etlgym.SUITES["fleet"]
CENTRAL, ALONE, SEEDS = "largest-gap", "input-change+residual", 4


def stored() -> dict[str, str]:
    """What coordination is worth, from the leaderboard. It runs nothing."""
    results = [entry.result for entry in leaderboard.rank(shipped("leaderboard"), "fleet")]
    rows = []
    for task in (SMALL, LARGE):
        ordered = sorted(results, key=lambda result: result.summary[task].means["cost"].value)
        best = next(result for result in ordered if result.fleet_kind == "central")
        for result in ordered:
            summary = result.summary[task]
            room = etlgym.get_task(task).slots * etlgym.get_task(task).ticks
            rows.append(
                [
                    task * (result is ordered[0]),
                    result.label,
                    result.fleet_kind,
                    f"{summary.means['cost'].value:.3f}",
                    f"{result.ratio_to(best.episodes, [task]):.3f}" * (result is not best),
                    f"{summary.means['sends'].value / room:.0%}",
                    f"{summary.fleet_means['node_load'].value:.0%}",
                    f"{summary.fleet_means['fallen_arms'].value:.2f}",
                ]
            )
    header = ["task", "policy", "kind", "cost", "over the best central"]
    header += ["slots taken", "node load", "fallen arms"]
    return {"coordination": Table(header, rows, labels=3).markdown()}


def _cost_against_arms() -> Table:
    """On the small fleet's channel and node, with the parameters that were tuned for six arms."""
    # Any period up to 6 is the same with six arms, and a shorter one would be unfair with fewer.
    curves = [Curve("round-robin", parameters={"send_period": 6}), Curve(CENTRAL), Curve(ALONE)]
    sweep = etlgym.sweep(curves, {"arms": [1, 2, 4, 6, 7, 8, 10]}, SMALL, SEEDS)
    style.save(etlgym.plot_sweep(sweep), IMAGES / "fleet-size.png")
    rows = []
    for points in zip(*sweep.curves.values(), strict=True):
        summaries = [point.result.summary[SMALL] for point in points]
        cells = [
            f"{each.means['cost'].value:.2f}"
            + (f" ({each.fleet_means['fallen_arms'].value:.1f} fell)" if each.failures else "")
            for each in summaries
        ]
        rows.append([points[0].value, *cells])
    return Table(["arms", *sweep.curves], rows)


def measured() -> dict[str, str]:
    policies = ["round-robin", CENTRAL, ALONE, "double-trigger"]
    traces = compare(etlgym.get_task(SMALL), policies, HELD_OUT[:1]).traces
    style.save(etlgym.plot_sharing(traces, window=(8.0, 8.2)), IMAGES / "sharing.png")
    return {"fleet-size": _cost_against_arms().markdown()}
