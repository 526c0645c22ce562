"""Torque limits, against MuJoCo's own on generated actuators."""

import itertools

import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants.chain import chain, flags, loaded, some

from etlgym import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Actuator.*delay")

KINDS = [
    "motor",
    'general gainprm="-3"',
    'general gainprm="2" dyntype="filterexact" dynprm="0.001"',
    'general dyntype="integrator" actrange="-0.5 4"',
    'cylinder area="2" bias="0.5 0 0"',
    'position kp="30" forcerange="-7 9"',
    'velocity kv="30" forcerange="-7 9"',
    'pid kp="30" kv="2" forcerange="-7 9"',
    'pid kp="0" input="ff"',
    'dcmotor resistance="2" motorconst="3" saturation="4"',
]
ACTUATOR = st.builds(
    '<{} {} gear="{}" group="{}" {}/>'.format,
    st.sampled_from(KINDS),
    st.sampled_from(['joint="a"', 'jointinparent="a"', 'tendon="pulley"']),
    st.sampled_from([1, -2.5]),
    st.sampled_from([0, 0, 2]),
    some('ctrlrange="-2 3"', 'forcerange="-1 20"'),
).filter(lambda text: text.count("forcerange") < 2 and not ("dcmotor" in text and "range" in text))


def extreme_torques(model):
    """The lowest and highest torque on the first joint, once every activation has settled."""
    torques = []
    model.opt.timestep = 1e3
    for controls in itertools.product([-1e8, 1e8], repeat=model.nactuator):
        # A servo's set-point stays in its range, so a joint far from it shows the servo's limit.
        for away in (-1e3, 1e3):
            data = mujoco.MjData(model)
            data.ctrl = np.repeat(controls, model.actuator_ctrlnum)
            filtered = model.actuator_dyntype == mujoco.mjtDyn.mjDYN_FILTER
            model.actuator_dyntype[filtered] = mujoco.mjtDyn.mjDYN_FILTEREXACT
            model.actuator_actearly[:] = True
            data.qpos[0] = data.qvel[0] = away
            mujoco.mj_forward(model, data)
            torques.append(data.qfrc_actuator[0])
    ends = np.array([min(torques), max(torques)])
    return np.where(np.abs(ends) > 1e6, np.copysign(np.inf, ends), ends)


@settings(max_examples=200)
@given(
    st.lists(ACTUATOR, min_size=1, max_size=2),
    some('actuatorfrcrange="-6 5"'),
    some('actuatorfrcrange="-1.5 2.5"'),
    flags("clampctrl", "actuation"),
)
def test_torque_limits_are_the_most_that_mujoco_gives(file, actuators, joint, tendon, disabled):
    text = chain(
        a=joint,
        option='actuatorgroupdisable="2"',
        flags=disabled,
        tendons=f'<fixed name="pulley" {tendon}><joint joint="a" coef="-2"/></fixed>',
        actuators="".join(actuators),
    )
    expected = extreme_torques(mujoco.MjModel.from_xml_string(text))
    if not expected.any():
        with pytest.raises(InputError, match="no enabled actuator drives 'a'"):
            loaded(file, text, joints=["a"])
    elif tendon and text.count('tendon="pulley"') == 2:
        with pytest.raises(InputError, match="shares its tendon's actuatorfrcrange"):
            loaded(file, text, joints=["a"])
    else:
        np.testing.assert_allclose(loaded(file, text, joints=["a"]).torque_limits[0], expected)
