"""One arm's Gaussian process as a `Learner`, with a choice of what to forget."""

import numpy as np

from etlgym.base.errors import lookup
from etlgym.base.records import Cube, Matrix, Vector
from etlgym.learning.forgetting import FORGETTING
from etlgym.learning.processes import GaussianProcesses
from etlgym.learning.protocol import LearnerSpec, Prediction

_THE_ARM = np.arange(1)


class OnlineGP:
    """A batch of one of `GaussianProcesses`."""

    def __init__(self, spec: LearnerSpec) -> None:
        self._choose = lookup("forgetting rule", spec.forgetting, FORGETTING)
        self._mean_precision = (spec.kernels.length_scales**-2.0).mean(axis=0)
        self._batch = GaussianProcesses(1, len(spec.kernels.signal_std), spec.capacity)
        self._batch.start(0, spec)

    @property
    def size(self) -> int:
        return int(self._batch["samples"][0])

    @property
    def variance(self) -> Vector:
        """σ² of each joint at the latest query."""
        variance: Vector = self._batch.kernels["variance"][0]
        return variance

    @property
    def states(self) -> Matrix:
        """(N, 2·joints) states of the samples, oldest first."""
        return self._batch.states(0)

    def predict(self, state: Vector) -> Prediction:
        batch = self._batch
        batch["state"][0] = state
        batch.predict(_THE_ARM)
        return Prediction(
            mean=batch["prediction"][0].copy(),
            std=batch["prediction_std"].item(),
            bound=batch["prediction_bound"].item(),
        )

    def add(self, state: Vector, label: Vector) -> None:
        self._batch["state"][0], self._batch["label"][0] = state, label
        self._batch.predict(_THE_ARM)  # this costs only O(N) at the latest query
        if self.size == self._batch.capacity:
            self.remove(self._choose(self, state))
        self._batch.learn(_THE_ARM)

    def remove(self, index: int) -> None:
        """Forget a sample; 0 is the oldest."""
        if not 0 <= index < self.size:
            raise IndexError(f"There is no sample {index} among {self.size}.")
        self._batch.forget(0, index)

    def distances(self, state: Vector) -> Vector:
        """Squared distance to each sample, in length scales, averaged over the joints' kernels."""
        return (self.states - state) ** 2 @ self._mean_precision

    def cholesky_factors(self) -> Cube:
        """(joints, N, N) lower factors of K + σ_w² I."""
        return self._batch.cholesky_factors(0)
