"""The plant's forces, against MuJoCo's own on generated models."""

import warnings

import mujoco
import numpy as np
import pytest
from helpers import ARM
from hypothesis import given, settings
from hypothesis import strategies as st
from plants.chain import JOINTS, MOTORS, chain, flags, loaded, some

from etlgym import InputError
from etlgym.plants.kinematics import site_positions
from etlgym.plants.plant import dynamics_at, mass_at

pytestmark = pytest.mark.filterwarnings("ignore:Actuator.*delay")


JOINT = st.one_of(
    some(
        'damping="0.4 0.1 0.02"',
        'stiffness="3 1 0.5"',
        'springref="0.2"',
        'ref="0.3"',
        'frictionloss="0.3"',
        'actuatorgravcomp="true"',
    ),
    st.just('springdamper="0.5 0.7"'),
)
PASSIVE = st.fixed_dictionaries(
    {
        "compiler": some('inertiafromgeom="true"'),
        "option": some('density="800"', 'viscosity="0.5"', 'wind="1 2 0"', 'gravity="1 0 -5"'),
        "flags": flags("frictionloss", "constraint", "gravity", "spring", "damper", "actuation"),
        "body": some('gravcomp="0.7"'),
        "geom": some('fluidshape="ellipsoid"'),
        "tendons": some(
            '<fixed frictionloss="0.2"><joint joint="b" coef="-1.5"/></fixed>',
            '<fixed stiffness="4" damping="0.3" armature="0.1"><joint joint="a" coef="1"/>'
            '<joint joint="b" coef="-2"/><joint joint="d" coef="0.5"/></fixed>',
            '<spatial stiffness="9" damping="1"><site site="anchor"/><site site="tip"/></spatial>',
        ),
        "actuators": st.sampled_from([MOTORS, ""]),
        **dict.fromkeys(JOINTS, JOINT),
    }
)


@settings(max_examples=200)
@given(PASSIVE, st.sets(st.integers(0, 3), min_size=1).map(sorted), st.integers(0, 99))
def test_f_and_m_are_mujocos_with_any_joints_locked(file, parts, kept, seed):
    random, text = np.random.default_rng(seed), chain(**parts)
    start, names = random.uniform(-1, 1, 4), [JOINTS[joint] for joint in kept]
    options = {"joints": names, "start": start, "torque_limits": [1] * len(kept), "site": "tip"}
    robot = loaded(file, text, **options)

    model = mujoco.MjModel.from_xml_string(text)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    data, mass = mujoco.MjData(model), np.zeros((4, 4))
    data.qpos = start
    data.qpos[kept] = random.uniform(-1, 1, len(kept))
    data.qvel[kept] = random.choice([-5.0, 5.0], len(kept))  # so that dry friction slides
    mujoco.mj_forward(model, data)
    mujoco.mj_fullM(model, data, mass)
    force = data.qfrc_smooth + data.qfrc_constraint

    state = np.concatenate([data.qpos[kept], data.qvel[kept]])[None]
    ours = mass_at(robot, state)[0]
    np.testing.assert_allclose(ours, mass[np.ix_(kept, kept)], atol=1e-9)
    np.testing.assert_allclose(ours @ dynamics_at(robot, state)[0], force[kept], atol=1e-6)
    tip = site_positions(robot, state[:, : len(kept)])[0]
    np.testing.assert_allclose(tip, data.site("tip").xpos, atol=1e-12)


PAIR = '<fixed name="x" {}><joint joint="a" coef="1"/><joint joint="b" coef="{}"/></fixed>'
CABLE = '<spatial name="x" {}><site site="anchor"/><site site="tip"/></spatial>'


