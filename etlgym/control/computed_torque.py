"""The ideal error dynamics ė = Ae and their quadratic Lyapunov function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from etlgym.base.records import Matrix


@dataclass(frozen=True)
class ErrorDynamics:
    """ë = −k_p e_q − k_d e_q̇ on each joint. The joints are alike, so every matrix is 2 × 2."""

    position_gain: float = 100.0
    velocity_gain: float = 50.0

    @cached_property
    def matrix(self) -> Matrix:
        """A."""
        return np.array([[0.0, 1.0], [-self.position_gain, -self.velocity_gain]])

    @cached_property
    def weights(self) -> Matrix:
        """P in V = eᵀPe, the solution of AᵀP + PA = −I."""
        cross = 1 / (2 * self.position_gain)
        velocity = (1 + 2 * cross) / (2 * self.velocity_gain)
        position = self.velocity_gain * cross + self.position_gain * velocity
        return np.array([[position, cross], [cross, velocity]])

    @property
    def lower(self) -> float:
        """λ₁, the smallest eigenvalue of P."""
        return float(np.linalg.eigvalsh(self.weights)[0])

    @property
    def upper(self) -> float:
        """λ₂, the largest eigenvalue of P."""
        return float(np.linalg.eigvalsh(self.weights)[1])

    @property
    def decay_rate(self) -> float:
        """λ = 1/(2λ₂) in V̇ ≤ −λV + λ_γ ψ²."""
        return 1 / (2 * self.upper)

    @property
    def input_gain(self) -> float:
        """The paper's λ_γ = 2‖P‖²."""
        return 2 * self.upper**2

    @property
    def tightest_input_gain(self) -> float:
        """λ_γ* = BᵀP(I − λP)⁻¹PB, the smallest λ_γ for which the inequality holds."""
        column = self.weights[:, 1]
        return float(column @ np.linalg.solve(np.eye(2) - self.decay_rate * self.weights, column))

    @property
    def slack(self) -> float:
        """√(λ_γ/λ_γ*): the paper's bound on V holds while ψ is at most this many times φ."""
        return float(np.sqrt(self.input_gain / self.tightest_input_gain))

    def transition(self, seconds: float) -> Matrix:
        """exp(A·seconds), by scaling and squaring: SciPy's takes too long to import."""
        halvings = max(0, int(np.log2(np.abs(self.matrix).sum() * seconds + 1e-300)) + 2)
        small, result = self.matrix * seconds / 2**halvings, np.eye(2)
        for order in range(16, 0, -1):
            result = np.eye(2) + small @ result / order
        return np.linalg.matrix_power(result, 2**halvings)
