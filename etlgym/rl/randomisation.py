"""Domain randomisation: options drawn from a recipe's ranges, and generated arms."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mujoco
import numpy as np
from threadpoolctl import threadpool_limits

from etlgym.base.errors import InputError
from etlgym.base.records import Vector
from etlgym.calibration import fit_hyperparameters
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.setup import Setup
from etlgym.tasks.task import Task

#: An environment draws each option with this probability, and otherwise keeps its task's value.
_DRAW_PROBABILITY = 0.5
_INTEGER_OPTIONS = {field.name for field in dataclasses.fields(Task) if field.type is int}
#: The numbers of joints that generated arms have.
_JOINTS = range(2, 8)


def _value(name: str, low: float, high: float, fraction: float) -> float:
    """The quantile `fraction` of a log-uniform distribution, or of a uniform one if `low` is 0."""
    value = low * math.pow(high / low, fraction) if low else high * fraction
    return round(value) if name in _INTEGER_OPTIONS else value


def _accepted_by(name: str, low: float, high: float, tasks: Sequence[Task]) -> list[bool]:
    """Whether each task accepts an option's whole range. For example, `pace` needs `roam`."""
    refusals: list[InputError | None] = []
    for task in tasks:
        try:
            task.replace(**{name: _value(name, low, high, fraction=0.0)})
            Setup(task.replace(**{name: _value(name, low, high, fraction=1.0)}))
            refusals.append(None)
        except InputError as error:
            refusals.append(error)
    if all(refusals):
        raise InputError(f"No task of the recipe takes the range of {name}: {refusals[0]}")
    return [refusal is None for refusal in refusals]


def draw_tasks(
    tasks: Sequence[Task],
    count: int,
    ranges: Mapping[str, tuple[float, float]],
    random: np.random.Generator,
) -> list[Task]:
    """`count` tasks, cycling through `tasks`. After the first cycle, options are randomised."""
    accepted = {name: _accepted_by(name, low, high, tasks) for name, (low, high) in ranges.items()}
    drawn = list(tasks)
    for index in range(len(tasks), count):
        which, changes = index % len(tasks), {}
        for name, (low, high) in ranges.items():
            if accepted[name][which] and random.random() < _DRAW_PROBABILITY:
                changes[name] = _value(name, low, high, fraction=random.random())
        drawn.append(tasks[which].replace(**changes))
    return drawn


@dataclass(frozen=True, eq=False)
class _Swing:
    """A periodic reference trajectory: one sinusoid for each joint."""

    centre: Vector
    amplitudes: Vector
    frequencies: Vector
    phases: Vector

    def __call__(self, time: float) -> Vector:
        return self.centre + self.amplitudes * np.sin(self.frequencies * time + self.phases)


def _model(joints: int, random: np.random.Generator) -> mujoco.MjModel:
    """A chain of hinges about random axes, whose links get lighter towards the tip."""
    spec = mujoco.MjSpec()
    body, length = spec.worldbody, 0.0
    reach, weight = random.uniform(0.5, 1.2), random.uniform(0.5, 4.0)
    for index in range(joints):
        body = body.add_body(pos=[0, 0, length])
        length = reach / joints * random.uniform(0.6, 1.4)
        mass = weight * 0.8**index * random.uniform(0.7, 1.3)
        body.add_geom(
            type=mujoco.mjtGeom.mjGEOM_CAPSULE,
            fromto=[0, 0, 0, 0, 0, length],
            size=[0.04, 0, 0],
            mass=mass,
        )
        armature = random.uniform(0.02, 0.3)
        body.add_joint(
            name=f"joint{index + 1}",
            axis=np.eye(3)[random.integers(3)],
            armature=armature,
            damping=armature * random.uniform(0, 5),
        )
    return spec.compile()


def generated_arm(number: int) -> Task:
    """The same task for the same number. Half of the arms of each size roam."""
    random = np.random.default_rng(number)
    size, roams = _JOINTS[number % len(_JOINTS)], (number + number // len(_JOINTS)) % 2 == 0
    name, model, centre = f"generated-{number}", _model(size, random), random.uniform(-1, 1, size)
    if roams:
        task = Task(name, model, roam=True, start=tuple(centre), pace=(0.4, 1.0), model_noise=0.01)
    else:
        frequency = random.uniform(0.7, 2.5)
        swing = _Swing(
            centre=centre,
            amplitudes=random.uniform(0.1, 0.8, size),
            frequencies=frequency * random.choice([1, 1, 2], size),
            phases=random.uniform(0, 2 * np.pi, size),
        )
        start = swing(0.0) + random.uniform(-0.4, 0.4, size)
        task = Task(name, model, reference=swing, period=2 * np.pi / frequency, start=tuple(start))
    with threadpool_limits(1):
        return task.replace(calibration=fit_hyperparameters(Scenario(task), random))
