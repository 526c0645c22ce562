import pytest

import etlgym
from etlgym.bench.comparison import compare

SHORT = etlgym.TASKS["Pendulum-v0"].replace(ticks=200)


class FixedBound:
    """Never acts, and states a bound."""

    def __init__(self, bound=1e-6):
        self.bound = bound

    def __call__(self, observation, info):
        return 0, 0

    def error_bound(self, time):
        return self.bound


@pytest.mark.parametrize(
    ("policies", "options", "verdict"),
    [
        (
            ["double-trigger", "envelope-trigger", "never"],
            {},
            "The guarantees held under envelope-trigger: ",
        ),
        (["never"], {}, "There was no guarantee to check"),
        (["envelope-trigger", "random"], {"latency": 0.005}, "violated under envelope-trigger."),
        (["double-trigger"], {"latency": 0.03}, "violated under double-trigger"),
        (
            [FixedBound, "double-trigger"],
            {},
            "did not all hold: the error exceeded its bound under",
        ),
        ([FixedBound(1e9)], {"failure_error": 0.01}, "did not all hold: an episode failed under"),
    ],
)
def test_the_verdict_is_one_line_that_names_the_violation(policies, options, verdict):
    found = compare(SHORT.replace(**options), policies, [0])
    assert verdict in found.verdict() and "\n" not in found.verdict()


@pytest.mark.parametrize(
    ("bound", "cell"), [(9.9, "9.9"), (10, "10 (vacuous)"), (28, "28 (vacuous)")]
)
def test_a_bound_at_or_above_the_failure_error_is_called_vacuous(bound, cell):
    found = compare(SHORT.replace(ticks=5, failure_error=10.0), [FixedBound(bound)], [0])
    table = found.table()
    assert table.rows[0][table.header.index("bound")] == cell
    assert ("The bound is vacuous" in found.verdict()) == (bound >= 10)
    assert ("The guarantees held" in found.verdict()) == (bound < 10)
