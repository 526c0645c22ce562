"""Loading a robot from a MuJoCo model."""

import mujoco
import numpy as np
import pytest
from helpers import ARM

from etlgym import InputError
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.plants.robot import load_robot


def robot(folder, text=ARM, **options):
    (folder / "arm.xml").write_text(text)
    return load_robot("arm.xml", **options)


def test_torque_limits_come_from_the_actuators(folder):
    assert robot(folder).torque_limits.tolist() == [[-30, 40], [-20, 20]]
    capped = ARM.replace('name="elbow"', 'name="elbow" actuatorfrcrange="-5 5"')
    assert robot(folder, capped).torque_limits.tolist() == [[-30, 40], [-5, 5]]
    assert robot(folder, torque_limits=(1, 2)).torque_limits.tolist() == [[-1, 1], [-2, 2]]


def test_f_is_mujocos_free_acceleration_without_the_position_servo(folder):
    text = ARM.replace('frictionloss="0.1"', 'type="slide" stiffness="3"')
    state = np.array([0.3, 0.2, -1.0, 0.5])
    dynamics = dynamics_at(robot(folder, text), state[None])[0]
    model = mujoco.MjModel.from_xml_string(text[: text.index("<actuator>")] + "</mujoco>")
    data = mujoco.MjData(model)
    data.qpos, data.qvel = state[:2], state[2:]
    mujoco.mj_forward(model, data)
    np.testing.assert_allclose(dynamics, data.qacc, rtol=1e-9)


def test_dry_friction_keeps_its_size(folder):
    states = np.array([[0.0, 0.0, 0.0, 3.0]])
    dry, free = robot(folder), robot(folder, ARM.replace('frictionloss="0.1"', ""))
    change = dynamics_at(dry, states) - dynamics_at(free, states)
    np.testing.assert_allclose(change @ mass_at(dry, states)[0], [[0, -0.1]], atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "<worldbody>",
            '<worldbody><body><freejoint name="x"/><geom size="1"/></body>',
            "'x' is a free joint",
        ),
        (
            "<worldbody>",
            '<worldbody><body><joint type="ball"/><geom size="1"/></body>',
            "ball joint",
        ),
        (
            '<motor joint="shoulder" gear="10" ctrlrange="-3 4"/>',
            "",
            "not fully actuated.*shoulder",
        ),
        (
            "<actuator>",
            '<equality><joint joint1="elbow" joint2="shoulder"/></equality><actuator>',
            "equality",
        ),
        (
            "<worldbody>",
            "<worldbody>" + '<body><joint/><geom size="1"/></body>' * 40,
            "limit is 1 to 32",
        ),
        ("</mujoco>", "", "cannot read"),
    ],
    ids=["free", "ball", "underactuated", "equality", "huge", "broken"],
)
def test_robots_that_cannot_be_controlled_are_refused(folder, old, new, cause):
    with pytest.raises(InputError, match=cause):
        robot(folder, ARM.replace(old, new))
