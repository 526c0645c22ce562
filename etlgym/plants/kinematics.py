"""From joint positions to the site's path, and back."""

from collections.abc import Iterator

import mujoco
import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix, Vector
from etlgym.plants.equations import Equations
from etlgym.plants.model import Robot
from etlgym.plants.reaching import BoundedReach, Reach
from etlgym.plants.structure import joints_moving

_SCATTERED_POSES = 24
#: The next of five evenly timed values, if they lie on a polynomial.
_EXTRAPOLATE = np.array([1.0, -5.0, 10.0, -10.0, 5.0])
#: A joint that ends up further than this from where it was heading has jumped.
_JUMP = 0.1


class _Stuck(Exception):
    """An attempt got no further than the point with this index."""

    def __init__(self, index: int) -> None:
        self.index = index


def _follow(reach: Reach, targets: Matrix) -> Matrix:
    """The positions for each target, each found from those before it."""
    unknowns, positions = np.empty((2, len(targets), len(reach.rest)))
    for index, point in enumerate(targets):
        if index == 0:
            found = reach.converges_from_rest(point)
        elif index < 5:
            found = reach.converges(unknowns[index - 1], point)
        else:
            found = reach.converges(_EXTRAPOLATE @ unknowns[index - 5 : index], point)
        if not found:
            raise _Stuck(index)
        unknowns[index], positions[index] = reach.unknowns, reach.positions
    faulty = ~reach.within_ranges(positions)
    faulty[5:] |= np.abs(np.diff(positions, n=5, axis=0)).max(axis=1) > _JUMP
    if faulty.any():
        raise _Stuck(int(faulty.argmax()))
    return positions


def _place(targets: Matrix, index: int) -> str:
    share = index / (len(targets) - 1)
    return f"{np.round(targets[index], 4).tolist()}, {share:.0%} of the way along"


def _other_poses(robot: Robot) -> Iterator[Vector]:
    """The keyframes, the middle of the ranges, and poses scattered over the ranges."""
    model = robot.model
    yield from model.key_qpos
    swing = np.where(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE, np.pi, 1.0)
    around = [model.qpos0 - swing, model.qpos0 + swing]
    low, high = np.where(np.isfinite(robot.ranges.T), robot.ranges.T, around)
    for pose in range(_SCATTERED_POSES):
        share = 0.8 * np.sin(pose * np.sqrt(2.0 + 5.0 * np.arange(robot.joints) ** 2))
        yield (low + high) / 2 + share * (high - low) / 2


class PathSolver:
    """Finds the joint positions that put the robot's site on each point of a path.

    It first solves near `rest` with no regard to the joint ranges. If that fails or leaves them, it
    solves inside them: near `rest` unless that is only the model's own pose, then near other poses.
    What worked for the first path is tried first on the others, so that they get similar motions.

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
        self._attempts: list[tuple[type[Reach], Vector]] = [(Reach, rest)]
        self._attempts += [(BoundedReach, pose) for pose in (*chosen, *_other_poses(robot))]
        self._has_solved = False

    def _reaches(self) -> Iterator[Reach]:
        return (kind(self._robot, pose, self._orientation) for kind, pose in self._attempts)

    def _check_reachable(self, targets: Matrix, index: int) -> None:
        if not any(reach.converges_from_rest(targets[index]) for reach in self._reaches()):
            raise InputError(
                "The path is unreachable: no pose within the joint ranges puts the site at "
                f"{_place(targets, index)}."
            )

    def _prefer(self, attempt: int) -> None:
        """Only the first path changes the order, so the later ones do not depend on each other."""
        if not self._has_solved:
            self._attempts.insert(0, self._attempts.pop(attempt))
        self._has_solved = True

    def solve(self, points: Matrix, periodic: bool) -> Matrix:
        """(points, joints) positions for (points, 3) evenly timed site positions."""
        targets = np.vstack([points, points[:1]]) if periodic else points
        stuck_at: set[int] = set()
        followed = False
        for attempt, reach in enumerate(self._reaches()):
            try:
                positions = _follow(reach, targets)
            except _Stuck as stuck:
                if stuck.index not in stuck_at:
                    self._check_reachable(targets, stuck.index)
                stuck_at.add(stuck.index)
                continue
            followed = True
            if not periodic or np.abs(positions[-1] - positions[0]).max() <= 1e-4:
                self._prefer(attempt)
                return positions[: len(points)]
        if followed:
            raise InputError(
                "After one period of the path the joints do not return to where they began. "
                "Leave out `period`."
            )
        raise InputError(
            f"The path is unreachable in one smooth motion. At {_place(targets, max(stuck_at))}, "
            "it is not smooth, or it takes the robot through a singular pose or out of its ranges."
        )


def site_positions(robot: Robot, positions: Matrix) -> Matrix:
    """Where the robot's site is for each row of joint positions.

    With no site, it is the centre of mass of the last body that a joint moves. For equations,
    it is the first three coordinates, filled up with zeros.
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
