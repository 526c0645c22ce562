"""Choosing the joints to control, and the pose at which the others are locked."""

import json
from collections.abc import Iterator, Sequence

import mujoco
import numpy as np

from etlgym.base.errors import InputError, check_name
from etlgym.base.records import MAX_JOINTS, Vector
from etlgym.plants.actuators import actuator_obstacles
from etlgym.plants.forces import force_obstacles
from etlgym.plants.structure import Obstacle, joint_names, joints_moving, listed

_FREE, _BALL = int(mujoco.mjtJoint.mjJNT_FREE), int(mujoco.mjtJoint.mjJNT_BALL)


def _obstacles(model: mujoco.MjModel, joints: set[int], own_motors: bool) -> Iterator[Obstacle]:
    for joint in sorted(joints):
        if kind := {_FREE: "free", _BALL: "ball"}.get(model.jnt_type[joint]):
            yield Obstacle(
                f"Joint {listed(model, {joint})} is a {kind} joint. The robot must have a fixed "
                "base, and hinge or slide joints only.",
                {joint},
            )
    if not 1 <= len(joints) <= MAX_JOINTS:
        yield Obstacle(
            f"The model has {len(joints)} joints; the limit is 1 to {MAX_JOINTS}.", set()
        )
    yield from force_obstacles(model, joints)
    if not own_motors:
        yield from actuator_obstacles(model, joints)


def _workable(model: mujoco.MjModel, joints: set[int], own_motors: bool) -> set[int]:
    """What is left of these joints once each obstacle is locked away."""
    free = set(np.flatnonzero(model.jnt_type == _FREE).tolist())
    loose = {joint for joint in joints if joints_moving(model, model.jnt_bodyid[joint]) & free}
    for left in (joints - loose, joints):  # a floating robot is second to one with a fixed base
        while left and (found := list(_obstacles(model, left, own_motors))):
            rest = left.difference(*(obstacle.joints for obstacle in found))
            left = rest if rest != left else set(sorted(left)[:MAX_JOINTS])
        if left:
            return left
    return set()


def _line(model: mujoco.MjModel, joints: set[int]) -> str:
    names = joint_names(model)
    chosen = [names[joint] for joint in sorted(joints)]
    return f"joints = {json.dumps(chosen, ensure_ascii=False)}"


def joint_indices(model: mujoco.MjModel, names: Sequence[str] | None) -> list[int]:
    """The indices of the named joints, or else of all."""
    if names is None:
        return list(range(model.njnt))
    known = joint_names(model)
    for name in names:
        check_name("joint", name, known)
    joints = [known.index(name) for name in names]
    if joints != sorted(set(joints)):
        raise InputError(
            "joints must name each joint once, in the model's order. The numbers of `start`, "
            f"`reference` and `torque_limits` have that order too:\n{_line(model, set(joints))}"
        )
    return joints


def check_controllable(model: mujoco.MjModel, joints: list[int], own_motors: bool) -> None:
    """Refuse joints that the loop cannot control, and offer a choice that it can.

    `own_motors` says that `torque_limits` replaces the model's actuators.
    """
    obstacle = next(_obstacles(model, set(joints), own_motors), None)
    if obstacle is None:
        return
    workable = _workable(model, set(joints), own_motors)
    offer = f" This option would work, and locks the other joints:\n{_line(model, workable)}"
    raise InputError(obstacle.reason + (offer if workable else ""))


def start_pose(
    model: mujoco.MjModel, joints: list[int], start: Sequence[float] | str | None
) -> Vector:
    """The whole model's `qpos` at the start.

    `start` is a keyframe's name, or positions for the controlled joints or for all joints.
    """
    if isinstance(start, str):
        check_name("keyframe", start, [model.key(key).name for key in range(model.nkey)])
        return model.key(start).qpos.copy()
    pose = model.qpos0.copy()
    if start is None:
        return pose
    if len(start) == len(joints):
        pose[model.jnt_qposadr[joints]] = start
    elif len(start) == model.nq:
        pose[:] = start
    else:
        whole = f", or {model.nq} with the locked ones" if model.nq != len(joints) else ""
        raise InputError(
            f"start needs {len(joints)} finite numbers, one for each joint{whole}; got {start}."
        )
    return pose
