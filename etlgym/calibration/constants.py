"""The coefficients of φ: measured along the reference, or worst-case over the state domain."""

import math

import numpy as np

from etlgym.base.records import Array, Cube, Matrix
from etlgym.learning.kernels import holder_constant, information_bound, rkhs_norms, worst_case_beta
from etlgym.plants.plant import dynamics_at
from etlgym.plants.robot import PHYSICS_STEP, custom_numbers
from etlgym.tasks.calibration import Constants
from etlgym.tasks.setup import Setup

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
