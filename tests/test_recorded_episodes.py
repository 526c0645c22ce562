"""The released tasks run as they did in release 1b04c6e, to rounding error."""

import sys

import numpy as np
import pytest
from recorded_episodes import CASES, FILE, run

#: They were recorded on Linux. Another C library rounds exp and sin differently.
STATE_TOLERANCE = 1e-8 if sys.platform == "linux" else 1e-6


@pytest.fixture(scope="module")
def recorded():
    with np.load(FILE) as arrays:
        yield arrays


@pytest.mark.parametrize(("task", "policy", "ticks"), CASES)
def test_an_episode_is_as_recorded(recorded, task, policy, ticks):
    episode = run(task, policy, ticks)
    expected = {name: recorded[f"{task} {policy} {name}"] for name in episode}
    np.testing.assert_array_equal(episode["actions"], expected["actions"])
    np.testing.assert_allclose(episode["return"], expected["return"], rtol=1e-9)
    np.testing.assert_allclose(episode["states"], expected["states"], rtol=0, atol=STATE_TOLERANCE)
    # σ² is a small difference of large numbers, so it keeps fewer digits than the state.
    np.testing.assert_allclose(episode["info"], expected["info"], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(episode["observations"], expected["observations"], rtol=0, atol=1e-5)
