"""The physics of a MuJoCo robot, on `mujoco.batch`."""

import math
from typing import Any

import mujoco
import numpy as np
from mujoco.batch import Batch, SimulationError

from etlgym.base.compiled import bind, compiled, inlined, row_dot
from etlgym.base.records import (
    MAX_JOINTS,
    PER_JOINT,
    BatchState,
    Cube,
    Indices,
    Matrix,
    Record,
    Records,
    Vector,
    record_type,
)
from etlgym.plants.physics import RUNAWAY, solve_dynamics
from etlgym.plants.robot import PHYSICS_STEP, Robot

#: A tick ends with the part of a step that depends on the state alone. So M and f belong to the
#: present state, and the next tick's first step reuses that work.
_STATE_STAGE = int(mujoco.mjtStage.mjSTAGE_VEL)


class _Constants(BatchState):
    """One record of what compiled code needs from the model."""

    RECORD = record_type(
        qpos_at=int,  # where each begins in a row of the batch's state
        qvel_at=int,
        applied_at=int,
        mass_entry=(int, (MAX_JOINTS, MAX_JOINTS)),  # where M[i, j] is in MuJoCo's sparse M, or -1
        friction_height=PER_JOINT,
        friction_slope=PER_JOINT,
        friction_offset=PER_JOINT,
        friction_at_rest=PER_JOINT,  # the sigmoid's value at zero speed
        gravity=(float, 3),
        site=int,
        site_root=int,  # the first body of the site's tree
        moves_site=(int, MAX_JOINTS),  # 1 for the joints that do
    )

    def __init__(self, robot: Robot) -> None:
        super().__init__(1, robot.joints)
        model, (height, slope, offset) = robot.model, robot.friction
        site_body = model.site_bodyid[robot.site] if robot.site >= 0 else 0
        self.clear(
            0,
            qpos_at=_state_offset(model, mujoco.mjtState.mjSTATE_QPOS),
            qvel_at=_state_offset(model, mujoco.mjtState.mjSTATE_QVEL),
            applied_at=_state_offset(model, mujoco.mjtState.mjSTATE_QFRC_APPLIED),
            mass_entry=_mass_entries(model),
            friction_height=height,
            friction_slope=slope,
            friction_offset=offset,
            friction_at_rest=list(map(_sigmoid, height, slope * offset)),
            gravity=model.opt.gravity,
            site=robot.site,
            site_root=model.body_rootid[site_body],
            moves_site=np.isin(model.dof_bodyid, _lineage(model, site_body)),
        )


def _state_offset(model: mujoco.MjModel, component: mujoco.mjtState) -> int:
    earlier = int(mujoco.mjtState.mjSTATE_INTEGRATION) & (int(component) - 1)
    return int(mujoco.mj_stateSize(model, earlier))


def _mass_entries(model: mujoco.MjModel) -> np.ndarray:
    entries = np.full((model.nv, model.nv), -1)
    for row, (first, count) in enumerate(zip(model.M_rowadr, model.M_rownnz, strict=True)):
        for entry in range(first, first + count):
            entries[row, model.M_colind[entry]] = entries[model.M_colind[entry], row] = entry
    return entries


def _lineage(model: mujoco.MjModel, body: int) -> list[int]:
    """The body and those that carry it, without the world."""
    return [body, *_lineage(model, model.body_parentid[body])] if body else []


@inlined
def _sigmoid(height: float, argument: float) -> float:
    return height / (1.0 + math.exp(min(-argument, 700.0)))


@inlined
def _weight_torque(
    motion: Vector, lever: tuple[float, ...], payload: float, gravity: Vector
) -> float:
    """The payload's weight times a joint's column of the site's Jacobian.

    `motion` is the joint's (angular, linear) velocity at the point from which `lever` is taken.
    """
    torque = 0.0
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        velocity = motion[3 + a] + (motion[b] * lever[c] - motion[c] * lever[b])
        torque += payload * gravity[a] * velocity
    return torque


