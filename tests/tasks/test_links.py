"""The latency and loss that a task's network options give each tick."""

import math

import numpy as np
import pytest
from helpers import episode, trace_of

import etlgym
from etlgym import InputError
from etlgym.calibration.envelope import fit_envelope
from etlgym.tasks.links import link_of

PENDULUM = etlgym.TASKS["Pendulum-v0"].replace(ticks=60)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"latency_jitter": 0.007}, "latency_jitter must be a whole number of ticks"),
        ({"network": [None, 0.005, 0.011, None, 0.002, None], "loss": 0.1}, "takes the place of"),
        ({"network": [-0.1]}, "network must be"),
        ({"network": 0.01}, "network must be"),
        ({"network": "absent.log"}, "Cannot read absent.log"),
    ],
)
def test_wrong_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        etlgym.make(PENDULUM, **options)


def test_delays_go_to_the_nearest_tick_and_long_ones_are_lost():
    link = link_of(PENDULUM.replace(network=[0.0024, 0.0025, 0.0125, 1.2, math.nan]))
    assert link.lost.tolist() == [False, False, False, True, True]
    assert link.latencies.tolist() == [0, 1, 3, 1, 1] and link.mean_latency == 4 / 3


@pytest.mark.parametrize(("interval", "steps"), [(None, 1), (0.015, 1 / 3), (0.001, 5)])
def test_the_log_is_replayed_in_order_from_a_seeded_offset(interval, steps):
    link = link_of(PENDULUM.replace(network=0.005 * np.arange(97), network_interval=interval))
    offsets = set()
    for seed in range(5):
        latencies = np.concatenate([link.block(seed, index, False).latency for index in (0, 1)])
        assert latencies.tolist() == [
            (latencies[0] + int(round(tick * steps, 6))) % 97 for tick in range(1000)
        ]
        offsets.add(latencies[0])
    assert len(offsets) > 3


def test_the_actuators_hold_the_newest_command_that_has_arrived():
    options = {"network": [0.02, 0.0, None, 0.005, 0.03, 0.01, 0.0], "ticks": 60}
    down, latency = link_of(PENDULUM.replace(**options)).block(3, 0, False)
    newest = [
        max(
            sent
            for sent in range(tick + 1)
            if not sent or (not down[sent] and sent + latency[sent] <= tick)
        )
        for tick in range(60)
    ]
    assert trace_of("time-trigger", PENDULUM, 3, **options)["command_tick"].tolist() == newest


def test_jitter_adds_a_uniform_number_of_ticks():
    link = link_of(PENDULUM.replace(latency=0.005, latency_jitter=0.01))
    counts = np.bincount(link.block(0, 0, False).latency)
    assert counts[0] == 0 and counts[1:] == pytest.approx([500 / 3] * 3, abs=35)


@pytest.mark.parametrize("options", [{"latency_jitter": 0.01}, {"network": [0.0, 0.01]}])
def test_the_observation_the_envelope_and_calibration_treat_it_as_latency(options):
    fixed, varying = etlgym.make(PENDULUM, latency=0.005), etlgym.make(PENDULUM, **options)
    feature = fixed.unwrapped.feature_names.index("latency")
    assert varying.reset(seed=0)[0][feature] == fixed.reset(seed=0)[0][feature] > -1
    assert "latency" in episode("envelope-trigger", PENDULUM, **options).broken
    short = PENDULUM.replace(ticks=35)
    assert fit_envelope(short.replace(**options)).envelope == fit_envelope(short).envelope
