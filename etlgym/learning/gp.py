"""Exact online Gaussian processes, one for each joint, and the rules for forgetting a sample."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from etlgym.base.compiled import Threads, bind, compiled, compiled_for_threads, inlined
from etlgym.base.errors import lookup
from etlgym.base.records import (
    PER_JOINT,
    STATE,
    Array,
    Axis,
    BatchState,
    Cube,
    Indices,
    Matrix,
    Record,
    Records,
    Vector,
    record_type,
)
from etlgym.learning.factor import (
    GROWTH,
    allocated_rows,
    append,
    column_start,
    covariances,
    factor_length,
    grow,
    moments,
    remove,
    solve,
)
from etlgym.learning.learner import Learners, LearnerSpec, Prediction

#: Samples of all arms together. With fewer, waking another thread costs more than it saves.
_MIN_SAMPLES_FOR_THREADS = 2400
#: The arm indices of a batch of one.
_SINGLE_ARM = np.arange(1)


class _Hyperparameters(BatchState):
    """Each arm's GP hyperparameters, with its latest query and the size of its factor."""

    RECORD = record_type(
        prior=PER_JOINT,  # σ_f²
        precision=(float, (Axis.JOINTS, Axis.STATES)),  # 1/ℓ²
        noise_variance=float,  # σ_w²
        beta=PER_JOINT,
        solved_for=STATE,  # the latest query
        variance=PER_JOINT,  # σ² there
        capacity=int,
        room=int,  # the allocated rows of the factor's columns
    )


@inlined
def _solve_query(
    learner: Record, kernel: Record, points: Matrix, factor: Vector, solved: Matrix
) -> None:
    changed = False
    for axis in range(len(points)):
        changed |= learner.state[axis] != kernel.solved_for[axis]
        kernel.solved_for[axis] = learner.state[axis]
    if changed:
        covariances(
            points,
            query=learner.state,
            precision=kernel.precision,
            prior=kernel.prior,
            room=kernel.room,
            out=solved,
        )
        solve(factor, solved, size=learner.samples, room=kernel.room)


@inlined
def _write_prediction(learner: Record, kernel: Record, whitened: Matrix, solved: Matrix) -> None:
    total = weighted = 0.0
    for joint in range(len(solved)):
        mean, variance = moments(
            whitened[joint], solved[joint], kernel.prior[joint], learner.samples
        )
        learner.prediction[joint], kernel.variance[joint] = mean, variance
        total += variance
        weighted += kernel.beta[joint] ** 2 * variance
    learner.prediction_std, learner.prediction_bound = math.sqrt(total), math.sqrt(weighted)


@compiled_for_threads
def _predict(
    learners: Records,
    kernels: Records,
    points: Cube,
    factor: Matrix,
    whitened: Cube,
    solved: Cube,
    arms: Indices,
) -> None:
    for arm in arms:
        _solve_query(learners[arm], kernels[arm], points[arm], factor[arm], solved[arm])
        _write_prediction(learners[arm], kernels[arm], whitened[arm], solved[arm])


@inlined
def _forget_sample(
    learner: Record,
    kernel: Record,
    points: Matrix,
    factor: Vector,
    whitened: Matrix,
    solved: Matrix,
    index: int,
) -> None:
    for axis in range(len(points)):
        for i in range(index + 1, learner.samples):
            points[axis, i - 1] = points[axis, i]
    remove(factor, whitened, solved, index, size=learner.samples, room=kernel.room)
    learner.samples -= 1


@compiled
def _forget(
    learners: Records,
    kernels: Records,
    points: Cube,
    factor: Matrix,
    whitened: Cube,
    solved: Cube,
    arm: int,
    index: int,
) -> None:
    _forget_sample(
        learners[arm], kernels[arm], points[arm], factor[arm], whitened[arm], solved[arm], index
    )


@compiled_for_threads
def _append(
    learners: Records,
    kernels: Records,
    points: Cube,
    factor: Matrix,
    whitened: Cube,
    solved: Cube,
    arms: Indices,
) -> None:
    """Add each arm's latest query. Forgetting comes first, so σ ≤ σ_w there afterwards."""
    joints = solved.shape[1]
    for arm in arms:
        learner, kernel = learners[arm], kernels[arm]
        if learner.samples == kernel.capacity:
            _forget_sample(
                learner, kernel, points[arm], factor[arm], whitened[arm], solved[arm], index=0
            )
        if learner.samples == kernel.room:
            grow(factor[arm], joints, kernel.room)
            kernel.room += GROWTH
        for axis in range(2 * joints):
            points[arm, axis, learner.samples] = learner.state[axis]
        append(
            factor[arm],
            whitened[arm],
            solved[arm],
            prior=kernel.prior,
            noise_variance=kernel.noise_variance,
            label=learner.label,
            size=learner.samples,
            room=kernel.room,
        )
        learner.samples += 1
        _write_prediction(learner, kernel, whitened[arm], solved[arm])


