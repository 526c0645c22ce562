"""A ROS bag as a task's `reference`."""

import pickle
import shutil

import numpy as np
import pytest
from helpers import ARM
from inputs.test_ros_bag import KINDS, TIMES, motion, states, write

import etlgym
from etlgym import InputError, Task
from etlgym.tasks.identity import identity_of
from etlgym.tasks.scenario import Scenario
from etlgym.tasks.serialise import PackedTask
from etlgym.tasks.suites import get_task


@pytest.mark.parametrize("kind", KINDS)
def test_a_task_file_names_a_bag_beside_it(folder, kind):
    bag = write(folder / "lab", states(["elbow", "shoulder"], (1, 0)), kind)
    (folder / "lab" / "arm.xml").write_text(ARM)
    (folder / "lab" / "arm.toml").write_text(f'model = "arm.xml"\nreference = "{bag.name}"')
    task = get_task("lab/arm.toml")
    with pytest.raises(InputError, match=r"\n    ticks = 398$"):
        Scenario(task)
    scenario = Scenario(task.replace(ticks=398))
    np.testing.assert_allclose(scenario.reference.at(TIMES)[:, 0], motion(TIMES), atol=1e-5)
    assert "topic /joint_states" in scenario.understood and "at 100 Hz" in scenario.understood


@pytest.mark.filterwarnings("ignore:The calibration of Pendulum")
def test_a_task_with_a_bag_is_portable_and_has_the_identity_of_its_rows(folder):
    bag = write(folder, states(topic="/left") + states(columns=(1, 0), topic="/right"))
    pendulum = etlgym.TASKS["Pendulum-v0"].replace(ticks=50)
    task = pendulum.replace(reference=bag, topic="/left", position_columns=["shoulder"])
    rows = np.column_stack([TIMES, motion(TIMES)[:, 0]])
    assert identity_of(task).matches(identity_of(pendulum.replace(reference=rows)))
    assert not identity_of(task).matches(identity_of(task.replace(topic="/right")))
    packed, pieces = PackedTask.of(task), Scenario(task).reference.pieces
    shutil.rmtree(bag)
    np.testing.assert_array_equal(Scenario(pickle.loads(packed.payload)).reference.pieces, pieces)


def test_a_bag_has_no_columns_and_no_path(folder):
    bag = write(folder, states())
    (folder / "arm.xml").write_text(ARM)
    with pytest.raises(InputError, match="has no columns"):
        Scenario(Task("arm", "arm.xml", reference=bag, time_column=1))
    with pytest.raises(InputError, match="as `reference`"):
        Scenario(Task("arm", "arm.xml", path=bag, site="tip"))
