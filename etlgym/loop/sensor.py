"""The sensor: the measured state, and the label that the node could learn from.

A direct label is f(x) plus noise. A differenced one is the change of the measured velocity over
the last tick, less the known part M⁻¹τ, plus that same noise. The label of tick 0 is always
direct, since there is no earlier velocity.
"""

from etlgym.base.compiled import inlined, row_dot
from etlgym.base.records import PER_JOINT, STATE, BatchSection, Record, record_type


class Sensor(BatchSection):
    RECORD = record_type(
        differenced=bool,
        state=STATE,
        label=PER_JOINT,  # of the running job
        expected_velocity=PER_JOINT,  # what the applied torque alone would give
    )

    def start(self, arm: int, differenced: bool) -> None:
        self.clear(arm, differenced=differenced)


@inlined
def measure(sensor: Record, now: Record, plant: Record) -> None:
    for i in range(2 * now.joints):
        sensor.state[i] = plant.state[i] + now.state_noise[i]


@inlined
def take_label(sensor: Record, now: Record, plant: Record) -> None:
    n = now.joints
    for i in range(n):
        if sensor.differenced and now.tick > 0:
            clean = (sensor.state[n + i] - sensor.expected_velocity[i]) / now.period
        else:
            clean = plant.dynamics[i]
        sensor.label[i] = clean + now.label_noise[i]


@inlined
def note_input(sensor: Record, now: Record, plant: Record) -> None:
    """Remember the velocity that the applied torque alone would give a tick from now."""
    n = now.joints
    if sensor.differenced:
        for i in range(n):
            known = row_dot(plant.inverse_mass, i, plant.torque, n)
            sensor.expected_velocity[i] = sensor.state[n + i] + now.period * known
