import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from etlgym import InputError
from etlgym.control.computed_torque import ErrorDynamics
from etlgym.control.envelope import START_DECAY_TIME, Envelope, Modes


def tick(error, acceleration):
    """Five of MuJoCo's semi-implicit steps."""
    position, velocity = error
    for _ in range(5):
        velocity = velocity + 1e-3 * acceleration
        position = position + 1e-3 * velocity
    return np.array([position, velocity])


@given(
    st.sampled_from([(100, 50), (100, 10), (400, 60)]), st.integers(0, 1000), st.integers(1, 200)
)
def test_sending_keeps_the_error_inside_whatever_the_disturbance(gains, seed, switch):
    dynamics, random = ErrorDynamics(*gains), np.random.default_rng(seed)
    modes, error = Modes(dynamics, 0.005, 5), random.normal(size=(2, 3))
    envelope = Envelope(modes, modes.norms(error), 2.5, 30.0)
    for k in range(400):
        if k % switch == 0:
            direction = random.normal(size=3)
        push = (
            (2.5 + 30 * np.exp(-k * 0.005 / START_DECAY_TIME))
            * direction
            / np.linalg.norm(direction)
        )
        error = tick(error, dynamics.matrix[1] @ error + push)
        assert (modes.norms(error) <= np.array(envelope.at(k + 1)) + 1e-7).all()
        assert np.linalg.norm(error) <= modes.error_bound(*envelope.at(k + 1))


def test_the_closed_form_is_the_recursion():
    modes, limits = Modes(ErrorDynamics(), 0.005, 5), np.array([3.0, 700.0])
    envelope = Envelope(modes, limits, 2.5, 30.0)
    for k in range(300):
        np.testing.assert_allclose(envelope.at(k), limits)
        limits = modes.rates * limits + 2.5 + 30 * np.exp(-k * 0.005 / START_DECAY_TIME)
    assert 2.5 * modes.gain == pytest.approx(0.11, abs=0.005)


def test_unstable_gains_are_refused():
    with pytest.raises(InputError, match="stable modes"):
        Modes(ErrorDynamics(100, 500), 0.005, 5)
