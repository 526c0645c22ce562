"""Timing helpers. Measurements are interleaved, so that machine load affects them equally."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from etlgym.base.errors import InputError

#: (send period, learn period) in ticks, for the sparse and the always-learning action patterns.
SPARSE, ALWAYS_LEARNING = (2, 33), (1, 1)


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def interleaved(rounds: int, timers: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """The median of each timer over the rounds, after one warm-up round."""
    times = [[timer() for timer in timers.values()] for _ in range(rounds + 1)][1:]
    return dict(zip(timers, np.median(times, axis=0).tolist(), strict=True))


def pattern(periods: tuple[int, int], ticks: int) -> list[np.ndarray]:
    """An action for each tick, which sends and learns at these periods."""
    return list((np.arange(ticks)[:, None] % periods == 0).astype(np.int8))


def time_steps(env: Any, actions: Iterable[np.ndarray]) -> float:
    """Seconds to take these actions, after a reset that is not timed."""
    env.reset(seed=0)
    began = time.perf_counter()
    for action in actions:
        env.step(action)
    return time.perf_counter() - began


def half_cheetah() -> Any:
    try:
        return gym.make("HalfCheetah-v5")
    except (ImportError, gym.error.DependencyNotInstalled):
        raise InputError(
            'The speed baseline, HalfCheetah-v5, needs: pip install "gymnasium[mujoco]"'
        ) from None


def fresh_python(*arguments: str, variables: Mapping[str, str] | None = None) -> str:
    """Run a new interpreter on one thread, and return the last line that it prints."""
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, **threads, **(variables or {})},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        check=False,
    )
    if done.returncode:
        raise ChildProcessError(f"A measurement failed: {done.stderr}")
    return done.stdout.strip().rpartition("\n")[2]
