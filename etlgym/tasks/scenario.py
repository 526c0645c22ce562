"""A task's robot and reference trajectory, and their randomisation by an episode's seed.

Nothing here needs a calibration.
"""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.files import shipped
from etlgym.base.records import Matrix, Vector
from etlgym.base.seeds import generator
from etlgym.base.user_code import load_attribute
from etlgym.plants.equations import Equations
from etlgym.plants.kinematics import PathSolver
from etlgym.plants.robot import Robot, load_robot, robot_from_equations
from etlgym.plants.trajectory import Reference
from etlgym.tasks.motions import sample_motion
from etlgym.tasks.roaming import Roaming
from etlgym.tasks.task import Task

MODELS = ("panda", "pendulum")
#: Half-widths of the uniform draws at variation = 1.
_START_SPREAD, _CENTRE_SPREAD, _SIZE_SPREAD, _SPEED_SPREAD = 0.2, 0.04, 0.2, 0.2
#: The seed of a roaming task's nominal trajectory.
_NOMINAL_SEED = 0
#: The number of poses along a trajectory at which the robot must hold its own weight.
_WEIGHT_CHECKS = 32


def resolve(value: Any, table: Mapping[str, Any]) -> Any:
    """The value of a pluggable field: a table's entry, an imported attribute, or itself."""
    if not isinstance(value, str):
        return value
    return table[value] if value in table else load_attribute(value)


def _is_built_in(task: Task) -> bool:
    return isinstance(task.model, str) and task.model in MODELS


def names_code(model: object) -> bool:
    """Whether a task's `model` is `file.py:name` or `module:name`, so that loading it runs code."""
    is_reference = isinstance(model, str) and re.search(r":[^\W\d][\w.]*$", model)
    return bool(is_reference) and not os.path.exists(str(model))


def model_source(task: Task) -> Any:
    return shipped("assets", f"{task.model}.xml") if _is_built_in(task) else task.model


def _equations_robot(equations: Equations, task: Task) -> Robot:
    if task.site is not None or task.joints is not None or isinstance(task.start, str):
        raise InputError(
            "Equations have no sites, joint names or keyframes. Give the trajectory as `reference` "
            "and `start` as numbers, and leave out `site`, `path`, `payload` and `joints`."
        )
    return robot_from_equations(equations, torque_limits=task.torque_limits, start=task.start)


def robot_of(task: Task) -> Robot:
    """Load the task's robot. A portable task holds it already loaded, with the options applied."""
    model = load_attribute(str(task.model)) if names_code(task.model) else task.model
    if isinstance(model, Robot):
        return model
    if isinstance(model, Equations):
        return _equations_robot(model, task)
    if model is not task.model:
        raise InputError(
            f"{task.model} must be an etlgym.Equations, as in `plant = etlgym.Equations(f, "
            f"joints=1)`; got a {type(model).__name__}."
        )
    return load_robot(
        model_source(task),
        site=task.site,
        torque_limits=task.torque_limits,
        joints=task.joints,
        start=task.start,
    )


def portable_robot(task: Task, robot: Robot) -> dict[str, Any]:
    """The fields that give the same robot without any file of the user's."""
    return {} if _is_built_in(task) else {"model": robot}


