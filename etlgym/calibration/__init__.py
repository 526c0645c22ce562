"""Making a task's kernels and constants from nothing."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from etlgym.base.errors import InputError
from etlgym.base.records import Array, Cube, Matrix
from etlgym.base.seeds import CALIBRATION, TUNING
from etlgym.bench.episode import Episode, play
from etlgym.calibration.envelope import fit_envelope, why_no_bound
from etlgym.env.core import TriggerEnv
from etlgym.learning.kernels import (
    fit_kernels,
    holder_constant,
    information_bound,
    rkhs_norms,
    worst_case_beta,
)
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.plants.robot import PHYSICS_STEP, custom_numbers
from etlgym.policies.builtin import REFERENCE
from etlgym.policies.loading import make_policy
from etlgym.tasks.calibration import Calibration, Constants, Signature
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.setup import Setup
from etlgym.tasks.suites import TASKS, TaskLike, get_task
from etlgym.tasks.task import Task

#: δ, the probability with which the worst-case bound may fail.
RISK = 0.05
_DOMAIN_SAMPLES = 200


def _peak(vectors: Array) -> float:
    return float(np.linalg.norm(vectors, axis=-1).max())


def _along_reference(setup: Setup) -> tuple[Cube, Matrix]:
    """(q_r, q̇_r, q̈_r) at every physics step of the reference, and the jerk between them."""
    reference = setup.scenario.reference
    samples = reference.at(np.arange(0.0, reference.duration, PHYSICS_STEP))
    return samples, np.diff(samples[:, 2], axis=0) / PHYSICS_STEP


def delay_coefficients(setup: Setup) -> tuple[float, float]:
    """L_f √F and L_π,t + L_π,x F along the reference, divided by the slack in the paper's λ_γ.

    f moves by at most ḟ·s in s seconds, and ḟ·s ≤ ḟ √H √s up to H = 2Δ⁺ + ε, the longest that a
    prediction is in use. The ideal command q̈_r − f moves by at most (jerk + ḟ)·s.
    """
    samples, jerk = _along_reference(setup)
    dynamics = dynamics_at(setup.scenario.robot, samples[:, :2].reshape(len(samples), -1))
    rate = _peak(np.diff(dynamics, axis=0)) / PHYSICS_STEP
    horizon, slack = 2 * setup.mismatch.job_time + setup.task.tick, setup.dynamics.slack
    return rate * math.sqrt(horizon) / slack, (_peak(jerk) + rate) / slack


def _domain(setup: Setup, samples: Cube) -> tuple[Array, Array]:
    """The box of states: joint ranges and speed limits, or else room round the reference."""
    robot = setup.scenario.robot
    around = np.stack([samples[:, 0].min(axis=0) - np.pi, samples[:, 0].max(axis=0) + np.pi], 1)
    ranges = np.where(np.isfinite(robot.ranges), robot.ranges, around)
    speeds = custom_numbers(robot.model, "speed_limit")
    if speeds is None:
        speeds = 2 * np.abs(samples[:, 1]).max(axis=0) + 1
    return np.concatenate([ranges[:, 0], -speeds]), np.concatenate([ranges[:, 1], speeds])


def worst_case_constants(setup: Setup, random: np.random.Generator) -> Constants:
    """Every constant from the paper's formulas. In accelerations, L_h = L_π,f = 1."""
    task, kernels = setup.task, setup.calibration.kernels
    samples, jerk = _along_reference(setup)
    low, high = _domain(setup, samples)
    states = random.uniform(low, high, (_DOMAIN_SAMPLES, len(low)))
    labels = dynamics_at(setup.scenario.robot, states)
    norms = rkhs_norms(kernels, task.model_noise, states, labels)
    information = information_bound(kernels, task.model_noise, task.capacity)
    beta = worst_case_beta(norms, information, RISK)

    feedback = math.hypot(task.position_gain, task.velocity_gain)  # L_π,x
    moving = jerk + task.position_gain * samples[1:, 1] + task.velocity_gain * samples[1:, 2]
    largest_input = _peak(samples[:, 2]) + feedback * _peak(high - low)  # π̄
    largest_bound = _peak(beta * kernels.signal_std)  # η̄
    speed = _peak(high[setup.joints :]) + largest_input + 3 * largest_bound  # F
    drift = holder_constant(kernels, norms) * math.sqrt(speed)
    return Constants(tuple(beta.tolist()), drift, _peak(moving) + feedback * speed)


#: The number of updates that the paper reports for its double trigger.
PAPER_UPDATES = 192
#: The count hardly moves with β there, while ē grows with it, so stop this share short.
_CLOSE_ENOUGH = 0.05
_SEEDS = TUNING[:10]


def _episodes(task: Task, beta: float) -> Iterator[Episode]:
    env = TriggerEnv(task, beta=beta)
    return (play(env, make_policy(REFERENCE, env), seed) for seed in _SEEDS)


def _match_paper(task: Task) -> float:
    """The smallest β that brings the updates close to the paper's, by bisection."""
    low, high = 1.0, 1e4
    while high / low > 1.01:
        middle = (low * high) ** 0.5
        updates = np.mean([episode.updates for episode in _episodes(task, middle)])
        low, high = (
            (low, middle) if updates >= (1 - _CLOSE_ENOUGH) * PAPER_UPDATES else (middle, high)
        )
    return high


def _cheapest(task: Task) -> float:
    """The best β of a coarse logarithmic grid, then of a fine one round it."""

    totals: dict[float, float] = {}

    def total_cost(beta: float) -> float:
        """No cost is negative, so a β is given up as soon as it has cost more than the best."""
        if beta not in totals:
            best, total = min(totals.values(), default=math.inf), 0.0
            for episode in _episodes(task, beta):
                total += episode.cost
                if total > best:
                    break
            totals[beta] = total
        return totals[beta]

    grid = np.geomspace(0.01, 1e4, 19).tolist()
    total_cost(grid[14])  # a few hundred is usually near the best, which cuts the others short
    coarse = min(grid, key=total_cost)
    return float(min(coarse * np.geomspace(0.5, 2, 13), key=total_cost))


def fit_beta(task: Task) -> float:
    """On the paper's task, the β that gives the paper's updates. Elsewhere, the cheapest one."""
    papers_task = task.replace(calibration="Panda-v0") == TASKS["Panda-v0"]
    return float(f"{_match_paper(task) if papers_task else _cheapest(task):.3g}")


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
    if reason := why_no_bound(task, found):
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
