"""The observation: named features in [−1, 1], the same for every robot, from measured signals.

All of it is in the past, and is what a channel and a node could announce to every arm.
"""

import math

from etlgym.base.compiled import inlined
from etlgym.base.records import PER_JOINT, BatchState, Record, Vector, record_type
from etlgym.loop.commons import busy_share
from etlgym.tasks.setup import Setup

#: docs/environment.md defines each one.
FEATURES = (
    "excess_error",
    "excess_position",
    "tracking_error",
    "command_gap",
    "gap_alignment",
    "excess_if_held",
    "excess_if_sent",
    "send_benefit",
    "gap_trend",
    "surprise",
    "job_std",
    "prediction_std",
    "residual",
    "mean_residual",
    "mean_excess",
    "ticks_since_send",
    "ticks_since_update",
    "prediction_age",
    "idle",
    "fill",
    "node_load",
    "command_lost",
    "latency",
    "progress",
)
PRICE_FEATURES = ("send_price", "update_price")
#: `env.load` writes these, and docs/fleet.md defines them.
LOAD_FEATURES = (
    "refused",
    "mean_refused",
    "askers",
    "mean_askers",
    "mean_slots_taken",
    "arms_per_slot",
    "turns_since_send",
    "node_wait",
    "mean_node_busy",
)
#: `env.trends` writes these, and docs/environment.md defines them.
TREND_FEATURES = (
    "unseen_change",
    "held_acceleration",
    "sent_acceleration",
    "drift",
    "miss",
    "mean_miss",
    "roughness",
    "slow_excess",
    "slow_residual",
    "send_rate",
    "update_rate",
    "loss_rate",
    "hold",
    "last_hold",
    "job_age",
    "prediction_lead",
    "unsent_update",
    "data_size",
    "velocity_with_held",
    "velocity_with_sent",
    "velocity_with_drift",
    "velocity_with_miss",
    "position_with_velocity",
    "position_with_change",
    "position_with_drift",
    "position_with_mean_miss",
    "change_with_drift",
    "change_with_miss",
    "drift_with_sent",
    "drift_with_mean_miss",
    "held_for_2",
    "held_for_4",
    "sent_for_2",
    "sent_for_4",
    "sent_for_7",
    "sent_for_11",
)


class Observer(BatchState):
    """What the features remember from tick to tick, and the scales that they need."""

    RECORD = record_type(
        capacity=int,
        latency=float,  # in ticks
        velocity_if_held=PER_JOINT,  # e_q̇ now, as the last tick predicted it under hold
        last_change=PER_JOINT,  # the last tick's if_sent − if_held
        mean_residual=float,
        mean_excess=float,
    )

    def start(self, arm: int, setup: Setup) -> None:
        capacity, latency = setup.task.capacity, setup.link.mean_latency
        self.clear(arm, capacity=capacity, latency=latency)


@inlined
def scaled(ratio: float) -> float:
    """A ratio from 0.01 to 100 on a log scale from −1 to 1."""
    return min(math.log(ratio + 0.01) / math.log(100.0), 1.0)


@inlined
def observe(out: Vector, memory: Record, info: Record, loop: Record, score: Record) -> None:
    """Write `FEATURES`. Call it once a tick, since features look back."""
    now, controller = loop.now, loop.controller
    n, period, unit = now.joints, now.period, score.unit
    push = unit * controller.velocity_gain
    error, excess = loop.measured.error, loop.measured.excess
    sent, idle = 1.0 if info.sent else 0.0, 1.0 if info.learner_idle else 0.0

    # Sums over the joints: all are squared sizes, but for `along`.
    position = velocity = along = held = fresh = held_far = fresh_far = trend = surprise = 0.0
    for i in range(n):
        d_q, d_v = excess[i], excess[n + i]
        if_held, if_sent = controller.if_held[i], controller.if_sent[i]
        change, last_change = if_sent - if_held, memory.last_change[i]
        ideal = -controller.position_gain * (error[i] - d_q)
        ideal -= controller.velocity_gain * (error[n + i] - d_v)
        missed = 0.0
        if now.tick > 0:
            missed = (error[n + i] - memory.velocity_if_held[i]) / period - sent * last_change
        position, velocity, along = position + d_q**2, velocity + d_v**2, along + d_v * change
        held += (d_v + period * (if_held - ideal)) ** 2
        fresh += (d_v + period * (if_sent - ideal)) ** 2
        held_far += (d_v + 2.0 * period * (if_held - ideal + missed)) ** 2
        fresh_far += (d_v + 2.0 * period * (if_sent - ideal + missed)) ** 2
        trend += (2.0 * change - (1.0 - sent) * last_change) ** 2
        surprise += missed**2
        memory.velocity_if_held[i], memory.last_change[i] = error[n + i] + period * if_held, change
    memory.mean_residual += 0.1 * idle * (min(info.residual, 10.0 * push) - memory.mean_residual)
    memory.mean_excess += 0.05 * (min(info.measured_excess, 10.0 * unit) - memory.mean_excess)
    benefit = math.sqrt(position + held_far) - math.sqrt(position + fresh_far)

    features = (
        scaled(info.measured_excess / unit),
        scaled(math.sqrt(position) / unit),
        scaled(info.measured_error / unit),
        scaled(info.command_gap / push),
        max(-1.0, min(along / (math.sqrt(velocity) * info.command_gap + 1e-12), 1.0)),
        scaled(math.sqrt(position + held) / unit),
        scaled(math.sqrt(position + fresh) / unit),
        benefit / (abs(benefit) + unit),
        scaled(math.sqrt(trend) / push),
        scaled(math.sqrt(surprise) / push),
        scaled(4.0 * info.job_std / push),
        scaled(4.0 * info.prediction_std / push),
        scaled(4.0 * info.residual / push),
        scaled(4.0 * memory.mean_residual / push),
        scaled(memory.mean_excess / unit),
        min(info.ticks_since_send / 4.0, 2.0) - 1.0,
        scaled((now.tick - loop.node.update_tick) / 20.0),
        scaled(info.prediction_age / 4.0),
        2.0 * idle - 1.0,
        min(2.0 * info.data_size / memory.capacity - 1.0, 1.0),
        scaled(loop.delay.typical_seconds / period),
        1.0 if info.command_lost else -1.0,
        min(memory.latency / 2.0, 2.0) - 1.0,
        2.0 * now.tick / score.ticks - 1.0,
    )
    for i, feature in enumerate(features):
        out[i] = feature


@inlined
def observe_prices(out: Vector, score: Record) -> None:
    """Write `PRICE_FEATURES`, which follow `FEATURES`."""
    out[len(FEATURES)] = scaled(score.send_price)
    out[len(FEATURES) + 1] = scaled(score.update_price)


@inlined
def observe_state(out: Vector, loop: Record) -> None:
    """Write the entries that `full_state` adds, which are the last."""
    joints = loop.now.joints
    first = len(out) - 4 * joints
    for i in range(2 * joints):
        out[first + i] = math.tanh(loop.sensor.state[i] / 4)
        out[first + 2 * joints + i] = math.tanh(loop.measured.error[i] / 4)


def feature_names(
    joints: int, full_state: bool, prices: bool = False, load: bool = False, trends: bool = False
) -> tuple[str, ...]:
    """The name of each entry of the observation."""
    groups = ("position", "velocity", "position_error", "velocity_error") if full_state else ()
    state = (f"{group}_{joint + 1}" for group in groups for joint in range(joints))
    return (
        *FEATURES,
        *PRICE_FEATURES * prices,
        *LOAD_FEATURES * load,
        *TREND_FEATURES * trends,
        *state,
    )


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
