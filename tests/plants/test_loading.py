"""Reading MJCF and URDF files, and the limits on their size."""

import mujoco
import numpy as np
import pytest
from helpers import ARM, ENCODINGS
from plants.models import URDF

from etlgym import InputError
from etlgym.plants import loading
from etlgym.plants.kinematics import site_positions
from etlgym.plants.plant import dynamics_at, mass_at
from etlgym.plants.robot import load_robot

CORNERS = "v 0 0 0\nv .3 0 0\nv 0 .1 0\nv 0 0 .1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"


@pytest.mark.parametrize("encode", [str.encode, *ENCODINGS.values()], ids=["plain", *ENCODINGS])
def test_a_urdf_gives_its_limits_its_forces_and_its_tool_link(folder, encode):
    (folder / "arm.urdf").write_bytes(encode(URDF))
    robot, state = load_robot("arm.urdf", site="tool"), np.array([[0.0, 0.0, 0.0, 3.0]])
    assert robot.torque_limits.tolist() == [[-40, 40], [-20, 20]]
    assert robot.ranges.tolist() == [[-2, 2], [-np.inf, np.inf]]
    np.testing.assert_allclose(site_positions(robot, state[:, :2]), [[0.6, 0, 0.5]])
    torque = mass_at(robot, state)[0] @ dynamics_at(robot, state)[0]
    np.testing.assert_allclose(torque, [9.81 * (0.15 + 0.45), 9.81 * 0.15 - 0.3 * 3 - 0.1])


def test_a_urdfs_mimic_joint_is_a_coupling(folder):
    (folder / "arm.urdf").write_text(
        URDF.replace("<limit effort", '<mimic joint="shoulder"/><limit effort')
    )
    with pytest.raises(InputError, match="ties 'shoulder', 'elbow'"):
        load_robot("arm.urdf")


def test_a_urdfs_joints_can_be_locked(folder):
    (folder / "arm.urdf").write_text(URDF)
    robot = load_robot("arm.urdf", joints=["shoulder"], start=(0, np.pi / 2), site="tool")
    np.testing.assert_allclose(site_positions(robot, np.zeros((1, 1))), [[0.3, 0, 0.2]], atol=1e-12)
    assert robot.model.body_mass.sum() == pytest.approx(2)


def with_mesh(folder):
    """A ROS package whose tool link has its own joint, and takes its mass from a mesh."""
    for part in ("urdf", "meshes"):
        (folder / "arm_description" / part).mkdir(parents=True)
    (folder / "arm_description" / "meshes" / "tool.obj").write_text(CORNERS)
    mesh = '<mesh filename="package://arm_description/meshes/tool.obj"/>'
    link = f'<link name="tool"><collision><geometry>{mesh}</geometry></collision></link>'
    file = folder / "arm_description" / "urdf" / "arm.urdf"
    file.write_text(URDF.replace('<link name="tool"/>', link).replace('"fixed"', '"continuous"'))
    return file


def test_a_packages_meshes_are_found(folder):
    with pytest.warns(UserWarning, match="'tool' 0.5 kg"):
        mass = load_robot(with_mesh(folder)).model.body_mass.sum()
    assert mass == pytest.approx(2 + 1000 * 0.3 * 0.1 * 0.1 / 6)


def test_meshes_past_the_limit_are_refused(folder, monkeypatch):
    assert loading.MAX_MESH_BYTES == 512 * 2**20
    monkeypatch.setattr(loading, "MAX_MESH_BYTES", 2**20)
    file = with_mesh(folder)
    (folder / "arm_description" / "meshes" / "tool.obj").write_bytes(bytes(2**20 + 1))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        load_robot(file)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: " " * loading.MAX_XML_BYTES, "limit of 16 MiB"),
        (lambda: "<body/>" * 2001, "limit of 2000 bodies"),
        (lambda: "<site/>" * 50_001, "limit of 50000 elements"),
        (lambda: '<replicate count="999">' * 3 + "<site/>" + "</replicate>" * 3, "50000 elements"),
        (lambda: '<flexcomp count="99 99 99"/>', "limit of 2000 bodies"),
        (lambda: '<xacro:arm prefix="left"/>', "Run xacro"),
    ],
)
def test_a_model_is_refused_before_mujoco_parses_it(folder, monkeypatch, content, cause):
    monkeypatch.delattr(mujoco, "MjSpec")
    (folder / "main.xml").write_text('<mujoco><include file="part.xml"/></mujoco>')
    (folder / "part.xml").write_text(f"<mujoco><worldbody>{content()}</worldbody></mujoco>")
    with pytest.raises(InputError, match=cause):
        load_robot("main.xml")


@pytest.mark.parametrize(
    ("declared", "saved"), [("windows-1252", "cp1252"), ("GBK", "gbk"), ("ISO-8859-1", "utf-8")]
)
def test_a_model_may_be_in_the_encoding_that_it_declares(folder, declared, saved):
    text = URDF.replace('"1.0"?>', f'"1.0" encoding="{declared}"?>').replace("elbow", "coudé")
    (folder / "arm.urdf").write_text(text, saved)
    assert load_robot("arm.urdf", joints=["coudé"]).torque_limits.tolist() == [[-20, 20]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n", r"arm\.urdf is empty"),
        (b"<robot>\n<!-- \xe9 -->", "line 2: not Unicode"),
        (b'<?xml version="1.0" encoding="hex"?>\n\xe9', "line 2: not Unicode"),
        (b'<?xml version="1.0" encoding="UTF-16"?>\n\xe9', "line 2: not Unicode"),
    ],
)
def test_a_model_that_is_not_text_is_refused_with_the_cause(folder, content, cause):
    (folder / "arm.urdf").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_robot("arm.urdf")


@pytest.mark.parametrize("name", ["ARM.XML", "arm.mjcf"])
def test_any_extension_is_read_as_mjcf(folder, name):
    (folder / name).write_text(ARM)
    assert load_robot(name).joints == 2


@pytest.mark.parametrize("encode", [str.encode, *ENCODINGS.values()], ids=["plain", *ENCODINGS])
def test_meshes_and_includes_load_from_another_folder_in_any_encoding(folder, encode):
    (folder / "robot" / "parts").mkdir(parents=True)
    (folder / "robot" / "parts" / "link.obj").write_text(CORNERS)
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
