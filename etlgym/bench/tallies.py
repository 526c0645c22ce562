"""Adding up an episode tick by tick, for one arm and for a fleet, into an `Episode`'s fields."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from etlgym.base.records import Flags
from etlgym.env.actions import read_action, read_fleet_action
from etlgym.env.core import Info, TriggerEnv
from etlgym.env.score import ERROR_CAP

#: The settled error and the bound are taken from these shares of the episode on (3 s and 5 s).
SETTLED_FROM, BOUND_FROM = 0.3, 0.5
#: The running totals in the info, and the other entries that a fleet's tally reads after a policy.
_SUMMED = ("sends", "updates", "predictions", "compute_time")
_READ_LATER = ("failed", "refusals", "tracking_error")


def _rms(values: list[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))


def _gap_fields(event: str, shortest: int, total: int, count: int, tick: float) -> dict[str, Any]:
    """The shortest and the mean time between events, in seconds; nothing if there was no gap."""
    if not count:
        return {}
    return {f"shortest_{event}_gap": tick * shortest, f"mean_{event}_gap": tick * total / count}


def _bad_bound(limit: Any) -> ValueError:
    return ValueError(f"error_bound must be finite and not negative; got {limit}")


class ArmTally:
    """Call `add` after each step. `info` is the latest."""

    def __init__(self, env: TriggerEnv, info: Info) -> None:
        self._task, self._score, self.info = env.task, env.score, info
        self._errors, self._error_cost = [info["tracking_error"]], 0.0
        self._event_ticks: dict[str, list[int]] = {"send": [], "update": []}
        self.policy_seed, self.crossings, self.bound = info["policy_seed"], 0, 0.0

    read_action = staticmethod(read_action)

    def read_bound(self, claimed: Any) -> float:
        limit = float(claimed)
        if not 0 <= limit < math.inf:
            raise _bad_bound(limit)
        return limit

    def as_sensed(self) -> Info:
        """A copy of info whose three score entries come from the sensor, not the true state."""
        info, sensed = self.info, self.info.copy()
        if self._task.position_noise or self._task.velocity_noise:
            excess = info["measured_excess"]
            cost = self._score.cost(excess, info["sent"], info["learned"])
            sensed.update(tracking_error=info["measured_error"], excess_error=excess, cost=cost)
        return sensed

    def add(self, info: Info, limit: Any) -> None:
        """`limit` is the policy's bound on this tick's error, or None."""
        self.info = info
        if info["sent"]:
            self._event_ticks["send"].append(info["tick"])
        if info["learned"]:
            self._event_ticks["update"].append(info["tick"])
        self._errors.append(info["tracking_error"])
        if not info["failed"]:
            self._error_cost += self._score.error_cost(info["excess_error"])
        if limit is not None:
            self.crossings += info["tracking_error"] > limit
            if info["tick"] >= BOUND_FROM * self._task.ticks:
                self.bound = max(self.bound, limit)

    def fields(self) -> dict[str, Any]:
        info, task, score = self.info, self._task, self._score
        paid_ticks = info["tick"] - info["failed"]
        # On a failing tick the worst cost stands in for whatever was sent or learned.
        sends = info["sends"] - (info["failed"] and info["sent"])
        updates = info["updates"] - (info["failed"] and info["learned"])
        total = self._error_cost + score.send_price * sends + score.update_price * updates
        settled = self._errors[round(SETTLED_FROM * task.ticks) :] or self._errors[-1:]
        found = {
            "cost": (total + score.worst * (task.ticks - paid_ticks)) / task.ticks,
            "error_cost": self._error_cost / task.ticks,
            "rms_error": _rms(self._errors),
            "settled_error": _rms(settled),
            "peak_error": max(settled),
        }
        for event, ticks in self._event_ticks.items():
            gaps = [later - earlier for earlier, later in pairwise(ticks)]
            found |= _gap_fields(event, min(gaps, default=0), sum(gaps), len(gaps), task.tick)
        return found | {name: info[name] for name in (*_SUMMED, "failed")}


class _Gaps:
    """The ticks between two events of one arm, over all arms."""

    def __init__(self, arms: int) -> None:
        self._last = np.zeros(arms, dtype=int)
        self.shortest, self.total, self.count = 2**62, 0, 0

    def add(self, tick: int, happened: Flags) -> None:
        for arm in happened.nonzero()[0].tolist():
            if last := self._last.item(arm):
                self.shortest = min(self.shortest, tick - last)
                self.total, self.count = self.total + tick - last, self.count + 1
            self._last[arm] = tick


class _Errors:
    """The root mean square and the peak of many errors."""

    def __init__(self) -> None:
        self._squares, self.count, self.peak = 0.0, 0, 0.0

    def add(self, errors: np.ndarray) -> None:
        values = errors.tolist()
        self._squares += math.hypot(*values) ** 2
        self.count, self.peak = self.count + len(values), max(self.peak, *values)

    @property
    def rms(self) -> float:
        return math.sqrt(self._squares / self.count)


class FleetTally:
    """As `ArmTally`. Costs are means over the arms, and counts are sums.

    The errors are those of each arm up to its fall.
    """

    def __init__(self, env: TriggerEnv, info: Info) -> None:
        self._task, self._score, self.info = env.task, env.score, info
        arms = env.task.arms
        self._costs, self._error_costs, self._waited = np.zeros(arms), np.zeros(arms), 0.0
        self._errors, self._settled, self._jobs = _Errors(), _Errors(), 0
        self._errors.add(info["tracking_error"])
        self._gaps = {"send": _Gaps(arms), "update": _Gaps(arms)}
        self.policy_seed, self.crossings, self.bound = info["policy_seed"].item(0), 0, 0.0

    def read_action(self, action: Any) -> Flags:
        return read_fleet_action(action, self._task.arms)

    def read_bound(self, claimed: Any) -> np.ndarray:
        """One bound for all arms, or one for each."""
        limits = np.broadcast_to(np.array(claimed, dtype=float), self._task.arms)
        if not 0 <= limits.min() <= limits.max() < math.inf:
            raise _bad_bound(claimed)
        return limits

    def as_sensed(self) -> Info:
        """Arrays that are still to be counted are copies too, which a policy may change."""
        info, score = self.info, self._score
        sensed = info | {name: info[name].copy() for name in (*_SUMMED, *_READ_LATER)}
        if self._task.position_noise or self._task.velocity_noise:
            excess = info["measured_excess"].copy()
            events = zip(excess, info["sent"], info["learned"], strict=True)
            cost = np.where(info["failed"], score.worst, [score.cost(*each) for each in events])
            error = info["measured_error"].copy()
            sensed.update(tracking_error=error, excess_error=excess, cost=cost)
        return sensed

    def add(self, info: Info, limit: Any) -> None:
        stepped, tick, self.info = ~self.info["failed"], info["tick"], info
        errors = info["tracking_error"][stepped]
        self._costs += info["cost"]
        error_costs = np.minimum(info["excess_error"] / self._score.unit, ERROR_CAP)
        self._error_costs += error_costs * ~info["failed"]
        self._errors.add(errors)
        if tick >= round(SETTLED_FROM * self._task.ticks):
            self._settled.add(errors)
        self._gaps["send"].add(tick, info["sent"])
        self._gaps["update"].add(tick, info["learned"])
        waits = info["node_wait"][info["learner_idle"]].tolist()
        self._waited, self._jobs = self._waited + sum(waits), self._jobs + len(waits)
        if limit is not None:
            self.crossings += int(np.count_nonzero(errors > limit[stepped]))
            if tick >= BOUND_FROM * self._task.ticks:
                self.bound = max(self.bound, float(limit[stepped].max()))

    def fields(self) -> dict[str, Any]:
        info, task = self.info, self._task
        costs = (self._costs + self._score.worst * (task.ticks - info["tick"])) / task.ticks
        if not self._settled.count:
            self._settled.add(info["tracking_error"])
        found = {name: info[name].sum().item() for name in _SUMMED}
        for event, gaps in self._gaps.items():
            found |= _gap_fields(event, gaps.shortest, gaps.total, gaps.count, task.tick)
        return found | {
            "cost": float(costs.mean()),
            "failed": bool(info["failed"].any()),
            "error_cost": float(self._error_costs.mean() / task.ticks),
            "rms_error": self._errors.rms,
            "settled_error": self._settled.rms,
            "peak_error": self._settled.peak,
            "arms": task.arms,
            "fallen_arms": int(info["failed"].sum()),
            "worst_arm_cost": float(costs.max()),
            "refused_sends": int(info["refusals"].sum()),
            "node_load": found["compute_time"] / info["time"] if info["tick"] else 0.0,
            "node_wait": self._waited / max(self._jobs, 1),
        }
