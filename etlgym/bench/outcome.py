"""The episodes of an evaluation, and the estimates that follow from them.

They are percentile bootstrap intervals, which are too narrow on few seeds. Nothing reports them.
"""

import dataclasses
import math
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata
from typing import Any

import numpy as np

from etlgym.base.records import Array
from etlgym.bench import statistics
from etlgym.bench.episode import Episode
from etlgym.bench.statistics import Estimate
from etlgym.policies.builtin import REFERENCE

MEANS = (
    *("cost", "error_cost", "sends", "updates", "predictions", "compute_time"),
    *("rms_error", "settled_error", "peak_error"),
)
EVENTS = ("send", "update")
#: The figures that only a fleet's episodes have.
FLEET_MEANS = ("worst_arm_cost", "fallen_arms", "refused_sends", "node_load", "node_wait")


def versions() -> dict[str, str]:
    from etlgym import __version__

    packages = ("gymnasium", "mujoco", "numpy", "numba", "scipy")
    installed = {name: metadata.version(name) for name in packages}
    return {"etlgym": __version__, "python": platform.python_version(), **installed}


def costs_by_task(episodes: Sequence[Episode], tasks: Sequence[str]) -> list[list[float]]:
    """(tasks, seeds) costs, with the seeds in order so that two policies pair up."""
    ordered = sorted(episodes, key=lambda episode: episode.seed)
    return [[episode.cost for episode in ordered if episode.task == task] for task in tasks]


def _known(episodes: Sequence[Episode], name: str) -> list[float]:
    """One figure of each episode that has it."""
    return [value for episode in episodes if (value := getattr(episode, name)) is not None]


@dataclass(frozen=True)
class TaskSummary:
    """One policy on one task. Differences are paired by seed, and negative is better."""

    means: dict[str, Estimate]
    episodes: int
    failures: int
    #: The largest claimed bound in the second half of an episode, or None if none is claimed.
    bound: float | None
    #: Ticks on which the error was above the policy's bound.
    crossings: int | None
    #: Episodes in which the policy reported a broken assumption, and so claimed nothing.
    unclaimed: int
    ratio: Estimate | None
    versus_reference: Estimate | None
    versus_periodic: Estimate | None
    #: For each of `EVENTS`, the least time between two in any episode, in seconds; and the mean
    #: time, over the episodes that had two. None if none had, or if the result is older than this.
    shortest_gaps: dict[str, float | None] = field(default_factory=dict)
    mean_gaps: dict[str, Estimate | None] = field(default_factory=dict)
    #: Each of `FLEET_MEANS`; empty for a single arm.
    fleet_means: dict[str, Estimate] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Outcome:
    """A policy's episodes, with the reference's and a periodic policy's on the same seeds.

    Attributes:
        policy: the name that `make_policy` takes.
        parameters: what the policy was given on each task.
        tasks: for each task, its prices, whether it is the built-in one, its source, its options
            and its reference policy.
    """

    policy: str
    parameters: dict[str, dict[str, Any]]
    tasks: dict[str, dict[str, Any]]
    episodes: list[Episode]
    reference_episodes: list[Episode] = field(default_factory=list)
    periodic_episodes: list[Episode] = field(default_factory=list)
    name: str = ""
    description: str = ""
    policy_kind: str = "built-in"
    policy_fingerprint: str = "built-in"
    versions: dict[str, str] = field(default_factory=versions)

    _mean = staticmethod(statistics.mean)
    _geometric_ratio = staticmethod(statistics.geometric_ratio)

    @property
    def label(self) -> str:
        return self.name or self.policy

    @property
    def references(self) -> list[str]:
        """The policies that the score is measured against. Format 1 knew only one."""
        named = (facts.get("reference", REFERENCE) for facts in self.tasks.values())
        return list(dict.fromkeys(map(str, named)))

    @property
    def fleet_kind(self) -> str | None:
        """How the policy ran its fleets, in words; None if it ran none."""
        ran = _known(self.episodes, "central")
        return ("central" if any(ran) else "each arm alone") if ran else None

    @property
    def faults(self) -> list[str]:
        """Where the policy raised or returned a malformed action. Each counts as a failure."""
        return [episode.fault for episode in self.episodes if episode.fault]

    def ratio_to(self, others: Sequence[Episode], tasks: Sequence[str] | None = None) -> Estimate:
        """The geometric mean over tasks of this policy's cost over another's, on the same seeds."""
        names = tasks or list(self.tasks)
        own, theirs = costs_by_task(self.episodes, names), costs_by_task(others, names)
        return self._geometric_ratio(own, theirs)

    @cached_property
    def score(self) -> Estimate | None:
        """The suite score: cost over the reference's, as a geometric mean over the tasks."""
        return self.ratio_to(self.reference_episodes) if self.reference_episodes else None

    def _difference(self, others: Sequence[Episode], task: str) -> Estimate | None:
        if not others:
            return None
        own, theirs = (costs_by_task(each, [task])[0] for each in (self.episodes, others))
        return self._mean([a - b for a, b in zip(own, theirs, strict=True)])

    def _summarise(self, task: str) -> TaskSummary:
        own, reference = [e for e in self.episodes if e.task == task], self.reference_episodes
        crossings = [e.crossings for e in own if e.crossings is not None]
        gaps = {event: _known(own, f"mean_{event}_gap") for event in EVENTS}
        return TaskSummary(
            means={name: self._mean([getattr(e, name) for e in own], least=0.0) for name in MEANS},
            episodes=len(own),
            failures=sum(e.failed for e in own),
            bound=max((e.bound for e in own if e.bound is not None), default=None),
            crossings=sum(crossings) if crossings else None,
            unclaimed=sum(bool(e.broken) for e in own),
            ratio=self.ratio_to(reference, [task]) if reference else None,
            versus_reference=self._difference(reference, task),
            versus_periodic=self._difference(self.periodic_episodes, task),
            shortest_gaps={
                event: min(_known(own, f"shortest_{event}_gap"), default=None) for event in EVENTS
            },
            mean_gaps={
                event: self._mean(each, least=0.0) if each else None for event, each in gaps.items()
            },
            fleet_means={
                name: self._mean(values, least=0.0)
                for name in FLEET_MEANS
                if (values := _known(own, name))
            },
        )

    @cached_property
    def summary(self) -> dict[str, TaskSummary]:
        """By task: `means` such as "cost" and "sends", each with `value`, `low` and `high`."""
        return {task: self._summarise(task) for task in self.tasks}

    def fields(self) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def digest(self) -> dict[str, Any]:
        """The score and the summaries, which a file holds for its readers."""
        summary = {task: dataclasses.asdict(each) for task, each in self.summary.items()}
        return {"score": self.score, "summary": summary}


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
