"""The features of `observe_trends`: where the excess error is heading, and the recent past.

They hold nothing that a policy could not work out from the infos of its episode. Vectors appear
only through their sizes and angles, so the features are the same for every robot.
docs/environment.md defines each vector and each feature.
"""

import math

from etlgym.base.compiled import dot, inlined
from etlgym.base.records import (
    MAX_JOINTS,
    PER_JOINT,
    BatchState,
    Matrix,
    Record,
    Vector,
    record_type,
)
from etlgym.node.features import scaled
from etlgym.tasks.setup import Setup

#: The rows of `TrendObserver`'s vectors.
_POSITION, _VELOCITY, _HELD, _SENT, _CHANGE, _UNSEEN, _DRIFT, _MISS, _MEAN_MISS = range(9)
_ANGLES = (
    (_VELOCITY, _HELD),
    (_VELOCITY, _SENT),
    (_VELOCITY, _DRIFT),
    (_VELOCITY, _MISS),
    (_POSITION, _VELOCITY),
    (_POSITION, _CHANGE),
    (_POSITION, _DRIFT),
    (_POSITION, _MEAN_MISS),
    (_CHANGE, _DRIFT),
    (_CHANGE, _MISS),
    (_DRIFT, _SENT),
    (_DRIFT, _MEAN_MISS),
)
#: The acceleration that each forecast starts with, and how many ticks it looks ahead.
_FORECASTS = ((_HELD, 2), (_HELD, 4), (_SENT, 2), (_SENT, 4), (_SENT, 7), (_SENT, 11))
#: The weight of the newest value in a quick running mean, and in a slow one.
_QUICK, _SLOW = 0.2, 0.01


class TrendObserver(BatchState):
    """What the trend features remember from tick to tick."""

    RECORD = record_type(
        vectors=(float, (9, MAX_JOINTS)),
        acceleration=PER_JOINT,  # of the excess, measured over the last tick
        jump=PER_JOINT,  # how much more it rose than it drifts
        has_latency=bool,
        roughness=float,
        mean_excess=float,
        mean_residual=float,
        send_rate=float,
        update_rate=float,
        loss_rate=float,
        known_losses=int,
        ticks_since_send=int,
        last_hold=int,
        prediction_tick=int,
        sent_prediction_tick=int,
    )

    def start(self, arm: int, setup: Setup) -> None:
        self.clear(arm, has_latency=setup.link.mean_latency > 0)


@inlined
def _weight(tick: int) -> float:
    """Of the newest value in a slow mean, which starts as a plain average."""
    return max(_SLOW, 1.0 / (tick + 1.0))


@inlined
def _size(vector: Vector, joints: int) -> float:
    return math.sqrt(dot(vector, vector, joints))


@inlined
def _follow_commands(memory: Record, info: Record, joints: int) -> None:
    """Take from the acceleration's jump what a command's arrival explains.

    Over a link with latency, a command counts as arrived once the jump shows half of its change.
    """
    jump, unseen, change = memory.jump, memory.vectors[_UNSEEN], memory.vectors[_CHANGE]
    arrived = dot(jump, unseen, joints) > dot(unseen, unseen, joints) / 2
    for i in range(joints):
        if arrived:
            jump[i], unseen[i] = jump[i] - unseen[i], 0.0
        if info.command_lost:
            unseen[i] = 0.0
        elif info.sent and memory.has_latency:
            unseen[i] += change[i]
        elif info.sent:
            jump[i] -= change[i]


@inlined
def _follow_drift(memory: Record, info: Record, now: Record, excess: Vector) -> None:
    n, drift = now.joints, memory.vectors[_DRIFT]
    for i in range(n):
        acceleration = (excess[n + i] - memory.vectors[_VELOCITY, i]) / now.period
        memory.jump[i] = acceleration - memory.acceleration[i] - drift[i]
        memory.acceleration[i] = acceleration
    if now.tick > 1:
        _follow_commands(memory, info, n)
        for i in range(n):
            drift[i] += _QUICK * memory.jump[i]
        memory.roughness += _weight(now.tick) * (_size(memory.jump, n) - memory.roughness)


