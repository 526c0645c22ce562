"""Means, ratios and suite scores, with 95% intervals over seeds."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from etlgym.base.records import Array

LEVEL = 0.95


class Estimate(NamedTuple):
    """A value and its interval. With one seed there is no interval, and both ends are None."""

    value: float
    low: float | None
    high: float | None

    def __format__(self, style: str) -> str:
        if self.low is None:
            return format(self.value, style)
        return f"{self.value:{style}} [{self.low:{style}}, {self.high:{style}}]"


def _reach(standard_error: float, seeds: int) -> float:
    """Half the width of Student's interval, which allows for a spread measured on few seeds."""
    from scipy.special import stdtrit

    return float(stdtrit(seeds - 1, (1 + LEVEL) / 2) * standard_error)


def mean(values: Sequence[float] | Array, least: float = -math.inf) -> Estimate:
    """The mean over seeds. `least` is a value that the true mean cannot be under."""
    data = np.asarray(values, dtype=float)
    value, seeds = float(data.mean()), len(data)
    if seeds < 2:
        return Estimate(value, None, None)
    reach = _reach(data.std(ddof=1) / math.sqrt(seeds), seeds)
    return Estimate(value, max(value - reach, least), value + reach)


def jackknife(value: float, without_each: Sequence[float] | Array) -> Estimate:
    """Student's interval round a statistic, from its values with each seed left out in turn."""
    seeds = len(without_each)
    reach = _reach(float(np.std(without_each)) * math.sqrt(seeds - 1), seeds)
    return Estimate(value, value - reach, value + reach)


def geometric_ratio(
    costs: Sequence[Sequence[float]], against: Sequence[Sequence[float]]
) -> Estimate:
    """The geometric mean over tasks (rows) of mean cost over mean cost, paired by seed (columns).

    The interval is Student's on the logarithm, with the jackknife's standard error. A seed is left
    out as a whole, with all its tasks, because tasks share a seed's noise.
    """
    top: Any = np.asarray(costs, dtype=float)
    bottom: Any = np.asarray(against, dtype=float)
    top_total, bottom_total = top.sum(axis=1, keepdims=True), bottom.sum(axis=1, keepdims=True)
    value, seeds = float(np.exp(np.log(top_total / bottom_total).mean())), top.shape[1]
    if seeds < 2:
        return Estimate(value, None, None)
    without_each = np.log((top_total - top) / (bottom_total - bottom)).mean(axis=0)
    reach = _reach(without_each.std() * math.sqrt(seeds - 1), seeds)
    return Estimate(value, value * math.exp(-reach), value * math.exp(reach))


def pareto_front(points: Sequence[Sequence[float]]) -> list[int]:
    """Indices of the points that no other beats or equals everywhere, in order; lower is better."""
    front: list[int] = []
    for index in sorted(range(len(points)), key=lambda i: tuple(points[i])):
        if not any(
            all(a <= b for a, b in zip(points[i], points[index], strict=True)) for i in front
        ):
            front.append(index)
    return front
