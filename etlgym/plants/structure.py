"""Queries on a compiled MuJoCo model: names, flags, and the joints that each element couples."""

from collections import defaultdict
from dataclasses import dataclass

import mujoco

from etlgym.plants.equations import Equations

_WRAP, _EQUALITY = mujoco.mjtWrap, mujoco.mjtEq


@dataclass(frozen=True)
class Unsupported:
    """A feature of a model that prevents control of some joints. Locking them would remove it."""

    reason: str
    joints: set[int]


def name_of(model: mujoco.MjModel, kind: str, index: int) -> str:
    """The name of a "joint", "tendon" and so on, or its index, as "#3", if it has no name."""
    return mujoco.mj_id2name(model, mujoco.mju_str2Type(kind), index) or f"#{index}"


def joint_names(model: mujoco.MjModel | Equations) -> list[str]:
    if isinstance(model, Equations):
        return [f"q{joint + 1}" for joint in range(model.joints)]
    return [name_of(model, "joint", joint) for joint in range(model.njnt)]


def quoted_joints(model: mujoco.MjModel, joints: set[int]) -> str:
    """The joints' names, quoted and separated by commas, for a message."""
    return ", ".join(repr(name_of(model, "joint", joint)) for joint in sorted(joints))


def disable_bit(name: str) -> int:
    """The bit of `<flag name="disable"/>`."""
    return int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{name.upper()}"))


def is_disabled(model: mujoco.MjModel, *flags: str) -> bool:
    """Whether the model disables any of these flags."""
    return any(model.opt.disableflags & disable_bit(name) for name in flags)


def joints_moving(model: mujoco.MjModel, body: int) -> set[int]:
    """The joints between the world and a body."""
    joints: set[int] = set()
    while body:
        first = model.body_jntadr[body]
        joints.update(range(first, first + model.body_jntnum[body]))
        body = model.body_parentid[body]
    return joints


def joints_between(model: mujoco.MjModel, bodies: list[int]) -> set[int]:
    """The joints that move some of these bodies relative to the others."""
    chains = [joints_moving(model, body) for body in bodies]
    return set.union(*chains) - set.intersection(*chains)


def _wraps(model: mujoco.MjModel, tendon: int) -> range:
    return range(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon])


def tendon_coefficients(model: mujoco.MjModel, tendon: int) -> dict[int, float]:
    """A fixed tendon's coefficient for each of its joints. A spatial tendon has none."""
    coefficients: dict[int, float] = defaultdict(float)
    for wrap in _wraps(model, tendon):
        if model.wrap_type[wrap] == _WRAP.mjWRAP_JOINT:
            coefficients[int(model.wrap_objid[wrap])] += model.wrap_prm[wrap]
    return coefficients


def tendon_joints(model: mujoco.MjModel, tendon: int) -> set[int]:
    """The joints that change a tendon's length."""
    bodies = []
    for wrap in _wraps(model, tendon):
        kind, target = model.wrap_type[wrap], model.wrap_objid[wrap]
        if kind == _WRAP.mjWRAP_SITE:
            bodies.append(model.site_bodyid[target])
        elif kind not in (int(_WRAP.mjWRAP_JOINT), int(_WRAP.mjWRAP_PULLEY)):
            bodies.append(model.geom_bodyid[target])
    return joints_between(model, bodies) if bodies else set(tendon_coefficients(model, tendon))


def flex_joints(model: mujoco.MjModel, flex: int) -> set[int]:
    """The joints that move any part of a soft body."""
    vertices = model.flex_vertbodyid[model.flex_vertadr[flex] :][: model.flex_vertnum[flex]]
    nodes = model.flex_nodebodyid[model.flex_nodeadr[flex] :][: model.flex_nodenum[flex]]
    bodies = {*vertices, *nodes} - {-1}
    return {joint for body in bodies for joint in joints_moving(model, body)}


def equality_joints(model: mujoco.MjModel, equality: int) -> set[int]:
    """The joints that an equality constraint couples."""
    kind = model.eq_type[equality]
    ends = [int(end) for end in (model.eq_obj1id[equality], model.eq_obj2id[equality]) if end >= 0]
    if kind == _EQUALITY.mjEQ_JOINT:
        return set(ends)
    if kind == _EQUALITY.mjEQ_TENDON:
        return {joint for tendon in ends for joint in tendon_joints(model, tendon)}
    if kind not in (int(_EQUALITY.mjEQ_CONNECT), int(_EQUALITY.mjEQ_WELD)):
        return flex_joints(model, ends[0])
    if model.eq_objtype[equality] == mujoco.mjtObj.mjOBJ_SITE:
        ends = model.site_bodyid[ends].tolist()
    return joints_between(model, ends)
