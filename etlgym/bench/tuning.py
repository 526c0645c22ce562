"""`etlgym.tune`: searching a policy's parameters on tuning seeds, and tracing its front."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_number
from etlgym.base.files import PathLike, digest, read_dataclass, write_json
from etlgym.base.records import Vector
from etlgym.base.seeds import TUNING, refuse_leaderboard_seeds, seed_list
from etlgym.bench.episode import Episode
from etlgym.bench.evaluation import check_policy, pack_tasks
from etlgym.bench.runner import Job, PackedPolicy, Runner, code_digest
from etlgym.bench.statistics import pareto_front
from etlgym.execution.workers import TIMEOUT, Progress, Workers, time_limit
from etlgym.policies.builtin import TUNED_FORMAT, find_builtin
from etlgym.policies.rules import Range
from etlgym.tasks.serialise import PackedTask
from etlgym.tasks.suites import TaskLike

BUDGET, SEEDS = 128, 12
#: Factors on the task's (send, update) prices. The search aims at each, to trace the front.
PRICE_SWEEP = ((0.25, 1.0), (4.0, 1.0), (1.0, 0.1), (1.0, 10.0))
#: Candidates are screened on a quarter of the seeds, and this many are run on all of them.
_FINALISTS = 8
#: After the first design, each round steps this far, as a share of each range.
_STEPS = (0.2, 0.15, 0.1, 0.07, 0.05, 0.03)


@dataclass(frozen=True)
class Trial:
    """One set of parameters, and its means over the seeds that it ran on. Counts are one arm's."""

    parameters: dict[str, Any]
    cost: float
    error_cost: float
    sends: float
    updates: float
    failures: int

    @classmethod
    def of(cls, parameters: dict[str, Any], episodes: Sequence[Episode]) -> "Trial":
        arms = episodes[0].arms or 1
        shares = {"cost": 1, "error_cost": 1, "sends": arms, "updates": arms}
        means = {
            name: round(float(np.mean([getattr(e, name) for e in episodes])) / share, 5)
            for name, share in shares.items()
        }
        return cls(parameters, failures=sum(e.failed for e in episodes), **means)

    def repriced(self, task: PackedTask, factors: tuple[float, float]) -> float:
        """The cost at other prices. A rule's actions do not depend on them."""
        more = (factors[0] - 1) * task.prices[0] * self.sends
        more += (factors[1] - 1) * task.prices[1] * self.updates
        return self.cost + more / task.ticks + 1e6 * self.failures


