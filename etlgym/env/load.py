"""What an arm is told of the load on its fleet's channel and node. docs/fleet.md defines it.

All of it is in the past, and is what a channel and a node could announce to every arm.
"""

from etlgym.base.compiled import inlined
from etlgym.base.records import BatchState, Record, Vector, record_type
from etlgym.env.observation import scaled
from etlgym.loop.commons import busy_share

#: The entries that it adds to the info.
LOAD = record_type(
    arms=int,
    slots=int,
    refused=bool,
    refusals=int,
    askers=int,
    slots_taken=int,
    node_busy=float,
    node_wait=float,
)
#: The weight of the newest value in each running mean.
_NEWEST = 0.1


class LoadObserver(BatchState):
    """The running means that the load features keep."""

    RECORD = record_type(refused=float, askers=float, slots_taken=float, node_busy=float)


@inlined
def describe_load(load: Record, loop: Record, commons: Record) -> None:
    load.arms, load.slots = commons.arms, commons.slots
    load.refused, load.refusals = loop.channel.refused, loop.channel.refusals
    load.askers, load.slots_taken = commons.askers, commons.slots_taken
    load.node_busy, load.node_wait = busy_share(commons, loop.now), loop.node.prediction_wait


@inlined
def observe_load(out: Vector, mean: Record, load: Record, loop: Record) -> None:
    """Write `LOAD_FEATURES` at the start of `out`. Call it once a tick."""
    now, channel = loop.now, loop.channel
    refused = 1.0 if load.refused else 0.0
    if load.refused or channel.sent:
        mean.refused += _NEWEST * (refused - mean.refused)
    mean.askers += _NEWEST * (load.askers - mean.askers)
    mean.slots_taken += _NEWEST * (load.slots_taken - mean.slots_taken)
    mean.node_busy += _NEWEST * (load.node_busy - mean.node_busy)
    arms_per_slot = max(load.arms / load.slots, 1.0)

    features = (
        2.0 * refused - 1.0,
        2.0 * mean.refused - 1.0,
        min(load.askers / load.slots, 4.0) / 2.0 - 1.0,
        min(mean.askers / load.slots, 4.0) / 2.0 - 1.0,
        2.0 * mean.slots_taken / load.slots - 1.0,
        scaled(arms_per_slot),
        min((now.tick - channel.send_tick) / arms_per_slot, 3.0) / 1.5 - 1.0,
        scaled(load.node_wait / now.period),
        2.0 * mean.node_busy - 1.0,
    )
    for i, feature in enumerate(features):
        out[i] = feature
