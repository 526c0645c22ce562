"""The tracking error e, the excess error d = e − exp(At) e(0), and V = eᵀPe."""

import math

from etlgym.base.compiled import inlined
from etlgym.base.records import STATE, BatchSection, Record, Vector, record_type
from etlgym.control.computed_torque import ErrorDynamics


class Tracker(BatchSection):
    """Follows one state of each arm, the true or the measured one, against the reference."""

    RECORD = record_type(
        transition=(float, (2, 2)),  # exp(Aε)
        weights=(float, (2, 2)),  # P
        ideal=STATE,  # exp(At) e(0)
        error=STATE,  # e
        excess=STATE,  # d
        error_size=float,  # ‖e‖
        excess_size=float,  # ‖d‖
        lyapunov=float,  # V
    )

    def start(self, arm: int, dynamics: ErrorDynamics, period: float) -> None:
        self.clear(arm, transition=dynamics.transition(period), weights=dynamics.weights)


@inlined
def track(tracker: Record, now: Record, state: Vector) -> None:
    n, step, weights, ideal = now.joints, tracker.transition, tracker.weights, tracker.ideal
    error_squared = excess_squared = value = 0.0
    for i in range(n):
        position, velocity = state[i] - now.reference[i], state[n + i] - now.reference[n + i]
        if now.tick == 0:
            ideal[i], ideal[n + i] = position, velocity
        else:
            ideal[i], ideal[n + i] = (
                step[0, 0] * ideal[i] + step[0, 1] * ideal[n + i],
                step[1, 0] * ideal[i] + step[1, 1] * ideal[n + i],
            )
        tracker.error[i], tracker.error[n + i] = position, velocity
        tracker.excess[i], tracker.excess[n + i] = position - ideal[i], velocity - ideal[n + i]
        error_squared += position**2 + velocity**2
        excess_squared += tracker.excess[i] ** 2 + tracker.excess[n + i] ** 2
        value += weights[0, 0] * position**2 + weights[1, 1] * velocity**2
        value += 2.0 * weights[0, 1] * position * velocity
    tracker.error_size, tracker.excess_size = math.sqrt(error_squared), math.sqrt(excess_squared)
    tracker.lyapunov = value
