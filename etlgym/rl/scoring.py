"""Scoring a checkpoint on tuning seeds, with all its episodes in one batch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from etlgym.base.records import Vector
from etlgym.base.seeds import TUNING
from etlgym.bench.episode import play
from etlgym.env.core import TriggerEnv
from etlgym.env.score import Score
from etlgym.env.vector import TriggerVectorEnv, make_vec
from etlgym.policies.builtin import reference_of
from etlgym.policies.loading import make_policy
from etlgym.rl.environments import rows_by_size
from etlgym.tasks.task import Task

#: Gives a row of (send, learn) for each arm's row of observations.
Choose: TypeAlias = Callable[[np.ndarray], np.ndarray]


def _reference_cost(task: Task, seeds: Sequence[int]) -> float:
    env = TriggerEnv(task)
    policy = make_policy(reference_of(task), env)
    return float(np.mean([play(env, policy, seed).cost for seed in seeds]))


def episode_costs(envs: TriggerVectorEnv, seeds: Sequence[int], choose: Choose) -> Vector:
    """Each environment's cost over one episode, from the return that it earns."""
    observations, _ = envs.reset(seed=seeds)
    returns, running = np.zeros(envs.num_envs), np.ones(envs.num_envs, dtype=bool)
    while running.any():
        actions = choose(observations.reshape(envs.num_envs * envs.arms, -1))
        observations, rewards, failed, over, _ = envs.step(actions.reshape(envs.num_envs, -1))
        returns += running * rewards
        running &= ~(failed | over)
    ticks, worst = np.transpose([(task.ticks, Score(task).worst) for task in envs.tasks])
    costs: Vector = worst * (1 - returns / ticks)
    return costs


def overall(ratios: Mapping[str, float]) -> float:
    """The score of these tasks' ratios, which is their geometric mean."""
    return float(np.exp(np.log(list(ratios.values())).mean()))


class Scorer:
    """Runs each task on the first `seeds` tuning seeds, with the keywords `view`."""

    def __init__(self, tasks: Sequence[Task], seeds: int, **view: Any) -> None:
        self._seeds = TUNING[:seeds]
        self._reference = {task.name: _reference_cost(task, self._seeds) for task in tasks}
        self._batches = [
            make_vec([tasks[row] for row in rows], seeds * len(rows), **view)
            for rows in rows_by_size(tasks)
        ]

    def ratios(self, choose: Choose) -> dict[str, float]:
        """Each task's cost over the reference's."""
        totals = dict.fromkeys(self._reference, 0.0)
        for envs in self._batches:
            seeds = np.repeat(self._seeds, envs.num_envs // len(self._seeds)).tolist()
            for task, cost in zip(
                envs.tasks, episode_costs(envs, seeds, choose).tolist(), strict=True
            ):
                totals[task.name] += cost / len(self._seeds)
        return {name: totals[name] / reference for name, reference in self._reference.items()}
