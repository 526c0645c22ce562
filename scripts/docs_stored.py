"""The docs' tables that follow from stored results, calibrations and curves. They run nothing."""

import dataclasses
from collections.abc import Mapping, Sequence
from statistics import geometric_mean

import docs_findings
import docs_fleet
import docs_general
from probes import entries_of
from stored_policies import TUNED

import etlgym
from etlgym.base.files import shipped
from etlgym.bench.results import Result
from etlgym.bench.sweep import value_text
from etlgym.bench.tables import Table
from etlgym.env.core import TriggerEnv
from etlgym.ranking import leaderboard
from etlgym.rl.training import read_curve
from etlgym.tasks.suites import PURPOSES, SUITES
from etlgym.tasks.task import FIELDS

_TOP_RANKS = 2
#: The README's ranking shows these wherever they stand: the blind control, and the best rule.
_ALWAYS_SHOWN = ("replay", "input-change+residual")
#: For each task, the leaderboard entries whose order shows what the task is for.
_CONTRASTS = {
    "Panda-v0": ("time-trigger", "gp-trigger", "double-trigger"),
    "PandaVaried-v0": ("periodic+periodic", "input-change+residual"),
    "PandaPayload-v0": ("input-change+variance", "input-change+residual"),
    "PandaSlow-v0": ("time-trigger", "control-trigger", "double-trigger"),
    "PandaLossy-v0": ("control-trigger", "double-trigger", "input-change+residual"),
    "PandaNoisy-v0": ("double-trigger", "input-change+variance"),
    "Pendulum-v0": ("double-trigger", "input-change+variance"),
}


def _top() -> Table:
    """The first entries of every ranking, with those that put them in proportion."""
    rows = []
    for entry in leaderboard.rank(shipped("leaderboard"), suite=None):
        name = entry.result.label
        is_reference = name == leaderboard.suite_reference(entry.suite)
        if entry.rank <= _TOP_RANKS or is_reference or name in _ALWAYS_SHOWN:
            suite, role = entry.suite * (entry.rank == 1), " (the reference)" * is_reference
            rows.append([suite, entry.rank, name + role, f"{entry.score:.3f}"])
    return Table(["suite", "rank", "policy", "score"], rows, labels=3)


def _contrasts(results: dict[str, Result]) -> Table:
    rows = []
    for task, names in _CONTRASTS.items():
        for name in names:
            own, base = (results[name].summary[each].means for each in (task, "Panda-v0"))
            counts = (f"{own[count].value:.0f}" for count in ("sends", "updates"))
            rows.append(
                [
                    task * (name == names[0]),
                    name,
                    f"{own['cost']:.3f}",
                    *counts,
                    f"{base['cost'].value:.3f}",
                ]
            )
    return Table(
        ["task", "policy", "cost", "sends", "updates", "its cost on Panda-v0"], rows, labels=2
    )


def _variants(suite: str, base: str) -> str:
    """A suite's tasks, with the options in which each differs from `base`."""
    usual = etlgym.get_task(base)
    rows = [f"| task | what it is | options that differ from {base} |", "|---|---|---|"]
    for task in map(etlgym.get_task, etlgym.SUITES[suite]):
        options = [
            f"`{name}`={value_text(getattr(task, name))}"
            for name in FIELDS
            if name not in ("name", "calibration") and getattr(task, name) != getattr(usual, name)
        ]
        rows.append(f"| `{task.name}` | {PURPOSES[task.name]} | {', '.join(options)} |")
    return "\n".join(rows)


def _against_rules(results: dict[str, Result]) -> Table:
    rules = [result for name, result in results.items() if name in TUNED["paper"]]
    best = rules[0]  # the entries come in the order of their rank
    each = [
        e
        for task in etlgym.TASKS
        for e in min(rules, key=lambda r: r.summary[task].means["cost"].value).episodes
        if e.task == task
    ]
    combined = dataclasses.replace(best, episodes=each)
    rows = [
        [
            name,
            f"{result.score:.3f}",
            f"{result.ratio_to(best.episodes):.3f}",
            f"{result.ratio_to(each):.3f}",
        ]
        for name, result in {
            "ppo": results["ppo"],
            "dqn": results["dqn"],
            best.label: best,
            "each task's best rule": combined,
        }.items()
    ]
    return Table(
        ["policy", "suite score", f"over {best.label}", "over each task's best rule"], rows
    )


