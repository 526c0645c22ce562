"""The channel that carries commands to the actuators.

A command arrives after its own latency, unless the link was down when it was sent. One that a
newer command has overtaken is dropped. The sender learns a command's fate one round trip after
sending, and never sooner than the next tick. The command of tick 0 is in place at once.
"""

import numpy as np

from etlgym.base.compiled import copy, inlined
from etlgym.base.records import (
    PER_JOINT,
    BatchSection,
    BatchState,
    Matrix,
    Record,
    Records,
    Vector,
    record_type,
)
from etlgym.loop.commons import take_slot

PACKET = record_type(
    unanswered=bool,  # the sender has not heard of its fate yet
    lost=bool,
    sent_tick=int,
    arrival_tick=int,
    answer_tick=int,
)


class Channel(BatchSection):
    """Attributes: `packets` and `torques` are each arm's ring of commands under way, by tick."""

    RECORD = record_type(
        streams_state=bool,  # the sensor sends on every tick, and only commands are triggered
        sent=bool,  # the policy's send went out on the last tick
        sends=int,
        send_tick=int,
        refused=bool,  # it asked to send on the last tick, and got no slot
        refusals=int,
        commands=int,  # sends and refreshes
        command_tick=int,
        believed=PER_JOINT,  # the newest command that the sender does not know to be lost
        command_lost=bool,  # the sender knows that its newest command was lost
        known_losses=int,
        confirmed=PER_JOINT,  # the newest command that the sender knows to have arrived
        confirmed_tick=int,
        applied_tick=int,  # when the applied command was sent; policies must not see this
    )
    STATE = ("packets", "torques")

    def __init__(self, whole: BatchState, name: str, longest_latency: int) -> None:
        super().__init__(whole, name)
        arms, ring = len(self.records), max(1, 2 * longest_latency)
        self.packets: Records = np.zeros((arms, ring), PACKET)
        self.torques = np.zeros((arms, ring, self.joints))

    def start(self, arm: int, streams_state: bool) -> None:
        self.clear(arm, streams_state=streams_state)
        self.packets[arm]["unanswered"] = False


@inlined
def ask_to_send(channel: Record, now: Record, commons: Record, wanted: bool) -> None:
    """Tick 0 always sends, and needs no slot."""
    channel.sent = now.tick == 0 or (wanted and take_slot(commons))
    channel.refused = wanted and not channel.sent
    channel.refusals += channel.refused


@inlined
def transmit(
    channel: Record, now: Record, packets: Records, torques: Matrix, command: Vector
) -> None:
    slot = now.tick % len(packets)
    packet = packets[slot]
    packet.unanswered, packet.lost = True, now.link_down and now.tick > 0
    packet.sent_tick = now.tick
    packet.arrival_tick = now.tick + now.latency if now.tick > 0 else 0
    packet.answer_tick = now.tick + max(1, 2 * now.latency)
    copy(command, torques[slot], now.joints)
    copy(command, channel.believed, now.joints)
    channel.command_lost, channel.command_tick = False, now.tick
    channel.commands += 1


@inlined
def deliver(
    channel: Record, now: Record, packets: Records, torques: Matrix, applied: Vector
) -> None:
    """Hand the actuators the newest command that arrives on this tick, unless they have a newer."""
    for slot in range(len(packets)):
        packet = packets[slot]
        arrives = packet.unanswered and not packet.lost and packet.arrival_tick == now.tick
        if arrives and packet.sent_tick >= channel.applied_tick:
            copy(torques[slot], applied, now.joints)
            channel.applied_tick = packet.sent_tick


@inlined
def listen(channel: Record, now: Record, packets: Records, torques: Matrix) -> None:
    """Hear the answers that are due."""
    losses_before = channel.known_losses
    for slot in range(len(packets)):
        packet = packets[slot]
        if packet.unanswered and packet.answer_tick <= now.tick:
            packet.unanswered = False
            if packet.lost:
                channel.known_losses += 1
            elif packet.sent_tick >= channel.confirmed_tick:
                copy(torques[slot], channel.confirmed, now.joints)
                channel.confirmed_tick = packet.sent_tick
    if channel.known_losses > losses_before:
        copy(channel.confirmed, channel.believed, now.joints)
        believed_tick = channel.confirmed_tick
        for slot in range(len(packets)):
            if packets[slot].unanswered and packets[slot].sent_tick > believed_tick:
                copy(torques[slot], channel.believed, now.joints)
                believed_tick = packets[slot].sent_tick
        channel.command_lost = believed_tick != channel.command_tick
