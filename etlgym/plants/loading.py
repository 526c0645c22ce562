"""Reading an MJCF or URDF file, with its includes and meshes, within size limits."""

import html
import math
import re
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path

import mujoco

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike, read_text
from etlgym.plants.urdf import Limit, correct_spec

#: Limits on a model with its includes. Counts are taken after expanding `<replicate>` etc.
MAX_XML_BYTES = 16 * 2**20
MAX_MESH_BYTES = 512 * 2**20
_MAX_ELEMENTS = 50_000
_MAX_BODIES = 2000

_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)", re.DOTALL)
_TAG = re.compile(r"<(/?[\w:]+)([^<>]*)")


def _disable_log_file() -> None:
    """Stop MuJoCo from writing MUJOCO_LOG.TXT in the working folder.

    It still prints its messages. A handler, or another log file, that the user set is kept.
    """
    config = mujoco.MjLogConfig.get()
    if config.logfile == "MUJOCO_LOG.TXT":
        config.logto_file = False
        config.set()


_disable_log_file()  # on import, so that it also holds in a worker that is sent a loaded robot


def _attribute(name: str, attributes: str) -> str:
    found = re.search(rf"\b{name}\s*=\s*(?:\"([^\"]*)|'([^']*))", attributes)
    return (found[1] or found[2] or "") if found else ""


def _copy_count(attributes: str) -> int:
    """How many copies an element such as `<replicate count="3">` makes."""
    counts = _attribute("count", attributes).split()[:3]
    return math.prod(int(count[:12]) for count in counts if count.isdecimal())


class _Sources:
    """A model file and its includes, checked for size: MuJoCo can take minutes on a huge one.

    Attributes:
        texts: each file's content as plain UTF-8, the only encoding that MuJoCo reads.
    """

    def __init__(self, main: Path) -> None:
        self.texts: dict[str, bytes] = {}
        self._main = main
        self._bytes = self._elements = self._bodies = 0
        self._read(main, copies=1)

    def _check_size(self) -> None:
        for size, limit, description in (
            (self._bytes, MAX_XML_BYTES, f"{MAX_XML_BYTES >> 20} MiB of text"),
            (self._elements, _MAX_ELEMENTS, f"{_MAX_ELEMENTS} elements"),
            (self._bodies, _MAX_BODIES, f"{_MAX_BODIES} bodies"),
        ):
            if size > limit:
                raise InputError(f"{self._main} is larger than the limit of {description}.")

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
                nested.append(nested[-1] * _copy_count(attributes))
            elif tag == "/replicate" and len(nested) > 1:
                nested.pop()
            elif tag == "include":
                self._include(_attribute("file", attributes), file, nested[-1])
            elif tag in ("body", "link", "composite", "flexcomp"):
                self._bodies += nested[-1] * _copy_count(attributes)
            if not tag.startswith("/"):
                self._elements += max(nested[-1], 1)
            self._check_size()

    def _include(self, name: str, includer: Path, copies: int) -> None:
        candidates = (self._main.parent / name, includer.parent / name)
        file = next((candidate for candidate in candidates if candidate.is_file()), None)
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
            candidates = (
                folder / name for folder in model_file.parents for name in (address, in_package)
            )
            mesh.file = str(
                next((candidate for candidate in candidates if candidate.is_file()), mesh.file)
            )
    files = [mesh_file(spec, mesh) for mesh in spec.meshes]
    if sum(file.stat().st_size for file in files if file.is_file()) > MAX_MESH_BYTES:
        raise InputError(
            f"The meshes of {model_file} are larger than the limit of {MAX_MESH_BYTES >> 20} MiB."
        )


def _is_urdf(text: str) -> bool:
    root = _TAG.search(_COMMENT.sub("", text))
    return root is not None and root[1].lower() == "robot"


def urdf_limits(path: PathLike) -> dict[str, tuple[str, Limit]]:
    """The type and the `<limit>` of each joint that has one. It is empty for an MJCF file.

    MuJoCo keeps too little of them. It also accepts XML that a strict parser would refuse.
    """
    limits = {}
    parents: list[tuple[str, str]] = []
    for tag, attributes in _TAG.findall(_COMMENT.sub("", read_text(path))):
        if tag.startswith("/"):
            del parents[-1:]
            continue
        if tag == "limit" and [name.lower() for name, _ in parents] == ["robot", "joint"]:
            name, kind = (html.unescape(_attribute(key, parents[1][1])) for key in ("name", "type"))
            limits[name] = kind, Limit(*(_attribute(key.name, attributes) for key in fields(Limit)))
        if not attributes.endswith("/"):
            parents.append((tag, attributes))
    return limits


def read_spec(
    path: PathLike, visuals: bool = False, joints: Collection[str] | None = ()
) -> mujoco.MjSpec:
    """Parse an MJCF or URDF file.

    Args:
        visuals: keep a URDF's `<visual>` shapes too.
        joints: the joints of a URDF that will be simulated, and so need a mass; None for all.
    """
    file = Path(path).absolute()
    sources = _Sources(file).texts
    if not sources[str(file)].strip():
        raise InputError(f"{path} is empty.")
    if visuals and b"<mujoco" not in sources[str(file)]:
        keep = b'<mujoco><compiler discardvisual="false"/></mujoco></robot>'
        sources[str(file)] = sources[str(file)].replace(b"</robot>", keep)
    overrides = {name: text for name, text in sources.items() if text != Path(name).read_bytes()}
    name = str(file)
    if file.suffix != ".xml":  # MuJoCo picks its parser by extension, and rejects .XML and .mjcf
        name += ".xml"
        overrides[name] = sources[str(file)]
    try:
        spec = mujoco.MjSpec.from_file(name, include=overrides or None)
    except ValueError as error:
        raise InputError(f"MuJoCo cannot read {path}: {error}") from None
    _locate_meshes(spec, file)
    if _is_urdf(sources[str(file)].decode()):
        try:
            correct_spec(spec, joints)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"MuJoCo cannot compile {path}: {error}") from None
    return spec


def compile_spec(spec: mujoco.MjSpec, path: PathLike) -> mujoco.MjModel:
    try:
        return spec.compile()
    except ValueError as error:
        raise InputError(f"MuJoCo cannot compile {path}: {error}") from None