@inlined
def _hold_forces(
    plant: Record, model: Record, motions: Matrix, sites: Matrix, centres: Matrix
) -> None:
    n = plant.joints
    for i in range(n):
        load = 0.0
        if plant.payload and model.moves_site[i]:
            site, centre = sites[model.site], centres[model.site_root]
            lever = site[0] - centre[0], site[1] - centre[1], site[2] - centre[2]
            load = _weight_torque(motions[i], lever, plant.payload, model.gravity)
        speed = plant.state[n + i] + model.friction_offset[i]
        friction = _sigmoid(model.friction_height[i], model.friction_slope[i] * speed)
        plant.held_force[i] = load - friction + model.friction_at_rest[i]


@compiled
def _read(
    constants: Records,
    rows: Matrix,
    mass: Matrix,
    bias: Matrix,
    passive: Matrix,
    motions: Cube,
    sites: Cube,
    centres: Cube,
    plants: Records,
    arms: Indices,
) -> int:
    """Copy x, M and f from MuJoCo into the records. Count the arms that have run away."""
    model, unstable = constants[0], 0
    for arm in arms:
        plant, n = plants[arm], plants[arm].joints
        for i in range(n):
            position, velocity = rows[arm, model.qpos_at + i], rows[arm, model.qvel_at + i]
            plant.unstable |= not (abs(position) < RUNAWAY and abs(velocity) < RUNAWAY)
        if plant.unstable:
            unstable += 1
            continue
        for i in range(n):
            plant.state[i] = rows[arm, model.qpos_at + i]
            plant.state[n + i] = rows[arm, model.qvel_at + i]
            for j in range(n):
                entry = model.mass_entry[i, j]
                plant.mass[i, j] = mass[arm, entry] if entry >= 0 else 0.0
        _hold_forces(plant, model, motions[arm], sites[arm], centres[arm])
        for i in range(n):
            plant.free_force[i] = plant.held_force[i] + passive[arm, i] - bias[arm, i]
        solve_dynamics(plant)
    return unstable


@compiled
def _drive(constants: Records, rows: Matrix, plants: Records, arms: Indices) -> None:
    for arm in arms:
        plant, n = plants[arm], plants[arm].joints
        for i in range(n):
            push = row_dot(plant.mass, i, plant.disturbance, n)
            rows[arm, constants[0].applied_at + i] = plant.torque[i] + plant.held_force[i] + push


class MujocoPhysics:
    """Steps of 1 ms. The result is the same on any number of threads."""

    def __init__(self, robot: Robot, arms: int, threads: int) -> None:
        self._robot, self._arms, self._threads = robot, arms, threads
        constants = _Constants(robot).records
        self._batch = batch = Batch(robot.model, arms, threads, persistent=True)
        self._drive = bind(_drive, constants=constants, rows=batch.state)
        self._read = bind(
            _read,
            constants=constants,
            rows=batch.state,
            mass=batch.bind("M"),
            bias=batch.bind("qfrc_bias"),
            passive=batch.bind("qfrc_passive"),
            motions=batch.bind("cdof"),
            sites=batch.bind("site_xpos" if robot.site >= 0 else "xpos"),  # xpos is never read
            centres=batch.bind("subtree_com"),
        )

    def __reduce__(self) -> Any:
        return type(self), (self._robot, self._arms, self._threads)

    def place(self, arms: Indices, plants: Records) -> None:
        batch, joints = self._batch, self._robot.joints
        batch.qpos[arms] = plants["state"][arms, :joints]
        batch.qvel[arms] = plants["state"][arms, joints : 2 * joints]
        batch.forward(arms, _STATE_STAGE)
        self._read(plants, arms)

    def advance(self, arms: Indices, plants: Records, seconds: float) -> int:
        batch = self._batch
        self._drive(plants, arms)
        try:
            chosen = None if len(arms) == self._arms else arms  # None is quicker to check
            batch.step(chosen, round(seconds / PHYSICS_STEP), _STATE_STAGE)
        except SimulationError as error:
            plants["unstable"][error.ids] = True
        return self._read(plants, arms)
