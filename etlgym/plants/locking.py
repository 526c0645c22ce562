"""Taking joints out of a model, so that their bodies ride on their parents with all their mass."""

import mujoco
import numpy as np

from etlgym.base.records import Vector
from etlgym.plants.structure import flex_joints, tendon_coefficients, tendon_joints

_PER_JOINT = ("friction_height", "friction_slope", "friction_offset", "speed_limit")
_TENDON_FORCES = ("stiffness", "damping", "armature", "frictionloss", "limited")


def _pose_bodies(spec: mujoco.MjSpec, data: mujoco.MjData, moved: set[int]) -> None:
    """Make these bodies' place in `data` their own, and keep their joints' axes where they are."""
    # Adding anything to a spec clears its ids, so read them all first.
    found = [
        (body, data.body(body.id), data.body(body.parent.id), [joint.id for joint in body.joints])
        for body in spec.bodies
        if body.id in moved
    ]
    for body, own, parent, joint_ids in found:
        if body.frame is not None:  # leave the <frame> that it was written in
            body.set_frame(body.parent.add_frame())
        body.pos = (own.xpos - parent.xpos) @ parent.xmat.reshape(3, 3)
        mujoco.mju_mulQuat(body.quat, parent.xquat * (1, -1, -1, -1), own.xquat)
        body.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
        for joint, index in zip(body.joints, joint_ids, strict=True):
            if joint.frame is not None:
                joint.set_frame(body.add_frame())
            joint.pos = (data.xanchor[index] - own.xpos) @ own.xmat.reshape(3, 3)
            joint.axis = data.xaxis[index] @ own.xmat.reshape(3, 3)


def _keep_springs(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
    """Write down the numbers that MuJoCo works out from the pose, since that pose will change."""
    for joint in spec.joints:
        if joint.springdamper.any():
            joint.springdamper = (0.0, 0.0)
            joint.stiffness[0] = model.jnt_stiffness[joint.id]
            joint.damping[0] = model.dof_damping[model.jnt_dofadr[joint.id]]
    for tendon in spec.tendons:
        tendon.springlength = model.tendon_lengthspring[tendon.id]


def _shorten_tendons(
    spec: mujoco.MjSpec, model: mujoco.MjModel, controlled: set[int], pose: Vector
) -> list[mujoco.MjsTendon]:
    """Add a copy of each fixed tendon without its locked joints. Return the tendons to delete."""
    obsolete = []
    for index, tendon in enumerate(spec.tendons):
        coefficients = tendon_coefficients(model, index)
        locked = coefficients.keys() - controlled
        if not tendon_joints(model, index) & controlled:
            obsolete.append(tendon)
        elif locked:
            obsolete.append(tendon)
            name, tendon.name = tendon.name, ""
            shorter = spec.add_tendon(name=name)
            for joint in sorted(coefficients.keys() & controlled):
                shorter.wrap_joint(model.joint(joint).name, coefficients[joint])
            for field in _TENDON_FORCES:
                setattr(shorter, field, getattr(tendon, field))
            length = sum(coefficients[joint] * pose[model.jnt_qposadr[joint]] for joint in locked)
            shorter.springlength = tendon.springlength - length
            shorter.range = tendon.range - (length if model.tendon_limited[index] else 0.0)
    return obsolete


def _keep_rotors(spec: mujoco.MjSpec) -> None:
    """Move each actuator's damping and armature to the joint or the tendon that it drives."""
    on_joints = (mujoco.mjtTrn.mjTRN_JOINT, mujoco.mjtTrn.mjTRN_JOINTINPARENT)
    for actuator in spec.actuators:
        if actuator.trntype in on_joints:
            target = spec.joint(actuator.target)
        elif actuator.trntype == mujoco.mjtTrn.mjTRN_TENDON:
            target = spec.tendon(actuator.target)
        else:
            continue
        target.damping += actuator.gear[0] ** 2 * actuator.damping
        target.armature += actuator.gear[0] ** 2 * actuator.armature


def lock_joints(
    spec: mujoco.MjSpec, model: mujoco.MjModel, controlled: list[int], pose: Vector
) -> None:
    """Edit `spec`, which compiled to `model`, so that only the controlled joints are left.

    The others are frozen at `pose`. The actuators go too, so read their limits first.
    """
    kept, positions = set(controlled), model.jnt_qposadr[controlled]
    locked = [joint for joint in spec.joints if joint.id not in kept]
    data = mujoco.MjData(model)
    data.qpos = pose
    data.qpos[positions] = model.qpos0[positions]
    mujoco.mj_kinematics(model, data)

    obsolete = [*spec.keys, *spec.sensors, *spec.tuples, *spec.equalities, *spec.actuators]
    obsolete += [flex for flex in spec.flexes if not flex_joints(model, flex.id) & kept]
    _keep_springs(spec, model)
    _keep_rotors(spec)
    _pose_bodies(spec, data, {model.jnt_bodyid[joint.id] for joint in locked})
    obsolete += _shorten_tendons(spec, model, kept, pose)
    for numbers in spec.numerics:
        if numbers.name in _PER_JOINT and len(numbers.data) == model.nv:
            numbers.data = np.array(numbers.data)[model.jnt_dofadr[controlled]]
            numbers.size = len(controlled)
    for element in obsolete + locked:
        spec.delete(element)
    for key in range(model.nkey):
        spec.add_key(name=model.key(key).name, qpos=model.key_qpos[key, positions])