class Scenario:
    """A task's robot and reference trajectory.

    Args:
        span: the seconds to cover of an aperiodic trajectory; by default, what an episode needs.

    Attributes:
        start, reference: the nominal start pose and trajectory, before any randomisation.
        roaming: the generator of the trajectories of a task with `roam`, or None.
        span: the seconds that `reference` covers.
        log: the residuals of a smoothed log, or None if the trajectory is not a log.
        understood: how a table or a bag was read, or None if the trajectory is neither.
    """

    def __init__(self, task: Task, span: float | None = None) -> None:
        self.task = task
        self.robot = robot = robot_of(task)
        # With no period, sample past the end, as far as a faster draw would go.
        needed = (task.ticks + 1) * task.tick * (1 + task.variation * _SPEED_SPREAD)
        self.span = task.period or span or needed
        self.roaming = Roaming(task, robot) if task.roam else None
        self.log, self.understood = None, None
        if self.roaming:
            self.start, self.reference = self.motion(_NOMINAL_SEED)
        else:
            knots = sample_motion(task, robot, self.span)
            self._knots, self._spacing, self.log, self.understood = knots
            self._rest = robot.rest.copy()
            self.reference = self._joint_reference(self._knots, self._spacing, 0.0)
            self.start = self.reference.pieces[0, 0].copy() if task.start is None else self._rest
            self._warn_if_too_weak()

    def _warn_if_too_weak(self) -> None:
        times = np.linspace(0.0, self.reference.duration, _WEIGHT_CHECKS)
        if overload := self.robot.holding_overload(self.reference.at(times)[:, 0]):
            warnings.warn(
                f"The robot cannot hold its own weight on the reference trajectory: {overload}. "
                "Check the model's masses and efforts, or give larger `torque_limits`.",
                stacklevel=2,
            )

    def _joint_reference(self, knots: Matrix, spacing: float, offset: float) -> Reference:
        periodic = self.task.period is not None
        if self.task.path is not None:
            knots = PathSolver(self.robot, self._rest, self.task.orientation).solve(knots, periodic)
        self.robot.check_within_ranges("The reference trajectory", knots)
        return Reference.through(knots, spacing, periodic, offset)

    @property
    def varies(self) -> bool:
        """Whether the trajectory depends on the seed, so that `reference` is only one of many."""
        return self.task.roam or self.task.variation > 0

    def motion(self, seed: int) -> tuple[Vector, Reference]:
        """The start pose and the reference of one episode."""
        if self.roaming:
            reference = self.roaming.reference(seed, self.span)
            return reference.pieces[0, 0].copy(), reference
        amount = self.task.variation
        if not amount:
            return self.start, self.reference
        random = generator(seed, "motion")
        shift = amount * _START_SPREAD * random.uniform(-1, 1, self.robot.joints)
        centre = self._knots.mean(axis=0)
        moved = centre + amount * _CENTRE_SPREAD * random.uniform(-1, 1, len(centre))
        size, speed = 1 + amount * random.uniform(-1, 1, 2) * (_SIZE_SPREAD, _SPEED_SPREAD)
        offset = amount * random.random() * (self.task.period or 0.0) / speed
        reference = self._joint_reference(
            moved + size * (self._knots - centre), self._spacing / speed, offset
        )
        return np.clip(self.start + shift, *self.robot.ranges.T), reference

    def payloads(self, seed: int) -> dict[int, float]:
        """The payload's mass from each tick on. It starts at 0, and alternates heavy and light."""
        task, random = self.task, generator(seed, "payload")
        schedule = {}
        for change in range(task.payload_changes if task.payload else 0):
            episode_fraction = (change + 1 + random.uniform(-0.35, 0.35)) / (
                task.payload_changes + 1
            )
            mass_fraction = random.uniform(0.1, 0.4) if change % 2 else random.uniform(0.6, 1.0)
            schedule[max(1, round(episode_fraction * task.ticks))] = mass_fraction * task.payload
        return schedule if random.random() < task.payload_share else {}

    def visited_states(self, count: int, random: np.random.Generator) -> Matrix:
        """States like those that episodes visit: near the reference, or on the way to it."""
        joints, rows = self.robot.joints, []
        for _ in range(count):
            start, reference = self.motion(int(random.integers(2**32, 2**63)))
            first, drawn = reference.at(np.array([0.0, random.random() * reference.duration]))
            offset = random.random() ** 2 * (start - first[0])
            noise = random.normal(size=(2, joints)) * [[0.1], [0.25]]
            rows.append((drawn[:2] + np.array([offset, -2 * offset]) + noise).ravel())
        return np.array(rows).reshape(count, 2 * joints)