@inlined
def _follow_vectors(memory: Record, loop: Record) -> None:
    controller, vectors = loop.controller, memory.vectors
    n, error, excess = loop.now.joints, loop.measured.error, loop.measured.excess
    for i in range(n):
        ideal = -controller.position_gain * (error[i] - excess[i])
        ideal -= controller.velocity_gain * (error[n + i] - excess[n + i])
        vectors[_POSITION, i], vectors[_VELOCITY, i] = excess[i], excess[n + i]
        vectors[_CHANGE, i] = controller.if_sent[i] - controller.if_held[i]
        vectors[_HELD, i] = memory.acceleration[i] + vectors[_DRIFT, i] + vectors[_UNSEEN, i]
        vectors[_SENT, i] = vectors[_HELD, i] + vectors[_CHANGE, i]
        vectors[_MISS, i] = vectors[_HELD, i] - (controller.if_held[i] - ideal)
        vectors[_MEAN_MISS, i] += _QUICK * (vectors[_MISS, i] - vectors[_MEAN_MISS, i])


@inlined
def _follow_events(memory: Record, info: Record, unit: float, push: float) -> None:
    weight = _weight(info.tick)
    memory.mean_excess += weight * (min(info.measured_excess, 10.0 * unit) - memory.mean_excess)
    memory.mean_residual += weight * (min(info.residual, push) - memory.mean_residual)
    memory.send_rate += weight * (info.sent - memory.send_rate)
    memory.update_rate += weight * (info.learned - memory.update_rate)
    memory.loss_rate += weight * (info.known_losses - memory.known_losses - memory.loss_rate)
    if info.sent:
        memory.last_hold = memory.ticks_since_send
        memory.sent_prediction_tick = memory.prediction_tick
    memory.known_losses, memory.ticks_since_send = info.known_losses, info.ticks_since_send
    memory.prediction_tick = info.tick - info.prediction_age


@inlined
def _cosine(a: Vector, b: Vector, joints: int) -> float:
    cosine = dot(a, b, joints) / (_size(a, joints) * _size(b, joints) + 1e-18)
    return max(-1.0, min(cosine, 1.0))


@inlined
def _forecast(vectors: Matrix, first: int, ticks: int, now: Record) -> float:
    """‖d‖ after so many ticks, if the acceleration starts at row `first` and then only drifts."""
    total = 0.0
    for i in range(now.joints):
        mean_acceleration = vectors[first, i] + (ticks - 1) / 2 * vectors[_DRIFT, i]
        velocity = vectors[_VELOCITY, i] + ticks * now.period * mean_acceleration
        total += vectors[_POSITION, i] ** 2 + velocity**2
    return math.sqrt(total)


@inlined
def observe_trends(out: Vector, memory: Record, info: Record, loop: Record, unit: float) -> None:
    """Write `TREND_FEATURES` at the start of `out`. Call it once a tick."""
    now, vectors = loop.now, memory.vectors
    n, push = now.joints, unit * loop.controller.velocity_gain
    _follow_drift(memory, info, now, loop.measured.excess)
    _follow_vectors(memory, loop)
    _follow_events(memory, info, unit, push)
    unsent_update = memory.sent_prediction_tick < loop.node.update_tick <= memory.prediction_tick

    features = (
        scaled(_size(vectors[_UNSEEN], n) / push),
        scaled(_size(vectors[_HELD], n) / push),
        scaled(_size(vectors[_SENT], n) / push),
        scaled(16.0 * _size(vectors[_DRIFT], n) / push),
        scaled(4.0 * _size(vectors[_MISS], n) / push),
        scaled(4.0 * _size(vectors[_MEAN_MISS], n) / push),
        scaled(16.0 * memory.roughness / push),
        scaled(memory.mean_excess / unit),
        scaled(4.0 * memory.mean_residual / push),
        scaled(4.0 * memory.send_rate),
        scaled(20.0 * memory.update_rate),
        scaled(20.0 * memory.loss_rate),
        scaled(info.ticks_since_send / 4.0),
        scaled(memory.last_hold / 4.0),
        scaled((info.job_age + 1.0) / 4.0),
        scaled((memory.prediction_tick - memory.sent_prediction_tick + 1.0) / 4.0),
        1.0 if unsent_update else -1.0,
        scaled((info.data_size + 1.0) / 50.0),
    )
    for i, feature in enumerate(features):
        out[i] = feature
    for i, (a, b) in enumerate(_ANGLES):
        out[len(features) + i] = _cosine(vectors[a], vectors[b], n)
    for i, (first, ticks) in enumerate(_FORECASTS):
        forecast = _forecast(vectors, first, ticks, now)
        out[len(features) + len(_ANGLES) + i] = scaled(forecast / unit)
