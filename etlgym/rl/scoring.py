"""Scoring a checkpoint on tuning seeds, with all its episodes in one batch.

A sample helps and delays for longer than any discount sees. So a weighted sum of slow features is
added to the logit for learning, and its weights are found by random search with paired episodes
(Mania, Guy and Recht, 2018).
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from etlgym.base.records import Flags, Matrix, Vector
from etlgym.base.seeds import TUNING
from etlgym.bench.episode import play
from etlgym.env.core import TriggerEnv
from etlgym.env.vector import TriggerVectorEnv, make_vec
from etlgym.policies.builtin import reference_of
from etlgym.policies.loading import make_policy
from etlgym.policies.network import NetworkPolicy
from etlgym.rl.envs import rows_by_size
from etlgym.simulation.cost import Score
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


#: The sum has a constant, and those of these that the network sees.
SLOW_FEATURES = (
    *("node_load", "progress", "latency", "send_price", "update_price"),
    *("data_size", "slow_residual", "roughness", "update_rate"),
)
#: How far a trial strays in each weight, and how far the first round may step.
_SPREAD, _FIRST_STEP = 1.0, 1.2
#: A pair's difference in log cost is clipped here, so that one unstable episode does not decide.
_LARGEST_GAIN = 0.1
#: The hidden units that carry the sum's positive and its negative part through each layer.
_CARRIERS = 2


def _columns(network: NetworkPolicy) -> list[int]:
    return [network.features.index(name) for name in SLOW_FEATURES if name in network.features]


def decide(network: NetworkPolicy, observations: Matrix, weights: Matrix | None = None) -> Flags:
    """A ReLU network's (send, learn) for each row, with a row of the sum's `weights` for each."""
    scaled = (observations - network.mean) / network.std
    values = scaled = scaled.clip(-network.clip, network.clip)
    for matrix, biases in network.layers[:-1]:
        values = np.maximum(values @ matrix.T + biases, 0)
    logits: Matrix = values @ network.layers[-1][0].T + network.layers[-1][1]
    if weights is not None:
        slow = scaled[:, _columns(network)]
        logits[:, 1] += weights[:, 0] + np.sum(weights[:, 1:] * slow, axis=1)
    return logits > 0


def with_sum(network: NetworkPolicy, weights: Vector) -> NetworkPolicy:
    """The same network, two units wider, with the sum built in.

    Its layers are in float64, where another processor's rounding hardly ever flips a decision.
    """
    signs, slopes = np.array([1.0, -1.0]), np.zeros(len(network.features))
    slopes[_columns(network)] = weights[1:]
    (matrix, biases), *hidden, last = network.layers
    layers = [(np.vstack([matrix, np.outer(signs, slopes)]), np.append(biases, signs * weights[0]))]
    for matrix, biases in hidden:
        wider = block_diag(matrix, np.eye(_CARRIERS))
        layers.append((wider, np.append(biases, np.zeros(_CARRIERS))))
    layers.append((np.hstack([last[0], [np.zeros(_CARRIERS), signs]]), last[1].astype(float)))
    provenance = network.provenance | {"refinement": weights.tolist()}
    return dataclasses.replace(network, layers=tuple(layers), provenance=provenance)


def without_sum(network: NetworkPolicy) -> NetworkPolicy:
    """Undo `with_sum`, if it was done."""
    if "refinement" not in network.provenance:
        return network
    own, (first, *hidden, last) = slice(-_CARRIERS), network.layers
    layers = (
        (first[0][own], first[1][own]),
        *((matrix[own, own], biases[own]) for matrix, biases in hidden),
        (last[0][:, own], last[1]),
    )
    single = tuple((w.astype(np.float32), b.astype(np.float32)) for w, b in layers)
    provenance = {key: value for key, value in network.provenance.items() if key != "refinement"}
    return dataclasses.replace(network, layers=single, provenance=provenance)


def _gains(
    network: NetworkPolicy, envs: TriggerVectorEnv, weights: Vector, random: np.random.Generator
) -> tuple[Matrix, Vector]:
    """A direction for each task, and how much cheaper in log cost it is than its opposite."""
    pairs = envs.num_envs // 2
    directions = random.standard_normal((pairs, len(weights)))
    tried = (weights + _SPREAD * np.vstack([directions, -directions])).repeat(envs.arms, axis=0)
    seeds = random.integers(2**32, 2**63, pairs).tolist() * 2
    costs = np.log(episode_costs(envs, seeds, lambda seen: decide(network, seen, tried)))
    return directions, np.clip(costs[pairs:] - costs[:pairs], -_LARGEST_GAIN, _LARGEST_GAIN)


def refine(
    network: NetworkPolicy,
    tasks: Sequence[Task],
    rounds: int,
    view: Mapping[str, Any],
    random: np.random.Generator,
) -> Iterator[NetworkPolicy]:
    """The network after each round: two episodes of each task, on a new training seed."""
    batches = [
        make_vec([tasks[row] for row in rows], 2 * len(rows), **view)
        for rows in rows_by_size(tasks)
    ]
    weights = np.zeros(1 + len(_columns(network)))
    for step in np.linspace(_FIRST_STEP, 0, rounds, endpoint=False):
        found = [_gains(network, envs, weights, random) for envs in batches]
        directions, gains = (np.concatenate(each) for each in zip(*found, strict=True))
        weights = weights + step * gains @ directions / (len(gains) * gains.std() + 1e-12)
        yield with_sum(network, weights)
