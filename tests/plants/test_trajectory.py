"""Quintic splines, against scipy's."""

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from etlgym.plants.trajectory import Reference


@pytest.mark.parametrize("periodic", [True, False])
def test_the_spline_and_its_derivatives_are_scipys(periodic):
    knots = np.random.default_rng(0).normal(size=(21, 3))
    knots[-1] = knots[0]
    oracle = make_interp_spline(
        np.arange(21) / 10, knots, k=5, bc_type="periodic" if periodic else None
    )
    times = np.linspace(0, 2, 101)
    ours = Reference.through(knots[:-1] if periodic else knots, 0.1, periodic).at(times)
    for order in range(3):
        np.testing.assert_allclose(ours[:, order], oracle(times, order), atol=1e-7)
