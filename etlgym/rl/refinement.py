"""Refining a trained network by random search with paired episodes (Mania, Guy and Recht, 2018).

A sample improves the model, and delays the node, for longer than the discount's horizon. So the
logit for learning gets an offset, w₀ + Σ wᵢ·xᵢ over slowly varying features x. The search chooses w
to minimise the cost of whole episodes.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from etlgym.base.records import Flags, Matrix, Vector
from etlgym.env.vector import TriggerVectorEnv, make_vec
from etlgym.policies.network import NetworkPolicy
from etlgym.rl.envs import rows_by_size
from etlgym.rl.scoring import episode_costs
from etlgym.tasks.task import Task

#: The offset uses those of these features that the network has.
_SLOW_FEATURES = (
    *("node_load", "progress", "latency", "send_price", "update_price"),
    *("data_size", "slow_residual", "roughness", "update_rate"),
)
#: The standard deviation of each weight's perturbation, and the first round's step size.
_PERTURBATION_STD, _FIRST_STEP = 1.0, 1.2
#: A pair's difference in log cost is clipped here, so that one unstable episode does not dominate.
_MAX_GAIN = 0.1
#: The ReLU units that pass the offset's positive and negative parts through each hidden layer.
_OFFSET_UNITS = 2


def _columns(network: NetworkPolicy) -> list[int]:
    return [network.features.index(name) for name in _SLOW_FEATURES if name in network.features]


def greedy_actions(
    network: NetworkPolicy, observations: Matrix, weights: Matrix | None = None
) -> Flags:
    """(send, learn) for each row of `observations`, with its own row of the offset's `weights`."""
    logits = network.outputs(observations)
    if weights is not None:
        slow = network.normalise(observations)[:, _columns(network)]
        logits[:, 1] += weights[:, 0] + np.sum(weights[:, 1:] * slow, axis=1)
    return logits > 0


def add_logit_offset(network: NetworkPolicy, weights: Vector) -> NetworkPolicy:
    """The same network, two units wider, with the offset built in.

    Its layers are in float64, where another processor's rounding hardly ever flips a decision.
    """
    signs, slopes = np.array([1.0, -1.0]), np.zeros(len(network.features))
    slopes[_columns(network)] = weights[1:]
    (matrix, biases), *hidden, last = network.layers
    layers = [(np.vstack([matrix, np.outer(signs, slopes)]), np.append(biases, signs * weights[0]))]
    for matrix, biases in hidden:
        wider = block_diag(matrix, np.eye(_OFFSET_UNITS))
        layers.append((wider, np.append(biases, np.zeros(_OFFSET_UNITS))))
    layers.append((np.hstack([last[0], [np.zeros(_OFFSET_UNITS), signs]]), last[1].astype(float)))
    provenance = network.provenance | {"refinement": weights.tolist()}
    return dataclasses.replace(network, layers=tuple(layers), provenance=provenance)


def remove_logit_offset(network: NetworkPolicy) -> NetworkPolicy:
    """Undo `add_logit_offset`, if it was applied."""
    if "refinement" not in network.provenance:
        return network
    kept, (first, *hidden, last) = slice(-_OFFSET_UNITS), network.layers
    layers = (
        (first[0][kept], first[1][kept]),
        *((matrix[kept, kept], biases[kept]) for matrix, biases in hidden),
        (last[0][:, kept], last[1]),
    )
    in_float32 = tuple((w.astype(np.float32), b.astype(np.float32)) for w, b in layers)
    provenance = {key: value for key, value in network.provenance.items() if key != "refinement"}
    return dataclasses.replace(network, layers=in_float32, provenance=provenance)


def _gains(
    network: NetworkPolicy, envs: TriggerVectorEnv, weights: Vector, random: np.random.Generator
) -> tuple[Matrix, Vector]:
    """A random direction d for each task, and its gain, log cost(w − d) − log cost(w + d)."""
    pairs = envs.num_envs // 2
    directions = random.standard_normal((pairs, len(weights)))
    perturbations = _PERTURBATION_STD * np.vstack([directions, -directions])
    perturbed = (weights + perturbations).repeat(envs.arms, axis=0)
    seeds = random.integers(2**32, 2**63, pairs).tolist() * 2
    costs = np.log(episode_costs(envs, seeds, partial(greedy_actions, network, weights=perturbed)))
    return directions, np.clip(costs[pairs:] - costs[:pairs], -_MAX_GAIN, _MAX_GAIN)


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
        results = [_gains(network, envs, weights, random) for envs in batches]
        directions, gains = (np.concatenate(each) for each in zip(*results, strict=True))
        weights = weights + step * gains @ directions / (len(gains) * gains.std() + 1e-12)
        yield add_logit_offset(network, weights)
