"""Fitting the kernels' hyperparameters, with scikit-learn."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from etlgym.base.records import Matrix
from etlgym.learning.protocol import Kernels

LENGTH_SCALE_RANGE = (0.1, 100.0)


def fit_kernels(states: Matrix, labels: Matrix, noise: float) -> Kernels:
    """Maximise each joint's marginal likelihood, for one sample in each row."""
    signal_std, length_scales = [], []
    for column in labels.T:
        power = max(float(np.mean(column**2)), noise**2)
        start = ConstantKernel(power, (1e-2 * power, 1e3 * power)) * RBF(
            np.full(states.shape[1], 2.0), LENGTH_SCALE_RANGE
        )
        with warnings.catch_warnings():
            # A coordinate that does not matter to this joint ends at the longest scale.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = GaussianProcessRegressor(start, alpha=noise**2).fit(states, column).kernel_
        signal_std.append(np.sqrt(fitted.k1.constant_value))
        length_scales.append(fitted.k2.length_scale)
    return Kernels(np.array(signal_std), np.array(length_scales))
