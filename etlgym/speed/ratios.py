"""Speed against a yardstick: HalfCheetah, scikit-learn, an episode, a step, or one process."""

import copy
from functools import partial
from typing import Any

from etlgym.bench.baselines import REUSE_VARIABLE
from etlgym.bench.episode import play
from etlgym.bench.tables import Table
from etlgym.env.core import TriggerEnv
from etlgym.policies.builtin import BASELINE
from etlgym.policies.loading import make_policy
from etlgym.speed.timing import (
    ALWAYS_LEARNING,
    SPARSE,
    fresh_python,
    half_cheetah,
    interleaved,
    pattern,
    seconds,
    time_steps,
)
from etlgym.tasks.suites import TASKS

_JOBS_SEEDS = 5
_STARTUP = """
import time; began = time.perf_counter()
import gymnasium
env = gymnasium.make({!r}); env.reset(seed=0); env.step(env.action_space.sample())
print(time.perf_counter() - began)
"""


def _against_first(heading: str, unit: str, scale: float, times: dict[str, float]) -> Table:
    first = next(iter(times.values()))
    rows = [[name, f"{scale * time:.4g}", f"{time / first:.2f}"] for name, time in times.items()]
    return Table([heading, unit, "ratio"], rows)


def _episode(env: TriggerEnv) -> Any:
    return play(env, make_policy(BASELINE, env), 0)


def scikit_learn(rounds: int) -> Table:
    envs = {name: TriggerEnv(learner=name) for name in ("gp", "scikit-learn")}
    timers = {name: partial(seconds, partial(_episode, env)) for name, env in envs.items()}
    times, rows = interleaved(-(-rounds // 3), timers), []
    for name, env in envs.items():
        counts = (env.simulator.buffers.info(0)[key] for key in ("sends", "updates", "predictions"))
        rows.append([name, f"{1e3 * times[name]:.0f}", f"{times[name] / times['gp']:.1f}", *counts])
    return Table(["double-trigger episode", "ms", "ratio", "sends", "updates", "predictions"], rows)


def reset(rounds: int) -> Table:
    rows = []
    for name in TASKS:
        env = TriggerEnv(name)
        timers = {
            "reset": partial(seconds, env.reset),
            "episode": partial(seconds, partial(_episode, env)),
        }
        reset_time, episode_time = interleaved(rounds, timers).values()
        rows.append(
            [
                name,
                f"{1e3 * reset_time:.2f}",
                f"{1e3 * episode_time:.0f}",
                f"{reset_time / episode_time:.1%}",
            ]
        )
    return Table(["task", "reset (ms)", "double-trigger episode (ms)", "share"], rows)


def startup(rounds: int) -> Table:
    """Import, `gym.make`, reset and one step, in a new process with a warm compile cache."""
    half_cheetah()

    def timer(name: str) -> float:
        return float(fresh_python("-c", _STARTUP.format(name)))

    timers = {
        name.split("/")[-1]: partial(timer, name)
        for name in ("HalfCheetah-v5", "etlgym:etlgym/Panda-v0")
    }
    return _against_first("start-up", "ms", 1e3, interleaved(rounds, timers))


def snapshot(rounds: int) -> Table:
    rows = []
    for periods in (SPARSE, ALWAYS_LEARNING):
        env, actions = TriggerEnv(), pattern(periods, 1999)
        step_time = time_steps(env, actions) / len(actions)
        works: dict[str, Any] = {
            "get": env.get_state,
            "set": partial(env.set_state, env.get_state()),
            "copy": partial(copy.deepcopy, env),
        }
        times = interleaved(
            20 * rounds, {name: partial(seconds, work) for name, work in works.items()}
        )
        cells = [f"{1e6 * time:.0f} µs = {time / step_time:.1f} steps" for time in times.values()]
        rows.append([env.simulator.buffers.info(0)["data_size"], *cells])
    return Table(["samples held", "get_state", "set_state", "deepcopy"], rows)


def jobs(rounds: int) -> Table:
    """The whole command for the `paper` suite, with both baselines' episodes simulated."""
    command = ("-m", "etlgym", "evaluate", "input-change+residual", "--seeds", str(_JOBS_SEEDS))
    run = partial(fresh_python, *command, "--jobs", variables={REUSE_VARIABLE: "0"})
    timers = {f"--jobs {n}": partial(seconds, partial(run, str(n))) for n in (2, 1)}
    heading = f"evaluate, paper suite, {_JOBS_SEEDS} seeds"
    return _against_first(heading, "s", 1, interleaved(-(-rounds // 3), timers))
