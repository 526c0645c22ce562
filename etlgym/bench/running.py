"""Running one job in this process or, if its policy is the user's code, in a process of its own."""

import functools
import logging
import math
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakSet

from etlgym.base.errors import InputError
from etlgym.bench.episode import Episode, run_episode, unfinished_episode
from etlgym.bench.jobs import Job, PackedPolicy, code_digest
from etlgym.bench.stand_in import prepare_stand_in
from etlgym.bench.tables import printable
from etlgym.env.core import TriggerEnv
from etlgym.execution.isolation import StoppedError, run_apart
from etlgym.tasks.serialise import PackedTask

R = TypeVar("R")

# Episodes hold the interpreter lock anyway, and they seed the global random generators.
_ONE_AT_A_TIME = threading.RLock()
_STEPPED: WeakSet[TriggerEnv] = WeakSet()


@functools.lru_cache(maxsize=32)
def _environment(task: PackedTask, observation: tuple[tuple[str, Any], ...]) -> TriggerEnv:
    return TriggerEnv(pickle.loads(task.payload), **dict(observation))


@functools.lru_cache(maxsize=4)
def _import_libraries(policy: PackedPolicy) -> None:
    with suppress(Exception):  # the episode will report it
        policy.source()


def _prepare(work: Callable[[Job, TriggerEnv], R], job: Job) -> Callable[[], R]:
    """Load and compile what all of a task's episodes need, which no time limit should count."""
    env = _environment(job.task, job.policy.observation)
    if env not in _STEPPED and (job.policy.users_code or job.timeout < math.inf):
        env.reset(seed=job.seed)
        env.step((True, True) * env.task.arms)
        _STEPPED.add(env)
    if job.policy.users_code:
        _import_libraries(job.policy)
        prepare_stand_in(env)
    return functools.partial(work, job, env)


def _run(work: Callable[[Job, TriggerEnv], R], job: Job) -> R:
    with _ONE_AT_A_TIME:
        prepare = functools.partial(_prepare, work, job)
        return run_apart(prepare, job.timeout) if job.policy.users_code else prepare()()


def _play(job: Job, env: TriggerEnv) -> Episode:
    if job.policy.users_code and (torch := sys.modules.get("torch")):
        torch.cuda.manual_seed_all(job.seed)  # only here, where nothing has to be put back
    return run_episode(env, lambda: job.policy.build(env, job.parameters), job.seed, job.timeout)


def run_job(job: Job) -> Episode:
    if job.code != code_digest():
        raise InputError(
            "A worker runs another etlgym or MuJoCo than this process. Install the same on both."
        )
    try:
        return _run(_play, job)
    except StoppedError as error:
        episode = unfinished_episode(
            _environment(job.task, job.policy.observation), job.seed, cause=str(error)
        )
    # At once, since the report may be many timeouts away.
    logging.getLogger("etlgym").warning("etlgym: %s", printable(str(episode.fault)))
    return episode


def _make(job: Job, env: TriggerEnv) -> None:
    try:
        job.policy.build(env, job.parameters)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        message = f"Making {job.policy.name} for {job.task.name} failed: {error!r}"
        raise InputError(message) from error


def check_job(job: Job) -> None:
    """Make the policy once, so that a wrong name or parameter is refused before any episode."""
    with suppress(StoppedError):  # each episode will report that as its fault
        _run(_make, job)
