import numpy as np
import pytest
from helpers import trace_of

import etlgym
from etlgym.simulation.trace import inter_event_monitor


def test_a_trace_opens_whole(folder):
    trace = trace_of("double-trigger", "PandaLossy-v0", ticks=200)
    trace.save("trace.npz")
    loaded = etlgym.Trace.load("trace.npz")
    np.testing.assert_equal(loaded.columns, trace.columns)
    assert (loaded.header, loaded.monitors) == (trace.header, trace.monitors)


def test_the_recorded_margins_are_those_that_the_policy_acted_on():
    trace = trace_of("control-trigger", "PandaSlow-v0")
    assert (trace["sent"] & ~trace["idle"]).any()
    np.testing.assert_array_equal(trace["sent"], trace["send_margin"] >= 0)
    trace = trace_of("double-trigger")
    np.testing.assert_array_equal(trace["learned"], trace["learn_margin"] >= 0)


def test_monitors_hold_on_the_papers_task():
    monitors = trace_of("double-trigger").monitors
    assert [name for name, monitor in monitors.items() if not monitor.held] == ["mismatch"]


def test_monitors_report_crossings():
    crossed = {
        n
        for n, m in trace_of("never", beta=0.01, failure_error=50).monitors.items()
        if m.status == "crossed"
    }
    assert crossed >= {"prediction", "mismatch_with_slack", "estimate", "lyapunov", "error"}
    lazy = trace_of("periodic+periodic", parameters={"learn_period": 300})
    assert not lazy.monitors["estimate_below_bound"].held


def test_a_payload_breaks_the_prediction_bound_when_it_changes():
    trace = trace_of("double-trigger", "PandaPayload-v0", beta=100)
    change = trace["time"][trace["payload"] > 0][0]
    assert change <= trace.monitors["prediction"].first_crossing < change + 0.2


def test_the_inter_event_monitor_is_measured():
    trace = trace_of("periodic+periodic", parameters={"send_period": 3, "max_hold": 0}, ticks=100)
    assert 0.005 / trace.monitors["send_gap"].worst_ratio == pytest.approx(0.015)
    assert inter_event_monitor(trace.columns, "sent", 0.015).held
    assert not inter_event_monitor(trace.columns, "sent", 0.02).held


def test_a_trace_needs_recording():
    env = etlgym.make("Pendulum-v0")
    env.reset(seed=0)
    with pytest.raises(etlgym.InputError, match="record=True"):
        env.trace()


class Logging:
    def __call__(self, observation, info):
        self.info = info
        return info["tick"] % 3 == 0, False

    def signals(self):
        return {"gap": self.info["command_gap"]} if self.info["tick"] else {}


@pytest.mark.parametrize("arms", [1, 2])
def test_a_trace_has_the_command_gap_and_the_policys_own_signals(folder, arms):
    trace_of(Logging, "Pendulum-v0", ticks=20, arms=arms).save("trace.npz")
    trace = etlgym.Trace.load("trace.npz")
    assert np.isnan(trace["policy_gap"][0]) and trace["command_gap"].std() > 0
    np.testing.assert_array_equal(trace["policy_gap"][1:], trace["command_gap"][1:])


def test_the_dynamic_rule_logs_its_internal_variable():
    parameters = {"ratio": 0.0, "floor": 0.01, "decay": 50.0, "weight": 0.02}
    parameters = {f"send_{name}": value for name, value in parameters.items()}
    trace = trace_of("dynamic+residual", "Pendulum-v0", parameters=parameters, ticks=5)
    assert trace["policy_internal_variable"][0] == pytest.approx(0.005 * 0.01**2)