def with_actuator(text, **parts):
    return {"actuators": MOTORS + text.replace(" ", ' name="x" ', 1), **parts}


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"tendons": PAIR.format('frictionloss="1"', 1)}, "Tendon 'x' has frictionloss"),
        ({"tendons": CABLE.format('frictionloss="1"')}, "Tendon 'x' has frictionloss"),
        ({"tendons": CABLE.format('stiffness="1" springyield="1"')}, "'x' has springyield"),
        ({"b": 'stiffness="1" springyield="1"'}, "'b' has springyield"),
        (
            {
                "tendons": '<spatial name="x" stiffness="1"><site site="anchor"/>'
                '<site site="tip" capstan="0.3"/><site site="anchor"/></spatial>'
            },
            "'x' has capstan",
        ),
        (
            {
                "a": 'actuatorgravcomp="true" actuatorfrcrange="-9 9"',
                "body": 'gravcomp="1"',
                "actuators": MOTORS,
            },
            "'a' has actuatorgravcomp",
        ),
        (with_actuator('<muscle joint="a" lengthrange="-1 1"/>'), "'x' has a muscle's"),
        (with_actuator('<damper joint="a" kv="1" ctrlrange="0 1"/>'), "'x' has a limit that"),
        (with_actuator('<cylinder joint="a" bias="0 -5 0" ctrlrange="0 1"/>'), "'x' has a limit"),
        (with_actuator('<general joint="a" gaintype="user"/>'), "'x' takes its force from"),
        (
            with_actuator('<dcmotor joint="a" resistance="1" motorconst="1" ctrlrange="-9 9"/>'),
            "'x' has a limit that depends on the position or the speed",
        ),
        (
            with_actuator('<dcmotor joint="a" resistance="1" motorconst="1" cogging="1 6 0"/>'),
            "'x' has a DC motor's cogging",
        ),
        (
            with_actuator('<motor tendon="x" ctrlrange="-1 1"/>', tendons=PAIR.format("", 1)),
            "'x' drives 'a', 'b' through a linkage",
        ),
        (with_actuator('<motor site="tip" ctrlrange="-1 1"/>'), "'x' drives .* through a linkage"),
    ],
)
def test_forces_that_the_plant_cannot_reproduce_are_refused_by_name(file, parts, cause):
    with pytest.raises(InputError, match=cause):
        loaded(file, chain(**parts))


def test_unlimited_motors_may_drive_a_differential(file):
    tendons = PAIR.format("", 1) + PAIR.format("", -1).replace('"x"', '"y"')
    text = chain(tendons=tendons, actuators='<motor tendon="x"/><motor tendon="y"/>')
    assert np.isinf(loaded(file, text, joints=["a", "b"]).torque_limits).all()
    with pytest.raises(InputError, match="not fully actuated"):
        loaded(file, text.replace('<motor tendon="y"/>', ""), joints=["a", "b"])


def test_what_an_ideal_motor_leaves_out_gets_a_warning(file):
    text = chain(**with_actuator('<muscle joint="a" lengthrange="-1 1"/>'))
    with pytest.warns(UserWarning, match="replaces actuator 'x', and leaves out a muscle's"):
        loaded(file, text, torque_limits=[1] * 4)
    with pytest.warns(UserWarning, match="'x' has a delay"):
        loaded(file, chain(**with_actuator('<motor joint="a" delay="0.01" nsample="9"/>')))


def test_a_payload_has_no_weight_when_gravity_is_disabled(file):
    robot = loaded(file, chain(flags='gravity="disable"'), site="tip")
    assert not dynamics_at(robot, np.zeros((1, 8)), payload=2.0).any()


def test_a_trajectory_must_stay_in_a_tendons_range_even_if_a_joint_on_it_is_locked(file):
    text = chain(tendons=PAIR.format('range="-1 1"', 1))
    robot = loaded(file, text, joints=["a"], start=[0, 0.75, 0, 0])
    robot.check_within_ranges("The motion", np.array([[-1.7], [0.2]]))
    with pytest.raises(InputError, match="puts tendon 'x' at"):
        robot.check_within_ranges("The motion", np.array([[0.3]]))


def test_stiff_damping_gets_a_warning_with_the_true_size_of_the_error(file):
    text = """<mujoco><option gravity="0 0 0"/><worldbody><body>
    <joint name="slow" damping="40" armature="0.1"/><geom size="0.074"/>
    </body></worldbody></mujoco>"""
    with pytest.warns(UserWarning, match="'slow' is too stiff") as caught:
        robot = loaded(file, text)
    data = mujoco.MjData(robot.model)
    data.qfrc_applied = 1.0
    mujoco.mj_step(robot.model, data)
    promised, simulated = 1 / mass_at(robot, np.zeros((1, 2)))[0, 0, 0], data.qvel[0] / 1e-3
    assert f"up to {promised / simulated - 1:.0%} off" in str(caught[0].message)
    with warnings.catch_warnings(action="error"):
        loaded(file, ARM)
