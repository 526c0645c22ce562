"""`etlgym.evaluate`: a policy against the baseline and a rate-matched periodic baseline."""

import os
import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from etlgym.base.errors import InputError
from etlgym.base.files import digest
from etlgym.base.seeds import LEADERBOARD, TUNING, seed_list
from etlgym.bench.episode import Episode
from etlgym.bench.results import Result
from etlgym.bench.runner import Job, PackedPolicy, Runner, check_job
from etlgym.execution.workers import TIMEOUT, Progress, Workers, time_limit
from etlgym.policies.builtin import baseline_of, read_tuned
from etlgym.policies.network import OBSERVATION_OPTIONS
from etlgym.tasks.serialise import PackedTask
from etlgym.tasks.suites import TaskLike, chosen_tasks, get_task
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
) -> None:
    """Refuse a policy that cannot be made for this task with these parameters."""
    check_job(Job(policy, parameters, task, seed=TUNING[0], timeout=timeout))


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
    parameters = reference.tuned(task.name)
    return [Job(reference, parameters, task, seed) for seed in seeds]


def _baseline_name(task: PackedTask) -> str:
    return baseline_of(pickle.loads(task.payload))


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
    ) -> "Evaluation":
        """Refuse a policy that cannot be made for one of the tasks.

        Args:
            tasks: what `pack_tasks` made with `options`.
            tuned: each task's parameters, replacing the shipped ones. `parameters` override them.
        """
        by_task, task_settings = {}, {}
        for task, source in tasks.items():
            found = policy.tuned(task.name) if tuned is None else tuned[task.name]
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
        own = [Job(policy, by_task[t.name], t, seed, timeout) for t in tasks for seed in seeds]
        baseline = [job for task in tasks for job in reference_jobs(task, seeds)] if compare else []
        return cls(policy, by_task, task_settings, own_jobs=own, reference_jobs=baseline)

    @property
    def key(self) -> str:
        return digest([job.key for job in self.own_jobs])

    @property
    def size(self) -> int:
        """How many episodes it asks for. Each baseline episode comes with a periodic one."""
        return len(self.own_jobs) + 2 * len(self.reference_jobs)

    def run(self, runner: Runner) -> Result:
        count = len(self.own_jobs)
        episodes = runner.episodes([*self.own_jobs, *self.reference_jobs])
        pairs = zip(self.reference_jobs, episodes, strict=False)
        periodic = runner.episodes([matched_periodic(job.task, own) for job, own in pairs])
        return self.result(episodes[:count], reference=episodes[count:], periodic=periodic)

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
) -> Result:
    """Run a policy on every task and seed. An interrupted call resumes when it is repeated.

    Args:
        policy: anything that `make_policy` takes. Each episode gets its own copy.
        tasks: names, task files or `Task` objects; the `paper` suite by default.
        seeds: the seeds, or a count of leaderboard seeds; all twenty by default.
        suite: a name in `SUITES`, in place of `tasks`.
        parameters: the policy's parameters, for every task.
        tuned: a file from `etlgym tune`, with parameters for each task.
        options: fields to change in every task, as in `gym.make`; also `full_state`.
        jobs: local processes to use.
        scheduler: the address of a Dask scheduler to use instead.
        trust: allow a Stable-Baselines3 `.zip`, which is unpickled.
        compare: also run each task's baseline and the rate-matched periodic baseline.
        timeout: seconds for one episode of the policy; None for no limit. One that takes
            longer, or whose process dies, is a fault.
        progress: called with the episodes done and their total.
    """
    workers, chosen = Workers(jobs, scheduler), seed_list(seeds, LEADERBOARD[0])
    limit = time_limit(timeout)
    packed_tasks = pack_tasks(tasks, options, suite)
    packed = PackedPolicy.of(policy, trust, parameters, options)
    found = None if tuned is None else read_tuned(tuned)
    for task in packed_tasks:
        if found is not None and task.name not in found:
            raise InputError(
                f"{tuned} has no parameters for {task.name}; it has {', '.join(found)}."
            )
    evaluation = Evaluation.of(
        packed,
        packed_tasks,
        chosen,
        parameters=parameters,
        tuned=found,
        options=options,
        compare=compare,
        timeout=limit,
    )
    with Runner(workers, evaluation.key, evaluation.size, progress) as runner:
        return evaluation.run(runner)
