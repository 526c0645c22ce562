"""Fitting the GP hyperparameters, and the constants of the GP's worst-case error bound."""

import math
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from etlgym.base.records import Matrix, Vector
from etlgym.learning.learner import Kernels

_LENGTH_SCALE_RANGE = (0.1, 100.0)


def fit_kernels(states: Matrix, labels: Matrix, noise: float) -> Kernels:
    """Maximise each joint's marginal likelihood, for one sample in each row."""
    signal_std, length_scales = [], []
    for column in labels.T:
        power = max(float(np.mean(column**2)), noise**2)
        initial = ConstantKernel(power, (1e-2 * power, 1e3 * power)) * RBF(
            np.full(states.shape[1], 2.0), _LENGTH_SCALE_RANGE
        )
        with warnings.catch_warnings():
            # A coordinate that does not matter to this joint ends at the longest scale.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = GaussianProcessRegressor(initial, alpha=noise**2).fit(states, column).kernel_
        signal_std.append(np.sqrt(fitted.k1.constant_value))
        length_scales.append(fitted.k2.length_scale)
    return Kernels(np.array(signal_std), np.array(length_scales))


def information_bound(kernels: Kernels, noise: float, capacity: int) -> Vector:
    """An upper bound on ½ log det(I + K/σ_w²) for each joint: (N̄/2) log(1 + σ_f²/σ_w²)."""
    return capacity / 2 * np.log1p((kernels.signal_std / noise) ** 2)


def worst_case_beta(norms: Vector, information: Vector, risk: float) -> Vector:
    """βᵢ = Γᵢ + √(2Iᵢ + 2 log(2n/δ)), from RKHS norms Γ and the failure probability δ."""
    return norms + np.sqrt(2 * information + 2 * math.log(2 * len(norms) / risk))


def rkhs_norms(kernels: Kernels, noise: float, states: Matrix, labels: Matrix) -> Vector:
    """Estimate Γᵢ as √(yᵀ(K + σ_w² I)⁻¹y). Samples can only give a lower bound."""
    norms = []
    for std, scales, column in zip(
        kernels.signal_std, kernels.length_scales, labels.T, strict=True
    ):
        offsets = (states[:, None] - states) / scales
        covariance = std**2 * np.exp(-0.5 * (offsets**2).sum(axis=2))
        covariance += noise**2 * np.eye(len(states))
        norms.append(math.sqrt(column @ np.linalg.solve(covariance, column)))
    return np.array(norms)


def holder_constant(kernels: Kernels, norms: Vector) -> float:
    """L_f = √(2 Σ Γᵢ² L_κ,ᵢ), so that ‖f(x) − f(x′)‖ ≤ L_f √‖x − x′‖."""
    kernel_slopes = kernels.signal_std**2 / (kernels.length_scales.min(axis=1) * math.sqrt(math.e))
    return math.sqrt(2 * norms**2 @ kernel_slopes)
