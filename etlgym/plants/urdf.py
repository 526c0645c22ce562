"""Corrections that make MuJoCo's reading of a URDF file follow the URDF specification."""

import json
import math
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import mujoco
import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix

#: In kg and kg m². MuJoCo needs a positive mass and inertia between any two joints.
_NEGLIGIBLE_MASS, _NEGLIGIBLE_INERTIA = 1e-10, 1e-13
#: A relative change of an inertia that is attributed to rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Limit:
    """The attributes of a joint's `<limit>`, as written. One that is left out is ""."""

    lower: str = ""
    upper: str = ""
    effort: str = ""
    velocity: str = ""


def correct_spec(spec: mujoco.MjSpec, controlled: Collection[str] | None) -> None:
    """Correct the masses, inertias and mimic joints of a parsed URDF.

    Args:
        controlled: the names of the joints that will move, or None for all. There are warnings
            only for the links that they move.
    """
    joints = [joint for joint in spec.joints if controlled is None or joint.name in controlled]
    _apply_mimic_offsets(spec)
    # The file's own <mujoco><compiler> element may ask for MuJoCo's treatment.
    if not spec.compiler.balanceinertia:
        moving = {link.name for joint in joints for link in _subtree(joint.parent)}
        for link in spec.bodies:
            _repair_inertia(link, warn=link.name in moving)
    if spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO:
        _set_missing_masses(spec, [joint.name for joint in joints])


def _subtree(link: mujoco.MjsBody, rigid: bool = False) -> Iterator[mujoco.MjsBody]:
    """A link and its descendants. If `rigid`, only those that are fixed to it."""
    pending = [link]
    while pending:
        yield (link := pending.pop())
        pending += [child for child in link.bodies if not (rigid and child.joints)]


# Limits


def _number(text: str) -> float:
    try:
        return float(text or 0)
    except ValueError:
        return math.nan


def position_range(joint: str, limit: Limit) -> tuple[float, float]:
    """The range of a revolute or prismatic joint. A bound that is left out is 0."""
    lower, upper = _number(limit.lower), _number(limit.upper)
    if lower == upper == 0:  # what CAD exporters write when no range was entered
        warnings.warn(
            f"Joint {joint!r} has no range: `lower` and `upper` are 0 or left out. It is taken to "
            "be unlimited.",
            stacklevel=2,
        )
        return -math.inf, math.inf
    one_sided = "" if limit.lower and limit.upper else " In URDF, a bound that is left out is 0."
    reading = f"Joint {joint!r} has the range [{lower:g}, {upper:g}].{one_sided}"
    if not lower < upper:
        raise InputError(
            f"{reading} `lower` must be below `upper`. Correct its <limit>, or lock the joint by "
            "leaving it out of `joints`."
        )
    if one_sided:
        warnings.warn(reading, stacklevel=2)
    return lower, upper


def check_effort(joint: str, limit: Limit) -> None:
    """Refuse a negative effort, which means no limit to Gazebo and a magnitude to MuJoCo."""
    if not _number(limit.effort) >= 0:
        raise InputError(
            f"Joint {joint!r} has an effort of {limit.effort}, which must not be negative. Write "
            "the largest torque, or 0 for no limit, or set torque_limits."
        )


def speed_limit(joint: str, limit: Limit) -> float:
    """The joint's `velocity`, or infinity if that is 0 or left out."""
    velocity = _number(limit.velocity)
    if not velocity >= 0:
        warnings.warn(
            f"Joint {joint!r} has a velocity of {limit.velocity!r}, which is not a positive "
            "number. Its speed is taken to be unlimited.",
            stacklevel=2,
        )
    return velocity if velocity > 0 else math.inf


# Mimic joints


def _apply_mimic_offsets(spec: mujoco.MjSpec) -> None:
    """Make q = multiplier · q_leader + offset hold in the default pose, where joints are locked."""
    joints = {joint.name: joint for joint in spec.joints}
    mimics = {mimic.name1: mimic for mimic in spec.equalities if mimic.name1 in joints}
    positions = dict.fromkeys(mimics, 0.0)
    for _ in mimics:  # a leader may itself be a mimic joint
        for name, mimic in mimics.items():
            offset, multiplier = mimic.data[:2]
            positions[name] = multiplier * positions.get(mimic.name2, 0.0) + offset
    for name, position in positions.items():
        mimics[name].data[0] = 0.0  # MuJoCo measures both joints from the default pose
        if position:
            _set_default_position(joints[name], position)


