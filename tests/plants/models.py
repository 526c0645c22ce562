"""Typical users' robot models."""

from pathlib import Path

import gymnasium
import numpy as np
from helpers import ROOT

from etlgym.learning.learner import Kernels
from etlgym.tasks.calibration import Calibration, Constants, Signature
from etlgym.tasks.scenario import Scenario

GYMNASIUM = Path(gymnasium.__file__).parent / "envs" / "mujoco" / "assets"

HAND = """<body name="hand" pos="0.3 0 0">
  <geom type="box" size="0.02 0.04 0.02"/>
  <body name="left" pos="0.04 0 0"><joint name="left" type="slide" axis="0 1 0" range="0 0.04"/>
    <geom type="box" size="0.02 0.005 0.01"/></body>
  <body name="right" pos="0.04 0 0"><joint name="right" type="slide" axis="0 -1 0" range="0 0.04"/>
    <geom type="box" size="0.02 0.005 0.01"/></body>
</body>"""
GRASP = """<tendon><fixed name="split"><joint joint="left" coef="0.5"/>
  <joint joint="right" coef="0.5"/></fixed></tendon>
<equality><joint name="mirror" joint1="left" joint2="right"/></equality>
<sensor><jointpos joint="left"/></sensor>
<actuator><position name="grasp" tendon="split" kp="100" forcerange="-100 100"/></actuator>"""

#: A two-joint arm with a parallel gripper, in a scene with a cube and a mocap target.
SCENE = f"""<mujoco>
  <compiler angle="radian"/>
  <worldbody>
    <body name="upper" pos="0 0 0.5">
      <joint name="shoulder" axis="0 1 0" damping="0.3" armature="0.05"/>
      <geom type="capsule" size="0.025" fromto="0 0 0 0.3 0 0"/>
      <body name="fore" pos="0.3 0 0">
        <joint name="elbow" axis="0 1 0" damping="0.3" armature="0.05"/>
        <geom type="capsule" size="0.025" fromto="0 0 0 0.3 0 0"/>
        {HAND}
      </body>
    </body>
    <body name="cube" pos="0.5 0 0.03"><freejoint name="cube"/>
      <geom type="box" size=".03 .03 .03"/></body>
    <body name="target" mocap="true" pos="0 0.3 0.2"><geom size="0.02"/></body>
  </worldbody>
  <actuator>
    <motor joint="shoulder" ctrlrange="-40 40"/> <motor joint="elbow" ctrlrange="-20 20"/>
  </actuator>
  {GRASP}
  <keyframe><key name="home" qpos="-0.8 1.4 0.04 0.04 0.5 0 0.03 1 0 0 0"/></keyframe>
</mujoco>"""

PANDA = (ROOT / "assets" / "panda.xml").read_text()

_LINK = """<link name="{}">
    <inertial><origin xyz="0.15 0 0"/><mass value="1"/>
      <inertia ixx="0.001" iyy="0.04" izz="0.04" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual><origin xyz="0.15 0 0"/><geometry><box size="0.3 0.04 0.04"/></geometry></visual>
  </link>"""
URDF = f"""<?xml version="1.0"?>
<robot name="arm">
  <link name="base"/> {_LINK.format("upper")} {_LINK.format("fore")} <link name="tool"/>
  <joint name="shoulder" type="revolute">
    <parent link="base"/><child link="upper"/><origin xyz="0 0 0.5"/><axis xyz="0 1 0"/>
    <limit lower="-2" upper="2" effort="40" velocity="3"/><dynamics damping="0.3"/>
  </joint>
  <joint name="elbow" type="continuous">
    <parent link="upper"/><child link="fore"/><origin xyz="0.3 0 0"/><axis xyz="0 1 0"/>
    <limit effort="20" velocity="3"/><dynamics damping="0.3" friction="0.1"/>
  </joint>
  <joint name="mount" type="fixed">
    <parent link="fore"/><child link="tool"/><origin xyz="0.3 0 0"/>
  </joint>
</robot>
"""


def roughly_calibrated(task):
    """The task with made-up constants, for tests that need an environment and no good policy."""
    scenario = Scenario(task)
    joints = scenario.robot.joints
    kernels = Kernels(np.full(joints, 10.0), np.full((joints, 2 * joints), 2.0))
    constants = Constants((1.0,) * joints, 1.0, 1.0)
    return task.replace(
        calibration=Calibration(kernels, constants, constants, Signature.of(scenario))
    )