@dataclass(frozen=True)
class Tuning:
    """For each task: `best` parameters, their `cost`, the best at each swept price, the `front`."""

    policy: str
    budget: int
    seeds: list[int]
    ranges: dict[str, Any]
    tasks: dict[str, dict[str, Any]]

    def save(self, path: PathLike) -> None:
        write_json(path, "tuning", TUNED_FORMAT, dataclasses.asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> "Tuning":
        return read_dataclass(path, "tuning", TUNED_FORMAT, cls)


class _Search:
    """A Sobol design over the ranges, then rounds of random steps from the best points so far."""

    def __init__(
        self,
        policy: PackedPolicy,
        task: PackedTask,
        runner: Runner,
        space: "_Space",
        timeout: float,
    ) -> None:
        self._policy, self._task, self._runner, self._space = policy, task, runner, space
        self._timeout = timeout
        self._tried: list[tuple[Vector, Trial]] = []

    def _trials(self, candidates: Sequence[dict[str, Any]], seeds: Sequence[int]) -> list[Trial]:
        jobs = [
            Job(self._policy, each, self._task, seed, self._timeout)
            for each in candidates
            for seed in seeds
        ]
        episodes, count = self._runner.episodes(jobs), len(seeds)
        if episodes and all(episode.fault for episode in episodes):
            raise InputError(f"The policy failed in every episode, first on {episodes[0].fault}")
        return [Trial.of(c, episodes[i * count :][:count]) for i, c in enumerate(candidates)]

    def _try(self, points: Sequence[Vector], seeds: Sequence[int]) -> None:
        trials = self._trials([self._space.at(point) for point in points], seeds)
        self._tried += zip(points, trials, strict=True)

    def _ranked(self, factors: tuple[float, float]) -> list[tuple[Vector, Trial]]:
        return sorted(self._tried, key=lambda pair: pair[1].repriced(self._task, factors))

    def run(self, budget: int, seeds: Sequence[int]) -> dict[str, Any]:
        from scipy.stats import qmc

        random, screen = np.random.default_rng(0), _screening(seeds)
        size, first = len(self._space.ranges), -(-budget // 4)
        self._try(
            list(qmc.Sobol(size, rng=random).random_base2(first.bit_length())[:first]), screen
        )
        for step, turns in zip(
            _STEPS, np.array_split(range(budget - first), len(_STEPS)), strict=True
        ):
            points = []
            for turn in turns.tolist():  # one turn in four goes to a swept price
                swept = turn % 4 == 3
                ranked = self._ranked(
                    PRICE_SWEEP[turn // 4 % len(PRICE_SWEEP)] if swept else (1, 1)
                )
                parent = ranked[0 if swept else min(turn % 4, len(ranked) - 1)][0]
                point = parent + random.normal(0, max(step, 0.1) if swept else step, size)
                if not swept and size > 1 and random.random() < 0.25:
                    point[random.integers(size)] = random.random()
                points.append(np.clip(point, 0, 1))
            self._try(points, screen)

        distinct = {repr(trial.parameters): trial.parameters for _, trial in self._ranked((1, 1))}
        finals = self._trials(list(distinct.values())[:_FINALISTS], seeds)
        best = min(finals, key=lambda trial: trial.cost)
        whole = [trial for _, trial in self._tried if not trial.failures]
        front = pareto_front([(trial.sends, trial.updates, trial.error_cost) for trial in whole])
        sweep = [
            {"price_factors": factors, **dataclasses.asdict(self._ranked(factors)[0][1])}
            for factors in PRICE_SWEEP
        ]
        rows = [dataclasses.asdict(whole[index]) for index in front]
        return {"best": best.parameters, "cost": best.cost, "sweep": sweep, "front": rows}


@dataclass(frozen=True)
class _Space:
    ranges: Mapping[str, Range]
    fixed: Mapping[str, Any]

    def at(self, point: Vector) -> dict[str, Any]:
        pairs = zip(self.ranges.items(), point.tolist(), strict=True)
        return {**self.fixed, **{name: span.at(share) for (name, span), share in pairs}}


def _screening(seeds: Sequence[int]) -> Sequence[int]:
    return seeds[: -(-len(seeds) // 4)]


def _declared_ranges(policy: PackedPolicy) -> Mapping[str, Any]:
    source = policy.source()
    return find_builtin(source).ranges if isinstance(source, str) else getattr(source, "ranges", {})


def tune(
    policy: Any,
    tasks: TaskLike | Iterable[TaskLike] | None = None,
    seeds: int | Iterable[int] = SEEDS,
    *,
    suite: str | None = None,
    ranges: Mapping[str, Range | tuple[Any, ...]] | None = None,
    parameters: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    budget: int = BUDGET,
    jobs: int = 1,
    scheduler: str | None = None,
    timeout: float | None = TIMEOUT,
    progress: Progress | None = None,
) -> Tuning:
    """Find the cheapest parameters for each task. An interrupted call resumes when it is repeated.

    Args:
        seeds: the seeds, or a count of tuning seeds. The leaderboard's are refused.
        suite: a name in `SUITES`, in place of `tasks`.
        ranges: where to search each parameter, as (low, high) or (low, high, scale). They add to
            those that the policy declares in a `ranges` attribute.
        parameters: parameters to hold fixed.
        options: fields to change in every task, as in `gym.make`.
        budget: candidates to try on each task.
        timeout: seconds for one episode; None for no limit. One that takes longer has failed.

    Returns:
        The search's findings. `tasks[name]["best"]` holds a task's parameters, and `save(path)`
            writes the file that `evaluate` takes as `tuned`.
    """
    check_number("budget", budget, 1, 100_000, whole=True)
    workers, chosen = Workers(jobs, scheduler), seed_list(seeds, TUNING[0])
    refuse_leaderboard_seeds(chosen)
    limit = time_limit(timeout)
    packed_tasks, fixed = pack_tasks(tasks, options, suite), dict(parameters or {})
    packed = PackedPolicy.of(policy, parameters=fixed, options=options)
    spans = {
        name: span if isinstance(span, Range) else Range(*span)
        for name, span in {**_declared_ranges(packed), **(ranges or {})}.items()
        if name not in fixed
    }
    if not spans:
        raise InputError(f"{packed.name} has nothing to tune. Give a range: --range NAME=LOW:HIGH.")
    space = _Space(spans, fixed)
    for task in packed_tasks:
        check_policy(packed, task, space.at(np.full(len(spans), 0.5)), limit)
    total = len(packed_tasks) * (
        budget * len(_screening(chosen)) + min(budget, _FINALISTS) * len(chosen)
    )
    name = digest(
        "tune",
        packed.name,
        packed.fingerprint,
        [t.fingerprint for t in packed_tasks],
        code_digest(),
    )
    with Runner(workers, name, total, progress) as runner:
        found = {
            t.name: _Search(packed, t, runner, space, limit).run(budget, chosen)
            for t in packed_tasks
        }
    declared = {name: dataclasses.astuple(span) for name, span in spans.items()}
    return Tuning(packed.name, budget, chosen, declared, found)
