"""What a user's logs cost as they grow, and how soon one that is too large is refused."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.files import MAX_TEXT_BYTES
from etlgym.bench.tables import Table
from etlgym.inputs.tables import MAX_ROWS
from etlgym.speed.timing import interleaved, seconds
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.setup import Setup
from etlgym.tasks.suites import TASKS

_PANDA = TASKS["Panda-v0"]
#: The usual logs: an episode's 10 s of seven joints at 1 kHz, and an hour of ping.
_MOTION_SECONDS, _RATE, _PINGS = 10, 1000, 3600
_edits = itertools.count()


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


def _time_unseen(prepare: Callable[[Path, int], None], path: Path, factor: int) -> float:
    """Seconds to prepare a file. A new last line keeps it out of the cache."""
    with path.open("a") as file:
        file.write(f"# {next(_edits)}\n")
    return seconds(partial(prepare, path, factor))


def _refuse(prepare: Callable[[Path, int], None], path: Path) -> None:
    with contextlib.suppress(InputError):
        prepare(path, 1)
        raise AssertionError(f"{path} was not refused.")


def logs(rounds: int) -> Table:
    kinds = {
        f"motion, {_MOTION_SECONDS} s of 7 joints at 1 kHz": (_write_motion, _prepare_motion),
        f"ping, {_PINGS:,} packets": (_write_ping, _prepare_ping),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        usual, long, large, tall = (Path(folder, f"{index}.csv") for index in range(4))
        large.touch()
        os.truncate(large, 10 * MAX_TEXT_BYTES)
        tall.write_text("0,0\n" * (MAX_ROWS + 1))
        for name, (write, prepare) in kinds.items():
            write(usual, 1)
            write(long, 10)
            timers = {
                "usual": partial(_time_unseen, prepare, usual, 1),
                "long": partial(_time_unseen, prepare, long, 10),
                "large": partial(seconds, partial(_refuse, prepare, large)),
                "tall": partial(seconds, partial(_refuse, prepare, tall)),
            }
            times = interleaved(rounds, timers)
            cells = [
                f"{1e3 * time:.3g}" if time < 1 else f"{1e3 * time:.0f}" for time in times.values()
            ]
            rows.append([name, *cells[:2], f"{times['long'] / times['usual']:.1f}", *cells[2:]])
    header = ["log", "ms", "ten times as long", "ratio", "refused for bytes", "refused for lines"]
    return Table(header, rows)
