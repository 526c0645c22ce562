"""Send rules. docs/policies.md gives each one's source."""

import math
from dataclasses import dataclass
from random import Random
from typing import ClassVar

from etlgym.env.core import Info
from etlgym.policies.rule import Rule, tunable
from etlgym.tasks.setup import Setup


@dataclass
class Periodic(Rule):
    """Send every `period` ticks, on average if that is not a whole number."""

    period: float = tunable(2.0, 1.0, 8.0)

    def __call__(self, info: Info) -> bool:
        return bool(info["sends"] * self.period <= info["tick"] + 1e-9)


@dataclass
class Chance(Rule):
    """Send with a fixed probability."""

    probability: float = tunable(0.5, 0.05, 1.0)
    #: Part of the seed, so a change to it would change the released episodes.
    stream: ClassVar[str] = "etlgym.policies.send"

    def start(self, setup: Setup, info: Info) -> None:
        self._random = Random(f"{self.stream} {info['policy_seed']}")

    def __call__(self, info: Info) -> bool:
        return self._random.random() < self.probability


class _SinceSend(Rule):
    """A rule on ‖e − e_sent‖, the change in the tracking error since the last send."""

    def start(self, setup: Setup, info: Info) -> None:
        self._sent = self._last = info["error"].tolist()

    def change(self, info: Info) -> float:
        if info["sent"]:
            self._sent = self._last
        self._last = info["error"].tolist()
        return math.dist(self._last, self._sent)


@dataclass
class SendOnDelta(_SinceSend):
    """Send when ‖e − e_sent‖ ≥ threshold."""

    threshold: float = tunable(0.015, 0.002, 0.1)

    def __call__(self, info: Info) -> bool:
        return self.change(info) >= self.threshold


@dataclass
class Relative(_SinceSend):
    """Tabuada's rule with a floor: send when ‖e − e_sent‖ ≥ ratio·‖e‖ + floor."""

    ratio: float = tunable(0.02, 0.001, 2.0)
    floor: float = tunable(0.015, 0.001, 0.1)

    def __call__(self, info: Info) -> bool:
        return bool(self.change(info) >= self.ratio * info["measured_error"] + self.floor)


@dataclass
class Dynamic(_SinceSend):
    """Girard's rule, which saves unused margin in a reserve r.

    With m = (ratio·‖e‖ + floor)² − ‖e − e_sent‖² and ṙ = −decay·r + m, send when r + weight·m ≤ 0.
    """

    ratio: float = tunable(0.02, 0.001, 2.0)
    floor: float = tunable(0.01, 0.001, 0.1)
    decay: float = tunable(50.0, 1.0, 500.0)
    weight: float = tunable(0.02, 0.002, 1.0)

    def start(self, setup: Setup, info: Info) -> None:
        super().start(setup, info)
        self._reserve, self._tick = 0.0, setup.task.tick

    def __call__(self, info: Info) -> bool:
        allowed = (self.ratio * info["measured_error"] + self.floor) ** 2
        margin = allowed - self.change(info) ** 2
        send = bool(self._reserve + self.weight * margin <= 0.0)
        kept = self._reserve * math.exp(-self.decay * self._tick)
        self._reserve = max(0.0, kept + self._tick * (allowed if send else margin))
        return send


@dataclass
class InputChange(Rule):
    """Send when the fresh command differs from the held one by `threshold`, as an acceleration."""

    threshold: float = tunable(1.75, 0.3, 10.0)

    def __call__(self, info: Info) -> bool:
        return bool(info["command_gap"] >= self.threshold)


@dataclass
class LyapunovDecrease(Rule):
    """Send when holding would raise V̇ above its value under a send by slack·‖e‖² + floor.

    A send gives V̇ = −‖e‖², so this keeps V̇ ≤ −(1 − slack)‖e‖² + floor.
    """

    slack: float = tunable(0.01, 1e-4, 1.0)
    floor: float = tunable(2e-4, 1e-5, 1e-2)

    def start(self, setup: Setup, info: Info) -> None:
        self._weights = 2 * setup.dynamics.weights[1]

    def __call__(self, info: Info) -> bool:
        mismatch = info["acceleration_if_held"] - info["acceleration_if_sent"]
        rise = self._weights.dot(info["error"].reshape(2, -1).dot(mismatch))
        return bool(rise >= self.slack * info["measured_error"] ** 2 + self.floor)
