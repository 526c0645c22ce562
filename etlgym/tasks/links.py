"""Models of the link that carries commands: when it is down, and how long a packet takes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Flags, Indices
from etlgym.base.seeds import BLOCK, generator
from etlgym.inputs.network_log import NetworkLog, Reading, read_network
from etlgym.tasks.task import LONGEST_LATENCY, Task

#: They only say how to read `network`, so they are in neither an identity nor a portable task.
NETWORK_READING_OPTIONS = Reading._fields


class LinkBlock(NamedTuple):
    """The link's state on each tick of a block, whether or not a command is sent."""

    down: Flags
    #: In ticks.
    latency: Indices


class Link(Protocol):
    @property
    def mean_latency(self) -> float:
        """In ticks. Policies may read this."""

    @property
    def longest_latency(self) -> int:
        """In ticks."""

    @property
    def understood(self) -> str | None:
        """How the network log was read, if there is one."""

    def block(self, seed: int, index: int, was_down: bool) -> LinkBlock:
        """Block `index` of an episode. `was_down` is the last tick of the block before."""


@dataclass(frozen=True)
class BurstyLink:
    """Goes down and up as a two-state Markov chain (Gilbert's model), and is up at tick 0.

    Attributes:
        latency, jitter: a packet takes `latency` ticks, plus a uniform draw from 0 to `jitter`.
        loss: the long-run share of ticks on which the link is down.
        burst: the mean length of an outage, in ticks.
    """

    latency: int = 0
    jitter: int = 0
    loss: float = 0.0
    burst: float = 2.0

    @property
    def mean_latency(self) -> float:
        return self.latency + self.jitter / 2

    @property
    def longest_latency(self) -> int:
        return self.latency + self.jitter

    @property
    def understood(self) -> None:
        return None

    def block(self, seed: int, index: int, was_down: bool) -> LinkBlock:
        latency = np.full(BLOCK, self.latency)
        if self.jitter:
            latency += generator(seed, "latency", index).integers(self.jitter + 1, size=BLOCK)
        down = np.zeros(BLOCK, dtype=bool)
        if self.loss:
            recover = 1.0 / self.burst
            fail = recover * self.loss / (1.0 - self.loss)
            draws = generator(seed, "loss", index).random(BLOCK).tolist()
            for row in range(0 if index else 1, BLOCK):
                down[row] = was_down = draws[row] >= recover if was_down else draws[row] < fail
        return LinkBlock(down, latency)


@dataclass(frozen=True, eq=False)
class ReplayedLink:
    """Replays a network log cyclically, starting at a sample that the seed draws.

    Attributes:
        lost, latencies: whether each sample is lost, and its latency in ticks.
        samples_per_tick: how far the replay moves on each tick.
        log: what the samples were read from.
    """

    lost: Flags
    latencies: Indices
    samples_per_tick: float = 1.0
    log: NetworkLog | None = field(default=None, repr=False)

    @cached_property
    def mean_latency(self) -> float:
        return float(self.latencies[~self.lost].mean())

    @cached_property
    def longest_latency(self) -> int:
        return int(self.latencies.max())

    def block(self, seed: int, index: int, was_down: bool) -> LinkBlock:
        offset = generator(seed, "latency").integers(len(self.lost))
        ticks = index * BLOCK + np.arange(BLOCK)
        elapsed = (ticks * self.samples_per_tick + 1e-9).astype(np.int64)
        samples = (offset + elapsed) % len(self.lost)
        return LinkBlock(self.lost[samples] & (ticks > 0), self.latencies[samples])

    @property
    def understood(self) -> str:
        return str(self)

    def __str__(self) -> str:
        return (f"{self.log} " if self.log else "") + (
            f"The network has {len(self.lost)} samples, of which {self.lost.mean():.1%} are lost. "
            f"The others take {self.mean_latency:.3g} ticks on average, and at most "
            f"{self.longest_latency}."
        )


def _log_of(task: Task) -> NetworkLog:
    return read_network(task.network, Reading(task.delay_column, task.delay_unit, task.round_trip))


def delays_of(task: Task) -> tuple[float | None, ...] | None:
    """The one-way delays of a task's `network` in seconds, with None for each loss.

    A task that takes these as its `network` must leave `NETWORK_READING_OPTIONS` unset.
    """
    return None if task.network is None else _log_of(task).delays


def _replayed(task: Task) -> ReplayedLink:
    log = _log_of(task)
    delays = np.array(log.delays, dtype=float)
    arrived = delays <= LONGEST_LATENCY
    if not arrived.any():
        raise InputError(
            f"No packet of {task.network if isinstance(task.network, str) else 'the network'} "
            f"arrived within {LONGEST_LATENCY:g} s. {log}{log.unit_advice()}"
        )
    # To the nearest tick. A half rounds up, despite floating-point error.
    ticks = np.floor(np.where(arrived, delays, 0.0) / task.tick + 0.5 + 1e-9).astype(np.int64)
    # A loss is reported after the median round trip.
    ticks[~arrived] = np.ceil(np.median(ticks[arrived]))
    interval = task.network_interval or task.tick
    return ReplayedLink(~arrived, ticks, task.tick / interval, log)


def link_of(task: Task) -> Link:
    if task.network is not None:
        return _replayed(task)
    return BurstyLink(
        latency=round(task.latency / task.tick),
        jitter=round(task.latency_jitter / task.tick),
        loss=task.loss,
        burst=task.loss_burst,
    )
