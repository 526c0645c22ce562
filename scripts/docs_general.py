"""The tables and the picture of docs/general.md, on what `ppo-general` achieves."""

import re
import shutil
import tempfile
from pathlib import Path

import gymnasium as gym
from docs_measured import IMAGES
from probes import best_rule, entries_of

import etlgym
from etlgym import Curve
from etlgym.base.seeds import HELD_OUT, LEADERBOARD
from etlgym.bench.results import Result
from etlgym.bench.tables import Table
from etlgym.plots import style

ROOT = Path(__file__).parents[1]
NETWORK, RULE = "ppo-general", "input-change+residual"
#: The candidates and the tuning seeds of each search for the rule's parameters.
BUDGET, TUNING_SEEDS = 64, 4
SEND_PRICES = [0.1, 0.2, 0.5, 1, 2, 4]
#: The paper's experiment, and the roam tasks that differ in something other than their prices.
_PRICED_TASKS = (
    *("Panda-v0", "PandaRoam-v0", "PandaRoamSlow-v0"),
    *("PandaRoamPayload-v0", "PandaRoamLossy-v0", "PandaRoamNoisy-v0"),
)
_REACHER = """model = "reacher.xml"
joints = ["joint0", "joint1"]
site = "fingertip"
path = "flat.py:circle"
"""
_FLAT_CIRCLE = """from math import cos, sin

def circle(t):
    return 0.12 + 0.04 * cos(2 * t), 0.04 * sin(2 * t), 0.01
"""


def _against_best_rules(suite: str) -> list[list[str]]:
    entries, rows, best_episodes = entries_of(suite), [], []
    network = entries[NETWORK]
    for task in etlgym.SUITES[suite]:
        rule = best_rule(entries, task)
        episodes = [episode for episode in entries[rule].episodes if episode.task == task]
        best_episodes += episodes
        summary, ratio = network.summary[task], network.ratio_to(episodes, [task])
        failed = f"{summary.failures}/{summary.episodes}"
        rows.append([task, rule, f"{summary.means['cost'].value:.3f}", f"{ratio:.3f}", failed])
    return [*rows, [f"all of {suite}", "", "", f"{network.ratio_to(best_episodes):.3f}", ""]]


def stored() -> dict[str, str]:
    """From the leaderboard. It runs nothing."""
    header = ["task", "best tuned rule", "cost", "over that rule's", "failed"]
    rows = [row for suite in ("roam", "paper") for row in _against_best_rules(suite)]
    return {"general-tasks": Table(header, rows, labels=2).markdown()}


def prices() -> dict[str, str]:
    """Against the rule that is tuned again for each price."""
    rule = Curve(RULE, retune=True, label=f"{RULE}, retuned")
    sweep = etlgym.sweep(
        [NETWORK, rule],
        {"send_price": SEND_PRICES},
        _PRICED_TASKS,
        LEADERBOARD,
        against=rule.label,
        budget=BUDGET,
        tuning_seeds=TUNING_SEEDS,
        jobs=2,
    )
    style.save(etlgym.plot_sweep(sweep), IMAGES / "prices.png")
    points, rows = sweep.curves[NETWORK], []
    for task in _PRICED_TASKS:
        ratios = (sweep.comparisons(point, task)["cost_ratio"] for point in points)
        failures = sum(point.result.summary[task].failures for point in points)
        rows.append([task, *(f"{ratio:.2f}" for ratio in ratios), failures])
    header = ["task", *(f"price {point.value:g}" for point in points), "failed"]
    return {"general-prices": Table(header, rows).markdown()}


def _write_robots(folder: Path) -> dict[str, Path]:
    """Each robot's task file. The arm's files are those that docs/own-robot.md shows."""
    page = (ROOT / "docs" / "own-robot.md").read_text("utf-8")
    files = dict(re.findall(r"<!-- file: (\S+) -->\n```\w+\n(.*?)```", page, re.DOTALL))
    for name, text in (files | {"reacher.toml": _REACHER, "flat.py": _FLAT_CIRCLE}).items():
        (folder / name).write_text(text, "utf-8")
    shutil.copy(Path(gym.__file__).parent / "envs" / "mujoco" / "assets" / "reacher.xml", folder)
    for example in (ROOT / "examples").glob("van_der_pol.*"):
        shutil.copy(example, folder)
    return {
        "the two-link arm": folder / "arm.toml",
        "Gymnasium's reacher": folder / "reacher.toml",
        "Van der Pol": folder / "van_der_pol.toml",
    }


def _robot_row(task: etlgym.Task) -> list[str]:
    def run(policy: str, parameters: dict[str, float] | None = None) -> Result:
        return etlgym.evaluate(policy, task, HELD_OUT[:10], parameters=parameters, compare=False)

    tuning = etlgym.tune(RULE, task, TUNING_SEEDS, budget=BUDGET)
    network, others = run(NETWORK), [run(RULE), run(RULE, tuning.tasks[task.name]["best"])]
    ratios = (f"{network.ratio_to(other.episodes):.3f}" for other in [*others, run("ppo")])
    summary = network.summary[task.name]
    return [f"{summary.means['cost'].value:.3f}", *ratios, f"{summary.failures}/{summary.episodes}"]


def robots() -> dict[str, str]:
    """On robots that training never saw, each calibrated as a user would."""
    with tempfile.TemporaryDirectory() as folder:
        files = _write_robots(Path(folder))
        rows = [[name, *_robot_row(etlgym.calibrate(file))] for name, file in files.items()]
    header = ["robot", "cost", "over the default rule's", "over the tuned rule's", "over ppo's"]
    return {"general-robots": Table([*header, "failed"], rows).markdown()}
