"""What the compute node needs from a learner, and what a learner is built from."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from etlgym.base.records import Matrix, Vector


class Prediction(NamedTuple):
    """A learner's answer at one state. A plain tuple of the same three values also works.

    Attributes:
        mean: μ(x), one acceleration for each joint.
        std: ‖σ(x)‖, the norm of the standard deviations.
        bound: η(x), the claimed bound on ‖f(x) − μ(x)‖.
    """

    mean: Vector
    std: float
    bound: float


class Learner(Protocol):
    """An online model of f. The arrays that it is given are reused, so it copies what it keeps."""

    @property
    def size(self) -> int:
        """N, the number of samples that the last operation worked on. It sets the delay."""

    def predict(self, state: Vector) -> tuple[Vector, float, float]:
        """Return a `Prediction` at `state`. With no samples yet, that is the prior."""

    def add(self, state: Vector, label: Vector) -> None:
        """Add one sample, forgetting another first if there is no room."""


@dataclass(frozen=True, eq=False)
class Kernels:
    """One ARD squared-exponential kernel for each joint.

    κᵢ(x, x′) = σ_f,ᵢ² exp(−½ Σⱼ (xⱼ − x′ⱼ)² / ℓᵢⱼ²)
    """

    #: σ_f, (joints,).
    signal_std: Vector
    #: ℓ, (joints, 2·joints).
    length_scales: Matrix


@dataclass(frozen=True, eq=False)
class LearnerSpec:
    """A task's settings for its learner. A user's learner may ignore any of them.

    Attributes:
        kernels: each joint's `signal_std` and `length_scales`.
        noise: σ_w, the label noise that the model assumes.
        beta: β, one for each joint: the error bound is η = √(Σ βᵢ²σᵢ²).
        capacity: N̄, the most samples that one model holds.
        forgetting: the rule for which sample a full model drops.
        experts: how many models the local experts may keep.
    """

    kernels: Kernels
    noise: float
    beta: Vector
    capacity: int
    forgetting: str = "oldest"
    experts: int = 4
