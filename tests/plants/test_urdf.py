"""URDF files are read as their specification defines them."""

import re
import warnings
from pathlib import Path

import mujoco
import numpy as np
import pytest
from helpers import python
from scipy.spatial.transform import Rotation

from etlgym import InputError, Task
from etlgym.plants.kinematics import site_positions
from etlgym.plants.loading import read_spec
from etlgym.plants.plant import mass_at
from etlgym.plants.robot import load_robot
from etlgym.tasks.calibration import Signature
from etlgym.tasks.scenario import Scenario

SAMPLES = Path(__file__).parents[1] / "data" / "inputs"
ARM = (SAMPLES / "arm.urdf").read_text()
TOOL = (SAMPLES / "arm-massless-tool.urdf").read_text()
BOX = '<collision><geometry><box size="0.1 0.1 0.1"/></geometry></collision>'
LIMIT = 'lower="-3" upper="3" effort="40" velocity="2"'
pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("error::UserWarning")]


def saved(text):
    Path("robot.urdf").write_text(text)
    return "robot.urdf"


def with_link(name, content, text=ARM):
    return re.sub(f'<link name="{name}">.*', f'<link name="{name}">{content}</link>', text)


def with_limit(attributes):
    return saved(ARM.replace(LIMIT, attributes, 1))


def mass_diagonal(robot):
    return mass_at(robot, np.zeros((1, 2 * robot.joints)))[0].diagonal()


@pytest.mark.parametrize("name", ["arm", "arm-continuous", "arm-massless-tool"])
def test_a_link_with_no_inertial_has_no_mass(name):
    robot = load_robot(SAMPLES / f"{name}.urdf")
    np.testing.assert_allclose(mass_diagonal(robot), [0.14, 0.03])
    assert np.isinf(robot.ranges[1]).all() == (name == "arm-continuous")


def test_a_massless_links_mesh_is_not_needed():
    text = TOOL.replace('box size="0.2 0.2 0.2"', 'mesh filename="package://absent/tool.stl"')
    np.testing.assert_allclose(mass_diagonal(load_robot(saved(text))), [0.14, 0.03])


def test_only_a_joint_with_nothing_to_move_takes_its_mass_from_shapes():
    shell = f"""<link name="shell">{BOX}</link><joint name="cover" type="fixed">
        <parent link="upper"/><child link="shell"/></joint></robot>"""
    file = saved(with_link("fore", BOX, TOOL).replace("</robot>", shell))
    with pytest.warns(UserWarning, match=r"\['elbow_joint'\].*: 'fore' 1 kg, 'tool' 8 kg\."):
        assert load_robot(file).model.body_mass.sum() == pytest.approx(10)
    assert load_robot(file, joints=["shoulder_joint"]).model.body_mass.sum() == pytest.approx(1)


def test_a_link_between_two_joints_may_be_massless():
    expected = [0.02 + 0.3**2, 0.03]
    np.testing.assert_allclose(mass_diagonal(load_robot(saved(with_link("upper", "")))), expected)
    with pytest.warns(UserWarning, match="'upper' has shapes but no <inertial>"):
        robot = load_robot(saved(with_link("upper", BOX)))
    np.testing.assert_allclose(mass_diagonal(robot), expected)


def test_joints_that_together_move_nothing_take_their_mass_from_shapes():
    coaxial = with_link("upper", BOX).replace('xyz="0.2 0 0"', 'xyz="0 0.2 0"')
    with pytest.warns(UserWarning, match="'upper' 1 kg"):
        assert load_robot(saved(coaxial)).model.body_mass.sum() == pytest.approx(2)


def test_a_joint_with_no_mass_and_no_shapes_is_refused():
    with pytest.raises(InputError, match=r"(?s)no mass to move.*'fore'.*= \[\"shoulder_joint\"\]"):
        load_robot(saved(with_link("fore", "")))
    mesh = BOX.replace('box size="0.1 0.1 0.1"', 'mesh filename="absent.stl"')
    with pytest.raises(InputError, match=r"(?s)'fore'.*cannot be estimated.*absent\.stl"):
        load_robot(saved(with_link("fore", mesh)))


