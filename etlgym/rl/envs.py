"""The batch of environments as training sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from etlgym.base.records import Vector
from etlgym.env.spaces import read_numbered_actions
from etlgym.node.info import Info
from etlgym.rl.api import make_sb3_vec
from etlgym.rl.recipe import Recipe
from etlgym.rl.rewards import Demonstration, Rewards
from etlgym.rl.vec_env import TriggerVecEnv
from etlgym.tasks.task import Task

#: Normalised features are clipped to this many standard deviations.
CLIP = 10.0
#: Stable-Baselines3's small seeds would replay the tuning seeds' episodes.
_FIRST_SEED = 2**32


@dataclass(frozen=True)
class Normalisation:
    """Fixed before training and exported with the weights, so that the two cannot drift apart."""

    mean: np.ndarray
    std: np.ndarray
    features: tuple[str, ...]

    @classmethod
    def of(cls, shown: list[Demonstration], features: tuple[str, ...]) -> "Normalisation":
        rows = np.concatenate([episode for each in shown for episode in each.observations])
        # A feature that the teacher never moved keeps a scale at which its full range is usable.
        std = rows.std(axis=0, dtype=float)
        return cls(rows.mean(axis=0), np.where(std < 0.02, 0.5, std).astype(np.float32), features)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        scaled: np.ndarray = (observation - self.mean) / self.std
        return np.minimum(np.maximum(scaled, -CLIP), CLIP)


Step: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, list[Info]]


class TrainingEnv(VecEnvWrapper):
    """One row for each arm, with its normalised observation and its training reward.

    First episodes are cut short, each to another length, so that environments are out of step.
    A fleet's episode is cut short when an arm falls, since that arm would have nothing to learn.
    """

    def __init__(
        self,
        envs: TriggerVecEnv,
        normalise: Normalisation,
        rewards: Rewards,
        discrete: bool = False,
    ) -> None:
        observations = gym.spaces.Box(-CLIP, CLIP, normalise.mean.shape, np.float32)
        actions = gym.spaces.Discrete(4) if discrete else gym.spaces.MultiBinary(2)
        super().__init__(envs, observations, actions)
        self._envs, self._normalise, self._rewards = envs, normalise, rewards
        self._arms = envs.vector.arms
        self.num_envs = envs.num_envs * self._arms
        lengths = np.array([task.ticks for task in envs.get_attr("task")])
        self._ticks_to_cut = lengths * np.arange(envs.num_envs) // envs.num_envs

    def seed(self, seed: int | None = None) -> Any:
        return self._envs.seed(None if seed is None else _FIRST_SEED + seed)

    def _seen(self, observations: np.ndarray) -> np.ndarray:
        return self._normalise(observations.reshape(-1, len(self._normalise.mean)))

    def reset(self) -> np.ndarray:
        return self._seen(self._envs.reset())

    def step_async(self, actions: np.ndarray) -> None:
        self._envs.step_async(as_bits(actions).reshape(self._envs.num_envs, -1))

    def step_wait(self) -> Step:
        observations, _, ended, endings = self._envs.step_wait()
        info = self._envs.arrays
        fell = info["failed"].reshape(-1, self._arms)
        self._ticks_to_cut -= 1
        over = ended | fell.any(axis=1) | (self._ticks_to_cut == 0)
        infos: list[Info] = [{} for _ in range(self.num_envs)]
        for env in np.flatnonzero(over).tolist():
            last = self._seen(endings[env].get("terminal_observation", observations[env]))
            for arm in range(self._arms):
                ending = {
                    "terminal_observation": last[arm],
                    "TimeLimit.truncated": not fell[env, arm],
                }
                infos[env * self._arms + arm] = ending
        if (over & ~ended).any():
            observations = self._envs.restart(over & ~ended)
        return self._seen(observations), self._rewards.of(info), over.repeat(self._arms), infos


class SideBySide(VecEnvWrapper):
    """Several batches as one, since fleets of different sizes cannot be in the same batch."""

    def __init__(self, parts: Sequence[TrainingEnv]) -> None:
        super().__init__(parts[0])
        self._parts, self._ends = parts, np.cumsum([part.num_envs for part in parts]).tolist()
        self.num_envs = self._ends[-1]

    def seed(self, seed: int | None = None) -> Any:
        for part, first_row in zip(self._parts, [0, *self._ends], strict=False):
            part.seed(None if seed is None else seed + first_row)

    def reset(self) -> np.ndarray:
        return np.concatenate([part.reset() for part in self._parts])

    def step_async(self, actions: np.ndarray) -> None:
        for part, own in zip(self._parts, np.split(actions, self._ends[:-1]), strict=True):
            part.step_async(own)

    def step_wait(self) -> Step:
        *arrays, infos = zip(*(part.step_wait() for part in self._parts), strict=True)
        observations, rewards, ended = map(np.concatenate, arrays)
        return observations, rewards, ended, [info for own in infos for info in own]


def as_bits(actions: np.ndarray) -> np.ndarray:
    """A model's actions as rows of (send, learn). DQN's are numbers."""
    return read_numbered_actions(actions, len(actions)) if actions.ndim == 1 else actions


def training_env(
    recipe: Recipe,
    tasks: Sequence[Task],
    usual_costs: Vector,
    normalise: Normalisation,
    view: Mapping[str, Any],
) -> VecEnv:
    """One environment for each task, whose reward is relative to its usual cost."""
    parts = []
    for rows in rows_by_size(tasks):
        own = [tasks[row] for row in rows]
        envs = make_sb3_vec(own, len(own), info_keys=(), **view)
        rewards = Rewards(recipe, own, usual_costs[rows])
        parts.append(TrainingEnv(envs, normalise, rewards, discrete=recipe.algorithm == "dqn"))
    return parts[0] if len(parts) == 1 else SideBySide(parts)


def rows_by_size(tasks: Sequence[Task]) -> list[list[int]]:
    """The places of the tasks that can share a batch, because they have as many arms."""
    sizes = sorted({task.arms for task in tasks})
    return [[row for row, task in enumerate(tasks) if task.arms == size] for size in sizes]
