"""The blocking compute node: it runs one job for an arm at a time, and starts the next at once.

A job predicts f at the state that started it, and learns from that state if it is told to.
In a fleet it first waits for the other arms' jobs that came before it.
"""

import math

from etlgym.base.compiled import copy, inlined
from etlgym.base.records import PER_JOINT, BatchSection, Record, record_type
from etlgym.loop.commons import join_queue


class Node(BatchSection):
    RECORD = record_type(
        # The last job that was delivered
        prediction=PER_JOINT,  # f̂
        prediction_std=float,  # ‖σ‖
        prediction_bound=float,  # η
        prediction_residual=float,  # ‖y − f̂‖
        prediction_tick=int,  # when it started
        prediction_wait=float,  # the seconds that it waited in the queue
        # The running job, before any update
        idle=bool,  # it starts on this tick, so it can still learn
        job_tick=int,
        job_std=float,
        job_bound=float,  # η⁻
        residual=float,
        job_seconds=float,  # how long it takes; policies must not see this
        job_wait=float,  # nor this
        due_tick=int,  # nor this
        # Counts
        learned=bool,  # the last tick started an update
        update_tick=int,
        predictions=int,
        updates=int,
        finished_seconds=float,
    )


@inlined
def _residual(learner: Record, joints: int) -> float:
    total = 0.0
    for i in range(joints):
        total += (learner.label[i] - learner.prediction[i]) ** 2
    return math.sqrt(total)


@inlined
def finish_job(node: Record, now: Record, learner: Record) -> None:
    """Deliver the learner's answer to the job that is due."""
    copy(learner.prediction, node.prediction, now.joints)
    node.prediction_std, node.prediction_bound = learner.prediction_std, learner.prediction_bound
    node.prediction_residual = _residual(learner, now.joints)
    node.prediction_tick, node.prediction_wait = node.job_tick, node.job_wait
    node.finished_seconds += node.job_seconds


@inlined
def ask_learner(learner: Record, now: Record, sensor: Record) -> None:
    copy(sensor.state, learner.state, 2 * now.joints)
    copy(sensor.label, learner.label, now.joints)


@inlined
def open_job(node: Record, now: Record, learner: Record, seconds: float) -> None:
    """Start a job on the learner's new answer, whose prediction takes `seconds`."""
    node.job_tick, node.job_seconds = now.tick, seconds
    node.job_std, node.job_bound = learner.prediction_std, learner.prediction_bound
    node.residual = _residual(learner, now.joints)


@inlined
def add_update(node: Record, now: Record, seconds: float) -> None:
    node.job_seconds += seconds
    node.update_tick = now.tick
    node.updates += 1


@inlined
def schedule_job(node: Record, now: Record, commons: Record) -> None:
    """Fix the job that starts on this tick, and with it the tick when it is due."""
    node.predictions += 1
    node.job_wait, node.due_tick = join_queue(commons, now, node.job_seconds)


@inlined
def compute_time(node: Record, now: Record) -> float:
    """Seconds worked before this tick. Work to come is left out: it would reveal the delay."""
    served = (now.tick - node.job_tick) * now.period - node.job_wait
    return node.finished_seconds + min(node.job_seconds, max(served, 0.0))
