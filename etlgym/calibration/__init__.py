"""Making a task's kernels and constants from nothing."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from etlgym.base.errors import InputError
from etlgym.base.seeds import CALIBRATION
from etlgym.calibration.beta import fit_beta
from etlgym.calibration.claim import fit_envelope, why_unclaimed
from etlgym.calibration.constants import delay_coefficients, worst_case_constants
from etlgym.learning.kernels import fit_kernels
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.tasks.calibration import Calibration, Constants, Signature
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.setup import Setup
from etlgym.tasks.suites import TaskLike, get_task
from etlgym.tasks.task import Task

FIT_SAMPLES = 200


def kernels_alone(scenario: Scenario, random: np.random.Generator) -> Calibration:
    """Enough to run episodes. The constants of the analytic policies are left blank."""
    task, robot = scenario.task, scenario.robot
    states = scenario.visited_states(FIT_SAMPLES, random)
    labels = random.normal(dynamics_at(robot, states), task.label_noise)
    kernels = fit_kernels(states, labels, task.model_noise)
    blank = Constants(beta=(1.0,) * robot.joints, drift=0.0, hold=0.0)
    return Calibration(kernels, blank, blank, Signature.of(scenario))


def calibrate(task: TaskLike, tell: Callable[[str], None] = lambda stage: None) -> Task:
    """Return the task with a new calibration in its `calibration` field. Nothing is written.

    `tell` is called with the name of each stage as it begins. A warning says so if the envelope's
    bound cannot be claimed on this task.
    """
    task = get_task(task)
    plain = task.replace(constants="calibrated", beta=None, certificate="exponential", arms=1)
    scenario = Scenario(plain)
    _check_torques(scenario)
    with threadpool_limits(1):
        tell("kernels")
        random = np.random.default_rng(CALIBRATION[0])
        found = kernels_alone(scenario, random)

        tell("constants")
        setup = Setup(plain.replace(calibration=found))
        constants = Constants(found.calibrated.beta, *delay_coefficients(setup))
        worst_case = worst_case_constants(setup, random)
        found = dataclasses.replace(found, calibrated=constants, worst_case=worst_case)

        tell("beta")
        beta = fit_beta(plain.replace(calibration=found))
        constants = dataclasses.replace(constants, beta=(beta,) * setup.joints)
        found = dataclasses.replace(found, calibrated=constants)

        tell("envelope")
        found = fit_envelope(plain.replace(calibration=found))
    if reason := why_unclaimed(task, found):
        warnings.warn(
            f"The envelope's bound cannot be claimed on {task.name}: {reason}.", stacklevel=2
        )
    return task.replace(calibration=found)


def _check_torques(scenario: Scenario) -> None:
    """Refuse a motion that the motors cannot follow even with a perfect model."""
    robot, reference = scenario.robot, scenario.reference
    low, high = robot.torque_limits.T
    samples = reference.at(np.linspace(0.0, reference.duration, max(500, len(reference.pieces))))
    states = samples[:, :2].reshape(len(samples), -1)
    wanted = samples[:, 2] - dynamics_at(robot, states)
    for torque in np.einsum("sij,sj->si", mass_at(robot, states), wanted):
        for joint in np.flatnonzero((torque < low) | (torque > high)):
            raise InputError(
                f"The motion is unreachable: joint {joint + 1} needs a torque of "
                f"{torque[joint]:.3g}, outside its limits [{low[joint]:g}, {high[joint]:g}]."
            )
