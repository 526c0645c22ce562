"""`etlgym.tune`: searching a policy's parameters on tuning seeds, and its Pareto front."""

import dataclasses
import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_number
from etlgym.base.files import PathLike, checking_contents, digest, read_json, write_json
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
#: Factors on the task's (send, update) prices. Each is also optimised, to trace the front.
_PRICE_FACTORS = ((0.25, 1.0), (4.0, 1.0), (1.0, 0.1), (1.0, 10.0))
#: Candidates are screened on a quarter of the seeds, and this many are run on all of them.
_FINALISTS = 8
#: The standard deviation of each round's random steps, as a fraction of each range.
_STEP_SIZES = (0.2, 0.15, 0.1, 0.07, 0.05, 0.03)
#: A value within this fraction of a range from one of its ends is at that edge.
_EDGE = 0.02


@dataclass(frozen=True)
class _Trial:
    """One set of parameters, and its means over the seeds that it ran on. Counts are per arm."""

    parameters: dict[str, Any]
    cost: float
    error_cost: float
    sends: float
    updates: float
    failures: int

    @classmethod
    def of(cls, parameters: dict[str, Any], episodes: Sequence[Episode]) -> "_Trial":
        arms = episodes[0].arms or 1
        divisors = {"cost": 1, "error_cost": 1, "sends": arms, "updates": arms}
        means = {
            name: round(float(np.mean([getattr(e, name) for e in episodes])) / divisor, 5)
            for name, divisor in divisors.items()
        }
        return cls(parameters, failures=sum(e.failed for e in episodes), **means)

    def repriced(self, task: PackedTask, factors: tuple[float, float]) -> float:
        """The cost at other prices. A rule's actions do not depend on them."""
        extra = (factors[0] - 1) * task.prices[0] * self.sends
        extra += (factors[1] - 1) * task.prices[1] * self.updates
        return self.cost + extra / task.ticks + 1e6 * self.failures


