"""The numerical primitives of the GP."""

import numpy as np

from etlgym.learning.factor import exp


def test_the_exponential_is_right_to_rounding():
    values = -np.geomspace(1e-12, 299, 4000)
    np.testing.assert_allclose([exp(value) for value in values], np.exp(values), rtol=5e-16)
