"""What a picture shows of the plant: a model to draw, its pose, and the point that it traces."""

import contextlib
import copy
import os

import mujoco
import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike
from etlgym.base.records import Matrix, Vector
from etlgym.plants.equations import Equations
from etlgym.plants.kinematics import site_positions
from etlgym.plants.loading import compile_spec, mesh_file, read_spec
from etlgym.plants.robot import Robot, joint_indices, start_pose
from etlgym.tasks.scenario import model_source
from etlgym.tasks.task import Task

SKY = (0.70, 0.78, 0.88)
_MESH_ENDINGS = (".stl", ".obj", ".msh")


def _drop_unreadable_meshes(spec: mujoco.MjSpec) -> None:
    files = {mesh.name: mesh_file(spec, mesh) for mesh in spec.meshes if mesh.file}
    unreadable = {
        name
        for name, file in files.items()
        if file.suffix.lower() not in _MESH_ENDINGS or not file.is_file()
    }
    for geom in spec.geoms:
        if geom.meshname in unreadable:
            spec.delete(geom)
    for name in unreadable:
        spec.delete(spec.mesh(name))


def _under_a_plain_sky(spec: mujoco.MjSpec) -> mujoco.MjSpec:
    spec.compiler.discardvisual = False  # a URDF's default, which would discard the sky too
    for texture in spec.textures:
        if texture.type == mujoco.mjtTexture.mjTEXTURE_SKYBOX:  # captions are black
            spec.delete(texture)
    spec.add_texture(
        name="etlgym_sky",
        type=mujoco.mjtTexture.mjTEXTURE_SKYBOX,
        builtin=mujoco.mjtBuiltin.mjBUILTIN_FLAT,
        rgb1=SKY,
        rgb2=SKY,
        width=16,
        height=96,
    )
    return spec


class RobotFigure:
    """A second copy of the robot, so that drawing never touches the physics.

    Args:
        states: rows of (q, q̇) along the reference, all of which the camera must see.

    Attributes:
        centre, size: the part of the world to look at.
        view, close_view: the azimuth and the elevation of each camera, in degrees.
        follows: whether the close view follows the traced point, or holds the whole path.
    """

    view, close_view = (135.0, -12.0), (135.0, 25.0)
    follows = False

    def __init__(self, task: Task, robot: Robot, states: Matrix) -> None:
        self._robot, source = robot, model_source(task)
        self.model, self._controlled = copy.copy(robot.model), list(range(robot.joints))
        self._pose, framed = robot.rest, False
        if isinstance(source, str | os.PathLike):
            with contextlib.suppress(InputError):  # a damaged mesh leaves the bare links to draw
                framed = self._load_shapes(task, source)
        self.data = mujoco.MjData(self.model)
        self.data.qpos = self._pose
        trees = self.model.body_treeid[self.model.jnt_bodyid[self._controlled]]
        self._links = np.flatnonzero(np.isin(self.model.body_treeid, trees))
        self.centre, self.size = self.model.stat.center, self.model.stat.extent
        if not framed:
            self._frame(states)

    def _load_shapes(self, task: Task, path: PathLike) -> bool:
        """Draw the whole file, with its locked joints. Return whether it says where to look."""
        spec = _under_a_plain_sky(read_spec(path, visuals=True))
        _drop_unreadable_meshes(spec)
        self.model = compile_spec(spec, path)
        self._controlled = joint_indices(self.model, task.joints)
        self._pose = start_pose(self.model, self._controlled, task.start)
        return bool(np.isfinite(spec.stat.extent))

    def _frame(self, states: Matrix) -> None:
        seen = [self.points(states)]
        for state in states[::10]:
            self.pose(state)
            seen += [self.data.xpos[self._links], self.data.xipos[self._links]]
        low, high = np.vstack(seen).min(axis=0), np.vstack(seen).max(axis=0)
        self.centre = (low + high) / 2
        self.size = 1.3 * float(np.linalg.norm(high - low)) or self.size
        if high[2] - low[2] < 0.1 * self.size:  # it moves in a level plane
            self.view, self.close_view = (135.0, -50.0), (90.0, -89.0)

    def pose(self, state: Vector) -> None:
        self.data.qpos[self.model.jnt_qposadr[self._controlled]] = state[: self._robot.joints]
        mujoco.mj_fwdKinematics(self.model, self.data)

    def points(self, states: Matrix) -> Matrix:
        """The traced point for each row of (q, q̇)."""
        return site_positions(self._robot, states[:, : self._robot.joints])

    def rods(self, state: Vector) -> list[tuple[Vector, Vector]]:
        """The ends of the rods that stand in for a robot with no shapes."""
        model, data = self.model, self.data
        if model.body_geomnum[self._links].any():
            return []
        rods = [(data.xpos[model.body_parentid[link]], data.xpos[link]) for link in self._links]
        return [*rods, (data.xpos[self._links[-1]], self.points(state[None])[0])]


_PHASE_PLANE = """<mujoco>
  <default><geom type="capsule" size="0.002" rgba="0.3 0.3 0.3 1"/></default>
  <worldbody>
    <geom fromto="{left} 0 0 {right} 0 0"/> <geom fromto="0 0 {bottom} 0 0 {top}"/>
    <body mocap="true"><geom type="sphere" size="0.02" rgba="1 1 1 1"/></body>
  </worldbody>
</mujoco>"""


class PhaseFigure:
    """A plant that has no shapes, as a ball in the plane of its first coordinate q and its q̇.

    Each axis is scaled so that the reference and the start fill the picture.
    """

    view = close_view = (90.0, 0.0)
    size, follows = 2.9, True

    def __init__(self, task: Task, robot: Robot, states: Matrix) -> None:
        self._columns = [0, robot.joints]
        start = states[0, 0] if task.start is None else robot.rest[0]
        seen = np.vstack([states[:, self._columns], (start, 0.0)])
        self._scale = 2.0 / np.maximum(np.ptp(seen, axis=0), 0.1)
        across, up = self._scale * (seen.min(axis=0) + seen.max(axis=0)) / 2
        self.centre = np.array([across, 0.0, up])
        text = _PHASE_PLANE.format(left=across - 2, right=across + 2, bottom=up - 2, top=up + 2)
        spec = _under_a_plain_sky(mujoco.MjSpec.from_string(text))
        spec.stat.extent = self.size
        self.model = spec.compile()
        self.data = mujoco.MjData(self.model)

    def pose(self, state: Vector) -> None:
        self.data.mocap_pos = self.points(state[None])
        mujoco.mj_fwdKinematics(self.model, self.data)

    def points(self, states: Matrix) -> Matrix:
        return np.insert(states[:, self._columns] * self._scale, 1, 0.0, axis=1)

    def rods(self, state: Vector) -> list[tuple[Vector, Vector]]:
        return []


def figure_of(task: Task, robot: Robot, states: Matrix) -> RobotFigure | PhaseFigure:
    kind = PhaseFigure if isinstance(robot.model, Equations) else RobotFigure
    return kind(task, robot, states)
