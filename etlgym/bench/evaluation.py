"""`etlgym.evaluate`: a policy against the baseline and a rate-matched periodic baseline."""

import os
import pickle
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike, check_writable, digest
from etlgym.base.seeds import LEADERBOARD, TUNING, seed_list
from etlgym.base.user_code import content_of
from etlgym.bench.baselines import BaselineStore
from etlgym.bench.episode import Episode
from etlgym.bench.results import Result, changed_design_note
from etlgym.bench.runner import Job, PackedPolicy, Runner, check_job
from etlgym.bench.training_results import TrainingResults, trained_networks
from etlgym.execution.workers import TIMEOUT, Progress, Workers, time_limit
from etlgym.policies.builtin import baseline_of, read_tuned_for
from etlgym.policies.network import OBSERVATION_OPTIONS
from etlgym.tasks.identity import DESIGN_OPTIONS
from etlgym.tasks.serialise import PackedTask
from etlgym.tasks.suites import BUILT_IN_TASKS, TaskLike, chosen_tasks, get_task
from etlgym.tasks.task import Task


def pack_tasks(
    tasks: TaskLike | Iterable[TaskLike] | None,
    options: Mapping[str, Any] | None = None,
    suite: str | None = None,
) -> dict[PackedTask, str | None]:
    """Each task, packed, with the name or file that it can be loaded from. See `chosen_tasks`."""
    given = chosen_tasks(tasks, suite)
    changes = {k: v for k, v in (options or {}).items() if k not in OBSERVATION_OPTIONS}
    packed = [PackedTask.of(get_task(task).replace(**changes)) for task in given]
    if not packed or len({task.name for task in packed}) < len(packed):
        raise InputError("Give at least one task, and no two tasks with the same name.")
    sources = [
        each.name if each.built_in else None if isinstance(task, Task) else Path(task).as_posix()
        for each, task in zip(packed, given, strict=True)
    ]
    return dict(zip(packed, sources, strict=True))


def check_policy(
    policy: PackedPolicy, task: PackedTask, parameters: Mapping[str, Any], timeout: float = TIMEOUT
) -> PackedTask:
    """Refuse a policy that cannot be made for this task with these parameters. See `check_job`."""
    return check_job(Job(policy, parameters, task, seed=TUNING[0], timeout=timeout))


def matched_periodic(task: PackedTask, episode: Episode) -> Job:
    """The periodic baseline that sends and learns at this episode's rates.

    A fleet's arms take turns, so that they do not all ask for the channel and the node at once.
    """
    ticks = max(episode.ticks, 1)
    if arms := episode.arms:
        periods = {  # every arm sends on tick 0, outside the schedule
            "send_period": arms * (ticks - 1) / max(episode.sends - arms, 0.5),
            "learn_period": arms * ticks / max(episode.updates, 0.25),
        }
        return Job(PackedPolicy.of("periodic-turns"), periods, task, episode.seed)
    periods = {
        "send_period": ticks / max(episode.sends, 1),
        "learn_period": ticks / episode.updates if episode.updates else 4.0 * task.ticks,
    }
    parameters = {**periods, "max_hold": 0, "resend": 0}
    return Job(PackedPolicy.of("periodic+periodic"), parameters, task, episode.seed)


def reference_jobs(task: PackedTask, seeds: Iterable[int]) -> list[Job]:
    """The episodes of the task's baseline policy."""
    reference = PackedPolicy.of(_baseline_name(task))
    parameters = reference.tuned(task)
    return [Job(reference, parameters, task, seed) for seed in seeds]


def _baseline_name(task: PackedTask) -> str:
    return baseline_of(pickle.loads(task.payload))


def _trace_path(folder: PathLike | None, task: str, seed: int) -> str | None:
    """A name that is not a built-in task's gets a hash unless it is plain and in lower case.

    So two tasks never share a file, also on a file system that ignores case.
    """
    if folder is None:
        return None
    stem = re.sub(r"[^A-Za-z0-9_-]+", "-", task)
    if task not in BUILT_IN_TASKS and stem.lower() != task:
        stem = f"{stem}-{digest(task)[:6]}"
    path = Path(folder, f"{stem}-seed-{seed}.npz")
    check_writable(path)
    return str(path)