def test_an_unbalanced_inertia_is_repaired():
    with pytest.warns(UserWarning, match=r"link 'fore'.* by up to 0.001 kg m\^2, or 3.1\d%"):
        robot = load_robot(SAMPLES / "arm-unbalanced.urdf")
    np.testing.assert_allclose(np.sort(robot.model.body("fore").inertia), [0.011, 0.021, 0.032])
    np.testing.assert_allclose(mass_diagonal(robot), [0.141, 0.031])


@pytest.mark.parametrize("deficit", [-0.004, 0, 1e-12, 0.004])
@pytest.mark.parametrize("seed", range(8))
def test_a_repair_keeps_the_principal_axes(seed, deficit):
    random = np.random.default_rng(seed)
    a, b = random.uniform(0.01, 0.02, 2)
    axes, rpy = Rotation.random(rng=random).as_matrix(), random.uniform(-1, 1, 3)
    tensor = axes @ np.diag([a, b, a + b + deficit]) @ axes.T
    entries = " ".join(
        f'i{"xyz"[i]}{"xyz"[j]}="{tensor[i, j]:.17g}"' for i in range(3) for j in range(i, 3)
    )
    origin = f'<origin rpy="{" ".join(map(str, rpy))}"/>'
    text = with_link("fore", f'<inertial>{origin}<mass value="1"/><inertia {entries}/></inertial>')
    with warnings.catch_warnings(record=True, action="always") as caught:
        link = load_robot(saved(text)).model.body("fore")
    assert len(caught) == (deficit == 0.004)

    gain = max(deficit, 0) / 2
    axes = Rotation.from_euler("xyz", rpy).as_matrix() @ axes
    found = Rotation.from_quat(np.roll(link.iquat, -1)).as_matrix()
    np.testing.assert_allclose(
        found @ np.diag(link.inertia) @ found.T,
        axes @ np.diag([a + gain, b + gain, a + b + deficit]) @ axes.T,
        atol=1e-7,
    )


@pytest.mark.parametrize(
    ("limit", "expected", "warning"),
    [
        ('lower="-1"', [-1, 0], "left out is 0"),
        ("upper = '2'", [0, 2], "left out is 0"),
        ('effort="40"', [-np.inf, np.inf], "no range"),
        ('lower="0" upper="0"', [-np.inf, np.inf], "no range"),
        ('lower="0" upper="1" velocity="1,5"', [0, 1], "velocity of '1,5'"),
    ],
)
def test_an_incomplete_limit_is_read_with_a_warning(limit, expected, warning):
    with pytest.warns(UserWarning, match=f"'shoulder_joint'.*{warning}"):
        robot = load_robot(with_limit(limit))
    assert robot.ranges.tolist() == [expected, [-3, 3]]
    assert robot.speed_limits.tolist() == [np.inf, 2]


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ('lower="1" upper="-1"', r"range \[1, -1\]"),
        ('lower="1"', "left out is 0"),
        ('lower="1" upper="1"', "must be below"),
        ('lower="-1" upper="1" effort="-1"', "effort of -1"),
    ],
)
def test_an_impossible_limit_is_refused_unless_the_joint_is_locked(limit, cause):
    with pytest.raises(InputError, match=f"'shoulder_joint'.*{cause}"):
        load_robot(with_limit(limit))
    assert load_robot("robot.urdf", joints=["elbow_joint"]).ranges.tolist() == [[-3, 3]]


def test_torque_limits_replace_a_negative_effort():
    robot = load_robot(with_limit(LIMIT.replace("40", "-1")), torque_limits=(9, 9))
    assert robot.torque_limits.tolist() == [[-9, 9], [-9, 9]]


def test_only_a_joints_own_limit_is_read():
    others = """<!-- <joint name="elbow_joint"><limit velocity="7"/></joint> -->
        <gazebo><joint name="elbow_joint" type="revolute"><limit velocity="8"/></joint></gazebo>
        <ros2_control><joint name="elbow_joint"><limit velocity="9"/></joint></ros2_control>"""
    robot = load_robot(saved(ARM.replace("</robot>", f"{others}</robot>")))
    assert robot.speed_limits.tolist() == [2, 2]


