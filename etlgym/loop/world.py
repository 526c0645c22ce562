"""What happens to an arm whatever its policy does: the motion, noise, payloads and the link."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from etlgym.base.records import Array, Indices, Records, Vector, record_type
from etlgym.base.seeds import BLOCK, generator
from etlgym.plants.trajectory import Reference
from etlgym.tasks.links import Link

#: The rows of one tick's vectors in a block.
POSITION, VELOCITY, ACCELERATION, POSITION_NOISE, VELOCITY_NOISE, LABEL_NOISE, PUSH = range(7)
VECTORS = 7
#: One tick's scalars in a block.
EVENTS = record_type(
    payload=float,
    predict_draw=float,  # uniform draws for the delay model
    update_draw=float,
    link_down=bool,
    latency=int,
    lots=(float, 2),  # in a fleet, the lowest comes first for a slot, and for the node
)


@dataclass(frozen=True, eq=False)
class Block:
    """`BLOCK` ticks of a world: (ticks, VECTORS, joints) vectors, and (ticks,) events."""

    index: int
    vectors: Array
    events: Records


@dataclass(frozen=True, eq=False)
class World:
    """One episode's world. Each noise is a standard deviation."""

    seed: int
    period: float
    reference: Reference
    #: The payload's mass from each tick on.
    payloads: Mapping[int, float]
    link: Link
    position_noise: float
    velocity_noise: float
    label_noise: float
    process_noise: float
    in_a_fleet: bool = False

    def block_after(self, last: Block | None) -> Block:
        """The next block, or the first."""
        index = last.index + 1 if last else 0
        ticks = np.arange(index * BLOCK, (index + 1) * BLOCK)
        motion = self.reference.at(self.period * ticks.astype(float))
        vectors = np.zeros((BLOCK, VECTORS, motion.shape[2]))
        vectors[:, POSITION : ACCELERATION + 1] = motion
        noises = {
            "sensor": (POSITION_NOISE, [self.position_noise, self.velocity_noise]),
            "label": (LABEL_NOISE, [self.label_noise]),
            "process": (PUSH, [self.process_noise]),
        }
        for stream, (first_row, scales) in noises.items():
            if any(scales):
                rows = vectors[:, first_row : first_row + len(scales)]
                draws = generator(self.seed, stream, index).standard_normal(rows.shape)
                rows[:] = np.array(scales)[:, None] * draws

        events = np.zeros(BLOCK, EVENTS)
        events["payload"] = self._payload_at(ticks)
        draws = generator(self.seed, "delay", index).random((BLOCK, 2))
        events["predict_draw"], events["update_draw"] = draws.T
        was_down = bool(last and last.events["link_down"][-1])
        events["link_down"], events["latency"] = self.link.block(self.seed, index, was_down)
        if self.in_a_fleet:
            events["lots"] = generator(self.seed, "lots", index).random((BLOCK, 2))
        return Block(index, vectors, events)

    def _payload_at(self, ticks: Indices) -> Vector:
        changes = sorted(self.payloads)
        masses = np.array([0.0, *(self.payloads[tick] for tick in changes)])
        found: Vector = masses[np.searchsorted(changes, ticks, side="right")]
        return found
