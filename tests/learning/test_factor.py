"""The numerical primitives of the GP."""

import numba
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF

from etlgym.learning.factor import covariances, exp
from etlgym.learning.simd import allocate, load


def test_the_exponential_is_right_to_rounding():
    values = -np.geomspace(1e-12, 299, 4000)
    np.testing.assert_allclose([exp(value) for value in values], np.exp(values), rtol=5e-16)


def write_covariances(points, query, precision, priors, out):
    covariances(points, query, precision, load(priors, 0), len(points), out)


@pytest.mark.parametrize(("joints", "axes"), [(1, 1), (2, 3), (7, 5)])
def test_covariances_are_scikits_for_any_number_of_axes_compiled_or_not(joints, axes):
    random = np.random.default_rng(axes)
    points, query = random.normal(size=(9, axes)), random.normal(size=axes)
    scales = random.uniform(0.3, 2, (joints, axes))
    precision, priors = allocate((axes,), joints), allocate((1,), joints)
    precision["lanes"][:, :joints], priors["lanes"] = scales.T**-2, 3.0
    plain, compiled = allocate((9,), joints), allocate((9,), joints)
    write_covariances(points, query, precision, priors, plain)
    numba.njit(write_covariances)(points, query, precision, priors, compiled)
    expected = np.hstack([3.0 * RBF(each)(points, query[None]) for each in scales])
    np.testing.assert_allclose(compiled["lanes"][:, :joints], expected, rtol=1e-12)
    np.testing.assert_allclose(plain["lanes"][:, :joints], expected, rtol=1e-12)
