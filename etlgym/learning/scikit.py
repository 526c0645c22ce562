"""The same Gaussian process on scikit-learn's regressor, refitted at every update.

It is the yardstick of the speed benchmark, and an example of the learner protocol.
"""

from collections import deque
from typing import Any

import numpy as np

from etlgym.base.errors import check_name
from etlgym.base.records import Vector
from etlgym.learning.protocol import LearnerSpec, Prediction


class ScikitGP:
    """One `GaussianProcessRegressor` for each joint. It forgets the oldest sample."""

    def __init__(self, spec: LearnerSpec) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor
        from sklearn.gaussian_process.kernels import RBF, ConstantKernel

        check_name("forgetting rule for scikit-learn's GP", spec.forgetting, ["oldest"])
        self._beta = spec.beta
        self._samples: deque[tuple[Vector, Vector]] = deque(maxlen=spec.capacity)
        self._models: list[Any] = [
            GaussianProcessRegressor(
                ConstantKernel(std**2) * RBF(scales), alpha=spec.noise**2, optimizer=None
            )
            for std, scales in zip(spec.kernels.signal_std, spec.kernels.length_scales, strict=True)
        ]

    @property
    def size(self) -> int:
        return len(self._samples)

    def predict(self, state: Vector) -> Prediction:
        answers = [model.predict(state[None], return_std=True) for model in self._models]
        mean, std = np.array(answers).reshape(-1, 2).T
        return Prediction(mean, float(np.linalg.norm(std)), float(np.linalg.norm(self._beta * std)))

    def add(self, state: Vector, label: Vector) -> None:
        self._samples.append((state.copy(), label.copy()))
        states, labels = map(np.array, zip(*self._samples, strict=True))
        for model, column in zip(self._models, labels.T, strict=True):
            model.fit(states, column)