def _training_seeds() -> Table:
    rows = []
    for recipe in ("ppo-panda", "ppo", "dqn"):
        for seed, curve in read_curve(shipped("baselines", "curves", f"{recipe}.csv")).items():
            first = next(row for row in curve if row["score"] < 1)
            best = min(row["score"] for row in curve)
            times = (
                [f"{row['steps']:,.0f}", f"{row['seconds']:.0f}"] for row in (first, curve[-1])
            )
            rows.append([recipe, seed, *(cell for pair in times for cell in pair), f"{best:.3f}"])
    return Table(
        [
            "recipe",
            "seed",
            "first below 1 at step",
            "after seconds",
            "steps",
            "seconds",
            "best score",
        ],
        rows,
    )


def _best_of_each_seed(recipe: str, groups: Mapping[str, Sequence[str]]) -> Table:
    """Each training seed's best checkpoint, with its score on each named group of tasks."""
    rows = []
    for seed, curve in read_curve(shipped("baselines", "curves", f"{recipe}.csv")).items():
        best = min(curve, key=lambda row: row["score"])
        scores = [geometric_mean(best[task] for task in tasks) for tasks in groups.values()]
        rows.append(
            [seed, f"{best['steps']:,.0f}", *(f"{x:.3f}" for x in (best["score"], *scores))]
        )
    return Table(["training seed", "best at step", "score", *groups], rows)


def _against_schedulers() -> Table:
    entries, tasks = entries_of("fleet"), etlgym.SUITES["fleet"]
    rows = []
    for name in ("round-robin", "largest-gap", "input-change+residual"):
        ratios = (entries["ppo-fleet"].ratio_to(entries[name].episodes, [task]) for task in tasks)
        rows.append([name, *(f"{ratio:.3f}" for ratio in ratios)])
    return Table(["ppo-fleet's cost over that of", *tasks], rows)


def _calibrated() -> list[str]:
    """The built-in tasks that have a stored calibration of their own."""
    stored = {file.stem for file in shipped("assets", "calibrations").glob("*.json")}
    return [name for names in etlgym.SUITES.values() for name in names if name in stored]


def _calibrations() -> dict[str, Table]:
    envs = {name: TriggerEnv(name) for name in etlgym.TASKS}
    constants = []
    for kind in ("calibrated", "worst-case"):
        setup = TriggerEnv(constants=kind).setup
        mismatch = setup.mismatch
        values = (
            setup.learner_spec.beta.max(),
            mismatch.drift,
            mismatch.hold,
            setup.certificate.ultimate_bound(mismatch.guaranteed),
        )
        constants.append([kind, *(f"{value:.3g}" for value in values)])
    tolerances = [
        [name, *(etlgym.smallest_tolerance(env, shield) for shield in (False, True))]
        for name, env in envs.items()
    ]
    return {
        "constants": Table(
            ["Panda-v0", "largest β", "L_f √F", "L_π,t + L_π,x F", "ultimate ē"], constants
        ),
        "betas": Table(
            ["task", "β"],
            [[name, f"{TriggerEnv(name).setup.learner_spec.beta[0]:g}"] for name in _calibrated()],
        ),
        "tolerances": Table(["smallest tolerance", "envelope-trigger", "shield"], tolerances),
    }


def blocks() -> dict[str, str]:
    entries = leaderboard.rank(shipped("leaderboard"))
    results = {entry.result.label: entry.result for entry in entries}
    tables = {
        "top": _top(),
        "contrasts": _contrasts(results),
        "against-rules": _against_rules(results),
        "training-seeds": _training_seeds(),
        "fleet-seeds": _best_of_each_seed("ppo-fleet", {task: [task] for task in SUITES["fleet"]}),
        "general-seeds": _best_of_each_seed(
            "ppo-general", {s: SUITES[s] for s in ("paper", "roam")}
        ),
        "against-schedulers": _against_schedulers(),
        **_calibrations(),
    }
    return {
        **{name: table.markdown() for name, table in tables.items()},
        **{f"{suite}-tasks": _variants(suite, base="PandaRoam-v0") for suite in ("roam", "fleet")},
        **docs_findings.blocks(),
        **docs_fleet.stored(),
        **docs_general.stored(),
    }
