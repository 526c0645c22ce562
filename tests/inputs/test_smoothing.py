"""Smoothing a log, and interpolating waypoints."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from etlgym.inputs.smoothing import smooth, table_motion


@pytest.mark.parametrize("frequency", [1.0, 2.0, 3.0])
def test_smoothing_is_the_stated_low_pass_filter(frequency):
    times = np.linspace(0, 20, 4001)
    wave = np.sin(2 * np.pi * frequency * times)
    spline, _ = smooth(times, wave[:, None], np.array([2.0]), end=20)
    gain = 1 / (1 + (frequency / 2) ** 8)
    np.testing.assert_allclose(spline(times)[1500:2500, 0], gain * wave[1500:2500], atol=0.01)


@given(st.lists(st.tuples(st.floats(0.3, 5), st.floats(-3, 3)), min_size=2, max_size=12))
def test_waypoints_are_reached_in_time_with_no_overshoot_and_then_held(steps):
    intervals, heights = np.transpose(steps)
    times = np.cumsum(intervals) - intervals[0]
    at = table_motion(np.column_stack([times, heights]), None, None).at
    np.testing.assert_allclose(at(times)[:, 0], heights, atol=1e-9)
    for row, rise in enumerate(np.diff(heights)):
        between = at(np.linspace(times[row], times[row + 1], 50))[:, 0]
        assert (np.diff(between) * np.sign(rise) >= -1e-9).all()
    ends = at(np.array([1e-3, times[-1] - 1e-3, times[-1] + 9]))[:, 0]
    np.testing.assert_allclose(ends, heights[[0, -1, -1]], atol=1e-5)


def test_a_task_with_no_table_does_not_import_the_smoother():
    code = "import sys, etlgym; etlgym.make('Panda-v0'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "etlgym.tasks.motions" in loaded and "scipy.interpolate" not in loaded
