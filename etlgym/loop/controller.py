"""The computed-torque law τ = M(q)(q̈_r − k_p e_q − k_d e_q̇ − f̂), clipped to the limits."""

import math

from etlgym.base.compiled import copy, inlined, row_dot
from etlgym.base.records import PER_JOINT, SQUARE, BatchSection, Matrix, Record, Vector, record_type
from etlgym.control.computed_torque import ErrorDynamics


class Controller(BatchSection):
    """Works out the command that a send would carry, and what holding or sending would do."""

    RECORD = record_type(
        position_gain=float,
        velocity_gain=float,
        lowest_torque=PER_JOINT,
        highest_torque=PER_JOINT,
        refreshes=bool,  # a delivered prediction also renews the command
        target=PER_JOINT,  # the acceleration that the law asks for, q̈_r − k_p e_q − k_d e_q̇
        command=PER_JOINT,  # the torque that would be sent now
        if_held=PER_JOINT,  # the predicted ë_q = M⁻¹τ + f̂ − q̈_r under the held torque
        if_sent=PER_JOINT,  # and under the command
        gap=float,  # ‖if_sent − if_held‖
        sent_target=PER_JOINT,  # the target and M of the last send, for a refresh
        sent_mass=SQUARE,
    )

    def start(self, arm: int, dynamics: ErrorDynamics, limits: Matrix, refreshes: bool) -> None:
        self.clear(
            arm,
            position_gain=dynamics.position_gain,
            velocity_gain=dynamics.velocity_gain,
            lowest_torque=limits[:, 0],
            highest_torque=limits[:, 1],
            refreshes=refreshes,
        )


@inlined
def _set_command(
    controller: Record, mass: Matrix, target: Vector, prediction: Vector, joints: int
) -> None:
    for i in range(joints):
        torque = 0.0
        for j in range(joints):
            torque += mass[i, j] * (target[j] - prediction[j])
        torque = max(torque, controller.lowest_torque[i])
        controller.command[i] = min(torque, controller.highest_torque[i])


@inlined
def plan_command(
    controller: Record, now: Record, plant: Record, error: Vector, prediction: Vector, held: Vector
) -> None:
    n, wanted = now.joints, now.reference_acceleration
    for i in range(n):
        controller.target[i] = (
            wanted[i]
            - controller.position_gain * error[i]
            - controller.velocity_gain * error[n + i]
        )
    _set_command(controller, plant.mass, controller.target, prediction, n)
    gap = 0.0
    for i in range(n):
        if_held = row_dot(plant.inverse_mass, i, held, n) + prediction[i] - wanted[i]
        if_sent = row_dot(plant.inverse_mass, i, controller.command, n) + prediction[i] - wanted[i]
        controller.if_held[i], controller.if_sent[i] = if_held, if_sent
        gap += (if_sent - if_held) ** 2
    controller.gap = math.sqrt(gap)


@inlined
def remember_send(controller: Record, plant: Record) -> None:
    """Keep what `refresh_command` needs from the state that is being sent."""
    if controller.refreshes:
        copy(controller.target, controller.sent_target, plant.joints)
        for i in range(plant.joints):
            copy(plant.mass[i], controller.sent_mass[i], plant.joints)


@inlined
def refresh_command(controller: Record, prediction: Vector, joints: int) -> None:
    """Make the command that of the last state that was sent, with the newest prediction."""
    _set_command(controller, controller.sent_mass, controller.sent_target, prediction, joints)
