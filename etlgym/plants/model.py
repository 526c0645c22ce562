"""A robot as the loop sees it, made from a MuJoCo model or from equations."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from etlgym.base.errors import InputError, check_name
from etlgym.base.files import PathLike
from etlgym.base.records import Matrix, Vector
from etlgym.plants.actuators import actuator_limits, warn_of_replaced_forces
from etlgym.plants.equations import Equations
from etlgym.plants.forces import dry_friction, fold_forces, warn_of_stiff_damping
from etlgym.plants.locking import lock_joints
from etlgym.plants.reading import compile_spec, read_spec
from etlgym.plants.selection import check_controllable, joint_indices, start_pose
from etlgym.plants.structure import flag, name_of

PHYSICS_STEP = 1e-3
_ARENA_BYTES = 2**18
_SWITCHED_OFF = ("constraint", "contact", "actuation", "sensor", "island", "autoreset")


def per_joint(name: str, values: object, joints: int) -> Vector:
    """One finite number for each joint."""
    array = np.array(values, dtype=float).reshape(-1)
    if len(array) != joints or not np.isfinite(array).all():
        raise InputError(f"{name} needs {joints} finite numbers, one for each joint; got {values}.")
    return array


def custom_numbers(model: mujoco.MjModel | Equations, name: str) -> Vector | None:
    """The per-joint values of `<custom><numeric name=...>`, if the model has them."""
    if isinstance(model, Equations):
        return None
    if mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_NUMERIC, name) < 0:
        return None
    return per_joint(name, model.numeric(name).data, model.nv)


def _check_within(what: str, part: str, values: Vector, low: float, high: float) -> None:
    for value in values[(values < low - 1e-9) | (values > high + 1e-9)][:1]:
        raise InputError(
            f"{what} is unreachable: it puts {part} at {value:.4g}, outside its range "
            f"[{low:.4g}, {high:.4g}]."
        )


@dataclass(frozen=True, eq=False)
class Robot:
    """A checked model and the numbers that the loop needs from it. Nothing here is changed."""

    #: `Equations`, or an `MjModel` of the controlled joints with no contacts, stops or actuation.
    model: Any
    #: (joints, 2): lowest and highest torque.
    torque_limits: Matrix
    #: (joints, 2): lowest and highest position, infinite where the joint has no range.
    ranges: Matrix
    #: (3, joints): height, slope and offset of the friction sigmoid.
    friction: Matrix
    #: Index of the site that follows a path and carries a payload, or -1.
    site: int
    #: The positions that `start` gives, or else the model's own.
    rest: Vector

    @property
    def joints(self) -> int:
        return len(self.ranges)

    def check_within_ranges(self, what: str, positions: Matrix) -> None:
        """Refuse rows of positions at which a joint or a tendon would meet its stop."""
        model = self.model
        if isinstance(model, Equations):
            return
        for joint, (low, high) in enumerate(self.ranges):
            part = f"joint {name_of(model, 'joint', joint)!r}"
            _check_within(what, part, positions[:, joint], low, high)
        if model.tendon_limited.any():
            lengths = _tendon_lengths(model, positions)
            for tendon in np.flatnonzero(model.tendon_limited).tolist():
                part = f"tendon {name_of(model, 'tendon', tendon)!r}"
                _check_within(what, part, lengths[:, tendon], *model.tendon_range[tendon])


def _tendon_lengths(model: mujoco.MjModel, positions: Matrix) -> Matrix:
    data, lengths = mujoco.MjData(model), np.empty((len(positions), model.ntendon))
    for length, position in zip(lengths, positions, strict=True):
        data.qpos = position
        mujoco.mj_fwdKinematics(model, data)
        length[:] = data.ten_length
    return lengths


def _physics_spec(path: PathLike, site: str | None) -> mujoco.MjSpec:
    """The file without its shapes, and with a site at the origin of a body that `site` names."""
    spec = read_spec(path)
    for geom in spec.geoms:
        geom.contype = geom.conaffinity = 0
    # MuJoCo cannot discard the shapes of a body that must take its inertia from them.
    always = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE
    spec.compiler.discardvisual = all(
        body.compiler.inertiafromgeom != always for body in spec.bodies
    )
    if site is not None:
        names = [part.name for part in (*spec.sites, *spec.bodies[1:]) if part.name]
        check_name("site or body", site, dict.fromkeys(names))
        if spec.site(site) is None:
            spec.body(site).add_site(name=site)
    return spec


def _site_index(model: mujoco.MjModel, site: str | None) -> int:
    if site is None:
        return -1
    sites = [model.site(index).name for index in range(model.nsite)]
    if site not in sites and mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_BODY, site) >= 0:
        raise InputError(f"{site!r} is a body. To use it as the site, give the model as a file.")
    check_name("site", site, sites)
    return sites.index(site)


def _friction(model: mujoco.MjModel) -> Matrix:
    """Rows of height, slope and offset: from the model's custom numbers, or its `frictionloss`."""
    rows = dry_friction(model)
    given = {name: custom_numbers(model, f"friction_{name}") for name in rows}
    return np.array([rows[name] if given[name] is None else given[name] for name in rows])


