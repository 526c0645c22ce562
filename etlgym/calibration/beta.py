"""β, the one fitted constant of the double trigger."""

import math
from collections.abc import Iterator

import numpy as np

from etlgym.base.seeds import TUNING
from etlgym.bench.episode import Episode, play
from etlgym.env.core import TriggerEnv
from etlgym.policies.builtin import REFERENCE
from etlgym.policies.loading import make_policy
from etlgym.tasks.suites import TASKS
from etlgym.tasks.task import Task

#: The number of updates that the paper reports for its double trigger.
PAPER_UPDATES = 192
#: The count hardly moves with β there, while ē grows with it, so stop this share short.
_CLOSE_ENOUGH = 0.05
_SEEDS = TUNING[:10]


def _episodes(task: Task, beta: float) -> Iterator[Episode]:
    env = TriggerEnv(task, beta=beta)
    return (play(env, make_policy(REFERENCE, env), seed) for seed in _SEEDS)


def _match_paper(task: Task) -> float:
    """The smallest β that brings the updates close to the paper's, by bisection."""
    low, high = 1.0, 1e4
    while high / low > 1.01:
        middle = (low * high) ** 0.5
        updates = np.mean([episode.updates for episode in _episodes(task, middle)])
        low, high = (
            (low, middle) if updates >= (1 - _CLOSE_ENOUGH) * PAPER_UPDATES else (middle, high)
        )
    return high


def _cheapest(task: Task) -> float:
    """The best β of a coarse logarithmic grid, then of a fine one round it."""

    totals: dict[float, float] = {}

    def total_cost(beta: float) -> float:
        """No cost is negative, so a β is given up as soon as it has cost more than the best."""
        if beta not in totals:
            best, total = min(totals.values(), default=math.inf), 0.0
            for episode in _episodes(task, beta):
                total += episode.cost
                if total > best:
                    break
            totals[beta] = total
        return totals[beta]

    grid = np.geomspace(0.01, 1e4, 19).tolist()
    total_cost(grid[14])  # a few hundred is usually near the best, which cuts the others short
    coarse = min(grid, key=total_cost)
    return float(min(coarse * np.geomspace(0.5, 2, 13), key=total_cost))


def fit_beta(task: Task) -> float:
    """On the paper's task, the β that gives the paper's updates. Elsewhere, the cheapest one."""
    papers_task = task.replace(calibration="Panda-v0") == TASKS["Panda-v0"]
    return float(f"{_match_paper(task) if papers_task else _cheapest(task):.3g}")
