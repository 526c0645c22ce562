"""The reward that training uses in place of the environment's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.records import Indices, Matrix, Vector
from etlgym.env.core import TriggerEnv
from etlgym.env.spaces import read_fleet_action
from etlgym.node.info import Info
from etlgym.policies.rules import Policy
from etlgym.rl.recipe import Recipe
from etlgym.rl.split_ppo import RunningMean
from etlgym.tasks.task import Task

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


_REWARD_SCALE = 0.1
#: A failure is charged as this many ticks at the worst cost, about what the critic can see.
_FAILURE_TICKS = 100
#: The mean slope of the delay spans this many ticks.
_MEMORY = 4000


def training_reward(cost: Any, usual_cost: Any) -> Any:
    """Centred on the usual cost, and relative to it, as each task is in the suite score."""
    return _REWARD_SCALE * (1.0 - cost / usual_cost)


def _cost_at(send_price: float, update_price: float) -> float:
    return 0.25 + 0.4 * send_price + 0.05 * update_price


def cost_from_prices(task: Task) -> float:
    """Roughly what a good policy pays on a task with these prices."""
    return _cost_at(task.send_price, task.update_price)


class Rewards:
    """Each arm's reward, in a batch that has one environment for each task.

    Arrays have a row for each environment, and a column for each of its arms.
    """

    def __init__(self, recipe: Recipe, tasks: Sequence[Task], usual_costs: Vector) -> None:
        self._recipe, self._usual_costs = recipe, usual_costs[:, None]
        self._ticks = np.array([[task.ticks] for task in tasks])
        self._capacities = np.array([[task.capacity] for task in tasks])
        self._growths = np.array([[_growth(task)] for task in tasks])
        self._usual_slopes = RunningMean(_MEMORY)
        self._delay_price = recipe.delay_charge * self._usual_costs
        if recipe.reward_scale == "prices":  # delay adds error, which rises less than prices do
            self._delay_price = recipe.delay_charge * np.sqrt(self._usual_costs * _cost_at(1, 1))

    def of(self, info: Info) -> np.ndarray:
        """One reward for each arm, environment after environment. Split PPO gets two.

        Its reward for sending leaves out the cost of updates, on which a send has little effect.
        """

        def column(name: str) -> np.ndarray:
            return np.reshape(info[name], (len(self._ticks), -1))

        def reward(cost: np.ndarray) -> np.ndarray:
            rewards = training_reward(cost, self._usual_costs)
            rewards = np.where(column("failed"), _FAILURE_TICKS * rewards, rewards)
            return rewards.astype(np.float32).ravel()

        cost, for_updates = column("cost"), np.zeros(1)
        if self._recipe.delay_charge:
            sizes, left = column("data_size"), self._ticks - column("tick")
            for_updates = column("learned") * self._cost_of_a_sample(sizes) * left
        for_crowding = np.zeros(1)
        if self._recipe.crowding_charge and "askers" in info:
            crowded = (column("sent") | column("refused")) & (column("askers") > column("slots"))
            for_crowding = self._recipe.crowding_charge * self._usual_costs * crowded
        whole = reward(cost + for_updates + for_crowding)
        if self._recipe.algorithm != "split-ppo":
            return whole
        paid_for_updates = (column("learned") & ~column("failed")) * column("update_price")
        return np.stack([reward(cost - paid_for_updates + for_crowding), whole], axis=1)

    def _cost_of_a_sample(self, sizes: Indices) -> Matrix:
        """For each later tick, since a sample slows the node far past what the discount sees.

        The slope is the ticks that one more sample adds to a prediction, once jobs outlast a tick.
        """
        has_room = sizes < self._capacities
        slopes = (self._growths * sizes**2 > 0.5) * has_room * 2 * self._growths * sizes
        self._usual_slopes.add(slopes)
        costs: Matrix = self._delay_price * self._usual_slopes.value
        return has_room * costs


def _growth(task: Task) -> float:
    """One prediction for each arm takes this many ticks times N²; 0 for another kind of delay."""
    quadratic = task.delay in ("quadratic", "random")
    return task.arms * task.delay_coefficient / task.tick if quadratic else 0.0
