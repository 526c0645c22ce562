"""Means, ratios and suite scores, with 95% confidence intervals over seeds."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from etlgym.base.records import Array

_CONFIDENCE = 0.95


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


def pareto_front(points: Sequence[Sequence[float]]) -> list[int]:
    """Indices of the non-dominated points, sorted and without duplicates; lower is better."""
    front: list[int] = []
    for index in sorted(range(len(points)), key=lambda i: tuple(points[i])):
        if not any(
            all(a <= b for a, b in zip(points[i], points[index], strict=True)) for i in front
        ):
            front.append(index)
    return front
