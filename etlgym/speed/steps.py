"""The cost of a step, alone and in a batch, against one step of HalfCheetah-v5."""

import importlib.util
import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from etlgym.bench.tables import Table
from etlgym.env.core import make
from etlgym.env.vector import make_vec
from etlgym.speed.timing import ALWAYS_LEARNING, SPARSE, half_cheetah, pattern
from etlgym.tasks.suites import get_task

TICKS, ARMS = 2000, 32
#: Cases alternate in blocks of this many steps, because machine speed can drift within a second.
_BLOCK_STEPS = 100


@dataclass(frozen=True)
class Stepper:
    """An environment with an action for each tick. One step advances `arms` plants."""

    env: Any
    actions: Sequence[np.ndarray]
    arms: int = 1


def _seconds_per_arm(cases: Mapping[str, Stepper], rounds: int) -> dict[str, float]:
    """Median step time per arm over episodes, after a warm-up episode. Resets are not timed."""
    spent = np.zeros((rounds + 1, len(cases)))
    for totals in spent:
        for case in cases.values():
            case.env.reset()
        for first, (index, case) in itertools.product(
            range(0, TICKS, _BLOCK_STEPS), enumerate(cases.values())
        ):
            began = time.perf_counter()
            for action in case.actions[first : first + _BLOCK_STEPS]:
                case.env.step(action)
            totals[index] += (time.perf_counter() - began) / (TICKS * case.arms)
    return dict(zip(cases, np.median(spent[1:], axis=0).tolist(), strict=True))


def _cheetah_actions(*batch_shape: int) -> list[np.ndarray]:
    return list(np.random.default_rng(0).uniform(-1, 1, (TICKS, *batch_shape, 6)))


def _against_cheetah(heading: str, cases: Mapping[str, Stepper], rounds: int) -> Table:
    """HalfCheetah comes through `gym.make`, and takes random actions."""
    baseline = {"HalfCheetah-v5": Stepper(half_cheetah(), _cheetah_actions())}
    times = _seconds_per_arm({**baseline, **cases}, rounds)
    unit = times["HalfCheetah-v5"]
    rows = [[name, f"{1e6 * each:.1f}", f"{each / unit:.2f}"] for name, each in times.items()]
    return Table([heading, "µs", "ratio"], rows)


def step(rounds: int) -> Table:
    cases = {
        f"Panda-v0, {name}": Stepper(gym.make("etlgym/Panda-v0"), pattern(periods, TICKS))
        for name, periods in (("sparse", SPARSE), ("always learning", ALWAYS_LEARNING))
    }
    return _against_cheetah("a step of one environment", cases, 3 * rounds)


def batch_of(envs: Any, periods: tuple[int, int] = SPARSE) -> Stepper:
    actions = [np.tile(action, (envs.num_envs, 1)) for action in pattern(periods, TICKS)]
    return Stepper(envs, actions, envs.num_envs)


def batch(rounds: int) -> Table:
    cases = {"gym.make_vec, sparse": batch_of(gym.make_vec("etlgym/Panda-v0", ARMS, "sync"))}
    for threads, label in ((1, "1 thread"), (2, "2 threads")):
        for name, periods in (("sparse", SPARSE), ("always learning", ALWAYS_LEARNING)):
            envs = make_vec("Panda-v0", ARMS, threads)
            cases[f"etlgym.make_vec, {name}, {label}"] = batch_of(envs, periods)
        if importlib.util.find_spec("envpool"):
            import envpool

            pool = envpool.make_gymnasium("HalfCheetah-v5", num_envs=ARMS, num_threads=threads)
            cases[f"EnvPool's HalfCheetah-v5, {label}"] = Stepper(
                pool, _cheetah_actions(ARMS), ARMS
            )
    return _against_cheetah(f"a step of {ARMS}, for each arm", cases, -(-rounds // 3))


def fleet(rounds: int) -> Table:
    """The same arms, on the same schedule, as one fleet and as independent sub-environments.

    With the task's delay, a fleet's arms predict less often, which saves time. With none they do
    the same work as independent arms, so the ratio is the overhead of the shared resources.
    """
    task, cases = get_task("PandaFleet24-v0"), {}
    staggered = np.arange(TICKS)[:, None, None] + np.arange(task.arms)[:, None]
    schedule = (staggered % (task.arms // task.slots, SPARSE[1]) == 0).astype(np.int8)
    nodes = {"the task's delay": task, "no delay": task.replace(delay_coefficient=0.0)}
    for node, each in nodes.items():
        apart, together = make_vec(each, task.arms, arms=1), make(each)
        cases[f"{node}, apart"] = Stepper(apart, list(schedule), task.arms)
        cases[f"{node}, together"] = Stepper(together, list(schedule.reshape(TICKS, -1)), task.arms)
    times, rows = _seconds_per_arm(cases, -(-rounds // 3)), []
    for node in nodes:
        alone, shared = times[f"{node}, apart"], times[f"{node}, together"]
        rows.append([node, f"{1e6 * alone:.1f}", f"{1e6 * shared:.1f}", f"{shared / alone:.2f}"])
    return Table(
        [f"a step of {task.arms}, for each arm", "make_vec (µs)", "fleet (µs)", "ratio"], rows
    )
