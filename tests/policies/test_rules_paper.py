import numpy as np
import pytest
from helpers import episode, trace_of

import etlgym
from etlgym.bench.episode import play


def test_the_double_trigger_has_the_papers_counts_and_keeps_its_bound():
    found = episode("double-trigger")
    assert (found.sends, found.updates, found.predictions) == pytest.approx(
        (1251, 192, 1179), rel=0.12
    )
    assert found.sends == found.predictions and found.crossings == 0


def test_the_time_trigger_runs_exactly_603_jobs():
    found = episode("time-trigger")
    assert (found.sends, found.updates, found.predictions) == (2000, 603, 603)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("time-trigger", 1.74),
        ("control-trigger", 1.47),
        ("gp-trigger", 1.40),
        ("double-trigger", 1.16),
    ],
)
def test_costs_agree_with_an_independent_implementation(name, cost):
    assert episode(name).cost == pytest.approx(cost, rel=0.03)


def test_worst_case_constants_always_send_and_stop_learning():
    found = episode("double-trigger", constants="worst-case")
    assert (found.sends, found.updates) == (2000, 1) and found.bound > 1e5


def test_without_a_send_at_each_delivery_the_arm_diverges():
    env = etlgym.make("Panda-v0")
    paper = etlgym.make_policy("double-trigger", env)

    def strict(observation, info):
        send, learn = paper(observation, info)
        return send and not info["learner_idle"], learn

    assert play(env, strict, 0).ticks < 100


def test_the_numerical_certificate_takes_the_same_decisions():
    closed, numerical = (
        trace_of("double-trigger", certificate=c, ticks=500) for c in ("exponential", "numerical")
    )
    for column in ("sent", "learned"):
        np.testing.assert_array_equal(closed[column], numerical[column])
    np.testing.assert_allclose(closed["error_bound"], numerical["error_bound"], rtol=1e-7)


def test_a_non_exponential_certificate_runs_in_closed_loop():
    trace = trace_of("double-trigger", "Pendulum-v0", certificate="polynomial", beta=100, ticks=800)
    closed = trace_of("double-trigger", "Pendulum-v0", beta=100, ticks=800)
    assert trace.monitors["lyapunov"].held and trace["tracking_error"][-100:].max() < 0.1
    assert trace["lyapunov_bound"][-1] > 1.2 * closed["lyapunov_bound"][-1]
    assert trace["learned"].sum() != closed["learned"].sum()


def test_the_bound_is_known_before_the_episode():
    env = etlgym.make("Panda-v0", record=True, ticks=10)
    policy = etlgym.make_policy("gp-trigger", env)
    before = policy.error_bound(0.045)
    play(env, policy, 0)
    assert before == pytest.approx(env.trace()["error_bound"][9])
