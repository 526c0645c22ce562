"""Rules that choose which sample a full Gaussian process forgets."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from etlgym.base.records import Cube, Vector


class Samples(Protocol):
    """What a rule may ask a Gaussian process about its samples."""

    @property
    def size(self) -> int: ...

    def distances(self, state: Vector) -> Vector: ...

    def cholesky_factors(self) -> Cube: ...


def oldest(model: Samples, query: Vector) -> int:
    return 0


def farthest(model: Samples, query: Vector) -> int:
    """The sample farthest from the new one, measured in the kernels' length scales."""
    return int(np.argmax(model.distances(query)))


def least_informative(model: Samples, query: Vector) -> int:
    """The sample whose loss lowers the mutual information least, summed over joints.

    Removing sample i multiplies det(K + σ_w² I) by [(K + σ_w² I)⁻¹]ᵢᵢ. This takes O(N³).
    """
    from scipy.linalg.lapack import dtrtri

    log_precision = np.zeros(model.size)
    for lower in model.cholesky_factors():
        log_precision += np.log((dtrtri(lower, lower=1)[0] ** 2).sum(axis=0))
    return int(np.argmax(log_precision))


FORGETTING: dict[str, Callable[[Samples, Vector], int]] = {
    "oldest": oldest,
    "farthest": farthest,
    "least-informative": least_informative,
}
