"""Learn rules. docs/policies.md gives each one's source."""

from dataclasses import dataclass
from typing import ClassVar

from etlgym.env.core import Info
from etlgym.policies import send
from etlgym.policies.rule import Rule, tunable


@dataclass
class Periodic(Rule):
    """Learn every `period` ticks, or as soon after as the node is idle. 0 learns at every job."""

    period: float = tunable(33.0, 3.0, 300.0)

    def __call__(self, info: Info) -> bool:
        return bool((info["updates"] + 0.5) * self.period <= info["tick"])


@dataclass
class Chance(send.Chance):
    """Learn with a fixed probability. Its draws are independent of the send rule's."""

    probability: float = tunable(0.5, 0.003, 1.0)
    stream: ClassVar[str] = "etlgym.policies.learn"


@dataclass
class Variance(Rule):
    """Learn when ‖σ‖ > threshold."""

    threshold: float = tunable(0.2, 0.01, 3.0)

    def __call__(self, info: Info) -> bool:
        return bool(info["job_std"] > self.threshold)


@dataclass
class RelativeVariance(Rule):
    """Umlauft and Hirche's rule with a floor: learn when ‖σ‖ > ratio·‖e‖ + floor."""

    ratio: float = tunable(0.2, 0.005, 50.0)
    floor: float = tunable(0.2, 0.01, 3.0)

    def __call__(self, info: Info) -> bool:
        return bool(info["job_std"] > self.ratio * info["measured_error"] + self.floor)


@dataclass
class Residual(Rule):
    """Learn when the label differs from the prediction by more than `threshold`."""

    threshold: float = tunable(0.4, 0.03, 6.0)

    def __call__(self, info: Info) -> bool:
        return bool(info["residual"] > self.threshold)
