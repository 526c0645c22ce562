"""The teacher's episodes, which scale the observations and the rewards of training."""

import math
from dataclasses import dataclass

import numpy as np

from etlgym.env.actions import read_fleet_action
from etlgym.env.core import TriggerEnv
from etlgym.policies.rules import Policy

_TEACHER_EPISODES = 4


@dataclass(frozen=True)
class Demonstration:
    """The teacher's episodes on one task, as (ticks, ...) arrays for each arm's episode."""

    observations: list[np.ndarray]
    actions: list[np.ndarray]
    costs: list[np.ndarray]

    @property
    def usual_cost(self) -> float:
        return float(np.concatenate(self.costs).mean())


def demonstrate(env: TriggerEnv, teacher: Policy, random: np.random.Generator) -> Demonstration:
    """Record what the teacher would do. One send in twenty is flipped, to widen what it shows."""
    shown, arms = Demonstration([], [], []), env.task.arms
    for _ in range(math.ceil(_TEACHER_EPISODES / arms)):
        observation, info = env.reset(seed=int(random.integers(2**32, 2**63)))
        getattr(teacher, "reset", lambda: None)()
        rows, done = [], False
        while not done:
            wishes = read_fleet_action(teacher(observation, info), arms).reshape(arms, 2)
            seen, flipped = observation.reshape(arms, -1), wishes.copy()
            flipped[:, 0] ^= random.random(arms) < 0.05
            observation, _, failed, over, info = env.step(flipped.ravel())
            rows.append((seen, wishes, np.reshape(info["cost"], arms)))
            done = failed or over
        for kept, column in zip(vars(shown).values(), zip(*rows, strict=True), strict=True):
            kept.extend(np.array(column).swapaxes(0, 1))
    return shown