class GaussianProcesses(Learners):
    """Predicts, adds and forgets in O(N²), with no refactorising. A full model forgets its oldest.

    `learning.factor` describes the arrays.
    """

    STATE = ("records", "kernels", "_points", "_whitened", "_solved")

    def __init__(self, arms: int, joints: int, capacity: int, threads: int = 1) -> None:
        super().__init__(arms, joints)
        self.capacity, self.kernels = capacity, _Hyperparameters(arms, joints)
        self._threads, room = Threads(threads), allocated_rows(capacity)
        self._points = np.zeros((arms, 2 * joints, room))
        self._factor = np.zeros((arms, factor_length(joints, room)))
        self._whitened = np.zeros((arms, joints, room))
        self._solved = np.zeros((arms, joints, room))
        self._predict, self._forget, self._append = (
            bind(
                operation,
                learners=self.records,
                kernels=self.kernels.records,
                points=self._points,
                factor=self._factor,
                whitened=self._whitened,
                solved=self._solved,
            )
            for operation in (_predict, _forget, _append)
        )

    def start(self, arm: int, spec: LearnerSpec) -> None:
        self.clear(arm)
        self.kernels.clear(
            arm,
            prior=spec.kernels.signal_std**2.0,
            precision=spec.kernels.length_scales**-2.0,
            noise_variance=spec.noise**2,
            beta=spec.beta,
            capacity=self.capacity,
        )

    def add_sample(self, arm: int, state: Vector, label: Vector) -> None:
        self["state"][arm], self["label"][arm] = state, label
        self._predict(np.array([arm]))
        self._append(np.array([arm]))

    def _run(self, operation: Callable[[Indices], None], arms: Indices) -> None:
        if (
            self._threads.count > 1
            and sum(self["samples"][arms].tolist()) > _MIN_SAMPLES_FOR_THREADS
        ):
            self._threads.share(operation, arms)
        else:
            operation(arms)

    def predict(self, arms: Indices) -> None:
        self._run(self._predict, arms)

    def learn(self, arms: Indices) -> None:
        self._run(self._append, arms)

    def forget(self, arm: int, sample: int) -> None:
        """Forget one of an arm's samples; 0 is the oldest."""
        self._forget(arm, sample)

    def states(self, arm: int) -> Matrix:
        """(N, 2·joints) states of an arm's samples, oldest first."""
        return self._points[arm, :, : self["samples"][arm]].T.copy()

    def cholesky_factors(self, arm: int) -> Cube:
        """(joints, N, N) lower factors of K + σ_w² I."""
        size, room = self["samples"][arm], self.kernels["room"][arm]
        rows, columns = np.tril_indices(size)
        lower = np.zeros((self.joints, size, size))
        for joint in range(self.joints):
            offsets = column_start(columns, joint, self.joints, room) + rows
            lower[joint, rows, columns] = self._factor[arm, offsets]
        return lower

    def _used_factor(self) -> Array:
        return self._factor[:, : factor_length(self.joints, self.kernels["room"].max())]

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "factor": self._used_factor().copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._used_factor()[:] = state["factor"]


class _Samples(Protocol):
    """What a forgetting rule may read of a Gaussian process."""

    @property
    def size(self) -> int: ...

    def distances(self, state: Vector) -> Vector: ...

    def cholesky_factors(self) -> Cube: ...


def _oldest(model: _Samples, query: Vector) -> int:
    return 0


def farthest(model: _Samples, query: Vector) -> int:
    """The sample farthest from the new one, measured in the kernels' length scales."""
    return int(np.argmax(model.distances(query)))


def least_informative(model: _Samples, query: Vector) -> int:
    """The sample whose loss lowers the mutual information least, summed over joints.

    Removing sample i multiplies det(K + σ_w² I) by [(K + σ_w² I)⁻¹]ᵢᵢ. This takes O(N³).
    """
    from scipy.linalg.lapack import dtrtri

    log_precision = np.zeros(model.size)
    for lower in model.cholesky_factors():
        log_precision += np.log((dtrtri(lower, lower=1)[0] ** 2).sum(axis=0))
    return int(np.argmax(log_precision))


FORGETTING: dict[str, Callable[[_Samples, Vector], int]] = {
    "oldest": _oldest,
    "farthest": farthest,
    "least-informative": least_informative,
}


class OnlineGP:
    """A single learner with a choice of forgetting rule: `GaussianProcesses` with one arm."""

    def __init__(self, spec: LearnerSpec) -> None:
        self._forgetting_rule = lookup("forgetting rule", spec.forgetting, FORGETTING)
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
        batch.predict(_SINGLE_ARM)
        return Prediction(
            mean=batch["prediction"][0].copy(),
            std=batch["prediction_std"].item(),
            bound=batch["prediction_bound"].item(),
        )

    def add(self, state: Vector, label: Vector) -> None:
        self._batch["state"][0], self._batch["label"][0] = state, label
        self._batch.predict(_SINGLE_ARM)  # this costs only O(N) at the latest query
        if self.size == self._batch.capacity:
            self.remove(self._forgetting_rule(self, state))
        self._batch.learn(_SINGLE_ARM)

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