def _set_default_position(joint: mujoco.MjsJoint, position: float) -> None:
    link, axis = joint.parent, joint.axis / np.linalg.norm(joint.axis)
    joint.ref = position
    if joint.type == mujoco.mjtJoint.mjJNT_SLIDE:
        shift = np.empty(3)
        mujoco.mju_rotVecQuat(shift, position * axis, link.quat)
        link.pos += shift
    else:
        mujoco.mju_quatIntegrate(link.quat, axis, position)


# Inertias


def _repair_inertia(link: mujoco.MjsBody, warn: bool) -> None:
    """Make the principal moments A ≤ B ≤ C satisfy A + B ≥ C.

    Each moment is the sum of two of the second moments ∫x² dm, ∫y² dm and ∫z² dm. A negative second
    moment is raised to 0, which keeps the principal axes, and adds (C − A − B)/2 to A and to B.
    """
    if not (np.isfinite(link.fullinertia).all() and link.fullinertia.any()):
        return
    moments, axes = np.linalg.eigh(link.fullinertia[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    second_moments, largest = moments.sum() / 2 - moments, np.abs(moments).max()
    if second_moments.min() > _ROUNDING * largest or _mujoco_accepts(link):
        return
    second_moments = np.maximum(second_moments, 1e-9 * largest)
    repaired = second_moments.sum() - second_moments

    rotation = np.empty(4)
    mujoco.mju_mat2Quat(rotation, (axes * np.linalg.det(axes)).ravel())
    mujoco.mju_mulQuat(link.iquat, link.iquat.copy(), rotation)
    link.fullinertia[0], link.inertia = math.nan, repaired  # NaN marks it as not given

    change = np.abs(repaired - moments).max()
    if warn and change > max(_ROUNDING * largest, _NEGLIGIBLE_INERTIA):
        before, after = (", ".join(f"{each:.4g}" for each in row) for row in (moments, repaired))
        warnings.warn(
            f"The inertia of link {link.name!r} breaks the triangle inequality. Its principal "
            f"moments ({before}) were changed to ({after}) kg m^2: by up to {change:.3g} kg m^2, "
            f"or {100 * change / largest:.3g}% of the largest.",
            stacklevel=2,
        )


def _mujoco_accepts(link: mujoco.MjsBody) -> bool:
    """For a thin plate or rod, which is on the boundary, this depends on MuJoCo's rounding."""
    spec = mujoco.MjSpec()
    body = spec.worldbody.add_body(mass=1, ipos=(0, 0, 0), explicitinertial=True)
    body.fullinertia, body.iquat = link.fullinertia, link.iquat
    try:
        spec.compile()
    except ValueError:
        return False
    return True


# Masses


def _has_inertia(link: mujoco.MjsBody) -> bool:
    moments = link.inertia if math.isnan(link.fullinertia[0]) else link.fullinertia[:3]
    return bool(moments.max() > _NEGLIGIBLE_INERTIA)


def _set_missing_masses(spec: mujoco.MjSpec, controlled: list[str]) -> None:
    """Give no mass to a link with no `<inertial>`, unless a joint would have nothing to move."""
    estimated: list[str] = []
    if idle := _joints_moving_nothing(spec, controlled, estimated):
        estimated = [
            link.name
            for joint in idle
            for link in _subtree(spec.joint(joint).parent, rigid=True)
            if not link.explicitinertial and link.geoms
        ]
        _check_estimate(spec, controlled, idle, estimated)
    dropped = {link.name for link in spec.bodies[1:] if link.geoms and not link.explicitinertial}
    for link in map(spec.body, dropped.difference(estimated)):
        link.explicitinertial, link.ipos = True, np.zeros(3)
    for joint in spec.joints:
        link, links = joint.parent, list(_subtree(joint.parent, rigid=True))
        if any(each.name in estimated for each in links):
            continue
        if not any(each.mass for each in links):
            if joint.name in controlled and link.name in dropped:
                warnings.warn(
                    f"Link {link.name!r} has shapes but no <inertial>, so it has no mass. Joint "
                    f"{joint.name!r} moves only the links after it.",
                    stacklevel=2,
                )
            link.explicitinertial, link.mass = True, _NEGLIGIBLE_MASS
            link.ipos = np.nan_to_num(link.ipos)
        if not any(each.mass and _has_inertia(each) for each in links) and not _has_inertia(link):
            link.explicitinertial, link.ipos = True, np.nan_to_num(link.ipos)
            link.fullinertia[0], link.inertia = math.nan, np.full(3, _NEGLIGIBLE_INERTIA)


def _check_estimate(
    spec: mujoco.MjSpec, controlled: list[str], idle: list[str], estimated: list[str]
) -> None:
    """Warn of the masses that collision shapes give. Refuse if there are too few shapes."""
    if unresolved := _joints_moving_nothing(spec, controlled, estimated):
        links = [spec.joint(joint).parent.name for joint in unresolved]
        message = (
            f"The joints {unresolved} have no mass to move. Give the links {links} an <inertial> "
            "with a mass and an inertia."
        )
        if others := [joint for joint in controlled if joint not in unresolved]:
            message += f" Or lock those joints:\njoints = {json.dumps(others, ensure_ascii=False)}"
        raise InputError(message)
    try:
        model = _unfused_model(spec, keep_shapes=estimated)
    except ValueError as error:
        raise InputError(
            f"The links {estimated} have no <inertial>, and their masses cannot be estimated from "
            f"their collision shapes: {error}"
        ) from None
    masses = ", ".join(f"{name!r} {model.body(name).mass[0]:.4g} kg" for name in estimated)
    warnings.warn(
        f"The joints {idle} would have no mass to move, so links with no <inertial> take their "
        f"mass from their collision shapes, at the density of water: {masses}. Give them an "
        "<inertial> to use the robot's real masses.",
        stacklevel=2,
    )


def _unfused_model(spec: mujoco.MjSpec, keep_shapes: Collection[str] = ()) -> mujoco.MjModel:
    """A model with a body for each link, which compiles whichever masses are missing."""
    copy = spec.copy()
    copy.compiler.fusestatic, copy.compiler.discardvisual = False, True
    copy.compiler.boundmass, copy.compiler.boundinertia = _NEGLIGIBLE_MASS, _NEGLIGIBLE_INERTIA
    for geom in copy.geoms:
        if geom.parent.name not in keep_shapes:
            copy.delete(geom)
    used = {geom.meshname for geom in copy.geoms}
    for mesh in copy.meshes:
        if mesh.name not in used:
            copy.delete(mesh)
    return copy.compile()


def _joints_moving_nothing(
    spec: mujoco.MjSpec, controlled: list[str], estimated: list[str]
) -> list[str]:
    """The joints that can move, alone or together, while every mass stays still.

    They make M singular. They are those in the null space of the massive links' Jacobians, at a
    pose that is not special. The `estimated` links count as massive.
    """
    if all(
        any(
            (link.mass and _has_inertia(link)) or link.name in estimated
            for link in _subtree(spec.joint(joint).parent, rigid=True)
        )
        for joint in controlled
    ):
        return []
    model = _unfused_model(spec)
    data = mujoco.MjData(model)
    data.qpos += np.sin(np.arange(1, model.nq + 1))
    mujoco.mj_fwdKinematics(model, data)
    rows: list[Matrix] = [np.zeros((1, model.nv))]
    for link in spec.bodies[1:]:
        linear, angular = np.zeros((2, 3, model.nv))
        mujoco.mj_jacBodyCom(model, data, linear, angular, model.body(link.name).id)
        if link.mass or link.name in estimated:
            rows.append(linear)
        if _has_inertia(link) or link.name in estimated:
            rows.append(angular)
    jacobian = np.vstack(rows)[:, [model.joint(joint).dofadr[0] for joint in controlled]]
    values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    in_null_space = np.linalg.norm(vectors[:, values < 1e-10], axis=1) > 1e-4
    return [joint for joint, idle in zip(controlled, in_null_space, strict=True) if idle]