@dataclass(frozen=True)
class Tuning:
    """For each task: `best` parameters, their `cost`, the best at each swept price, the `front`.

    Each task also has the `problem` and the `design` that it was tuned on, and `policy_fingerprint`
    is a hash of the policy. A file of format 1 has none of the three.
    """

    policy: str
    budget: int
    seeds: list[int]
    ranges: dict[str, Any]
    tasks: dict[str, dict[str, Any]]
    policy_fingerprint: str | None = None

    def save(self, path: PathLike) -> None:
        write_json(path, "tuning", TUNED_FORMAT, dataclasses.asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> "Tuning":
        stored = read_json(path, "tuning", TUNED_FORMAT)
        if stored["format"] == 1:
            stored["policy_fingerprint"] = None
        with checking_contents(path, "tuning"):
            return cls(**{each.name: stored[each.name] for each in dataclasses.fields(cls)})


@dataclass(frozen=True)
class _Space:
    """Maps the unit cube to a policy's parameters."""

    ranges: Mapping[str, Range]
    fixed: Mapping[str, Any]

    def at(self, point: Vector) -> dict[str, Any]:
        pairs = zip(self.ranges.items(), point.tolist(), strict=True)
        return {**self.fixed, **{name: span.at(x) for (name, span), x in pairs}}


def _screening_seeds(seeds: Sequence[int]) -> Sequence[int]:
    return seeds[: -(-len(seeds) // 4)]


class _Search:
    """A Sobol design over the ranges, then rounds of random steps from the best points so far."""

    def __init__(
        self,
        policy: PackedPolicy,
        task: PackedTask,
        runner: Runner,
        space: _Space,
        timeout: float,
    ) -> None:
        self._policy, self._task, self._runner, self._space = policy, task, runner, space
        self._timeout = timeout
        self._tried: list[tuple[Vector, _Trial]] = []

    def _trials(self, candidates: Sequence[dict[str, Any]], seeds: Sequence[int]) -> list[_Trial]:
        jobs = [
            Job(self._policy, each, self._task, seed, self._timeout)
            for each in candidates
            for seed in seeds
        ]
        episodes, count = self._runner.episodes(jobs), len(seeds)
        if episodes and all(episode.fault for episode in episodes):
            raise InputError(f"The policy failed in every episode, first on {episodes[0].fault}")
        return [_Trial.of(c, episodes[i * count :][:count]) for i, c in enumerate(candidates)]

    def _try(self, points: Sequence[Vector], seeds: Sequence[int]) -> None:
        trials = self._trials([self._space.at(point) for point in points], seeds)
        self._tried += zip(points, trials, strict=True)

    def _ranked(self, factors: tuple[float, float]) -> list[tuple[Vector, _Trial]]:
        return sorted(self._tried, key=lambda pair: pair[1].repriced(self._task, factors))

    def run(
        self, budget: int, seeds: Sequence[int], incumbents: Sequence[dict[str, Any]]
    ) -> dict[str, Any]:
        """`incumbents` are parameters that run with the finalists, and that win a tie."""
        from scipy.stats import qmc

        rng, screen = np.random.default_rng(0), _screening_seeds(seeds)
        size, first = len(self._space.ranges), -(-budget // 4)
        self._try(list(qmc.Sobol(size, rng=rng).random_base2(first.bit_length())[:first]), screen)
        for step, indices in zip(
            _STEP_SIZES, np.array_split(range(budget - first), len(_STEP_SIZES)), strict=True
        ):
            points = []
            for index in indices.tolist():  # one candidate in four targets other prices
                swept = index % 4 == 3
                ranked = self._ranked(
                    _PRICE_FACTORS[index // 4 % len(_PRICE_FACTORS)] if swept else (1, 1)
                )
                parent = ranked[0 if swept else min(index % 4, len(ranked) - 1)][0]
                point = parent + rng.normal(0, max(step, 0.1) if swept else step, size)
                if not swept and size > 1 and rng.random() < 0.25:
                    point[rng.integers(size)] = rng.random()
                points.append(np.clip(point, 0, 1))
            self._try(points, screen)

        distinct = {
            tuple(trial.parameters[name] for name in self._space.ranges): trial.parameters
            for _, trial in self._ranked((1, 1))
        }
        finals = self._trials([*incumbents, *list(distinct.values())[:_FINALISTS]], seeds)
        best = min(finals, key=lambda trial: trial.cost)
        complete = [trial for _, trial in self._tried if not trial.failures]
        front = pareto_front([(trial.sends, trial.updates, trial.error_cost) for trial in complete])
        sweep = [
            {"price_factors": factors, **dataclasses.asdict(self._ranked(factors)[0][1])}
            for factors in _PRICE_FACTORS
        ]
        rows = [dataclasses.asdict(complete[index]) for index in front]
        return {"best": best.parameters, "cost": best.cost, "sweep": sweep, "front": rows}


def _declared_ranges(policy: PackedPolicy) -> Mapping[str, Any]:
    source = policy.source()
    return find_builtin(source).ranges if isinstance(source, str) else getattr(source, "ranges", {})


def _defaults(policy: PackedPolicy) -> Mapping[str, Any]:
    """A built-in policy's default parameters, or those in the signature of a user's."""
    source = policy.source()
    if isinstance(source, str):
        return find_builtin(source).defaults
    with suppress(TypeError, ValueError):  # it has no signature
        return {name: each.default for name, each in inspect.signature(source).parameters.items()}
    return {}


def _incumbents(
    policy: PackedPolicy, task: PackedTask, space: _Space, timeout: float
) -> list[dict[str, Any]]:
    """The shipped and the default parameters, where the policy can be made with them.

    An integer's range is a constraint, such as a longest hold, so they are moved into it.
    """
    defaults = {
        name: value
        for name, value in _defaults(policy).items()
        if name in space.ranges and isinstance(value, int | float)
    }
    shipped, usable = policy.tuned(task), []
    for values in [defaults | shipped, defaults] if shipped else [defaults]:
        for name, span in space.ranges.items():
            if span.scale == "int" and name in values:
                values[name] = min(max(values[name], span.at(0)), span.at(1))
        with suppress(InputError):  # a parameter has no default
            check_policy(policy, task, {**values, **space.fixed}, timeout)
            usable.append({**values, **space.fixed})
    return usable


def _is_at_edge(name: str, value: float, span: Range) -> bool:
    """Whether a value is at or beyond an end of its range, past which a better one may lie.

    There is none past a switch's two values, 0, a period of 1, or a probability or a margin of 1.
    """
    if span.scale == "int" and (span.low, span.high) == (0, 1):
        return False
    margin = 0.0 if span.scale == "int" else _EDGE
    least = 1 if name.endswith("period") else 0
    most = 1 if name.endswith(("probability", "margin")) else None
    at_low = value <= span.at(margin) and span.low != least
    return at_low or (value >= span.at(1 - margin) and span.high != most)


def _warn_of_edges(task: str, best: Mapping[str, Any], ranges: Mapping[str, Range]) -> None:
    edges = [
        f"{name} = {best[name]:g} (searched from {span.low:g} to {span.high:g})"
        for name, span in ranges.items()
        if name in best and _is_at_edge(name, best[name], span)
    ]
    if edges:
        warnings.warn(
            f"On {task}, a best value is at or beyond the edge of its range: {', '.join(edges)}. "
            "A wider range may give a lower cost.",
            stacklevel=3,
        )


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
    """Find each task's parameters of least cost. An interrupted call resumes when it is repeated.

    The default and the shipped parameters run on all the seeds too, so the result never costs more
    than they do on those seeds, unless an integer's range excludes them. A best value at or beyond
    the edge of its range gives a warning.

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
    search_ranges = {
        name: span if isinstance(span, Range) else Range(*span)
        for name, span in {**_declared_ranges(packed), **(ranges or {})}.items()
        if name not in fixed
    }
    if not search_ranges:
        raise InputError(f"{packed.name} has nothing to tune. Give a range: --range NAME=LOW:HIGH.")
    space = _Space(search_ranges, fixed)
    for task in packed_tasks:
        check_policy(packed, task, space.at(np.full(len(search_ranges), 0.5)), limit)
    total = len(packed_tasks) * (
        budget * len(_screening_seeds(chosen)) + min(budget, _FINALISTS) * len(chosen)
    )
    incumbents = {task: _incumbents(packed, task, space, limit) for task in packed_tasks}
    total += len(chosen) * sum(map(len, incumbents.values()))
    name = digest(
        "tune",
        packed.name,
        packed.fingerprint,
        [t.fingerprint for t in packed_tasks],
        code_digest(),
    )
    with Runner(workers, name, total, progress) as runner:
        found = {
            t.name: _Search(packed, t, runner, space, limit).run(budget, chosen, incumbents[t])
            | dataclasses.asdict(t.identity)
            for t in packed_tasks
        }
    for task_name, search in found.items():
        _warn_of_edges(task_name, search["best"], search_ranges)
    declared = {name: dataclasses.astuple(span) for name, span in search_ranges.items()}
    return Tuning(packed.name, budget, chosen, declared, found, packed.fingerprint)
