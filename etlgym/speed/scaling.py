"""How time and memory grow with environments, episode length, GP capacity and log length."""

import contextlib
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from etlgym.base.errors import InputError
from etlgym.base.files import MAX_TEXT_BYTES
from etlgym.base.records import Vector
from etlgym.bench.tables import Table
from etlgym.env.core import TriggerEnv
from etlgym.env.vector import make_vec
from etlgym.inputs.tables import MAX_ROWS
from etlgym.learning.factor import factor_length
from etlgym.learning.gp import OnlineGP
from etlgym.speed.steps import batch_of
from etlgym.speed.timing import ALWAYS_LEARNING, fresh_python, interleaved, seconds, time_steps
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.setup import Setup
from etlgym.tasks.suites import TASKS

#: Memory per environment is the mean over this many.
_EXTRA_ENVS = 20
_PANDA = TASKS["Panda-v0"]
#: Logs of typical size: an episode's 10 s of seven joints at 1 kHz, and an hour of ping.
_MOTION_SECONDS, _RATE, _PINGS = 10, 1000, 3600
_edits = itertools.count()


def _peak_megabytes() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    if sys.platform == "linux":  # getrusage would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _always_learning_episode(**options: Any) -> tuple[TriggerEnv, float]:
    env = TriggerEnv(**options)
    return env, time_steps(env, itertools.repeat(np.array(ALWAYS_LEARNING), env.task.ticks))


def _read_and_rewrite(block: Vector) -> None:
    """The memory traffic of one prediction and one removal, with almost no arithmetic."""
    np.add(block, block @ block, out=block)


def _measure(case: str, size: int) -> tuple[float, float]:
    """Seconds, and megabytes beyond one finished environment. It needs its own process."""
    alive: list[Any] = [_always_learning_episode()]
    before = _peak_megabytes()
    if case == "environments":
        alive += [_always_learning_episode() for _ in range(size)]
        return alive[-1][1], (_peak_megabytes() - before) / size
    if case == "batch":
        stepper = batch_of(make_vec("Panda-v0", size), ALWAYS_LEARNING)
        return time_steps(stepper.env, stepper.actions), _peak_megabytes() - before
    if case in ("ticks", "recorded"):
        # Full from the start, so that every tick does the same work.
        _, time = _always_learning_episode(ticks=size, record=case == "recorded", initial_data=200)
        return time, _peak_megabytes() - before
    if case == "full":
        _, time = _always_learning_episode(capacity=size, initial_data=size)
        return time, _peak_megabytes() - before
    if case == "memory":
        block = np.zeros(factor_length(7, size))
        times = [seconds(partial(_read_and_rewrite, block)) for _ in range(100)]
        return float(np.median(times)), _peak_megabytes() - before
    setup = TriggerEnv(capacity=size).setup
    states = setup.scenario.visited_states(size + 100, np.random.default_rng(0))
    before, model = _peak_megabytes(), OnlineGP(setup.learner_spec)
    times = [seconds(partial(model.add, state, state[: setup.joints])) for state in states]
    return float(np.median(times[size:])), _peak_megabytes() - before


def scaling(rounds: int) -> Table:
    """The time and the extra memory of each case, measured in a new process."""
    cases = {
        "each further environment, data set full": ("environments", _EXTRA_ENVS),
        "episode of 32 arms in make_vec": ("batch", 32),
        "episode of 128 arms in make_vec": ("batch", 128),
        "episode of 2,000 ticks": ("ticks", 2000),
        "episode of 20,000 ticks": ("ticks", 20_000),
        "episode of 20,000 ticks, recorded": ("recorded", 20_000),
        "episode of 2,000 ticks, full at a cap of 2,000": ("full", 2000),
        "predict, forget and add at a cap of 200": ("capacity", 200),
        "predict, forget and add at a cap of 2,000": ("capacity", 2000),
        "numpy reads, then rewrites, as much memory": ("memory", 2000),
    }
    code = f"from {__name__} import _measure; print(list(_measure(*{{}})))"
    runs = [
        [json.loads(fresh_python("-c", code.format(case))) for case in cases.values()]
        for _ in range(-(-rounds // 3))
    ]
    medians = zip(cases, np.median(runs, axis=0), strict=True)
    return Table(
        ["scaling", "ms", "extra MB"],
        [[name, f"{1e3 * t:.5g}", f"{mb:.1f}"] for name, (t, mb) in medians],
    )


def _write_motion(path: Path, factor: int) -> None:
    times = np.arange(factor * _MOTION_SECONDS * _RATE + 1) / _RATE
    angles = np.array(_PANDA.start) + 0.3 * np.sin(np.outer(times, np.linspace(1, 2, 7)))
    noisy = np.random.default_rng(0).normal(angles, 1e-3)
    np.savetxt(path, np.column_stack([times, noisy]), fmt="%.5f", delimiter=",")


def _write_ping(path: Path, factor: int) -> None:
    times = np.random.default_rng(0).uniform(5, 25, factor * _PINGS)
    reply = "64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time={:.1f} ms\n"
    path.write_text("".join(reply.format(number, time) for number, time in enumerate(times, 1)))


def _prepare_motion(path: Path, factor: int) -> None:
    Scenario(_PANDA.replace(reference=path, ticks=factor * _PANDA.ticks))


def _prepare_ping(path: Path, factor: int) -> None:
    Setup(_PANDA.replace(network=path))


def _time_uncached(prepare: Callable[[Path, int], None], path: Path, factor: int) -> float:
    """Seconds to prepare a file. A new last line keeps it out of the cache."""
    with path.open("a") as file:
        file.write(f"# {next(_edits)}\n")
    return seconds(partial(prepare, path, factor))


def _refuse(prepare: Callable[[Path, int], None], path: Path) -> None:
    with contextlib.suppress(InputError):
        prepare(path, 1)
        raise AssertionError(f"{path} was not refused.")


def logs(rounds: int) -> Table:
    """The time to read a log and one ten times as long, and to refuse an oversized one."""
    kinds = {
        f"motion, {_MOTION_SECONDS} s of 7 joints at 1 kHz": (_write_motion, _prepare_motion),
        f"ping, {_PINGS:,} packets": (_write_ping, _prepare_ping),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        typical, long, many_bytes, many_lines = (Path(folder, f"{index}.csv") for index in range(4))
        many_bytes.touch()
        os.truncate(many_bytes, MAX_TEXT_BYTES + 1)
        many_lines.write_text("0,0\n" * (MAX_ROWS + 1))
        for name, (write, prepare) in kinds.items():
            write(typical, 1)
            write(long, 10)
            timers = {
                "typical": partial(_time_uncached, prepare, typical, 1),
                "long": partial(_time_uncached, prepare, long, 10),
                "many_bytes": partial(seconds, partial(_refuse, prepare, many_bytes)),
                "many_lines": partial(seconds, partial(_refuse, prepare, many_lines)),
            }
            times = interleaved(rounds, timers)
            cells = [
                f"{1e3 * time:.3g}" if time < 1 else f"{1e3 * time:.0f}" for time in times.values()
            ]
            rows.append([name, *cells[:2], f"{times['long'] / times['typical']:.1f}", *cells[2:]])
    header = ["log", "ms", "ten times as long", "ratio", "refused for bytes", "refused for lines"]
    return Table(header, rows)
