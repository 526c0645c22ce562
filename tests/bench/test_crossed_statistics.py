import numpy as np
import pytest
from scipy import stats

from etlgym.bench import statistics


def test_aggregates_equal_those_of_rliable():
    """The values are those of rliable 1.2.0, with episodes as its runs and −cost as its score."""
    random = np.random.default_rng(0)
    costs = np.round(random.lognormal(-0.2, 0.5, (4, 3, 7)), 1)  # rounded, so that some tie
    against = np.round(random.lognormal(0, 0.5, (4, 2, 7)), 1)
    values = statistics.normalised(costs, against)
    assert statistics.interquartile_mean(values) == pytest.approx(0.774650818225923)
    assert statistics.probability_of_improvement(costs, against) == pytest.approx(0.58843537414966)
    above = 1 - statistics.performance_profile(values, np.array([0.5, 1, 1.5]))
    assert above == pytest.approx([0.7976190476190477, 0.2857142857142857, 0.10714285714285714])


def test_one_training_seed_gives_the_intervals_of_a_result():
    own, other = np.random.default_rng(1).lognormal(size=(2, 3, 1, 8))
    seed_means = own.mean(axis=(0, 1))
    student = stats.t.interval(0.95, 7, seed_means.mean(), stats.sem(seed_means))
    assert statistics.crossed_estimate(np.mean, own)[1:] == pytest.approx(student)
    assert statistics.crossed_ratio(statistics.cost_ratio, own, other) == pytest.approx(
        statistics.geometric_ratio(own[:, 0], other[:, 0])
    )
    assert statistics.crossed_estimate(np.mean, own[..., :1]).low is None


def test_many_seeds_are_left_out_in_groups():
    sample = np.random.default_rng(2).normal(size=(1, 1, 2050))
    expected = 1.96 / np.sqrt(2050)
    assert statistics.crossed_half_width(np.mean, sample) == pytest.approx(expected, rel=0.2)


def draw(random, runs, training, episode, residual, seeds=10):
    """Two methods' log-normal costs, with means 0.8 and 1. They share the episode seeds' effect."""

    def effect(deviation, *shape):
        return random.lognormal(-(deviation**2) / 2, deviation, shape)

    shared = effect(episode, 1, 1, seeds)
    own = 0.8 * shared * effect(training, 1, runs, 1) * effect(residual, 1, runs, seeds)
    return own, shared * effect(residual, 1, 1, seeds)


@pytest.mark.parametrize("runs", [3, 8])
@pytest.mark.parametrize("deviations", [(0.2, 0.02, 0.02), (0.02, 0.2, 0.02), (0.1, 0.1, 0.1)])
def test_intervals_cover_both_kinds_of_seed(runs, deviations):
    random, covered = np.random.default_rng(3), []
    for _ in range(300):
        own, other = draw(random, runs, *deviations)
        mean = statistics.crossed_estimate(np.mean, own)
        ratio = statistics.crossed_ratio(statistics.cost_ratio, own, other)
        covered.append([each.low <= 0.8 <= each.high for each in (mean, ratio)])
    coverage = np.mean(covered, axis=0)
    assert coverage.min() >= 0.92, coverage  # 0.95, less 2.4 standard errors
    assert coverage.min() <= 0.99, coverage


def test_a_bootstrap_of_three_training_seeds_would_be_too_narrow():
    random, covered = np.random.default_rng(3), []
    for _ in range(300):
        means = draw(random, 3, 0.2, 0.02, 0.02)[0].mean(axis=(0, 2))
        low, high = np.quantile(random.choice(means, (200, 3)).mean(axis=1), [0.025, 0.975])
        covered.append(low <= 0.8 <= high)
    assert np.mean(covered) < 0.85


def test_intervals_of_the_rank_statistics_cover():
    def iqm(own, other):
        return statistics.interquartile_mean(statistics.normalised(own, other))

    random, covered = np.random.default_rng(4), []
    own, other = (
        np.concatenate(each, axis=2)
        for each in zip(
            *(draw(random, 1, 0.1, 0.2, 0.1, seeds=1) for _ in range(5000)), strict=True
        )
    )
    true_iqm, true_probability = iqm(own, other), stats.norm.cdf(0.2281 / np.sqrt(0.11))
    for _ in range(100):
        pair = draw(random, 3, 0.1, 0.2, 0.1)
        first = statistics.crossed_ratio(iqm, *pair)
        second = statistics.crossed_estimate(statistics.probability_of_improvement, *pair)
        covered.append(
            [first.low <= true_iqm <= first.high, second.low <= true_probability <= second.high]
        )
    assert np.mean(covered, axis=0).min() >= 0.9
