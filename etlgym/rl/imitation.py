"""The teacher's demonstrations, and a warm start from them by behaviour cloning."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter

from etlgym.env.core import TriggerEnv
from etlgym.env.spaces import read_fleet_action
from etlgym.policies.rules import Policy
from etlgym.rl.envs import Normalisation, training_reward

_TEACHER_EPISODES = 4
#: The teacher's send is flipped with this probability, so that its episodes cover more states.
_FLIP_PROBABILITY = 0.05
_BATCH_SIZE, _LEARNING_RATE = 256, 2e-3
#: Smoothed target probabilities of (send, learn), for actions 0 and 1, so that PPO still explores.
_SMOOTHED_TARGETS = np.array([[0.03, 0.002], [0.97, 0.9]])


@dataclass(frozen=True)
class Demonstration:
    """The teacher's episodes on one task, as (ticks, ...) arrays for each arm's episode."""

    observations: list[np.ndarray]
    actions: list[np.ndarray]
    costs: list[np.ndarray]

    @property
    def baseline_cost(self) -> float:
        return float(np.concatenate(self.costs).mean())


def demonstrate(env: TriggerEnv, teacher: Policy, random: np.random.Generator) -> Demonstration:
    """Record the teacher's actions. The environment gets them with some sends flipped."""
    recorded, arms = Demonstration([], [], []), env.task.arms
    for _ in range(math.ceil(_TEACHER_EPISODES / arms)):
        observation, info = env.reset(seed=int(random.integers(2**32, 2**63)))
        getattr(teacher, "reset", lambda: None)()
        rows, done = [], False
        while not done:
            actions = read_fleet_action(teacher(observation, info), arms).reshape(arms, 2)
            observations, flipped = observation.reshape(arms, -1), actions.copy()
            flipped[:, 0] ^= random.random(arms) < _FLIP_PROBABILITY
            observation, _, failed, truncated, info = env.step(flipped.ravel())
            rows.append((observations, actions, np.reshape(info["cost"], arms)))
            done = failed or truncated
        for episodes, column in zip(vars(recorded).values(), zip(*rows, strict=True), strict=True):
            episodes.extend(np.array(column).swapaxes(0, 1))
    return recorded


def imitate(
    model: Any, demonstrations: list[Demonstration], normalise: Normalisation, epochs: int
) -> None:
    """Fit PPO's actor to the teacher's actions, and its critic to their discounted returns."""
    observations = [normalise(episode) for each in demonstrations for episode in each.observations]
    no, yes = _SMOOTHED_TARGETS
    targets = [np.where(episode, yes, no) for each in demonstrations for episode in each.actions]
    rewards = [
        training_reward(costs, each.baseline_cost)
        for each in demonstrations
        for costs in each.costs
    ]
    returns = [lfilter([1], [1, -model.gamma], episode[::-1])[::-1] for episode in rewards]
    inputs, labels, values = (
        torch.tensor(np.concatenate(part), dtype=torch.float32)
        for part in (observations, targets, returns)
    )
    policy = model.policy
    optimiser = torch.optim.Adam(policy.parameters(), _LEARNING_RATE)
    for _ in range(epochs):
        for rows in torch.randperm(len(inputs)).split(_BATCH_SIZE):
            actor, critic = policy.mlp_extractor(inputs[rows])
            loss = torch.nn.functional.binary_cross_entropy_with_logits(
                policy.action_net(actor), labels[rows]
            )
            loss = loss + torch.nn.functional.mse_loss(policy.value_net(critic)[:, 0], values[rows])
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
