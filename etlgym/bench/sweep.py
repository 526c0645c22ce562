"""`etlgym.sweep`: policies over a range of one option or parameter, and its result."""

import difflib
import itertools
import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_name, check_number
from etlgym.base.files import (
    PathLike,
    check_json_extension,
    checking_contents,
    digest,
    json_text,
    read_json,
    write_text,
)
from etlgym.base.records import Matrix
from etlgym.base.seeds import HELD_OUT, TUNING, refuse_leaderboard_seeds, seed_list
from etlgym.bench import results, statistics, tuning
from etlgym.bench.evaluation import Evaluation, pack_tasks
from etlgym.bench.outcome import FLEET_MEANS, MEANS
from etlgym.bench.results import FORMATS, Result, cell, estimate_cells, fleet_metrics
from etlgym.bench.runner import PackedPolicy, Runner
from etlgym.bench.statistics import Estimate
from etlgym.bench.tables import Table
from etlgym.env.spaces import plain
from etlgym.execution.workers import TIMEOUT, Progress, Workers, keeping_journals, time_limit
from etlgym.policies.builtin import find_builtin
from etlgym.tasks.identity import differences
from etlgym.tasks.serialise import PackedTask
from etlgym.tasks.suites import TaskLike, chosen_tasks
from etlgym.tasks.task import FIELDS

#: In format 1, a point's result lacks each task's problem and design.
FORMAT = 2
SEEDS = 10
MAX_VALUES, _MAX_EPISODES = 200, 200_000
#: The suffix of a retuned curve's label.
RETUNED = " (retuned)"
#: The number format of each column of the table.
_MEAN_STYLES = {"cost": ".3f", "sends": ".0f", "updates": ".0f", "settled_error": ".4f"}
_COMPARISON_STYLES = {"cost_ratio": ".3f", "sends_saved": ".0%"}
#: Options that change the score of an episode, and nothing that happens in it.
_PRICES = ("send_price", "update_price")


def _is_option(over: str) -> bool:
    """Whether a swept name is an option of the task. Any other is a parameter of the policy."""
    return over in FIELDS


@dataclass(frozen=True)
class Curve:
    """One policy of a sweep, with its own settings.

    Attributes:
        policy: anything that `make_policy` takes.
        over: what to sweep for this policy, in place of the sweep's own `over`.
        parameters: held fixed, on top of the sweep's own.
        retune: at each value, search the other parameters again on tuning seeds.
        ranges: where to search, as in `tune`.
        label: its name in tables and plots; by default the policy's.
    """

    policy: Any
    over: Mapping[str, Iterable[Any]] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    retune: bool = False
    ranges: Mapping[str, Any] | None = None
    label: str | None = None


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
        return not _is_option(self.over) or self.over in _PRICES


def _cost_ratio(point: Point, baseline: Sequence[Point], task: str) -> Estimate | None:
    """A point's cost over the baseline's at the same value, paired by seed, if it has one there."""
    for other in baseline:
        if (other.over, other.value) == (point.over, point.value):
            return point.result.ratio_to(other.result.episodes, [task])
    return None


def _sends_and_errors(point: Point, task: str) -> Matrix:
    """(seeds, 2), in the order of the seeds."""
    own = sorted((e for e in point.result.episodes if e.task == task), key=lambda e: e.seed)
    return np.array([(episode.sends, episode.settled_error) for episode in own])


def _fraction_saved(own: Any, baseline: Any) -> float | None:
    """From the mean (sends, error) of one point, and of each of the baseline's."""
    front = baseline[statistics.pareto_front(baseline.tolist())]
    sends, errors = front[::-1].T
    if not 0 < errors[0] <= own[1] <= errors[-1]:
        return None
    needed = np.exp(np.interp(np.log(own[1]), np.log(errors), np.log(sends)))
    return float(1 - own[0] / needed)


