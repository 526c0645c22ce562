"""The features of `observe_trends`: where the excess error is heading, and the recent past.

A policy could compute all of them from the info of its episode so far. Vectors appear
only through their norms and angles, so the features are the same for every robot.
docs/environment.md defines each vector and each feature.
"""

import math

from etlgym.base.compiled import dot, inlined
from etlgym.base.records import (
    PER_JOINT,
    Axis,
    BatchSection,
    Matrix,
    Record,
    Vector,
    record_type,
)
from etlgym.node.features import log_scale

#: The rows of `TrendState`'s vectors.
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
#: The weight of the newest value in a fast exponential moving average, and in a slow one.
_FAST, _SLOW = 0.2, 0.01


class TrendState(BatchSection):
    """What the trend features carry over from earlier ticks."""

    RECORD = record_type(
        vectors=(float, (9, Axis.JOINTS)),
        acceleration=PER_JOINT,  # of the excess, measured over the last tick
        jump=PER_JOINT,  # its change over the last tick, less the drift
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


@inlined
def _slow_weight(tick: int) -> float:
    """The newest value's weight in a slow average, which starts as an arithmetic mean."""
    return max(_SLOW, 1.0 / (tick + 1.0))


@inlined
def _norm(vector: Vector, joints: int) -> float:
    return math.sqrt(dot(vector, vector, joints))


@inlined
def _subtract_command_changes(memory: Record, info: Record, has_latency: bool, joints: int) -> None:
    """Subtract from the jump in acceleration the part that a new command explains.

    Over a link with latency, a command counts as arrived once the jump is half of its change.
    """
    jump, unseen, change = memory.jump, memory.vectors[_UNSEEN], memory.vectors[_CHANGE]
    arrived = dot(jump, unseen, joints) > dot(unseen, unseen, joints) / 2
    for i in range(joints):
        if arrived:
            jump[i], unseen[i] = jump[i] - unseen[i], 0.0
        if info.command_lost:
            unseen[i] = 0.0
        elif info.sent and has_latency:
            unseen[i] += change[i]
        elif info.sent:
            jump[i] -= change[i]


@inlined
def _update_drift(memory: Record, info: Record, node: Record) -> None:
    now, excess = node.now, node.tracking.excess
    n, drift = now.joints, memory.vectors[_DRIFT]
    for i in range(n):
        acceleration = (excess[n + i] - memory.vectors[_VELOCITY, i]) / now.dt
        memory.jump[i] = acceleration - memory.acceleration[i] - drift[i]
        memory.acceleration[i] = acceleration
    if now.tick > 1:
        _subtract_command_changes(memory, info, node.features.latency > 0, n)
        for i in range(n):
            drift[i] += _FAST * memory.jump[i]
        memory.roughness += _slow_weight(now.tick) * (_norm(memory.jump, n) - memory.roughness)


@inlined
def _update_vectors(memory: Record, node: Record) -> None:
    controller, vectors = node.controller, memory.vectors
    n, error, excess = node.now.joints, node.tracking.error, node.tracking.excess
    for i in range(n):
        ideal = -controller.position_gain * (error[i] - excess[i])
        ideal -= controller.velocity_gain * (error[n + i] - excess[n + i])
        vectors[_POSITION, i], vectors[_VELOCITY, i] = excess[i], excess[n + i]
        vectors[_CHANGE, i] = controller.if_sent[i] - controller.if_held[i]
        vectors[_HELD, i] = memory.acceleration[i] + vectors[_DRIFT, i] + vectors[_UNSEEN, i]
        vectors[_SENT, i] = vectors[_HELD, i] + vectors[_CHANGE, i]
        vectors[_MISS, i] = vectors[_HELD, i] - (controller.if_held[i] - ideal)
        vectors[_MEAN_MISS, i] += _FAST * (vectors[_MISS, i] - vectors[_MEAN_MISS, i])


@inlined
def _update_events(memory: Record, info: Record, unit: float, scale: float) -> None:
    weight = _slow_weight(info.tick)
    memory.mean_excess += weight * (min(info.measured_excess, 10.0 * unit) - memory.mean_excess)
    memory.mean_residual += weight * (min(info.residual, scale) - memory.mean_residual)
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
    cosine = dot(a, b, joints) / (_norm(a, joints) * _norm(b, joints) + 1e-18)
    return max(-1.0, min(cosine, 1.0))


@inlined
def _forecast(vectors: Matrix, first: int, ticks: int, now: Record) -> float:
    """‖d‖ after so many ticks, if the acceleration starts at row `first` and then only drifts."""
    total = 0.0
    for i in range(now.joints):
        mean_acceleration = vectors[first, i] + (ticks - 1) / 2 * vectors[_DRIFT, i]
        velocity = vectors[_VELOCITY, i] + ticks * now.dt * mean_acceleration
        total += vectors[_POSITION, i] ** 2 + velocity**2
    return math.sqrt(total)


@inlined
def write_trend_features(out: Vector, node: Record, info: Record) -> None:
    """Write `TREND_FEATURES` at the start of `out`. Call once a tick."""
    now, memory, unit = node.now, node.trends, node.features.error_unit
    vectors = memory.vectors
    n, scale = now.joints, unit * node.controller.velocity_gain
    _update_drift(memory, info, node)
    _update_vectors(memory, node)
    _update_events(memory, info, unit, scale)
    unsent_update = memory.sent_prediction_tick < node.job.update_tick <= memory.prediction_tick

    features = (
        log_scale(_norm(vectors[_UNSEEN], n) / scale),
        log_scale(_norm(vectors[_HELD], n) / scale),
        log_scale(_norm(vectors[_SENT], n) / scale),
        log_scale(16.0 * _norm(vectors[_DRIFT], n) / scale),
        log_scale(4.0 * _norm(vectors[_MISS], n) / scale),
        log_scale(4.0 * _norm(vectors[_MEAN_MISS], n) / scale),
        log_scale(16.0 * memory.roughness / scale),
        log_scale(memory.mean_excess / unit),
        log_scale(4.0 * memory.mean_residual / scale),
        log_scale(4.0 * memory.send_rate),
        log_scale(20.0 * memory.update_rate),
        log_scale(20.0 * memory.loss_rate),
        log_scale(info.ticks_since_send / 4.0),
        log_scale(memory.last_hold / 4.0),
        log_scale((info.job_age + 1.0) / 4.0),
        log_scale((memory.prediction_tick - memory.sent_prediction_tick + 1.0) / 4.0),
        1.0 if unsent_update else -1.0,
        log_scale((info.data_size + 1.0) / 50.0),
    )
    for i, feature in enumerate(features):
        out[i] = feature
    for i, (a, b) in enumerate(_ANGLES):
        out[len(features) + i] = _cosine(vectors[a], vectors[b], n)
    for i, (first, ticks) in enumerate(_FORECASTS):
        forecast = _forecast(vectors, first, ticks, now)
        out[len(features) + len(_ANGLES) + i] = log_scale(forecast / unit)
