"""The link that a task's options describe."""

import numpy as np

from etlgym.base.errors import InputError
from etlgym.inputs.network_log import one_way_delays
from etlgym.loop.links import BurstyLink, Link, ReplayedLink
from etlgym.tasks.task import LONGEST_LATENCY, Task


def _replayed(task: Task) -> ReplayedLink:
    delays = np.array(one_way_delays(task.network), dtype=float)
    arrived = delays <= LONGEST_LATENCY
    if not arrived.any():
        raise InputError(
            f"No packet of {task.network if isinstance(task.network, str) else 'the network'} "
            f"arrived within {LONGEST_LATENCY:g} s."
        )
    # To the nearest tick. A half goes up, whatever rounding did to it.
    ticks = np.floor(np.where(arrived, delays, 0.0) / task.tick + 0.5 + 1e-9).astype(np.int64)
    # The sender hears of a loss when an answer would usually have come.
    ticks[~arrived] = np.ceil(np.median(ticks[arrived]))
    interval = task.network_interval or task.tick
    return ReplayedLink(lost=~arrived, latencies=ticks, samples_per_tick=task.tick / interval)


def link_of(task: Task) -> Link:
    if task.network is not None:
        return _replayed(task)
    return BurstyLink(
        latency=round(task.latency / task.tick),
        jitter=round(task.latency_jitter / task.tick),
        loss=task.loss,
        burst=task.loss_burst,
    )