def sends_saved(point: Point, baseline: Sequence[Point], task: str) -> Estimate | None:
    """The fraction of sends that a point saves over the baseline at equal steady-state RMS error.

    The baseline's sends at that error are interpolated on its Pareto front, on logarithmic
    axes. There is no estimate beyond the front's ends, nor for a point that failed an
    episode, since a failure cuts the counts short. The interval is the jackknife's, over seeds.
    """
    complete = [each for each in baseline if not each.result.summary[task].failures]
    comparable = all(each.keeps_the_world for each in (point, *baseline))
    if not (comparable and complete) or point.result.summary[task].failures:
        return None
    own = _sends_and_errors(point, task)
    baselines = np.array([_sends_and_errors(each, task) for each in complete])

    def saved(kept: Any) -> float | None:
        return _fraction_saved(own[kept].mean(axis=0), baselines[:, kept].mean(axis=1))

    seeds = np.arange(len(own))
    value = saved(seeds)
    if value is None:
        return None
    leave_one_out = [saved(seeds != seed) for seed in seeds] if len(seeds) > 1 else [None]
    known = [fraction for fraction in leave_one_out if fraction is not None]
    if len(known) < len(leave_one_out):
        return Estimate(value, None, None)
    return statistics.jackknife(value, known)


def value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, repr=False)
class Sweep:
    """Each curve's points, all on the same tasks and seeds.

    Attributes:
        against: the curve that the table compares the others with.
        retuning: the `budget` and the `seeds` of the searches, if a curve was retuned.
    """

    points: list[Point]
    against: str | None = None
    retuning: dict[str, Any] | None = None

    @property
    def curves(self) -> dict[str, list[Point]]:
        """The points by their curve's label."""
        labels = dict.fromkeys(point.curve for point in self.points)
        return {label: [each for each in self.points if each.curve == label] for label in labels}

    @property
    def tasks(self) -> list[str]:
        return list(self.points[0].result.tasks)

    @property
    def over(self) -> str | None:
        """The swept name, or None if the curves sweep different ones."""
        first, *others = {point.over for point in self.points}
        return None if others else first

    @property
    def faults(self) -> list[str]:
        return [fault for point in self.points for fault in point.result.faults]

    def comparisons(self, point: Point, task: str) -> dict[str, Estimate | None]:
        """A point's `cost_ratio` and `sends_saved` against the curve `against`, if there is one."""
        if self.against is None or point.curve == self.against:
            return dict.fromkeys(_COMPARISON_STYLES)
        baseline = self.curves[self.against]
        return {
            "cost_ratio": _cost_ratio(point, baseline, task),
            "sends_saved": sends_saved(point, baseline, task),
        }

    def _row(self, point: Point, task: str) -> dict[str, str]:
        summary, value = point.result.summary[task], value_text(point.value)
        estimates = summary.means | self.comparisons(point, task)
        styles = _MEAN_STYLES | _COMPARISON_STYLES
        return {
            "task": task,
            "policy": point.curve,
            "value": value if self.over else f"{point.over}={value}",
            **{
                name.replace("_", " "): cell(estimates[name], style)
                for name, style in styles.items()
            },
            **{name: cell(f.value, f.style) for name, f in fleet_metrics(summary).items()},
            "failed": f"{summary.failures}/{summary.episodes}",
        }

    def table(self) -> Table:
        """A row for each task and point. Brackets are 95% intervals over seeds."""
        rows = [self._row(point, task) for task in self.tasks for point in self.points]
        filled = [name for name in rows[0] if any(row[name] != cell(None) for row in rows)]
        header = [self.over or name if name == "value" else name for name in filled]
        return Table(header, [[row[name] for name in filled] for row in rows], labels=3)

    def _changed_options(self, tasks: Sequence[str]) -> str:
        """The options of these tasks that were changed but not swept, as text."""
        fixed = {
            name: value
            for point, task in itertools.product(self.points, tasks)
            for name, value in point.result.changed_options_of(task).items()
            if name != point.over
        }
        return ", ".join(f"{name}={value}" for name, value in fixed.items())

    def notes(self) -> list[str]:
        """The notes below the table."""
        changed = self._changed_options(self.tasks)
        notes = [f"Changed options: {changed}."] if changed else []
        if self.against is not None:
            notes.append(
                f"Against {self.against}: a cost ratio is at the same value, and a share of sends "
                "saved is at the same settled error."
            )
        return notes + results.fault_notes(self.faults)

    def to_csv(self) -> str:
        """A row for each task and point, with every estimate as value, low and high."""
        rows, has_fleets = [], any(point.result.fleet_kind for point in self.points)
        changed = {task: self._changed_options([task]) for task in self.tasks}
        for task in self.tasks:
            for point in self.points:
                summary = point.result.summary[task]
                row = {"task": task, "policy": point.curve, "over": point.over}
                row["value"] = str(point.value) if isinstance(point.value, list) else point.value
                estimates: dict[str, Estimate | None] = {
                    name: summary.means[name] for name in MEANS
                }
                estimates |= {
                    name: summary.fleet_means.get(name) for name in FLEET_MEANS * has_fleets
                }
                cells: dict[str, Any] = {"episodes": summary.episodes, "failures": summary.failures}
                for name, estimate in (estimates | self.comparisons(point, task)).items():
                    cells |= estimate_cells(name, estimate)
                if any(changed.values()):
                    cells["changed_options"] = changed[task]
                rows.append(row | cells)
        return Table(list(rows[0]), [list(row.values()) for row in rows]).csv()

    def to_json(self) -> str:
        points = [vars(point) | {"result": point.result.to_dict()} for point in self.points]
        body = {"against": self.against, "retuning": self.retuning, "points": points}
        return json_text("sweep", FORMAT, body)

    def text(self, style: str = "table") -> str:
        """The sweep in one of `evaluate`'s formats: table, json, csv, markdown, latex or html."""
        check_name("format", style, FORMATS)
        data: dict[str, Callable[[], str]] = {"json": self.to_json, "csv": self.to_csv}
        if style in data:
            return data[style]().rstrip("\n")
        return results.LAYOUTS[style]([self.table()], self.notes())

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        return f"<Sweep of {list(self.curves)}: {len(self.points)} points>"

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return self.text("html")

    def save(self, path: PathLike) -> None:
        """Write the format that the ending names, as `Result.save` does."""
        styles = {ending: style for style, (ending, _) in FORMATS.items()}
        if (ending := Path(path).suffix.lower()) not in styles:
            check_json_extension(path, "sweep", endings=styles)
        write_text(path, self.text(styles.get(ending, "json")) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Sweep":
        """Open a sweep that was saved as JSON."""
        stored = read_json(path, "sweep", FORMAT)
        with checking_contents(path, "sweep"):
            points = [
                Point(**each | {"result": Result.from_dict(each["result"])})
                for each in stored["points"]
            ]
            sweep = cls(points, stored["against"], stored["retuning"])
            sweep._check()
        return sweep

    def _check(self) -> None:
        grids = {frozenset((e.task, e.seed) for e in p.result.episodes) for p in self.points}
        if len(grids) != 1:
            raise ValueError("it must have points, all on the same tasks and seeds.")
        if not all(isinstance(text, str) for p in self.points for text in (p.curve, p.over)):
            raise ValueError("each point's `curve` and `over` must be text.")
        if self.against is not None and self.against not in self.curves:
            raise ValueError("`against` is none of its curves.")
        first_at: dict[str | None, Point] = {}
        for point in self.points:
            setting = json.dumps([point.over, point.value]) if _is_option(point.over) else None
            _check_same_options(first_at.setdefault(setting, point), point)


def _check_same_options(first: Point, second: Point) -> None:
    """Refuse two points whose recorded problems or designs differ."""
    for task, part in itertools.product(first.result.tasks, ("problem", "design")):
        own, other = (point.result.tasks[task].get(part, {}) for point in (first, second))
        if changed := differences(own, other):
            raise ValueError(
                f"points of {first.curve} and {second.curve} differ in options that were not "
                f"swept: {', '.join(changed)}."
            )


@dataclass(frozen=True)
class _Setting:
    """One curve at one value."""

    curve: Curve
    label: str
    over: str
    value: Any
    policy: PackedPolicy
    parameters: dict[str, Any]
    options: dict[str, Any]
    tasks: dict[PackedTask, str | None]

    def evaluation(
        self, seeds: Sequence[int], timeout: float, tuned: Mapping[str, Any] | None = None
    ) -> Evaluation:
        return Evaluation.of(
            self.policy,
            self.tasks,
            seeds,
            parameters=self.parameters,
            tuned=tuned,
            options=self.options,
            compare=False,
            timeout=timeout,
        )


def _axis(over: Any) -> tuple[str, list[Any]]:
    """The name to sweep, and its values as a file will hold them."""
    if not (isinstance(over, Mapping) and len(over) == 1):
        raise InputError('Give one name and its values to sweep, as in {"send_price": [0.5, 1]}.')
    ((name, given),) = over.items()
    if not isinstance(name, str) or isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"Expected a name and a list of values; got {name!r} and {given!r}.")
    values = plain(list(itertools.islice(given, MAX_VALUES + 1)))
    if not 1 <= len(values) <= MAX_VALUES:
        raise InputError(f"Give 1 to {MAX_VALUES} values of {name}.")
    try:
        json.dumps(values, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(
            f"The values of {name} must be finite numbers, lists or text, such as file.py:name."
        ) from None
    if any(value in values[:index] for index, value in enumerate(values)):
        raise InputError(f"A value of {name} is given twice.")
    return name, values


def _curves(policies: Any) -> list[Curve]:
    is_one = callable(policies) or isinstance(policies, str) or not isinstance(policies, Iterable)
    given = [policies] if is_one else policies
    curves = [each if isinstance(each, Curve) else Curve(each) for each in given]
    if not curves:
        raise InputError("Give at least one policy to sweep.")
    if any(curve.ranges and not curve.retune for curve in curves):
        raise InputError("A curve has `ranges` to search, but not retune=True.")
    return curves


def _check_parameter(builtin: PackedPolicy, name: str) -> None:
    """Refuse an unknown name, and suggest the closest parameter or task option."""
    known = [*find_builtin(builtin.source()).defaults, *["tolerance"] * builtin.shielded]
    if name not in known:
        close = difflib.get_close_matches(name, [*known, *FIELDS], n=1)
        raise InputError(
            f"{name!r} is neither an option of the task nor a parameter of {builtin.name}, "
            f"which has {', '.join(known) or 'none'}."
            + (f" Did you mean {close[0]!r}?" if close else "")
        )


def _settings(
    curve: Curve,
    axis: tuple[str, list[Any]],
    tasks: list[TaskLike],
    parameters: Mapping[str, Any],
    options: Mapping[str, Any],
    trust: bool,
) -> list[_Setting]:
    (over, values), fixed = axis, {**parameters, **curve.parameters}
    name = over if _is_option(over) else over.removeprefix("policy.")
    if name in (options if _is_option(over) else fixed):
        raise InputError(f"{name} is both swept and held fixed.")
    policy = PackedPolicy.of(curve.policy, trust, fixed, options)
    if policy.kind == "built-in" and not _is_option(over):
        _check_parameter(policy, name)
    label = str(curve.label or policy.name + RETUNED * bool(curve.retune))
    settings = []
    for value in values:
        changed = {**options, name: value} if _is_option(over) else dict(options)
        setting = _Setting(
            curve=curve,
            label=label,
            over=over,
            value=value,
            policy=policy,
            parameters=fixed if _is_option(over) else {**fixed, name: value},
            options=changed,
            tasks=pack_tasks(tasks, changed),
        )
        settings.append(setting)
    return settings


@dataclass(frozen=True)
class _Retuner:
    tasks: list[TaskLike]
    seeds: list[int]
    budget: int
    workers: Workers
    timeout: float
    progress: Progress | None

    def best(self, setting: _Setting) -> dict[str, dict[str, Any]]:
        """Each task's parameters. The shipped ones stay unless the search finds a lower cost."""
        found = tuning.tune(
            setting.curve.policy,
            self.tasks,
            self.seeds,
            ranges=setting.curve.ranges,
            parameters=setting.parameters,
            options=setting.options,
            budget=self.budget,
            jobs=self.workers.jobs,
            scheduler=self.workers.scheduler,
            timeout=self.timeout,
            progress=self.progress,
        ).tasks
        return {name: each["best"] for name, each in found.items()}


def _check_labels(labels: Sequence[str], against: str | None) -> None:
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(f"Two curves are called {label!r}. Leave one out, or give it a label.")
    if against is not None:
        check_name("curve to compare against,", against, labels)


def _retuning_seeds(seeds: int | Iterable[int], scored: Sequence[int]) -> list[int]:
    chosen = seed_list(seeds, TUNING[0])
    refuse_leaderboard_seeds(chosen)
    if both := set(chosen).intersection(scored):
        raise InputError(f"Seed {min(both)} would be both tuned on and scored. Score other seeds.")
    return chosen


def sweep(
    policies: Any,
    over: Mapping[str, Iterable[Any]] | None = None,
    tasks: TaskLike | Iterable[TaskLike] | None = None,
    seeds: int | Iterable[int] = SEEDS,
    *,
    suite: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    against: str | None = None,
    budget: int = tuning.BUDGET,
    tuning_seeds: int | Iterable[int] = tuning.SEEDS,
    jobs: int = 1,
    scheduler: str | None = None,
    trust: bool = False,
    timeout: float | None = TIMEOUT,
    progress: Progress | None = None,
) -> Sweep:
    """Run each policy at each value. An interrupted call resumes when it is repeated.

    Arguments that are not described here are those of `evaluate`.

    Args:
        policies: a policy or a `Curve`, or a list of them.
        over: one name and its values, as in `{"send_price": [0.5, 1, 2]}`. The name is an option
            of the task or else a parameter of the policy; `policy.NAME` is always a parameter.
        seeds: the seeds, or a count of held-out seeds.
        against: the label of a curve that the table compares the others with.
        budget: candidates for each task and value of a retuned curve.
        tuning_seeds: the seeds for retuning, or a count of tuning seeds.
    """
    workers, limit = Workers(jobs, scheduler), time_limit(timeout)
    scored, given = seed_list(seeds, HELD_OUT[0]), chosen_tasks(tasks, suite)
    curves = _curves(policies)
    shared = None if over is None else _axis(over)
    axes = [shared if shared and each.over is None else _axis(each.over) for each in curves]
    episodes = sum(len(values) for _, values in axes) * len(given) * len(scored)
    check_number("The number of episodes in a sweep", episodes, 0, _MAX_EPISODES)
    by_curve = [
        _settings(curve, axis, given, parameters or {}, options or {}, trust)
        for curve, axis in zip(curves, axes, strict=True)
    ]
    _check_labels([each[0].label for each in by_curve], against)
    settings = list(itertools.chain.from_iterable(by_curve))
    # Check the curves that need no search first, so that a wrong parameter is refused early.
    planned = [None if each.curve.retune else each.evaluation(scored, limit) for each in settings]
    search_seeds = _retuning_seeds(tuning_seeds, scored) if any(c.retune for c in curves) else []
    retuner = _Retuner(given, search_seeds, budget, workers, limit, progress)

    with keeping_journals():
        evaluations = [
            plan or setting.evaluation(scored, limit, tuned=retuner.best(setting))
            for setting, plan in zip(settings, planned, strict=True)
        ]
        name = digest("sweep", [evaluation.key for evaluation in evaluations])
        with Runner(workers, name, episodes, progress) as runner:
            # All at once, so that no worker waits for the last episode of a point.
            ran = iter(runner.episodes([job for each in evaluations for job in each.own_jobs]))
    points = [
        Point(
            curve=setting.label,
            over=setting.over,
            value=setting.value,
            result=evaluation.result(list(itertools.islice(ran, evaluation.size))),
        )
        for setting, evaluation in zip(settings, evaluations, strict=True)
    ]
    retuning = {"budget": budget, "seeds": search_seeds} if search_seeds else None
    return Sweep(points, against=against, retuning=retuning)
