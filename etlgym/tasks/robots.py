"""The robot that a task's options describe."""

import os
import re
from typing import Any

from etlgym.base.errors import InputError
from etlgym.base.files import shipped
from etlgym.base.user_code import load_attribute
from etlgym.plants.equations import Equations
from etlgym.plants.robot import Robot, load_robot, robot_from_equations
from etlgym.tasks.task import Task

MODELS = ("panda", "pendulum")


def _is_built_in(task: Task) -> bool:
    return isinstance(task.model, str) and task.model in MODELS


def names_code(model: object) -> bool:
    """Whether a task's `model` is `file.py:name` or `module:name`, so that loading it runs code."""
    is_reference = isinstance(model, str) and re.search(r":[^\W\d][\w.]*$", model)
    return bool(is_reference) and not os.path.exists(str(model))


def model_source(task: Task) -> Any:
    return shipped("assets", f"{task.model}.xml") if _is_built_in(task) else task.model


def _robot_from(equations: Equations, task: Task) -> Robot:
    if task.site is not None or task.joints is not None or isinstance(task.start, str):
        raise InputError(
            "Equations have no sites, joint names or keyframes. Give the motion as `reference` and "
            "`start` as numbers, and leave out `site`, `path`, `payload` and `joints`."
        )
    return robot_from_equations(equations, torque_limits=task.torque_limits, start=task.start)


def robot_of(task: Task) -> Robot:
    """Load the task's robot. A portable task holds it ready, with the options applied."""
    model = load_attribute(str(task.model)) if names_code(task.model) else task.model
    if isinstance(model, Robot):
        return model
    if isinstance(model, Equations):
        return _robot_from(model, task)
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
