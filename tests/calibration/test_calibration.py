import numpy as np
import pytest
from helpers import ARM

import etlgym
from etlgym.calibration import delay_coefficients
from etlgym.tasks.calibration import format1_signature


@pytest.mark.slow
def test_the_papers_calibration_can_be_made_again(few_calibration_seeds, cli, folder):
    assert cli("calibrate", "Panda-v0", "--out", folder)[0] == 0
    made, stored = (
        etlgym.Calibration.load("Panda-v0.json"),
        etlgym.make("Panda-v0").setup.calibration,
    )
    np.testing.assert_allclose(made.kernels.signal_std, stored.kernels.signal_std, rtol=0.05)
    assert made.calibrated.beta == pytest.approx(stored.calibrated.beta, rel=0.25)
    assert made.worst_case.drift == pytest.approx(stored.worst_case.drift, rel=0.25)
    assert made.envelope.smallest_budget == pytest.approx(stored.envelope.smallest_budget, rel=0.15)


@pytest.mark.parametrize("task", etlgym.TASKS)
def test_each_stored_calibration_belongs_to_its_task(task):
    setup = etlgym.make(task).setup
    np.testing.assert_allclose(
        setup.calibration.signature, format1_signature(setup.scenario), rtol=1e-6
    )
    assert (setup.mismatch.drift, setup.mismatch.hold) == pytest.approx(
        delay_coefficients(setup), rel=1e-3
    )


def test_the_measured_drift_is_the_expected_one():
    assert etlgym.make("Panda-v0").setup.mismatch.drift == pytest.approx(0.21, abs=0.01)


def test_a_trajectory_beyond_the_torque_limits_is_refused(folder):
    (folder / "arm.xml").write_text(ARM)
    task = etlgym.Task("arm", "arm.xml", reference=lambda t: (np.sin(30 * t), 0), ticks=100)
    with pytest.raises(etlgym.InputError, match="joint 1 needs a torque"):
        etlgym.calibrate(task)
