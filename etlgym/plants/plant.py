"""The simulated robots: q̈ = M(q)⁻¹τ + f(x), with M known and f to be learned."""

import numpy as np

from etlgym.base.records import Array, BatchState, Cube, Indices, Matrix, Vector
from etlgym.plants.equations import EquationPhysics, Equations
from etlgym.plants.mujoco_physics import MujocoPhysics
from etlgym.plants.physics import PLANT, Physics
from etlgym.plants.robot import Robot

#: How many states `dynamics_at` and `mass_at` give the physics at a time.
_AT_A_TIME = 16


class Plant(BatchState):
    """A batch of one robot. `plants.physics` describes the records."""

    RECORD = PLANT

    def __init__(self, robot: Robot, arms: int, threads: int = 1) -> None:
        super().__init__(arms, robot.joints)
        self.robot = robot
        self._physics: Physics = (
            EquationPhysics(robot.model)
            if isinstance(robot.model, Equations)
            else MujocoPhysics(robot, arms, threads)
        )

    def start(self, arm: int, state: Vector, payload: float = 0.0) -> None:
        """Put an arm at `state`. Nothing of its past is left in the simulation."""
        self.clear(arm, joints=self.joints, state=state, payload=payload)
        self._physics.place(np.array([arm]), self.records)

    def advance(self, arms: Indices, seconds: float) -> Indices:
        """Simulate, with each arm's torque held. Return the arms whose physics stayed stable."""
        unstable = self._physics.advance(arms, self.records, seconds)
        return arms[~self["unstable"][arms]] if unstable else arms

    def place(self, arms: Indices) -> None:
        """Make the physics, M and f follow the states that were written into the records."""
        self._physics.place(arms, self.records)


def _field_at(name: str, robot: Robot, states: Matrix, payload: float) -> Array:
    plant, found = Plant(robot, _AT_A_TIME), []
    plant["joints"][:], plant["payload"][:] = robot.joints, payload
    for first in range(0, max(len(states), 1), _AT_A_TIME):
        some = states[first : first + _AT_A_TIME]
        plant["state"][: len(some)] = some
        plant.place(np.arange(len(some)))
        found.append(plant[name][: len(some)].copy())
    return np.concatenate(found)


def dynamics_at(robot: Robot, states: Matrix, payload: float = 0.0) -> Matrix:
    """The true f at each row of `states`."""
    return _field_at("dynamics", robot, states, payload)


def mass_at(robot: Robot, states: Matrix) -> Cube:
    """M at each row of `states`."""
    return _field_at("mass", robot, states, payload=0.0)
