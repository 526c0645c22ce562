"""The forces in a MuJoCo model that do not come from its actuators.

The plant reads MuJoCo's bias and passive forces, and adds dry friction itself. Any other force is
converted to one of those here, or refused by name.
"""

import warnings
from collections.abc import Iterator

import mujoco
import numpy as np

from etlgym.base.records import Matrix, Vector
from etlgym.plants.structure import (
    Unsupported,
    equality_joints,
    is_disabled,
    name_of,
    quoted_joints,
    tendon_coefficients,
    tendon_joints,
)

#: Steepest slope, in s/rad, of the sigmoid that approximates MuJoCo's dry friction.
_DRY_FRICTION_SLOPE = 20.0
#: The relative error in M⁻¹τ + f, caused by implicit damping, above which there is a warning.
_DAMPING_TOLERANCE = 0.05
_PLASTIC = "springyield, so its force depends on its history"


def _has_dry_friction(model: mujoco.MjModel) -> bool:
    return not is_disabled(model, "frictionloss", "constraint")


def _unsupported_tendon_force(model: mujoco.MjModel, tendon: int, joints: set[int]) -> str | None:
    if model.tendon_plasticadr[tendon] >= 0:
        return _PLASTIC
    if not _has_dry_friction(model):
        return None
    if model.tendon_capnum[tendon]:
        return "capstan friction, which is not simulated"
    on_one_joint = len(joints) == 1 and tendon_coefficients(model, tendon)
    if model.tendon_frictionloss[tendon] and not on_one_joint:
        return "frictionloss, which is simulated only on a joint or a fixed tendon of one joint"
    return None


def unsupported_forces(model: mujoco.MjModel, controlled: set[int]) -> Iterator[Unsupported]:
    """The forces on the controlled joints that the plant cannot reproduce."""
    if not is_disabled(model, "equality", "constraint"):
        for equality in np.flatnonzero(model.eq_active0).tolist():
            coupled = equality_joints(model, equality)
            if coupled & controlled:
                yield Unsupported(
                    f"The equality constraint {name_of(model, 'equality', equality)!r} ties "
                    f"{quoted_joints(model, coupled)}, so the joints cannot be driven one by one.",
                    coupled,
                )
    for tendon in range(model.ntendon):
        joints = tendon_joints(model, tendon) & controlled
        if joints and (force := _unsupported_tendon_force(model, tendon, joints)):
            yield Unsupported(f"Tendon {name_of(model, 'tendon', tendon)!r} has {force}.", joints)
    for joint in sorted(controlled):
        if model.jnt_plasticadr[joint] >= 0:
            yield Unsupported(f"Joint {quoted_joints(model, {joint})} has {_PLASTIC}.", {joint})


def convert_forces(model: mujoco.MjModel) -> None:
    """Change the model so that it keeps its forces once actuation and constraints are off."""
    if not is_disabled(model, "actuation"):
        model.jnt_actgravcomp[:] = False
    if is_disabled(model, "gravity"):  # a payload has no weight either
        model.opt.gravity[:] = 0.0
    for tendon in range(model.ntendon):
        for joint, coefficient in tendon_coefficients(model, tendon).items():
            model.dof_frictionloss[joint] += abs(coefficient) * model.tendon_frictionloss[tendon]
    model.tendon_frictionloss[:] = 0.0
    if not _has_dry_friction(model):
        model.dof_frictionloss[:] = 0.0


def dry_friction(model: mujoco.MjModel) -> dict[str, Vector]:
    """The sigmoid that approximates each joint's `frictionloss`."""
    height = 2 * model.dof_frictionloss
    # Friction is held for a tick, so a damping rate above 200/s would cause oscillation.
    steepest = 4 * 200.0 / np.maximum(height * model.dof_invweight0, 1e-12)
    slope = np.minimum(_DRY_FRICTION_SLOPE, steepest)
    return {"height": height, "slope": slope, "offset": 0 * height}


def _mass_and_damping(model: mujoco.MjModel, pose: Vector) -> tuple[Matrix, Matrix]:
    """M, and D from the passive force at a unit speed of each joint."""
    data, mass = mujoco.MjData(model), np.zeros((model.nv, model.nv))
    data.qpos = pose
    mujoco.mj_fwdPosition(model, data)
    mujoco.mj_fullM(model, data, mass)

    def passive(velocity: Vector) -> Vector:
        data.qvel = velocity
        mujoco.mj_fwdVelocity(model, data)
        return data.qfrc_passive.copy()

    return mass, np.array([(passive(-unit) - passive(unit)) / 2 for unit in np.eye(model.nv)]).T


def warn_of_stiff_damping(model: mujoco.MjModel, pose: Vector) -> None:
    """A step h solves (M + hD) q̈ = force, so M⁻¹τ + f has the relative error h·M⁻¹D."""
    mass, damping = _mass_and_damping(model, pose)
    relative = model.opt.timestep * np.linalg.lstsq(mass, damping)[0]
    relative_error = np.abs(np.linalg.eigvals(relative)).max()
    if relative_error > _DAMPING_TOLERANCE:
        joint = quoted_joints(model, {int(relative.diagonal().argmax())})
        warnings.warn(
            f"The damping of joint {joint} is too stiff for the physics step of "
            f"{1e3 * model.opt.timestep:g} ms: M⁻¹τ + f is up to {relative_error:.0%} off the "
            "simulated acceleration. Lower the damping, or raise the armature.",
            stacklevel=2,
        )