def _set_options(model: mujoco.MjModel) -> None:
    model.opt.timestep = PHYSICS_STEP
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    model.opt.enableflags = 0
    for name in _SWITCHED_OFF:
        model.opt.disableflags |= flag(name)


def _symmetric_limits(torque_limits: Sequence[float], joints: int) -> Matrix:
    return np.outer(per_joint("torque_limits", torque_limits, joints), [-1.0, 1.0])


def load_robot(
    source: PathLike | mujoco.MjModel,
    site: str | None = None,
    torque_limits: Sequence[float] | None = None,
    joints: Sequence[str] | None = None,
    start: Sequence[float] | str | None = None,
) -> Robot:
    """Load a robot from an MJCF or URDF file, or from a compiled model.

    The other arguments are the task's options of the same names.
    """
    spec = None if isinstance(source, mujoco.MjModel) else _physics_spec(source, site)
    whole: mujoco.MjModel = source if spec is None else compile_spec(spec, source)
    controlled = joint_indices(whole, joints)
    check_controllable(whole, controlled, own_motors=torque_limits is not None)
    pose = start_pose(whole, controlled, start)
    if torque_limits is None:
        limits = actuator_limits(whole, controlled)
    else:
        limits = _symmetric_limits(torque_limits, len(controlled))
        warn_of_replaced_forces(whole, controlled)

    if spec is None:
        if len(controlled) < whole.njnt:
            raise InputError(
                "A compiled MjModel cannot be edited. To lock joints, give the model as a file."
            )
        model = copy.copy(whole)
    else:
        if len(controlled) < whole.njnt:
            lock_joints(spec, whole, controlled, pose)
        spec.memory = _ARENA_BYTES
        model = compile_spec(spec, source)
    fold_forces(model)
    _set_options(model)

    rest = pose[whole.jnt_qposadr[controlled]]
    warn_of_stiff_damping(model, rest)
    ranges = np.where(model.jnt_limited[:, None], model.jnt_range, [-np.inf, np.inf])
    robot = Robot(model, limits, ranges, _friction(model), _site_index(model, site), rest)
    if start is not None:
        robot.check_within_ranges("The start", rest[None])
    return robot


def robot_from_equations(
    equations: Equations,
    torque_limits: Sequence[float] | None = None,
    start: Sequence[float] | None = None,
) -> Robot:
    """A robot with no ranges, no site, and no friction but what f has."""
    joints = equations.joints
    unlimited = np.tile([-np.inf, np.inf], (joints, 1))
    return Robot(
        model=equations,
        torque_limits=unlimited
        if torque_limits is None
        else _symmetric_limits(torque_limits, joints),
        ranges=unlimited,
        friction=np.zeros((3, joints)),
        site=-1,
        rest=np.zeros(joints) if start is None else per_joint("start", start, joints),
    )
