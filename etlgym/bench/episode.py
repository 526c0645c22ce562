"""Running one policy for one episode, and what is kept of it."""

import math
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.machinery import ModuleSpec, PathFinder
from itertools import pairwise
from time import monotonic
from typing import Any

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Flags
from etlgym.env.core import Info, TriggerEnv
from etlgym.env.spaces import read_action, read_fleet_action
from etlgym.execution.isolation import StoppedError
from etlgym.policies.loading import EachArm
from etlgym.policies.rules import Policy
from etlgym.simulation.cost import ERROR_CAP


class _SeedTorchOnImport:
    """An import hook. Importing torch to seed it would cost every other policy seconds."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name) if name == "torch" else None
        if spec is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_seed(torch: Any) -> None:
            states = random.getstate(), np.random.get_state()
            execute(torch)
            torch.default_generator.manual_seed(self._seed)
            # The episode that imports torch must draw the same numbers as those that find it there.
            random.setstate(states[0])
            np.random.set_state(states[1])

        spec.loader.exec_module = execute_and_seed
        return spec


@contextmanager
def _seeded_torch(seed: int) -> Iterator[None]:
    torch = sys.modules.get("torch")
    if torch is None:
        hook = _SeedTorchOnImport(seed)
        sys.meta_path.insert(0, hook)
        try:
            yield
        finally:
            sys.meta_path.remove(hook)
        return
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(state)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed `random`, numpy and torch's CPU generator for a block, and then put them back."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        with _seeded_torch(seed):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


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


@dataclass(frozen=True)
class Episode:
    """docs/formats.md describes each field.

    Add a new one at the end, with the default None. Results that were stored without it then load
    with None there, and verifying passes over it.
    """

    task: str
    seed: int
    cost: float
    sends: int
    updates: int
    predictions: int
    failed: bool
    ticks: int
    error_cost: float
    compute_time: float
    rms_error: float
    settled_error: float
    peak_error: float
    bound: float | None = None
    crossings: int | None = None
    broken: dict[str, int] = field(default_factory=dict)
    forced_sends: int = 0
    forced_updates: int = 0
    fault: str | None = None
    shortest_send_gap: float | None = None
    mean_send_gap: float | None = None
    shortest_update_gap: float | None = None
    mean_update_gap: float | None = None
    # Of a fleet
    arms: int | None = None
    central: bool | None = None
    fallen_arms: int | None = None
    worst_arm_cost: float | None = None
    refused_sends: int | None = None
    node_load: float | None = None
    node_wait: float | None = None


def run_episode(
    env: TriggerEnv, make_policy: Callable[[], Policy], seed: int, timeout: float = math.inf
) -> Episode:
    """Run to the end. A policy that raises or returns a malformed action fails from that tick.

    Raises:
        StoppedError: if a tick would start after `timeout` seconds.
    """
    deadline = monotonic() + timeout
    observation, info = env.reset(seed=seed)
    task = env.task
    tally = FleetTally(env, info) if task.arms > 1 else ArmTally(env, info)
    policy: Any = None
    bound_at = None
    fault, report, running = None, {}, True
    with seeded_globals(tally.policy_seed):
        while running:
            if monotonic() > deadline:
                raise StoppedError.timed_out(timeout)
            try:
                if policy is None:
                    policy = make_policy()
                    bound_at = getattr(policy, "error_bound", None)
                    getattr(policy, "reset", lambda: None)()
                action = tally.read_action(policy(observation, tally.as_sensed()))
                limit = tally.read_bound(bound_at(info["time"] + task.tick)) if bound_at else None
            except (Exception, SystemExit) as error:
                fault = _fault(task.name, seed, info["tick"], error)
                break
            observation, _, terminated, truncated, info = env.step(action)
            running = not (terminated or truncated)
            tally.add(info, limit)
        try:
            report = _report(policy)
        except Exception as error:
            fault = fault or _fault(task.name, seed, info["tick"], error)

    counted = tally.fields()
    if task.arms > 1 and policy is not None:
        counted["central"] = not isinstance(policy, EachArm)
    return Episode(
        task=task.name,
        seed=seed,
        failed=counted.pop("failed") or fault is not None,
        ticks=info["tick"],
        bound=tally.bound if bound_at and tally.bound else None,
        crossings=tally.crossings if bound_at else None,
        fault=fault,
        **counted,
        **report,
    )


def unfinished_episode(env: TriggerEnv, seed: int, cause: str) -> Episode:
    """An episode that was stopped from outside. It fails from tick 0, on any machine."""

    def no_policy() -> Policy:
        raise StoppedError(cause)

    episode = run_episode(env, no_policy, seed)
    return replace(episode, fault=f"{env.task.name}, seed {seed}: {cause}")


def play(env: TriggerEnv, policy: Policy, seed: int) -> Episode:
    """`run_episode` for a policy that exists already. A fault of the policy is raised."""
    episode = run_episode(env, lambda: policy, seed)
    if episode.fault:
        raise InputError(f"The policy failed on {episode.fault}")
    return episode


def _fault(task: str, seed: int, tick: int, error: BaseException) -> str:
    return f"{task}, seed {seed}, tick {tick}: {type(error).__name__}: {error}"


def _report(policy: Policy) -> dict[str, Any]:
    told = policy.report() if hasattr(policy, "report") else {}
    broken = {str(name): int(count) for name, count in told.get("broken", {}).items()}
    forced = {name: int(told.get(name, 0)) for name in ("forced_sends", "forced_updates")}
    return {"broken": broken, **forced}
