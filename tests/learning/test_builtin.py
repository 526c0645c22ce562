"""The built-in learners."""

import numpy as np
import pytest
from learning.oracles import assert_is_scikits_posterior, spec

from etlgym.learning.builtin import LocalExperts
from etlgym.learning.gp import OnlineGP


@pytest.mark.parametrize("rule", ["oldest", "farthest", "least-informative"])
@pytest.mark.parametrize("learner", [OnlineGP, LocalExperts])
def test_the_bound_after_an_update_is_at_most_the_noise_bound(learner, rule):
    settings = spec(capacity=8, forgetting=rule, experts=3)
    model = learner(settings)
    for state in np.random.default_rng(0).normal(size=(100, 4)):
        model.add(state, np.sin(state[:2]))
        assert model.predict(state)[2] <= settings.noise * np.linalg.norm(settings.beta)
        assert model.size <= 8


def test_a_local_experts_prediction_is_an_exact_posterior_on_its_samples():
    settings, random = spec(capacity=10, experts=3), np.random.default_rng(0)
    model = LocalExperts(settings)
    for state in random.normal(size=(80, 4)):
        model.add(state, np.sin(state[:2]))
    assert len(model.experts) == 3
    for expert in model.experts:
        states = expert.states
        assert_is_scikits_posterior(
            expert, settings, states, np.sin(states[:, :2]), states[:2], 1e-7
        )
        np.testing.assert_array_equal(model.predict(states[0])[0], expert.predict(states[0])[0])
