"""Forward and inverse kinematics of a robot's site (its end effector)."""

from collections.abc import Iterator

import mujoco
import numpy as np
from numpy.typing import NDArray

from etlgym.base.compiled import bind, compiled, dot, invert
from etlgym.base.errors import InputError
from etlgym.base.records import Array, Matrix, Vector
from etlgym.plants.equations import Equations
from etlgym.plants.robot import Robot
from etlgym.plants.structure import joints_moving

_TOLERANCE = 1e-7
_MAX_STEP = 0.2
_MAX_ITERATIONS = 500
#: The rest pose is clipped to this fraction of each joint's half-range.
_REST_MARGIN = 0.9
_SAMPLED_POSES = 24
#: Weights that extrapolate five uniformly spaced values to the next one, by a quartic polynomial.
_EXTRAPOLATE = np.array([1.0, -5.0, 10.0, -10.0, 5.0])
#: A joint position further than this from the extrapolated one is a discontinuity.
_MAX_JUMP = 0.1


@compiled
def _kinematics_step(
    position: Vector,
    site_position: Vector,
    site_axes: Vector,
    jacobian: Matrix,
    target: Vector,
    target_axes: Vector,
    rest: Vector,
    gram: Matrix,
    work: Matrix,
    step: Vector,
    null_space_gain: float,
) -> float:
    """Add J⁺·error + (I − J⁺J)·gain·(rest − q) to q. Return max(|error|, |step|)."""
    rows, n = len(gram), len(position)
    error, weights = work[0], work[1]
    max_error = 0.0
    for a in range(3):
        error[a] = target[a] - site_position[a]
        if rows == 6:  # half the sum of the cross products of matching axes
            b, c = 3 * ((a + 1) % 3), 3 * ((a + 2) % 3)
            forward = dot(site_axes[b : b + 3], target_axes[c : c + 3], 3)
            error[3 + a] = 0.5 * (forward - dot(site_axes[c : c + 3], target_axes[b : b + 3], 3))
    for j in range(n):
        step[j] = null_space_gain * (rest[j] - position[j])
    for a in range(rows):
        max_error = max(max_error, abs(error[a]))
        error[a] -= dot(jacobian[a], step, n)
        for b in range(rows):
            gram[a, b] = dot(jacobian[a], jacobian[b], n)
        gram[a, a] += 1e-10  # a planar arm's Jacobian has rows of zeros
    invert(gram, rows)
    for a in range(rows):
        weights[a] = dot(gram[a], error, rows)
    max_step = 0.0
    for j in range(n):
        for a in range(rows):
            step[j] += jacobian[a, j] * weights[a]
        max_step = max(max_step, abs(step[j]))
    for j in range(n):
        position[j] += step[j] * _MAX_STEP / max(max_step, _MAX_STEP)
    return max(max_error, max_step)


