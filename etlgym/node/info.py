"""The info: the exact signals that analytic rules need. docs/environment.md lists them."""

from typing import Any

from etlgym.base.compiled import copy, inlined
from etlgym.base.records import Matrix, Record, record_type
from etlgym.loop.node import compute_time

Info = dict[str, Any]

SCALARS = record_type(
    tick=int,
    time=float,
    cost=float,
    tracking_error=float,
    excess_error=float,
    sent=bool,
    learned=bool,
    failed=bool,
    sends=int,
    updates=int,
    predictions=int,
    compute_time=float,
    sensor_messages=int,
    actuator_messages=int,
    measured_error=float,
    measured_excess=float,
    lyapunov=float,
    command_gap=float,
    ticks_since_send=int,
    command_lost=bool,
    known_losses=int,
    learner_idle=bool,
    data_size=int,
    prediction_std=float,
    prediction_bound=float,
    prediction_residual=float,
    prediction_age=int,
    job_std=float,
    job_bound=float,
    residual=float,
    job_age=int,
    policy_seed=int,
    send_price=float,
    update_price=float,
)
#: The entries that are arrays, each with its numbers for each joint. They are rows of one matrix.
VECTORS = {
    "state": 2,
    "error": 2,
    "acceleration_if_held": 1,
    "acceleration_if_sent": 1,
    "prediction": 1,
}
_STATE, _ERROR, _IF_HELD, _IF_SENT, _PREDICTION = range(len(VECTORS))


@inlined
def describe(info: Record, vectors: Matrix, loop: Record, samples: int) -> None:
    """Fill in one arm's info from its loop, but for the score's entries and the policy's seed."""
    now, node, channel, controller = loop.now, loop.node, loop.channel, loop.controller
    info.tick, info.time = now.tick, now.tick * now.period
    info.tracking_error, info.excess_error = loop.actual.error_size, loop.actual.excess_size
    info.measured_error, info.measured_excess = loop.measured.error_size, loop.measured.excess_size
    info.lyapunov = loop.measured.lyapunov
    copy(loop.sensor.state, vectors[_STATE], 2 * now.joints)
    copy(loop.measured.error, vectors[_ERROR], 2 * now.joints)

    info.sent, info.sends = channel.sent, channel.sends
    info.sensor_messages = now.tick if channel.streams_state else channel.sends
    info.actuator_messages = channel.commands
    info.command_gap, info.ticks_since_send = controller.gap, now.tick - channel.send_tick
    info.command_lost, info.known_losses = channel.command_lost, channel.known_losses
    copy(controller.if_held, vectors[_IF_HELD], now.joints)
    copy(controller.if_sent, vectors[_IF_SENT], now.joints)

    info.learned, info.updates, info.predictions = node.learned, node.updates, node.predictions
    info.compute_time = compute_time(node, now)
    info.learner_idle, info.data_size = node.idle, samples
    info.prediction_std, info.prediction_bound = node.prediction_std, node.prediction_bound
    info.prediction_residual = node.prediction_residual
    info.prediction_age = now.tick - node.prediction_tick
    info.job_std, info.job_bound, info.residual = node.job_std, node.job_bound, node.residual
    info.job_age = now.tick - node.job_tick
    copy(node.prediction, vectors[_PREDICTION], now.joints)
