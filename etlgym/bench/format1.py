"""The intervals that result files of format 1 hold, so that those files can still be verified.

They are percentile bootstrap intervals, which are too narrow on few seeds. Nothing reports them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from etlgym.base.records import Array
from etlgym.bench.outcome import Outcome
from etlgym.bench.statistics import Estimate

_RESAMPLES = 2000


def _bootstrap(statistic: Callable[[Any], Any], count: int) -> Estimate:
    """Resample seeds. `statistic` maps (..., count) seed indices to (...) values."""
    value = float(statistic(np.arange(count)))
    if count < 2:
        return Estimate(value, None, None)
    drawn = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    blocks = np.array_split(drawn, 1 + count // 500)
    low, high = np.percentile(np.concatenate([statistic(block) for block in blocks]), [2.5, 97.5])
    return Estimate(value, float(low), float(high))


class Format1Outcome(Outcome):
    @staticmethod
    def _mean(values: Sequence[float] | Array, least: float = -math.inf) -> Estimate:
        data = np.asarray(values, dtype=float)
        return _bootstrap(lambda seeds: data[seeds].mean(axis=-1), len(data))

    @staticmethod
    def _geometric_ratio(
        costs: Sequence[Sequence[float]], against: Sequence[Sequence[float]]
    ) -> Estimate:
        top, bottom = np.asarray(costs, dtype=float), np.asarray(against, dtype=float)

        def statistic(seeds: Any) -> Any:
            ratios = top[:, seeds].mean(axis=-1) / bottom[:, seeds].mean(axis=-1)
            return np.exp(np.log(ratios).mean(axis=0))

        return _bootstrap(statistic, top.shape[1])
