"""Fitting the GP hyperparameters, and the worst-case error bound."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from learning.oracles import covariances, spec

from etlgym.learning import kernels
from etlgym.learning.gp import OnlineGP
from etlgym.learning.kernels import fit_kernels


@given(st.integers(0, 100), st.floats(0.01, 30))
def test_the_information_bound_holds_for_any_states(seed, spread):
    settings, states = spec(), spread * np.random.default_rng(seed).normal(size=(20, 4))
    gained = [
        np.linalg.slogdet(np.eye(20) + k / settings.noise**2)[1] / 2
        for k in covariances(settings, states)
    ]
    assert (gained <= kernels.information_bound(settings.kernels, settings.noise, 20) + 1e-9).all()


def test_the_papers_beta_is_too_small_for_pure_noise_and_ours_is_not():
    """With f = 0, Γ = 0, and the posterior mean is noise alone."""
    settings, random = spec(capacity=30, noise=1e-3), np.random.default_rng(0)
    information = kernels.information_bound(settings.kernels, 1e-3, 30)
    ours = kernels.worst_case_beta(np.zeros(2), information, 0.05)
    model, ratios = OnlineGP(settings), []
    for state in random.normal(size=(200, 4)):
        model.add(state, random.normal(0, 1e-3, 2))
        ratios.append(np.abs(model.predict(state)[0]) / np.sqrt(model.variance))
    assert (np.max(ratios, axis=0) < ours).all()
    assert (np.median(ratios, axis=0) > 1e-3 * ours).all()


def test_fitting_finds_the_coordinate_that_matters():
    states = np.random.default_rng(0).uniform(-2, 2, (60, 2))
    scales = fit_kernels(states, np.sin(3 * states[:, :1]), 1e-3).length_scales[0]
    assert scales[0] < 2 and scales[1] > 50