class _Newton:
    """Newton's method on the joint positions. It ignores their ranges.

    Args:
        rest: the pose that the solution stays nearest to.
        orientation: the quaternion (w, x, y, z) that the site keeps, or None to leave it free.

    Attributes:
        unknowns: what the method solves for, here the positions themselves.
        rest: the unknowns at the rest pose.
    """

    STARTS = 20

    def __init__(self, robot: Robot, rest: Vector, orientation: tuple[float, ...] | None) -> None:
        self._robot, self._data = robot, mujoco.MjData(robot.model)
        self.unknowns, self.rest = np.zeros(robot.joints), np.array(rest)
        self.positions: Vector = self._data.qpos
        self._target, self._target_axes = np.zeros(3), np.zeros(9)
        rows = 3 if orientation is None else 6
        if orientation is not None:
            quaternion = np.array(orientation, dtype=float)
            mujoco.mju_quat2Mat(self._target_axes, quaternion / np.linalg.norm(quaternion))
        self._jacobian = np.zeros((6, robot.joints))
        self._linear, self._angular = self._jacobian[:3], self._jacobian[3:]
        self._step = bind(
            _kinematics_step,
            position=self.unknowns,
            site_position=self._data.site_xpos[robot.site],
            site_axes=self._data.site_xmat[robot.site],
            jacobian=self._jacobian,
            target=self._target,
            target_axes=self._target_axes,
            rest=self.rest,
            gram=np.zeros((rows, rows)),
            work=np.zeros((2, rows)),
            step=np.zeros(robot.joints),
        )

    def _set_positions(self) -> None:
        self.positions[:] = self.unknowns

    def _linearise(self) -> None:
        """Compute the site's pose, and its Jacobian with respect to the unknowns."""
        model, data = self._robot.model, self._data
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        mujoco.mj_jacSite(model, data, self._linear, self._angular, self._robot.site)

    def converges(self, guess: Vector, point: Vector) -> bool:
        """Whether the site reaches `point`, starting from these unknowns."""
        self.unknowns[:], self._target[:] = guess, point
        self._set_positions()
        for iteration in range(_MAX_ITERATIONS):
            self._linearise()
            # A null-space gain of 1 is fastest, but overshoots where the null space bends sharply.
            residual = self._step(1.0 if iteration < 30 else 0.2)
            self._set_positions()
            if residual < _TOLERANCE:
                return True
        return False

    def within_ranges(self, positions: Array) -> NDArray[np.bool_]:
        """Whether a pose, or each row of poses, is inside the joint ranges."""
        low, high = self._robot.ranges.T
        return ((low - 1e-9 <= positions) & (positions <= high + 1e-9)).all(axis=-1)

    def converges_from_rest(self, point: Vector) -> bool:
        """Start from the rest pose, then from poses near it, since it may be singular."""
        site_axes = self._data.site_xmat[self._robot.site]
        offsets = np.sin(np.outer(np.arange(self.STARTS), 1.0 + np.arange(self._robot.joints) ** 2))
        return any(
            self.converges(self.rest + offset, point)
            and self.within_ranges(self.positions)
            and site_axes @ self._target_axes >= 0.0  # a half turn also has no cross product
            for offset in offsets
        )


class _BoundedNewton(_Newton):
    """Newton's method on z, where a joint with a range has q = middle + half · tanh(z / half).

    No z leaves the range, and a joint slows down smoothly as it nears an end. Clipping q would
    put a corner, and so an impulse, into the reference.
    """

    STARTS = 3

    def __init__(self, robot: Robot, rest: Vector, orientation: tuple[float, ...] | None) -> None:
        self._limited = np.isfinite(robot.ranges[:, 0])
        low, high = np.where(self._limited, robot.ranges.T, [[-1.0], [1.0]])
        self._middle, self._half_range = (low + high) / 2, (high - low) / 2
        fraction = np.clip((rest - self._middle) / self._half_range, -_REST_MARGIN, _REST_MARGIN)
        unknowns = np.where(self._limited, self._half_range * np.arctanh(fraction), rest)
        super().__init__(robot, unknowns, orientation)

    def _set_positions(self) -> None:
        self._fraction = np.tanh(self.unknowns / self._half_range) * self._limited
        bounded = self._middle + self._half_range * self._fraction
        self.positions[:] = np.where(self._limited, bounded, self.unknowns)

    def _linearise(self) -> None:
        super()._linearise()
        self._jacobian *= 1.0 - self._fraction**2


class _PathFailure(Exception):
    """An attempt failed at the point with this index."""

    def __init__(self, index: int) -> None:
        self.index = index


def _solve_path(solver: _Newton, targets: Matrix) -> Matrix:
    """The positions for each target, each found from those before it."""
    unknowns, positions = np.empty((2, len(targets), len(solver.rest)))
    for index, point in enumerate(targets):
        if index == 0:
            found = solver.converges_from_rest(point)
        elif index < 5:
            found = solver.converges(unknowns[index - 1], point)
        else:
            found = solver.converges(_EXTRAPOLATE @ unknowns[index - 5 : index], point)
        if not found:
            raise _PathFailure(index)
        unknowns[index], positions[index] = solver.unknowns, solver.positions
    invalid = ~solver.within_ranges(positions)
    invalid[5:] |= np.abs(np.diff(positions, n=5, axis=0)).max(axis=1) > _MAX_JUMP
    if invalid.any():
        raise _PathFailure(int(invalid.argmax()))
    return positions


def _format_point(targets: Matrix, index: int) -> str:
    fraction = index / (len(targets) - 1)
    return f"{np.round(targets[index], 4).tolist()}, {fraction:.0%} of the way along"


