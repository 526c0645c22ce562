"""Reading an MJCF or URDF file within limits of size, and querying the model's structure."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import mujoco

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike, read_text
from etlgym.plants.equations import Equations

#: Limits on a model with its includes. The counts are those after `<replicate>` and its like.
MAX_TEXT_BYTES = 16 * 2**20
MAX_MESH_BYTES = 512 * 2**20
MAX_ELEMENTS = 50_000
MAX_BODIES = 2000

_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_TAG = re.compile(r"<(/?[\w:]+)([^<>]*)")


def _attribute(name: str, attributes: str) -> str:
    found = re.search(rf"\b{name}\s*=\s*(?:\"([^\"]*)|'([^']*))", attributes)
    return (found[1] or found[2] or "") if found else ""


def _count(attributes: str) -> int:
    """How many copies an element such as `<replicate count="3">` makes."""
    counts = _attribute("count", attributes).split()[:3]
    return math.prod(int(count[:12]) for count in counts if count.isdecimal())


class _Sources:
    """A model file and its includes. MuJoCo can take minutes over a huge one, so we count first.

    Attributes:
        texts: each file's content as clean UTF-8, which is all that MuJoCo reads.
    """

    def __init__(self, main: Path) -> None:
        self.texts: dict[str, bytes] = {}
        self._main = main
        self._bytes = self._elements = self._bodies = 0
        self._read(main, copies=1)

    def _check_size(self) -> None:
        for size, limit, words in (
            (self._bytes, MAX_TEXT_BYTES, f"{MAX_TEXT_BYTES >> 20} MiB of text"),
            (self._elements, MAX_ELEMENTS, f"{MAX_ELEMENTS} elements"),
            (self._bodies, MAX_BODIES, f"{MAX_BODIES} bodies"),
        ):
            if size > limit:
                raise InputError(f"{self._main} is larger than the limit of {words}.")

    def _read(self, file: Path, copies: int) -> None:
        self._bytes += file.stat().st_size if file.is_file() else 0
        self._check_size()
        text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(file))
        self.texts[str(file)] = text.encode()
        nested = [copies]
        for found in _TAG.finditer(_COMMENT.sub("", text)):
            tag, attributes = found.groups()
            if tag.startswith("xacro:"):
                raise InputError(f"{file} has xacro macros. Run xacro to turn it into a URDF.")
            if tag == "replicate" and not attributes.endswith("/"):
                nested.append(nested[-1] * _count(attributes))
            elif tag == "/replicate" and len(nested) > 1:
                nested.pop()
            elif tag == "include":
                self._include(_attribute("file", attributes), file, nested[-1])
            elif tag in ("body", "link", "composite", "flexcomp"):
                self._bodies += nested[-1] * _count(attributes)
            if not tag.startswith("/"):
                self._elements += max(nested[-1], 1)
            self._check_size()

    def _include(self, name: str, includer: Path, copies: int) -> None:
        places = (self._main.parent / name, includer.parent / name)
        file = next((place for place in places if place.is_file()), None)
        if file is not None and str(file) not in self.texts:
            self._read(file, copies)


def mesh_file(spec: mujoco.MjSpec, mesh: mujoco.MjsMesh) -> Path:
    return Path(spec.modelfiledir, mesh.compiler.meshdir, mesh.file)


def _locate_meshes(spec: mujoco.MjSpec, model_file: Path) -> None:
    """Turn a URDF's `package://name/...` into a path, by looking in the folders above the file."""
    for mesh in spec.meshes:
        scheme, _, address = mesh.file.partition("://")
        if scheme == "file":
            mesh.file = address
        elif scheme == "package":
            in_package = address.partition("/")[2]
            places = (up / name for up in model_file.parents for name in (address, in_package))
            mesh.file = str(next((place for place in places if place.is_file()), mesh.file))
    files = [mesh_file(spec, mesh) for mesh in spec.meshes]
    if sum(file.stat().st_size for file in files if file.is_file()) > MAX_MESH_BYTES:
        raise InputError(
            f"The meshes of {model_file} are larger than the limit of {MAX_MESH_BYTES >> 20} MiB."
        )


def read_spec(path: PathLike, visuals: bool = False) -> mujoco.MjSpec:
    """Parse an MJCF or URDF file. `visuals` keeps a URDF's `<visual>` shapes too."""
    file = Path(path).absolute()
    sources = _Sources(file).texts
    if not sources[str(file)].strip():
        raise InputError(f"{path} is empty.")
    if visuals and b"<mujoco" not in sources[str(file)]:
        keep = b'<mujoco><compiler discardvisual="false"/></mujoco></robot>'
        sources[str(file)] = sources[str(file)].replace(b"</robot>", keep)
    unclean = {name: text for name, text in sources.items() if text != Path(name).read_bytes()}
    name = str(file)
    if file.suffix != ".xml":  # MuJoCo picks its reader by the ending, and knows no .XML or .mjcf
        name += ".xml"
        unclean[name] = sources[str(file)]
    try:
        spec = mujoco.MjSpec.from_file(name, include=unclean or None)
    except ValueError as error:
        raise InputError(f"MuJoCo cannot read {path}: {error}") from None
    _locate_meshes(spec, file)
    return spec


def compile_spec(spec: mujoco.MjSpec, path: PathLike) -> mujoco.MjModel:
    try:
        return spec.compile()
    except ValueError as error:
        raise InputError(f"MuJoCo cannot compile {path}: {error}") from None


_WRAP, _EQUALITY = mujoco.mjtWrap, mujoco.mjtEq


@dataclass(frozen=True)
class Obstacle:
    """Why the loop cannot control some joints. Locking those joints would remove it."""

    reason: str
    joints: set[int]


def name_of(model: mujoco.MjModel, kind: str, index: int) -> str:
    """The name of a "joint", "tendon" and so on. One without a name goes by its index, as "#3"."""
    return mujoco.mj_id2name(model, mujoco.mju_str2Type(kind), index) or f"#{index}"


def joint_names(model: mujoco.MjModel | Equations) -> list[str]:
    if isinstance(model, Equations):
        return [f"q{joint + 1}" for joint in range(model.joints)]
    return [name_of(model, "joint", joint) for joint in range(model.njnt)]


def listed(model: mujoco.MjModel, joints: set[int]) -> str:
    """Some joints' names, for a message."""
    return ", ".join(repr(name_of(model, "joint", joint)) for joint in sorted(joints))


def flag(name: str) -> int:
    """The bit of `<flag name="disable"/>`."""
    return int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{name.upper()}"))


def is_disabled(model: mujoco.MjModel, *flags: str) -> bool:
    """Whether the model disables any of these."""
    return any(model.opt.disableflags & flag(name) for name in flags)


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
    """The joints that an equality constraint ties together."""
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
