import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import etlgym
from etlgym.bench import statistics
from etlgym.ranking.leaderboard import read_entries


def test_a_means_interval_is_students():
    values = np.random.default_rng(0).lognormal(0, 0.3, 5)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert statistics.mean(values) == pytest.approx((values.mean(), *expected))
    assert statistics.mean([0, 0, 9], minimum=0).low == 0


def test_a_ratios_interval_agrees_with_the_bootstrap_on_many_seeds():
    random = np.random.default_rng(0)
    top = random.lognormal(0, 0.3, (3, 200))
    bottom = top * random.uniform(1, 1.4, (3, 200))

    def score(*rows):
        return stats.gmean(np.mean(rows[:3], axis=1) / np.mean(rows[3:], axis=1))

    settings = {"method": "percentile", "rng": random, "n_resamples": 2000}
    expected = stats.bootstrap([*top, *bottom], score, paired=True, **settings).confidence_interval
    assert statistics.geometric_ratio(top, bottom) == pytest.approx(
        (score(*top, *bottom), *expected), abs=5e-4
    )


def covered(estimates, truth):
    return np.mean([each.low <= truth <= each.high for each in estimates])


@pytest.mark.parametrize("seeds", [2, 3, 5, 20])
def test_the_intervals_hold_their_level_on_skewed_costs(seeds):
    """The tasks share a seed's luck, and each policy has its own on top."""
    random, trials, tasks = np.random.default_rng(seeds), 2000, 3
    shared = random.lognormal(0, 0.15, (trials, 1, seeds))
    top, bottom = shared * random.lognormal(0, 0.15, (2, trials, tasks, seeds))
    assert 0.93 < covered(map(statistics.geometric_ratio, 0.8 * top, bottom), 0.8) < 0.97
    assert 0.93 < covered(map(statistics.mean, top[:, 0]), np.exp(0.15**2)) < 0.97


@pytest.mark.parametrize("seeds", [3, 5])
def test_the_suite_scores_interval_is_near_its_level_on_real_episodes(seeds):
    """The stored seeds of an entry stand for all seeds, and a few of them are drawn."""
    random, shares = np.random.default_rng(0), []
    for result in read_entries(ROOT / "leaderboard").values():
        if result.policy == "double-trigger" or list(result.tasks) != list(etlgym.TASKS):
            continue
        top, bottom = (
            np.reshape([episode.cost for episode in episodes], (7, 20))
            for episodes in (result.episodes, result.reference_episodes)
        )
        draws = random.integers(20, size=(200, seeds))
        estimates = [statistics.geometric_ratio(top[:, d], bottom[:, d]) for d in draws]
        shares.append(covered(estimates, result.score.value))
    assert np.mean(shares) > 0.9


def test_one_seed_has_no_interval():
    assert f"{statistics.mean([2.0]):.1f}" == "2.0"


@given(st.lists(st.tuples(*[st.integers(0, 5)] * 3), max_size=30))
def test_the_front_is_what_brute_force_finds(points):
    beaten = {p for p in points for q in points if q != p and (np.array(q) <= p).all()}
    assert [points[i] for i in statistics.pareto_front(points)] == sorted(set(points) - beaten)
