"""How time and memory grow with environments, episode length and the data cap."""

import itertools
import json
import sys
from functools import partial
from typing import Any

import numpy as np

from etlgym.base.records import Vector
from etlgym.bench.tables import Table
from etlgym.env.core import TriggerEnv
from etlgym.env.vector import make_vec
from etlgym.learning.factor import factor_length
from etlgym.learning.gp import OnlineGP
from etlgym.speed.steps import batch_of
from etlgym.speed.timing import HEAVY, fresh_python, seconds, time_steps

_FURTHER = 20


def _peak_megabytes() -> float:
    import resource

    if sys.platform == "linux":  # getrusage would include the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _busy_episode(**options: Any) -> tuple[TriggerEnv, float]:
    env = TriggerEnv(**options)
    return env, time_steps(env, itertools.repeat(np.array(HEAVY), env.task.ticks))


def _read_and_rewrite(block: Vector) -> None:
    """The memory traffic of one prediction and one removal, with almost no arithmetic."""
    np.add(block, block @ block, out=block)


def _measure(case: str, size: int) -> tuple[float, float]:
    """Seconds, and megabytes beyond one finished environment. It needs a process to itself."""
    kept: list[Any] = [_busy_episode()]
    before = _peak_megabytes()
    if case == "environments":
        kept += [_busy_episode() for _ in range(size)]
        return kept[-1][1], (_peak_megabytes() - before) / size
    if case == "batch":
        arms = batch_of(make_vec("Panda-v0", size), HEAVY)
        return time_steps(arms.env, arms.actions), _peak_megabytes() - before
    if case in ("ticks", "recorded"):
        # Full from the start, so that every tick does the same work.
        _, time = _busy_episode(ticks=size, record=case == "recorded", initial_data=200)
        return time, _peak_megabytes() - before
    if case == "full":
        _, time = _busy_episode(capacity=size, initial_data=size)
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
    cases = {
        "each further environment, data set full": ("environments", _FURTHER),
        "episode of 32 arms in make_vec": ("batch", 32),
        "episode of 256 arms in make_vec": ("batch", 256),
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
