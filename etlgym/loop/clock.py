"""Each arm's tick, and what its world holds at that tick."""

from typing import Any

import numpy as np

from etlgym.base.compiled import copy, inlined
from etlgym.base.records import (
    PER_JOINT,
    STATE,
    BatchSection,
    BatchState,
    Cube,
    Indices,
    Matrix,
    Record,
    Records,
    record_type,
)
from etlgym.base.seeds import BLOCK
from etlgym.loop.world import (
    ACCELERATION,
    EVENTS,
    LABEL_NOISE,
    POSITION,
    POSITION_NOISE,
    PUSH,
    VECTORS,
    VELOCITY,
    VELOCITY_NOISE,
    Block,
    World,
)


@inlined
def _read_row(now: Record, vectors: Matrix, event: Record) -> None:
    n = now.joints
    for i in range(n):
        now.reference[i], now.reference[n + i] = vectors[POSITION, i], vectors[VELOCITY, i]
        now.reference_acceleration[i] = vectors[ACCELERATION, i]
        now.state_noise[i] = vectors[POSITION_NOISE, i]
        now.state_noise[n + i] = vectors[VELOCITY_NOISE, i]
        now.label_noise[i], now.push[i] = vectors[LABEL_NOISE, i], vectors[PUSH, i]
    now.predict_draw, now.update_draw = event.predict_draw, event.update_draw
    now.link_down, now.latency = event.link_down, event.latency
    copy(event.lots, now.lots, len(event.lots))


@inlined
def turn(now: Record, plant: Record, vectors: Cube, events: Records) -> bool:
    """Go to the next tick. Give the plant the push on the way there, and the payload there.

    Returns whether that is the last tick of the block.
    """
    copy(now.push, plant.disturbance, now.joints)
    now.tick += 1
    row = now.tick % len(events)
    _read_row(now, vectors[row], events[row])
    plant.payload = events[row].payload
    return row == len(events) - 1


class Clock(BatchSection):
    """Reads each arm's world one block at a time, so that memory does not grow with the episode."""

    RECORD = record_type(
        joints=int,
        period=float,  # ε, in seconds
        tick=int,
        reference=STATE,  # (q_r, q̇_r)
        reference_acceleration=PER_JOINT,
        # Policies must not see the rest.
        state_noise=STATE,
        label_noise=PER_JOINT,
        push=PER_JOINT,  # the disturbance during this tick
        predict_draw=float,
        update_draw=float,
        link_down=bool,
        latency=int,
        lots=(float, 2),
    )

    def __init__(self, whole: BatchState, name: str) -> None:
        super().__init__(whole, name)
        self.worlds: dict[int, World] = {}
        self._blocks: dict[int, Block] = {}
        self.vectors = np.zeros((len(self.records), BLOCK, VECTORS, self.joints))
        self.events = np.zeros((len(self.records), BLOCK), EVENTS)

    def start(self, arm: int, world: World) -> None:
        """Stand just before tick 0."""
        self.clear(arm, joints=self.joints, period=world.period, tick=-1)
        self.worlds[arm] = world
        self._load(arm, world.block_after(None))

    def load_next_blocks(self, arms: Indices) -> None:
        """Load the next block of each arm that has come to the last tick of one."""
        for arm in arms[self["tick"][arms] % BLOCK == BLOCK - 1].tolist():
            self._load(arm, self.worlds[arm].block_after(self._blocks[arm]))

    def _load(self, arm: int, block: Block) -> None:
        self._blocks[arm] = block
        self.vectors[arm], self.events[arm] = block.vectors, block.events

    def get_state(self) -> dict[str, Any]:
        return {"worlds": dict(self.worlds), "blocks": dict(self._blocks)}

    def set_state(self, state: dict[str, Any]) -> None:
        self.worlds = dict(state["worlds"])
        for arm, block in state["blocks"].items():
            if block is not self._blocks.get(arm):
                self._load(arm, block)
