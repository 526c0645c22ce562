"""The commands that the node has sent, and which of them it believes that the actuator holds.

It assumes that a command has arrived until its loss is reported. It then falls back on the newest
command that it does not know to be lost.
"""

import numpy as np

from etlgym.base.compiled import copy, inlined
from etlgym.base.records import (
    PER_JOINT,
    BatchSection,
    BatchState,
    Record,
    Records,
    Vector,
    record_type,
)
from etlgym.node.measurement import LOST, NO_ACK

_SENT_COMMAND = record_type(awaits_ack=bool, tick=int, command=PER_JOINT)


class Sender(BatchSection):
    """Attributes: `history` is each arm's ring buffer of sent commands, indexed by tick."""

    RECORD = record_type(
        streams_state=bool,  # the sensor sends on every tick, and only commands are triggered
        sent=bool,  # the policy's send went out on the last tick
        sends=int,
        send_tick=int,
        refused=bool,  # the policy asked to send on the last tick, and got no slot
        refusals=int,
        commands=int,  # sends and refreshes
        command_tick=int,  # of the newest command
        held=PER_JOINT,  # the newest command that is not known to be lost
        command_lost=bool,  # the newest command is known to be lost
        known_losses=int,
        confirmed=PER_JOINT,  # the newest command that is known to have arrived
        confirmed_tick=int,
    )
    STATE = ("history",)

    def __init__(self, whole: BatchState, name: str, round_trip: int) -> None:
        super().__init__(whole, name)
        self.history: Records = np.zeros((len(self.records), round_trip), _SENT_COMMAND)

    def start(self, arm: int, streams_state: bool) -> None:
        self.clear(arm, streams_state=streams_state)
        self.history[arm]["awaits_ack"] = False


@inlined
def request_send(sender: Record, now: Record, requested: bool, slot_granted: bool) -> None:
    """Tick 0 always sends, and needs no slot."""
    sender.sent = now.tick == 0 or (requested and slot_granted)
    sender.refused = requested and not sender.sent
    sender.refusals += sender.refused
    if sender.sent:
        sender.sends, sender.send_tick = sender.sends + 1, now.tick


@inlined
def _confirm(sender: Record, entry: Record, joints: int) -> None:
    if entry.tick >= sender.confirmed_tick:
        copy(entry.command, sender.confirmed, joints)
        sender.confirmed_tick = entry.tick


@inlined
def send_command(sender: Record, now: Record, history: Records, command: Vector) -> None:
    entry = history[now.tick % len(history)]
    if (
        entry.awaits_ack
    ):  # no acknowledgement within the longest round trip, so assume that it arrived
        _confirm(sender, entry, now.joints)
    entry.awaits_ack, entry.tick = True, now.tick
    copy(command, entry.command, now.joints)
    copy(command, sender.held, now.joints)
    sender.command_lost, sender.command_tick = False, now.tick
    sender.commands += 1


@inlined
def read_acks(sender: Record, now: Record, history: Records, acks: np.ndarray) -> None:
    losses_before = sender.known_losses
    for index in range(len(history)):
        entry = history[index]
        if acks[index] != NO_ACK and entry.awaits_ack:
            entry.awaits_ack = False
            if acks[index] == LOST:
                sender.known_losses += 1
            else:
                _confirm(sender, entry, now.joints)
    if sender.known_losses > losses_before:
        copy(sender.confirmed, sender.held, now.joints)
        held_tick = sender.confirmed_tick
        for index in range(len(history)):
            if history[index].awaits_ack and history[index].tick > held_tick:
                copy(history[index].command, sender.held, now.joints)
                held_tick = history[index].tick
        sender.command_lost = held_tick != sender.command_tick
