"""The simulated Panda, against published values and scipy's solver."""

import ctypes
import json

import mujoco
import numpy as np
import pytest
from helpers import DATA
from scipy.integrate import solve_ivp

from etlgym import TASKS
from etlgym.plants.kinematics import site_positions
from etlgym.plants.plant import Plant, dynamics_at, mass_at
from etlgym.plants.trajectory import panda_path
from etlgym.tasks.scenario import Scenario

CHECKS = json.loads((DATA / "panda_check_values.json").read_text())
PANDA = Scenario(TASKS["Panda-v0"])


def mass_and_dynamics(state, payload=0.0):
    return mass_at(PANDA.robot, state[None])[0], dynamics_at(PANDA.robot, state[None], payload)[0]


@pytest.mark.parametrize("check", CHECKS["states"])
def test_the_model_has_the_published_dynamics(check):
    speed = np.array(check["dq"])
    mass, dynamics = mass_and_dynamics(np.concatenate([check["q"], speed]))
    height, slope, offset = map(np.array, CHECKS["friction"].values())
    friction = height / (1 + np.exp(-slope * (speed + offset))) - height / (
        1 + np.exp(-slope * offset)
    )
    np.testing.assert_allclose(np.diag(mass) - 0.1, check["mass_diagonal"], atol=2e-6)
    np.testing.assert_allclose(-mass @ dynamics - friction, check["bias_torque"], atol=2e-6)
    flange = site_positions(PANDA.robot, np.array([check["q"]]))[0]
    np.testing.assert_allclose(flange, check["flange_position"], atol=1e-8)


def test_the_motors_have_the_real_limits():
    assert PANDA.robot.torque_limits.tolist() == [[-t, t] for t in (87, 87, 87, 87, 12, 12, 12)]


def test_the_reference_starts_at_the_check_values():
    position, velocity, _ = PANDA.reference.at(np.zeros(1))[0]
    np.testing.assert_allclose(
        position, [0.085, -0.610, 0.138, -2.213, 0.079, 1.607, 0.195], atol=6e-4
    )
    assert np.linalg.norm([PANDA.start - position, velocity]) == pytest.approx(1.578, abs=6e-4)


def test_the_flange_follows_the_path_pointing_down_in_every_period():
    times = np.linspace(0, 10, 777)
    poses = PANDA.reference.at(times)[:, 0]
    np.testing.assert_allclose(
        site_positions(PANDA.robot, poses), [panda_path(t) for t in times], atol=1e-6
    )
    data = mujoco.MjData(PANDA.robot.model)
    data.qpos = poses[123]
    mujoco.mj_kinematics(PANDA.robot.model, data)
    np.testing.assert_allclose(data.site_xmat[0], np.diag([1, -1, -1]).ravel(), atol=1e-6)


def test_a_tick_solves_the_stated_dynamics():
    plant = Plant(PANDA.robot, 1)
    start, torque = (
        PANDA.reference.at(np.ones(1))[0, :2].ravel(),
        np.array([3, -20, 1, 15, 1, 2, 0.5]),
    )

    def slope(_time, state):
        mass, dynamics = mass_and_dynamics(state, 1.0)
        return np.concatenate([state[7:], np.linalg.solve(mass, torque) + dynamics])

    plant.start(0, start, 1.0)
    plant["torque"][0] = torque
    assert plant.advance(np.arange(1), 0.005).tolist() == [0]
    exact = solve_ivp(slope, (0, 0.005), start, rtol=1e-9).y[:, -1]
    assert np.linalg.norm(plant["state"][0] - exact) < 0.03 * np.linalg.norm(exact - start)


def test_a_payload_is_a_force_that_leaves_the_mass_matrix_alone():
    plant, state = Plant(PANDA.robot, 1), np.concatenate([PANDA.start, np.zeros(7)])
    mass, free = mass_and_dynamics(state)
    plant.start(0, state, 2.0)
    heights = [
        site_positions(PANDA.robot, PANDA.start + s * np.eye(7))[:, 2] for s in (1e-6, -1e-6)
    ]
    np.testing.assert_array_equal(plant["mass"][0], mass)
    weight = -2 * 9.81 * (heights[0] - heights[1]) / 2e-6
    np.testing.assert_allclose(mass @ (plant["dynamics"][0] - free), weight, atol=1e-6)


def test_a_step_leaves_mujocos_profiler_as_it_was():
    plant, data = Plant(PANDA.robot, 1), mujoco.MjData(PANDA.robot.model)
    plant.start(0, np.zeros(14))
    plant.advance(np.arange(1), 0.005)
    assert mujoco.get_mjcb_time() is None
    for _ in range(20):
        mujoco.mj_step(PANDA.robot.model, data)
    assert data.timer[mujoco.mjtTimer.mjTIMER_STEP].duration > 0

    own_timer = ctypes.CFUNCTYPE(ctypes.c_double)(("PyFloat_GetMax", ctypes.pythonapi))
    mujoco.set_mjcb_time(own_timer)
    try:
        plant.advance(np.arange(1), 0.005)
        assert mujoco.get_mjcb_time() is own_timer
    finally:
        mujoco.set_mjcb_time(None)
