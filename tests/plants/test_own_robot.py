import mujoco
import numpy as np
import pytest
from helpers import ARM, ENCODINGS

from etlgym import InputError, Task
from etlgym.plants.kinematics import site_positions
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.plants.robot import load_robot
from etlgym.tasks.scenario import Scenario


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


@pytest.mark.parametrize("name", ["ARM.XML", "arm.mjcf"])
def test_any_ending_is_read_as_mjcf(folder, name):
    (folder / name).write_text(ARM)
    assert load_robot(name).joints == 2


def test_dry_friction_keeps_its_size(folder):
    states = np.array([[0.0, 0.0, 0.0, 3.0]])
    dry, free = robot(folder), robot(folder, ARM.replace('frictionloss="0.1"', ""))
    change = dynamics_at(dry, states) - dynamics_at(free, states)
    np.testing.assert_allclose(change @ mass_at(dry, states)[0], [[0, -0.1]], atol=1e-9)


@pytest.mark.parametrize("encode", [str.encode, *ENCODINGS.values()], ids=["plain", *ENCODINGS])
def test_meshes_and_includes_load_from_another_folder_in_any_encoding(folder, encode):
    (folder / "robot" / "parts").mkdir(parents=True)
    corners = "v 0 0 0\nv .3 0 0\nv 0 .1 0\nv 0 0 .1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
    (folder / "robot" / "parts" / "link.obj").write_text(corners)
    body = """<mujoco><worldbody>
    <body><joint/><geom type="mesh" mesh="link"/></body></worldbody></mujoco>"""
    main = """<?xml version="1.0" encoding="UTF-16"?>
    <mujoco><compiler meshdir="parts"/><asset><mesh file="link.obj"/></asset>
    <include file="parts/body.xml"/></mujoco>"""
    (folder / "robot" / "parts" / "body.xml").write_bytes(encode(body))
    (folder / "robot" / "main.xml").write_bytes(encode(main))
    assert load_robot("robot/main.xml").model.body_mass[1] == pytest.approx(
        1000 * 0.3 * 0.1 * 0.1 / 6
    )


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
def test_robots_that_the_loop_cannot_drive_are_refused(folder, old, new, cause):
    with pytest.raises(InputError, match=cause):
        robot(folder, ARM.replace(old, new))


def test_a_planar_arm_follows_a_path_from_a_singular_rest_pose(folder):
    robot(folder)

    def circle(time):
        return 0.35 + 0.1 * np.cos(time), 0, 0.1 * np.sin(time)

    scenario, times = (
        Scenario(Task("arm", "arm.xml", path=circle, site="tip")),
        np.linspace(0, 10, 50),
    )
    reached = site_positions(scenario.robot, scenario.reference.at(times)[:, 0])
    np.testing.assert_allclose(reached, [circle(time) for time in times], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"path": lambda t: (0.4 + 0.05 * t, 0, 0), "site": "tip"}, "unreachable"),
        ({"path": lambda t: (0.4, 0, 0), "site": "top"}, "Unknown site"),
        ({"reference": lambda t: (t, 0)}, "unreachable.*shoulder"),
        ({"reference": lambda t: (0, 0, 0)}, "2 finite numbers"),
        ({"reference": lambda t: (0, np.nan)}, "2 finite numbers"),
        ({"reference": lambda t: (0, 1 / t)}, "ZeroDivisionError"),
        ({"reference": lambda t: (0, t > 1)}, "not smooth near t = 1"),
        ({"reference": lambda t: (0, np.sin(t)), "period": 3}, "does not repeat"),
        ({"reference": lambda t: (0, 0), "start": (0,)}, "start needs 2"),
    ],
)
def test_motions_that_cannot_be_followed_are_refused(folder, options, cause):
    robot(folder)
    with pytest.raises(InputError, match=cause.replace("t = 1", "t = (1|0.99)")):
        Scenario(Task("arm", "arm.xml", **options))