def _fallback_poses(robot: Robot) -> Iterator[Vector]:
    """The keyframes, the middle of the ranges, and poses sampled over the ranges."""
    model = robot.model
    yield from model.key_qpos
    half_range = np.where(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE, np.pi, 1.0)
    around = [model.qpos0 - half_range, model.qpos0 + half_range]
    low, high = np.where(np.isfinite(robot.ranges.T), robot.ranges.T, around)
    for pose in range(_SAMPLED_POSES):
        fraction = 0.8 * np.sin(pose * np.sqrt(2.0 + 5.0 * np.arange(robot.joints) ** 2))
        yield (low + high) / 2 + fraction * (high - low) / 2


class PathSolver:
    """Finds the joint positions that put the robot's site on each point of a path.

    It first solves near `rest` with no regard to the joint ranges. If that fails or leaves them, it
    solves inside them: near `rest` unless that is only the model's own pose, then near other poses.
    The start that solved the first path is tried first on the others, so the solutions are similar.

    Args:
        rest: the pose that the solution stays nearest to.
        orientation: the quaternion (w, x, y, z) that the site keeps, or None to leave it free.
    """

    def __init__(self, robot: Robot, rest: Vector, orientation: tuple[float, ...] | None) -> None:
        if not joints_moving(robot.model, robot.model.site_bodyid[robot.site]):
            name = robot.model.site(robot.site).name
            raise InputError(f"The path is unreachable: no controlled joint moves {name!r}.")
        self._robot, self._orientation = robot, orientation
        chosen = [] if np.array_equal(rest, robot.model.qpos0) else [rest]
        self._attempts: list[tuple[type[_Newton], Vector]] = [(_Newton, rest)]
        self._attempts += [(_BoundedNewton, pose) for pose in (*chosen, *_fallback_poses(robot))]
        self._has_solved = False

    def _solvers(self) -> Iterator[_Newton]:
        return (kind(self._robot, pose, self._orientation) for kind, pose in self._attempts)

    def _check_reachable(self, targets: Matrix, index: int) -> None:
        if not any(solver.converges_from_rest(targets[index]) for solver in self._solvers()):
            raise InputError(
                "The path is unreachable: no pose within the joint ranges puts the site at "
                f"{_format_point(targets, index)}."
            )

    def _prefer(self, attempt: int) -> None:
        """Only the first path changes the order, so the later ones do not depend on each other."""
        if not self._has_solved:
            self._attempts.insert(0, self._attempts.pop(attempt))
        self._has_solved = True

    def solve(self, points: Matrix, periodic: bool) -> Matrix:
        """(points, joints) positions for (points, 3) uniformly timed site positions."""
        targets = np.vstack([points, points[:1]]) if periodic else points
        failed_at: set[int] = set()
        found_open_path = False
        for attempt, solver in enumerate(self._solvers()):
            try:
                positions = _solve_path(solver, targets)
            except _PathFailure as failure:
                if failure.index not in failed_at:
                    self._check_reachable(targets, failure.index)
                failed_at.add(failure.index)
                continue
            found_open_path = True
            if not periodic or np.abs(positions[-1] - positions[0]).max() <= 1e-4:
                self._prefer(attempt)
                return positions[: len(points)]
        if found_open_path:
            raise InputError(
                "After one period of the path the joints do not return to where they began. "
                "Leave out `period`."
            )
        raise InputError(
            "The path is unreachable in one smooth trajectory. At "
            f"{_format_point(targets, max(failed_at))}, it is not smooth, or it takes the robot "
            "through a singular pose or out of its ranges."
        )


def site_positions(robot: Robot, positions: Matrix) -> Matrix:
    """Where the robot's site is for each row of joint positions.

    With no site, it is the centre of mass of the last body that a joint moves. For equations,
    it is the first three coordinates, padded with zeros.
    """
    if isinstance(robot.model, Equations):
        return np.hstack([positions, np.zeros((len(positions), 2))])[:, :3]
    last_body = np.flatnonzero(robot.model.body_treeid >= 0)[-1]
    data, points = mujoco.MjData(robot.model), np.empty((len(positions), 3))
    for point, position in zip(points, positions, strict=True):
        data.qpos = position
        mujoco.mj_kinematics(robot.model, data)
        point[:] = data.site_xpos[robot.site] if robot.site >= 0 else data.xipos[last_body]
    return points