@pytest.mark.parametrize("kind", ["revolute", "prismatic"])
def test_locked_mimic_joints_keep_their_offsets(kind):
    def finger(name, parent, mimic):
        return f"""<link name="{name}"/><joint name="{name}" type="{kind}">{mimic}
        <parent link="{parent}"/><child link="{name}"/><limit {LIMIT}/>
        <origin xyz="0.1 0 0" rpy="0.3 0.2 0.1"/><axis xyz="0 0.6 0.8"/></joint>"""

    fingers = finger("a", "fore", "") + finger("b", "a", '<mimic joint="c" multiplier="-2"/>')
    fingers += finger("c", "b", '<mimic joint="a" offset="0.2"/>') + finger("tip", "c", "")
    file = saved(ARM.replace("</robot>", f"{fingers}</robot>"))
    robot = load_robot(file, joints=["shoulder_joint", "elbow_joint"], site="tip")

    spec = mujoco.MjSpec.from_string(Path(file).read_text())
    spec.compiler.boundmass = spec.compiler.boundinertia = 1
    data = mujoco.MjData(model := spec.compile())
    data.qpos = 0, 0, 0, -0.4, 0.2, 0
    mujoco.mj_kinematics(model, data)
    np.testing.assert_allclose(site_positions(robot, np.zeros((1, 2)))[0], data.body("tip").xpos)
    np.testing.assert_allclose(read_spec(file, visuals=True).compile().qpos0, data.qpos)


@pytest.mark.parametrize("pace", [1.0, 0.5, (0.5, 0.9)])
def test_velocity_limits_the_roaming_speed(pace):
    file = with_limit(LIMIT.replace('velocity="2"', 'velocity="0.3"'))
    scenario = Scenario(Task("arm", file, roam=True, pace=pace))
    times = np.linspace(0, scenario.span, 500)
    fastest = np.max([abs(scenario.motion(seed)[1].at(times)[:, 1]) for seed in range(20)], (0, 1))
    assert 0.2 < fastest[0] <= 0.3 < fastest[1] <= 2


def test_a_calibration_that_ignored_velocity_fits_unless_velocity_slows_the_motion():
    def scenario(velocity, **options):
        file = saved(ARM.replace('velocity="2"', velocity))
        return Scenario(Task("arm", file, roam=True, **options))

    signature = Signature.of(scenario(""))
    assert signature.mismatch(scenario('velocity="3.14"')) is None
    assert signature.mismatch(scenario('velocity="1"', speed_limits=(2, 2))) is None
    assert signature.mismatch(scenario('velocity="1"')) == "the reference trajectory changed"


def test_a_joint_with_one_infinite_bound_roams_inside_its_range():
    roaming = Scenario(Task("arm", with_limit('lower="0" upper="inf"'), roam=True)).roaming
    assert roaming.swing[0] == pytest.approx(1) and 1 < roaming.centre[0] < 2


def test_an_arm_that_cannot_hold_its_own_weight_is_told_so():
    file, cause = SAMPLES / "arm-too-weak.urdf", "own weight.*'shoulder_joint' needs 19.62 N to"
    with pytest.raises(InputError, match=cause) as refusal:
        Scenario(Task("arm", file, roam=True))
    assert "swing" not in str(refusal.value)
    with pytest.warns(UserWarning, match=cause):
        Scenario(Task("arm", file, reference=lambda t: (0.0, np.sin(t))))


UNSTABLE = """
import mujoco, numpy as np
{}
from etlgym.plants.plant import Plant
from etlgym.plants.robot import load_robot
plant = Plant(load_robot("robot.urdf"), 2, threads=2)
for arm in range(2):
    plant.start(arm, np.zeros(4))
plant["torque"][:] = 1e30
assert len(plant.advance(np.arange(2), 0.01)) == 0
"""


@pytest.mark.parametrize(
    ("setup", "prefix", "logs"),
    [
        ("", "WARNING: ", []),
        ("mujoco.set_mju_user_warning(lambda text: print('mine:', text))", "mine: ", []),
        ("c = mujoco.MjLogConfig.get(); c.logfile = 'mine.TXT'; c.set()", "", ["mine.TXT"]),
    ],
)
def test_mujoco_warns_without_leaving_its_log_file(folder, setup, prefix, logs):
    with_limit('lower="0" upper="0"')
    done = python("-c", UNSTABLE.format(setup))
    printed = done.stdout + done.stderr
    assert f"{prefix}joint 'shoulder_joint' has equal" in printed and f"{prefix}Nan, Inf" in printed
    assert [file.name for file in folder.glob("*.TXT")] == logs
