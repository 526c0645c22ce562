import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import etlgym
from etlgym.learning import kernels
from etlgym.learning.builtin import LocalExperts
from etlgym.learning.factor import exp
from etlgym.learning.gp import OnlineGP, farthest, least_informative
from etlgym.learning.kernels import fit_kernels
from etlgym.learning.learner import Kernels, LearnerSpec
from etlgym.plants.plant import dynamics_at


def spec(joints=2, capacity=20, noise=1e-2, **options):
    random = np.random.default_rng(joints)
    kernels = Kernels(random.uniform(1, 5, joints), random.uniform(1, 4, (joints, 2 * joints)))
    return LearnerSpec(kernels, noise, random.uniform(2, 3, joints), capacity, **options)


def covariances(settings, states):
    pairs = zip(settings.kernels.signal_std, settings.kernels.length_scales, strict=True)
    return [std**2 * RBF(scales)(states) for std, scales in pairs]


def assert_is_scikits_posterior(model, settings, states, labels, queries, tolerance):
    answers = []
    for joint, std in enumerate(settings.kernels.signal_std):
        kernel = ConstantKernel(std**2) * RBF(settings.kernels.length_scales[joint])
        oracle = GaussianProcessRegressor(kernel, alpha=settings.noise**2, optimizer=None)
        answers.append(
            oracle.fit(states, np.array(labels)[:, joint]).predict(queries, return_std=True)
        )
    for query, (mean, std) in zip(queries, np.transpose(answers, (2, 1, 0)), strict=True):
        ours, total, bound = model.predict(query)
        np.testing.assert_allclose(ours, mean, atol=tolerance)
        np.testing.assert_allclose(np.sqrt(model.variance), std, atol=tolerance / 10)
        assert total == pytest.approx(np.linalg.norm(std), abs=tolerance)
        assert bound == pytest.approx(np.linalg.norm(settings.beta * std), rel=1e-3)


def test_the_pandas_gp_stays_scikits_after_thousands_of_updates_with_near_duplicates():
    setup, random = etlgym.make("Panda-v0").setup, np.random.default_rng(0)
    states = setup.scenario.reference.at(np.arange(4000) * 0.02)[:, :2].reshape(4000, 14)
    states[1::5] = states[::5]
    states[2::5] = states[::5] + 1e-9 * random.normal(size=(800, 14))
    labels = random.normal(dynamics_at(setup.scenario.robot, states), 1e-3)
    model = OnlineGP(setup.learner_spec)
    for index, (state, label) in enumerate(zip(states, labels, strict=True)):
        if index % 2:  # with and without the prediction whose solve the update reuses
            model.predict(state)
        model.add(state, label)
    queries = np.vstack([states[-1], states[-200::20], states[-200::20] + 0.02])
    assert_is_scikits_posterior(
        model, setup.learner_spec, states[-200:], labels[-200:], queries, 1e-5
    )


@given(
    st.sampled_from([1, 3, 8, 9, 17]),
    st.integers(1, 12),
    st.lists(st.integers(-40, 11), max_size=60),
)
def test_any_sequence_of_additions_and_removals_gives_scikits_posterior(joints, capacity, moves):
    settings, random = spec(joints, capacity), np.random.default_rng(len(moves))
    model, held = OnlineGP(settings), []
    for move in [*moves, -1]:
        if move < 0:
            state = held[-1][0] if held and move % 5 == 0 else random.normal(size=2 * joints)
            held = [*held, (state, np.sin(state[:joints]))][-capacity:]
            model.add(*held[-1])
        elif move < len(held):
            model.remove(move)
            del held[move]
    states, labels = map(np.array, zip(*held, strict=True))
    queries = np.vstack([states[-1], random.normal(size=(2, 2 * joints))])
    np.testing.assert_array_equal(model.states, states)
    assert_is_scikits_posterior(model, settings, states, labels, queries, 1e-7)


def test_the_exponential_is_right_to_rounding():
    values = -np.geomspace(1e-12, 299, 4000)
    np.testing.assert_allclose([exp(value) for value in values], np.exp(values), rtol=5e-16)


def test_one_point_repeated_with_tiny_noise_keeps_the_variance_in_range():
    """Reported fault 9."""
    model, state = OnlineGP(spec(capacity=50, noise=1e-6)), np.ones(4)
    for _ in range(3000):
        model.add(state, np.array([2.0, -3.0]))
        mean, _, _ = model.predict(state)
        assert ((model.variance >= 0) & (model.variance <= 1.1e-12)).all()
    np.testing.assert_allclose(mean, [2, -3], atol=1e-6)


def test_an_update_shrinks_the_variance_by_the_corrected_formula():
    model, state = OnlineGP(spec(noise=0.3)), np.ones(4)
    model.add(np.zeros(4), np.zeros(2))
    model.predict(state)
    before = model.variance.copy()
    model.add(state, np.zeros(2))
    model.predict(state)
    np.testing.assert_allclose(model.variance, before * 0.09 / (before + 0.09))


@pytest.mark.parametrize("seed", range(5))
def test_forgetting_rules_pick_what_brute_force_picks(seed):
    settings, random = spec(capacity=12), np.random.default_rng(seed)
    model, states, query = OnlineGP(settings), random.normal(size=(12, 4)), random.normal(size=4)
    for state in states:
        model.add(state, np.zeros(2))

    def information(kept):
        return sum(
            np.linalg.slogdet(np.eye(11) + k / settings.noise**2)[1]
            for k in covariances(settings, kept)
        )

    left = [information(np.delete(states, index, axis=0)) for index in range(12)]
    assert least_informative(model, query) == np.argmax(left)
    similarity = np.prod(
        [k[0, 1:] for k in covariances(settings, np.vstack([query, states]))], axis=0
    )
    assert farthest(model, query) == np.argmin(similarity)


@pytest.mark.parametrize("rule", ["oldest", "farthest", "least-informative"])
@pytest.mark.parametrize("learner", [OnlineGP, LocalExperts])
def test_the_bound_after_an_update_is_at_most_the_noise_bound(learner, rule):
    settings = spec(capacity=8, forgetting=rule, experts=3)
    model = learner(settings)
    for state in np.random.default_rng(0).normal(size=(100, 4)):
        model.add(state, np.sin(state[:2]))
        assert model.predict(state)[2] <= settings.noise * np.linalg.norm(settings.beta)
        assert model.size <= 8


def test_a_local_experts_answer_is_an_exact_posterior_on_its_samples():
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
