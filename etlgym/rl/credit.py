"""How much credit each send and each update of a rollout gets.

Arrays have the shape (ticks, environments, 2), whose last axis is send and learn.
"""

from typing import Any

import numpy as np

from etlgym.base.records import Cube, Vector


class RunningMean:
    """A plain mean at first, and later one over about the last `memory` values."""

    def __init__(self, memory: int) -> None:
        self._memory, self._count = memory, 0
        self.value: Any = 0.0

    def add(self, value: np.ndarray) -> None:
        self._count += 1
        self.value = self.value + (value - self.value) / min(self._count, self._memory)


def advantages(
    rewards: Cube, values: Cube, ended: np.ndarray, discounts: Vector, lambdas: Vector
) -> Cube:
    """Generalised advantage estimates (Schulman et al., 2016), with a γ and a λ for each bit.

    Args:
        values: of each tick's observation, and then of the one after the last tick.
        ended: (ticks, environments), whether the tick ended an episode.
    """
    found, later = np.zeros_like(rewards), np.zeros_like(rewards[0])
    for tick in reversed(range(len(rewards))):
        future = discounts * ~ended[tick, :, None] * (values[tick + 1] + lambdas * later)
        later = found[tick] = rewards[tick] + future - values[tick]
    return found
