"""Where a step's time goes."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from etlgym.bench.tables import Table
from etlgym.env.core import TriggerEnv
from etlgym.env.vector import make_vec
from etlgym.simulation.step import Simulator
from etlgym.speed.steps import ARMS, TICKS, Stepper, batch_of
from etlgym.speed.timing import ALWAYS_LEARNING, SPARSE, pattern

_PARTS = ("MuJoCo, M and f", "Gaussian processes", "score, observation and info")


def _timed_episode(case: Stepper, simulator: Simulator) -> list[float]:
    """Microseconds for each arm and tick in each of `_PARTS`, and in the rest."""
    physics, learning, reporting = _PARTS
    spent = Counter[str]()

    def timed(part: str, function: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter_ns()
        result = function(*arguments)
        spent[part] += time.perf_counter_ns() - began
        return result

    places = [
        (physics, simulator.plant, "advance"),
        (learning, simulator.nodes.learners, "predict"),
        (learning, simulator.nodes.learners, "learn"),
        (reporting, simulator, "_score_and_measure"),
        (reporting, simulator.nodes, "_write_outputs"),
        (reporting, simulator.buffers, "info"),
        (reporting, simulator.buffers, "vector_info"),
    ]
    case.env.reset(seed=0)
    for part, owner, name in places:
        setattr(owner, name, partial(timed, part, getattr(owner, name)))
    began = time.perf_counter_ns()
    for action in case.actions:
        case.env.step(action)
    rest = time.perf_counter_ns() - began - spent.total()
    return [each / 1e3 / (TICKS * case.arms) for each in (*(spent[p] for p in _PARTS), rest)]


def _alone(periods: tuple[int, int]) -> list[float]:
    env = TriggerEnv()
    return _timed_episode(Stepper(env, pattern(periods, TICKS)), env.simulator)


def _in_a_batch(periods: tuple[int, int]) -> list[float]:
    envs = make_vec("Panda-v0", ARMS)
    return _timed_episode(batch_of(envs, periods), envs.batches[0])


def profile(rounds: int) -> Table:
    cases = {
        "alone, sparse": partial(_alone, SPARSE),
        "alone, always learning": partial(_alone, ALWAYS_LEARNING),
        f"one of {ARMS}, sparse": partial(_in_a_batch, SPARSE),
        f"one of {ARMS}, always learning": partial(_in_a_batch, ALWAYS_LEARNING),
    }
    columns = []
    for measure in cases.values():
        parts = np.median([measure() for _ in range(rounds)], axis=0)
        columns.append([f"{part:.1f} ({part / parts.sum():.0%})" for part in parts])
    rows = list(zip((*_PARTS, "the rest of the loop"), *columns, strict=True))
    return Table(["µs of a step", *cases], rows)