def _warn_of_changed_design(tasks: Iterable[TaskLike], options: Mapping[str, Any]) -> None:
    design = {name: content_of(value) for name, value in options.items() if name in DESIGN_OPTIONS}
    originals = [get_task(task) for task in tasks] if design else []
    changed = [
        name
        for name, content in design.items()
        if any(content_of(getattr(task, name)) != content for task in originals)
    ]
    if changed:
        warnings.warn(changed_design_note(changed), stacklevel=3)


def _is_same_policy(first: Job, second: Job) -> bool:
    return first.policy.name == second.policy.name and first.parameters == second.parameters


def _episodes(
    runner: Runner, own: Sequence[Job], baseline: Sequence[Job], store: BaselineStore | None
) -> tuple[list[Episode], list[Episode]]:
    """The episodes of `own` and of `baseline`. Those that `store` lacks are simulated and kept.

    Where the policy is the baseline, both are simulated, so that its score is exactly 1.
    """
    stored = [
        None if store is None or (own and _is_same_policy(own[index], job)) else store.find(job)
        for index, job in enumerate(baseline)
    ]
    missing = [job for job, episode in zip(baseline, stored, strict=True) if episode is None]
    episodes = runner.episodes([*own, *missing])
    if store:
        store.keep(missing, episodes[len(own) :])
    simulated = iter(episodes[len(own) :])
    return episodes[: len(own)], [episode or next(simulated) for episode in stored]


@dataclass(frozen=True)
class Evaluation:
    """One policy's episodes, checked and ready to run.

    Evaluations that run on one `Runner` share the episodes of the baseline.
    """

    policy: PackedPolicy
    #: The policy's parameters, and the task's entry in `Result.tasks`, by the task's name.
    parameters: dict[str, dict[str, Any]]
    task_settings: dict[str, dict[str, Any]]
    own_jobs: list[Job]
    reference_jobs: list[Job]

    @classmethod
    def of(
        cls,
        policy: PackedPolicy,
        tasks: Mapping[PackedTask, str | None],
        seeds: Sequence[int],
        *,
        parameters: Mapping[str, Any] | None = None,
        tuned: Mapping[str, Mapping[str, Any]] | None = None,
        options: Mapping[str, Any] | None = None,
        compare: bool = True,
        timeout: float = TIMEOUT,
        traces: PathLike | None = None,
    ) -> "Evaluation":
        """Refuse a policy that cannot be made for one of the tasks.

        Args:
            tasks: what `pack_tasks` made with `options`.
            tuned: each task's parameters, replacing the shipped ones. `parameters` override them.
            traces: a folder for the traces of the policy's episodes.
        """
        by_task, task_settings = {}, {}
        for task, source in tasks.items():
            found = policy.tuned(task) if tuned is None else tuned[task.name]
            by_task[task.name] = {**found, **(parameters or {})}
            check_policy(policy, task, by_task[task.name], timeout)
            task_settings[task.name] = {
                "built_in": task.built_in,
                "source": source,
                "options": dict(options or {}),
                "send_price": task.prices[0],
                "update_price": task.prices[1],
                "reference": _baseline_name(task),
                "problem": task.identity.problem,
                "design": task.identity.design,
            }
        own = [
            Job(
                policy,
                by_task[t.name],
                t,
                seed,
                timeout,
                trace_path=_trace_path(traces, t.name, seed),
            )
            for t in tasks
            for seed in seeds
        ]
        baseline = [job for task in tasks for job in reference_jobs(task, seeds)] if compare else []
        return cls(policy, by_task, task_settings, own_jobs=own, reference_jobs=baseline)

    @property
    def key(self) -> str:
        return digest([job.key for job in self.own_jobs])

    @property
    def size(self) -> int:
        """How many episodes it asks for. Each baseline episode comes with a periodic one."""
        return len(self.own_jobs) + 2 * len(self.reference_jobs)

    def run(self, runner: Runner, store: BaselineStore | None = None) -> Result:
        """Without a `store`, the episodes of both baselines are simulated too."""
        own, reference = _episodes(runner, self.own_jobs, self.reference_jobs, store)
        pairs = zip(self.reference_jobs, own, strict=False)
        matched = [matched_periodic(job.task, episode) for job, episode in pairs]
        _, periodic = _episodes(runner, [], matched, store)
        return self.result(own, reference, periodic)

    def result(
        self,
        own: list[Episode],
        reference: Sequence[Episode] = (),
        periodic: Sequence[Episode] = (),
    ) -> Result:
        return Result(
            policy=self.policy.name,
            parameters=self.parameters,
            tasks=self.task_settings,
            episodes=own,
            reference_episodes=list(reference),
            periodic_episodes=list(periodic),
            policy_kind=self.policy.kind,
            policy_fingerprint=self.policy.fingerprint,
        )


