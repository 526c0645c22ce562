"""Running users' control laws in Python, in place of the compiled computed-torque law."""

from dataclasses import replace

import numpy as np

from etlgym.base.records import Indices, Record, Records, Stateful
from etlgym.control.user_law import ControlInput, ControlLaw, ControllerError, call_law


class UserLaws(Stateful):
    """The laws of those arms that have one."""

    STATE = ("_last_inputs", "_sent_inputs")

    def __init__(self) -> None:
        self.of_arm: dict[int, ControlLaw] = {}
        self._last_inputs: dict[int, ControlInput] = {}
        self._sent_inputs: dict[int, ControlInput] = {}

    def start(self, arm: int, law: ControlLaw | None) -> None:
        if law is not None:
            self.of_arm[arm] = law

    def compute_control(self, nodes: Records, arms: Indices) -> dict[int, str]:
        """Set each arm's command for this tick. Returns the errors of the laws that failed."""
        errors = {}
        for arm in arms.tolist():
            if arm in self.of_arm and not nodes[arm].has_fault:
                try:
                    self._set_commands(arm, nodes[arm])
                except ControllerError as error:
                    errors[arm] = str(error)
        return errors

    def _set_commands(self, arm: int, node: Record) -> None:
        controller, now = node.controller, _control_input(node)
        joints = len(now.prediction)
        controller.command[:joints] = call_law(self.of_arm[arm], now)
        if controller.refreshes:
            if node.sender.sent:
                self._sent_inputs[arm] = self._last_inputs[arm]
            self._last_inputs[arm] = now
            if node.job.starts_now and node.now.tick > 0:
                then = replace(self._sent_inputs[arm], prediction=now.prediction)
                controller.refreshed[:joints] = call_law(self.of_arm[arm], then)


def _control_input(node: Record) -> ControlInput:
    clock, measurement = node.now, node.measurement
    n = int(clock.joints)
    reference = clock.reference[: 2 * n].copy()
    return ControlInput(
        time=float(clock.tick * clock.dt),
        state=measurement.state[: 2 * n].copy(),
        error=node.tracking.error[: 2 * n].copy(),
        reference=reference,
        reference_rate=np.concatenate([reference[n:], clock.reference_acceleration[:n]]),
        prediction=node.job.prediction[:n].copy(),
        mass=measurement.mass[:n, :n].copy(),
    )
