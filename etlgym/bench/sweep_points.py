"""The points of a sweep, and how those of one curve compare with another's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.records import Matrix
from etlgym.bench import statistics
from etlgym.bench.results import Result
from etlgym.bench.statistics import Estimate
from etlgym.tasks.task import FIELDS

#: Options that change the score of an episode, and nothing that happens in it.
_PRICES = ("send_price", "update_price")


def is_option(over: str) -> bool:
    """Whether a swept name is an option of the task. Any other is a parameter of the policy."""
    return over in FIELDS


def parameter_name(over: str) -> str:
    return over.removeprefix("policy.")


@dataclass(frozen=True)
class Point:
    """The result of one curve's policy, with the option or parameter `over` at `value`."""

    curve: str
    over: str
    value: Any
    result: Result

    @property
    def keeps_the_world(self) -> bool:
        """Whether only the policy or the prices differ from one value to the next."""
        return not is_option(self.over) or self.over in _PRICES


def cost_ratio(point: Point, baseline: Sequence[Point], task: str) -> Estimate | None:
    """A point's cost over the baseline's at the same value, paired by seed, if it has one there."""
    for other in baseline:
        if (other.over, other.value) == (point.over, point.value):
            return point.result.ratio_to(other.result.episodes, [task])
    return None


def _sends_and_errors(point: Point, task: str) -> Matrix:
    """(seeds, 2), in the order of the seeds."""
    own = sorted((e for e in point.result.episodes if e.task == task), key=lambda e: e.seed)
    return np.array([(episode.sends, episode.settled_error) for episode in own])


def _share_saved(own: Any, baseline: Any) -> float | None:
    """From the mean (sends, error) of one point, and of each of the baseline's."""
    front = baseline[statistics.pareto_front(baseline.tolist())]
    sends, errors = front[::-1].T
    if not 0 < errors[0] <= own[1] <= errors[-1]:
        return None
    needed = np.exp(np.interp(np.log(own[1]), np.log(errors), np.log(sends)))
    return float(1 - own[0] / needed)


def sends_saved(point: Point, baseline: Sequence[Point], task: str) -> Estimate | None:
    """The share of sends that a point saves, against the baseline at the same settled error.

    The baseline's sends at that error are read off its Pareto front, between the two nearest points
    on logarithmic axes. There is no figure beyond the front's ends, nor for a point that failed an
    episode, since a failure cuts the counts short. The interval is the jackknife's, over seeds.
    """
    whole = [each for each in baseline if not each.result.summary[task].failures]
    comparable = all(each.keeps_the_world for each in (point, *baseline))
    if not (comparable and whole) or point.result.summary[task].failures:
        return None
    own = _sends_and_errors(point, task)
    theirs = np.array([_sends_and_errors(each, task) for each in whole])

    def saved(kept: Any) -> float | None:
        return _share_saved(own[kept].mean(axis=0), theirs[:, kept].mean(axis=1))

    seeds = np.arange(len(own))
    value = saved(seeds)
    if value is None:
        return None
    without_each = [saved(seeds != seed) for seed in seeds] if len(seeds) > 1 else [None]
    known = [share for share in without_each if share is not None]
    if len(known) < len(without_each):
        return Estimate(value, None, None)
    return statistics.jackknife(value, known)
