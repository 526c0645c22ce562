"""Local Gaussian-process experts: several small models, of which one answers each query."""

import numpy as np

from etlgym.base.records import Vector
from etlgym.learning.gp import OnlineGP
from etlgym.learning.protocol import LearnerSpec


class LocalExperts:
    """Up to `spec.experts` exact GPs of `spec.capacity` samples each.

    The expert that holds the nearest sample answers. Its posterior is an exact one on a subset
    of the data, so the error bound η holds as it does for a single model. A new sample goes to
    that expert; if it is full, the sample starts a new expert, and once all exist it forgets.
    """

    def __init__(self, spec: LearnerSpec) -> None:
        self._spec = spec
        self.experts = [OnlineGP(spec)]
        self._active = self.experts[0]

    @property
    def size(self) -> int:
        return self._active.size

    def _nearest(self, state: Vector) -> OnlineGP:
        return min(self.experts, key=lambda expert: expert.distances(state).min(initial=np.inf))

    def predict(self, state: Vector) -> tuple[Vector, float, float]:
        self._active = self._nearest(state)
        return self._active.predict(state)

    def add(self, state: Vector, label: Vector) -> None:
        self._active = self._nearest(state)
        if self._active.size == self._spec.capacity and len(self.experts) < self._spec.experts:
            self._active = OnlineGP(self._spec)
            self.experts.append(self._active)
        self._active.add(state, label)