def evaluate(
    policy: Any,
    tasks: TaskLike | Iterable[TaskLike] | None = None,
    seeds: int | Iterable[int] | None = None,
    *,
    suite: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    tuned: str | os.PathLike[str] | None = None,
    options: Mapping[str, Any] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    trust: bool = False,
    compare: bool = True,
    timeout: float | None = TIMEOUT,
    progress: Progress | None = None,
    traces: str | os.PathLike[str] | None = None,
) -> Result | Any:
    """Run a policy on every task and seed. An interrupted call resumes when it is repeated.

    It returns a `Result`, or for a training folder a `TrainingResults`, which is a list of them.

    Args:
        policy: anything that `make_policy` takes, or a folder that `train` wrote. Each episode
            gets its own copy.
        tasks: names, task files or `Task` objects; the `paper` suite by default.
        seeds: the seeds, or a count of leaderboard seeds; all twenty by default.
        suite: a name in `SUITES`, in place of `tasks`.
        parameters: the policy's parameters, for every task.
        tuned: a file from `etlgym tune`, with parameters for each task.
        options: fields to change in every task, as in `gym.make`; also `full_state`.
        jobs: local processes to use.
        scheduler: the address of a Dask scheduler to use instead.
        trust: allow a Stable-Baselines3 `.zip`, which is unpickled.
        compare: add the episodes of each task's baseline and of the rate-matched periodic
            baseline. They are simulated unless the leaderboard or the cache has them.
        timeout: seconds for one episode of the policy; None for no limit. One that takes
            longer, or whose process dies, is a fault.
        progress: called with the episodes done and their total.
        traces: a folder in which to save each of the policy's episodes, as `TASK-seed-N.npz`.
    """
    workers, chosen = Workers(jobs, scheduler), seed_list(seeds, LEADERBOARD[0])
    limit = time_limit(timeout)
    given = chosen_tasks(tasks, suite)
    packed_tasks = pack_tasks(given, options)
    identities = {task.name: task.identity for task in packed_tasks}
    networks = trained_networks(policy)
    runs: list[tuple[Any, PathLike | None]] = [
        (network, traces and Path(traces, f"seed-{seed}")) for seed, network in networks.items()
    ]
    evaluations = []
    for each, trace_folder in runs or [(policy, traces)]:
        packed = PackedPolicy.of(each, trust, parameters, options)
        found = None
        if tuned is not None:
            found = read_tuned_for(tuned, packed.name, packed.fingerprint, identities)
        evaluation = Evaluation.of(
            packed,
            packed_tasks,
            chosen,
            parameters=parameters,
            tuned=found,
            options=options,
            compare=compare,
            timeout=limit,
            traces=trace_folder,
        )
        evaluations.append(evaluation)
    if compare:
        _warn_of_changed_design(given, options or {})
    key = digest([evaluation.key for evaluation in evaluations])
    total = sum(evaluation.size for evaluation in evaluations)
    store = BaselineStore()

    def report_progress(done: int, total: int) -> None:
        if progress:
            progress(done + store.hits, total)

    with Runner(workers, key, total, report_progress) as runner:
        results = [evaluation.run(runner, store) for evaluation in evaluations]
    if networks:
        return TrainingResults(os.fspath(policy), dict(zip(networks, results, strict=True)))
    return results[0]
