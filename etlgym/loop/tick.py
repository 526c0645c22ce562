"""The compiled stretches of a tick, in their order.

`Loop` runs the learners and the physics between them, since those may be Python code:

    sense, the learners predict, plan, the policy picks its action,
    decide, the learners add their samples, dispatch, move_on, the physics advances.

Only the arms in `arms` take part. They affect one another in two places, and only within a fleet:
`decide` deals out the channel's slots, and `dispatch` puts new jobs in the node's queue.
"""

from etlgym.base.compiled import compiled
from etlgym.base.records import Array, BatchState, Cube, Flags, Indices, Records, record_type
from etlgym.loop.channel import Channel, ask_to_send, deliver, listen, transmit
from etlgym.loop.clock import Clock, turn
from etlgym.loop.commons import FOR_A_SLOT, FOR_THE_NODE, Commons, commons_of, free_slots, line_up
from etlgym.loop.controller import Controller, plan_command, refresh_command, remember_send
from etlgym.loop.node import Node, add_update, ask_learner, finish_job, open_job, schedule_job
from etlgym.loop.sensor import Sensor, measure, note_input, take_label
from etlgym.loop.tracking import Tracker, track
from etlgym.tasks.delays import Delays, time_operation


class LoopStates(BatchState):
    """Each arm's loop, apart from its plant and its learner."""

    RECORD = record_type(
        now=Clock.RECORD,
        sensor=Sensor.RECORD,
        actual=Tracker.RECORD,  # follows the true state
        measured=Tracker.RECORD,  # follows the sensor's
        node=Node.RECORD,
        delay=Delays.RECORD,
        controller=Controller.RECORD,
        channel=Channel.RECORD,
        first_of_fleet=int,
        commons=Commons.RECORD,
    )


@compiled
def sense(
    loops: Records, plants: Records, learners: Records, listed: Indices, arms: Indices
) -> int:
    """Measure. Deliver a job that is due, and put the next one's question to the learner.

    Puts the arms that start a job in `listed`, and returns their count.
    """
    count = 0
    for arm in arms:
        loop, plant, now = loops[arm], plants[arm], loops[arm].now
        measure(loop.sensor, now, plant)
        track(loop.actual, now, plant.state)
        track(loop.measured, now, loop.sensor.state)
        loop.node.idle = now.tick >= loop.node.due_tick
        if loop.node.idle:
            finish_job(loop.node, now, learners[arm])
            take_label(loop.sensor, now, plant)
            ask_learner(learners[arm], now, loop.sensor)
            listed[count] = arm
            count += 1
    return count


@compiled
def plan(
    loops: Records,
    plants: Records,
    learners: Records,
    packets: Records,
    torques: Cube,
    arms: Indices,
) -> None:
    """Open the new job, hear of lost commands, and plan the command that a send would carry."""
    for arm in arms:
        loop, learner, now = loops[arm], learners[arm], loops[arm].now
        if loop.node.idle:
            seconds = time_operation(loop.delay, learner.samples, now.predict_draw)
            open_job(loop.node, now, learner, seconds)
        listen(loop.channel, now, packets[arm], torques[arm])
        plan_command(
            loop.controller,
            now,
            plants[arm],
            error=loop.measured.error,
            prediction=loop.node.prediction,
            held=loop.channel.believed,
        )


@compiled
def decide(loops: Records, listed: Indices, arms: Indices, actions: Flags) -> int:
    """Take each (send, learn). A send needs a slot, and an arm whose job is running cannot learn.

    Puts the arms that learn in `listed`, and returns their count.
    """
    for arm in arms:
        free_slots(commons_of(loops, arm))
    for arm in line_up(loops, arms, FOR_A_SLOT, listed):
        loop = loops[arm]
        ask_to_send(loop.channel, loop.now, commons_of(loops, arm), wanted=actions[arm, 0])

    count = 0
    for arm in arms:
        loop = loops[arm]
        loop.node.learned = actions[arm, 1] and loop.node.idle
        if loop.node.learned:
            listed[count] = arm
            count += 1
    return count


@compiled
def dispatch(
    loops: Records,
    plants: Records,
    learners: Records,
    packets: Records,
    torques: Cube,
    listed: Indices,
    arms: Indices,
) -> None:
    """Put the new job in the queue, send, and give the motors the command that arrives."""
    for arm in line_up(loops, arms, FOR_THE_NODE, listed):
        loop, plant, now = loops[arm], plants[arm], loops[arm].now
        node, controller, channel = loop.node, loop.controller, loop.channel
        if node.learned:
            seconds = time_operation(loop.delay, learners[arm].samples, now.update_draw)
            add_update(node, now, seconds)
        if node.idle:
            schedule_job(node, now, commons_of(loops, arm))

        if channel.sent:
            channel.sends, channel.send_tick = channel.sends + 1, now.tick
            remember_send(controller, plant)
            transmit(channel, now, packets[arm], torques[arm], controller.command)
        elif controller.refreshes and node.idle:
            refresh_command(controller, node.prediction, now.joints)
            transmit(channel, now, packets[arm], torques[arm], controller.command)
        deliver(channel, now, packets[arm], torques[arm], applied=plant.torque)
        note_input(loop.sensor, now, plant)


@compiled
def move_on(
    loops: Records, plants: Records, vectors: Array, events: Records, arms: Indices
) -> bool:
    """Turn the clocks. Returns whether some arm needs the next block of its world."""
    needs_block = False
    for arm in arms:
        needs_block |= turn(loops[arm].now, plants[arm], vectors[arm], events[arm])
    return needs_block
