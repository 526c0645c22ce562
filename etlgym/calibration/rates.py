"""Measuring the envelope's rates from recorded episodes."""

from collections.abc import Iterator, Sequence

import numpy as np

from etlgym.base.records import Vector
from etlgym.bench.episode import play
from etlgym.control.envelope import START_FADE, EnvelopeRates
from etlgym.env.core import TriggerEnv
from etlgym.env.trace import Trace
from etlgym.plants.plant import dynamics_at
from etlgym.policies import rules
from etlgym.policies.rules import RulePair
from etlgym.policies.shield import modes_of

#: Each measured maximum is widened by this factor.
SAFETY = 1.1
#: Saturation at the start varies far more from seed to seed, and costs nothing once it has faded.
START_SAFETY = 2.0


def _norms(rows: np.ndarray) -> Vector:
    return np.linalg.norm(rows, axis=-1)


def _slopes(env: TriggerEnv) -> Vector:
    """The steepest that f gets along each coordinate, on the reference."""
    robot, reference = env.setup.scenario.robot, env.setup.scenario.reference
    states = reference.at(np.linspace(0.0, reference.duration, 400))[:, :2].reshape(400, -1)
    here, nudges = dynamics_at(robot, states), 1e-5 * np.eye(states.shape[1])
    return np.array([_norms(dynamics_at(robot, states + d) - here).max() / 1e-5 for d in nudges])


def _traces(env: TriggerEnv, seeds: Sequence[int]) -> Iterator[tuple[bool, Trace]]:
    """Episodes under a tight and a loose input-change rule, each with whether it is tight."""
    push = env.task.error_unit * env.task.velocity_gain
    noise = 2 * env.task.model_noise * env.setup.joints**0.5
    for seed in seeds:
        for level in (1, 4):
            pair = rules.InputChange(level * push), rules.Residual(level * push / 4 + noise)
            if not play(env, RulePair(env.setup, *pair), seed).failed:
                yield level == 1, env.trace()


def measure_rates(env: TriggerEnv, seeds: Sequence[int]) -> EnvelopeRates | None:
    """Split w into the prediction's residual, the drift of f since, and what is left."""
    modes, slopes, tick = modes_of(env.setup), _slopes(env), env.task.tick
    left, ratios, speeds, starts = [], [], [], []
    for tight, trace in _traces(env, seeds):
        states, made = trace["measured_state"], trace["prediction_tick"][:-1]
        errors = (states - trace["reference"]).reshape(len(states), 2, -1)
        applied = trace["predicted_acceleration"][:-1]
        unknown = modes.transform @ errors[1:] - modes.coast @ errors[:-1] - applied[:, None]
        residual = trace["label"][made] - trace["prediction"][:-1]
        drift = trace["dynamics"][:-1] - trace["dynamics"][made]
        left.append(_norms(unknown - (residual + drift)[:, None]).max())
        moved = _norms(slopes * (trace["state"][:-1] - trace["state"][made]))
        ratios.append((_norms(drift) / (moved + 0.1 * left[-1] + 1e-12)).max())
        early = trace["time"][:-1] < 3 * START_FADE
        if tight:
            speeds.append(_norms(slopes * np.diff(states, axis=0))[~early].max(initial=0.0) / tick)
        ideal = np.tensordot(env.setup.dynamics.matrix[1], errors[:-1], (0, 1))
        needed = trace["sent"][:-1] * _norms(applied - ideal) + _norms(residual) + moved
        starts.append((needed[early] * np.exp(trace["time"][:-1][early] / START_FADE)).max())
    if not speeds:
        return None
    scale = float(max(ratios))
    return EnvelopeRates(
        base=SAFETY * float(max(left)),
        slopes=tuple((SAFETY * scale * slopes).tolist()),
        drift_rate=SAFETY * scale * float(max(speeds)),
        start_allowance=START_SAFETY * float(max(starts)),
    )
