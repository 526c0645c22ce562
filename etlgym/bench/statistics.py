"""Means, ratios and other aggregates of costs, with 95% confidence intervals over seeds."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from etlgym.base.records import Array

_CONFIDENCE = 0.95
#: With more seeds than this, the crossed jackknife leaves out groups of seeds.
_MAX_GROUPS = 100


class Estimate(NamedTuple):
    """A value and its interval. With one seed there is no interval, and both ends are None."""

    value: float
    low: float | None
    high: float | None

    def __format__(self, style: str) -> str:
        if self.low is None:
            return format(self.value, style)
        return f"{self.value:{style}} [{self.low:{style}}, {self.high:{style}}]"


def _half_width(standard_error: float, seeds: int) -> float:
    """Half the width of Student's t interval, with seeds − 1 degrees of freedom."""
    from scipy.special import stdtrit

    return float(stdtrit(seeds - 1, (1 + _CONFIDENCE) / 2) * standard_error)


def mean(values: Sequence[float] | Array, minimum: float = -math.inf) -> Estimate:
    """The mean over seeds. `minimum` is a known lower bound, at which the interval is clipped."""
    data = np.asarray(values, dtype=float)
    value, seeds = float(data.mean()), len(data)
    if seeds < 2:
        return Estimate(value, None, None)
    half_width = _half_width(data.std(ddof=1) / math.sqrt(seeds), seeds)
    return Estimate(value, max(value - half_width, minimum), value + half_width)


def jackknife(value: float, leave_one_out: Sequence[float] | Array) -> Estimate:
    """Student's interval around a statistic, from its values with each seed left out in turn."""
    seeds = len(leave_one_out)
    half_width = _half_width(float(np.std(leave_one_out)) * math.sqrt(seeds - 1), seeds)
    return Estimate(value, value - half_width, value + half_width)


def geometric_ratio(
    costs: Sequence[Sequence[float]], against: Sequence[Sequence[float]]
) -> Estimate:
    """The geometric mean over tasks (rows) of mean cost over mean cost, paired by seed (columns).

    The interval is Student's on the logarithm, with the jackknife's standard error. A seed is left
    out as a whole, with all its tasks, because tasks share a seed's noise.
    """
    own: Any = np.asarray(costs, dtype=float)
    other: Any = np.asarray(against, dtype=float)
    own_sum, other_sum = own.sum(axis=1, keepdims=True), other.sum(axis=1, keepdims=True)
    value, seeds = float(np.exp(np.log(own_sum / other_sum).mean())), own.shape[1]
    if seeds < 2:
        return Estimate(value, None, None)
    leave_one_out = np.log((own_sum - own) / (other_sum - other)).mean(axis=0)
    half_width = _half_width(leave_one_out.std() * math.sqrt(seeds - 1), seeds)
    return Estimate(value, value * math.exp(-half_width), value * math.exp(half_width))


# Several training seeds. A sample has the shape (tasks, training seeds, episode seeds).


def _groups(count: int) -> list[Any]:
    return np.array_split(np.arange(count), min(count, _MAX_GROUPS))


def crossed_half_width(statistic: Callable[..., Any], *samples: Array) -> Any:
    """Half the width of the interval of `statistic(*samples)`; None with one episode seed.

    Training seeds and episode seeds are crossed random effects. The samples share their episode
    seeds, and each has its own training seeds. Every such factor i gives a jackknife variance vᵢ,
    and Student's quantile tᵢ for its number of seeds. The half-width is Banerjee's √(Σ tᵢ² vᵢ),
    which errs on the wide side, and is Student's when there is one factor.
    """
    episode_seeds = samples[0].shape[2]
    if episode_seeds < 2:
        return None
    factors = [
        [
            statistic(*(np.delete(sample, group, axis=2) for sample in samples))
            for group in _groups(episode_seeds)
        ]
    ]
    for index, sample in enumerate(samples):
        if sample.shape[1] > 1:
            before, after = samples[:index], samples[index + 1 :]
            rests = (np.delete(sample, group, axis=1) for group in _groups(sample.shape[1]))
            factors.append([statistic(*before, rest, *after) for rest in rests])
    squares = [
        _half_width(math.sqrt(len(values) - 1), len(values)) ** 2 * np.var(values, axis=0)
        for values in factors
    ]
    return np.sqrt(np.sum(squares, axis=0))


def crossed_estimate(
    statistic: Callable[..., Any],
    *samples: Array,
    minimum: float = -math.inf,
    maximum: float = math.inf,
) -> Estimate:
    """`statistic(*samples)` with the interval of `crossed_half_width`, clipped to known limits."""
    value, half_width = float(statistic(*samples)), crossed_half_width(statistic, *samples)
    if half_width is None:
        return Estimate(value, None, None)
    low, high = max(value - half_width, minimum), min(value + half_width, maximum)
    return Estimate(value, float(low), float(high))


def crossed_ratio(statistic: Callable[..., Any], *samples: Array) -> Estimate:
    """`crossed_estimate` of a positive statistic, with the interval taken on its logarithm."""
    logarithm = crossed_estimate(lambda *each: np.log(statistic(*each)), *samples)
    low, high = (None if end is None else float(np.exp(end)) for end in logarithm[1:])
    return Estimate(float(statistic(*samples)), low, high)


def cost_ratio(costs: Array, against: Array) -> float:
    """The geometric mean over tasks of mean cost over mean cost."""
    return float(np.exp(np.log(costs.mean(axis=(1, 2)) / against.mean(axis=(1, 2))).mean()))


def normalised(costs: Array, against: Array) -> Array:
    """Each episode's cost over the mean of `against` on its task."""
    return costs / against.mean(axis=(1, 2), keepdims=True)


def interquartile_mean(values: Array) -> float:
    """The mean of the middle half of all values."""
    from scipy.stats import trim_mean

    return float(trim_mean(values, 0.25, axis=None))


def probability_of_improvement(costs: Array, against: Array) -> float:
    """P(X < Y) + P(X = Y)/2 for a random episode of each sample, as a mean over the tasks."""
    from scipy.stats import rankdata

    own, other = (each.reshape(len(each), -1) for each in (costs, against))
    m, n = own.shape[1], other.shape[1]
    rank_sums = rankdata(np.hstack([own, other]), axis=1)[:, m:].sum(axis=1)
    return float(np.mean(rank_sums - n * (n + 1) / 2) / (m * n))  # Mann and Whitney's U / mn


def performance_profile(values: Array, thresholds: Array) -> Array:
    """For each threshold, the fraction of all values that are at or below it."""
    return np.searchsorted(np.sort(values, axis=None), thresholds, side="right") / values.size


def pareto_front(points: Sequence[Sequence[float]]) -> list[int]:
    """Indices of the non-dominated points, sorted and without duplicates; lower is better."""
    front: list[int] = []
    for index in sorted(range(len(points)), key=lambda i: tuple(points[i])):
        if not any(
            all(a <= b for a, b in zip(points[i], points[index], strict=True)) for i in front
        ):
            front.append(index)
    return front
