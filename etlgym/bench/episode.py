"""Running one policy for one episode, and the metrics of that episode."""

import math
import random
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from operator import itemgetter, methodcaller
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import NDArray

from etlgym.base.errors import InputError
from etlgym.base.records import Flags, Vector
from etlgym.env.core import Info, TriggerEnv
from etlgym.env.spaces import read_action, read_fleet_action
from etlgym.execution.isolation import StoppedError
from etlgym.policies.loading import EachArm
from etlgym.policies.rules import Policy
from etlgym.simulation.cost import ERROR_CAP
from etlgym.simulation.step import FaultWarning
from etlgym.tasks.task import Task

#: The steady-state errors and the bound are measured from these fractions of the episode on.
_STEADY_STATE_FROM, _BOUND_FROM = 0.3, 0.5
#: The info entries that are running totals, and those that are recorded on each tick.
_TOTALS = ("sends", "updates", "predictions", "compute_time")
_COLUMNS = ("tracking_error", "excess_error", "sent", "learned", "failed")
_FLEET_COLUMNS = ("node_wait", "learner_idle")
#: The number of recorded values at which they are reduced to sums.
_BUFFER_SIZE = 2**16


@dataclass(frozen=True)
class Episode:
    """docs/formats.md describes each field.

    Add a new one at the end, with the default None. Results that were stored without it then load
    with None there, and verification skips it.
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
    # Only for a fleet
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

    So does a user's control law or learner.

    Raises:
        StoppedError: if a tick would start after `timeout` seconds.
    """
    with recording_faults(env):
        return _run_episode(env, make_policy, seed, timeout)


@contextmanager
def recording_faults(env: TriggerEnv) -> Iterator[None]:
    """Let an error of the task's learner or law fail its episode, with no exception or warning."""
    learners = env.simulator.nodes.learners
    learners.raises = False
    is_users = env.setup.law is not None or env.task.learner != "gp"
    ignoring = warnings.catch_warnings(action="ignore", category=FaultWarning)
    try:
        with ignoring if is_users else nullcontext():  # it would make other warnings repeat
            yield
    finally:
        learners.raises = True


def _run_episode(
    env: TriggerEnv, make_policy: Callable[[], Policy], seed: int, timeout: float
) -> Episode:
    deadline = monotonic() + timeout
    observation, info = env.reset(seed=seed)
    task, metrics, filter_info = env.task, _Metrics(env, info), _info_filter(env)
    read = read_action if task.arms == 1 else partial(read_fleet_action, arms=task.arms)
    policy: Any = None
    bound_at = None
    fault, report, running = None, {}, True
    with seeded_globals(np.asarray(info["policy_seed"]).item(0)):
        while running:
            if monotonic() > deadline:
                raise StoppedError.timed_out(timeout)
            try:
                if policy is None:
                    policy = make_policy()
                    bound_at = getattr(policy, "error_bound", None)
                    getattr(policy, "reset", lambda: None)()
                action = read(policy(observation, filter_info(info)))
                bound = _read_bound(bound_at(info["time"] + task.tick), task) if bound_at else None
                if env.view.record:
                    _record_signals(env, policy)
            except (Exception, SystemExit) as error:
                fault = _fault(task.name, seed, info["tick"], error)
                break
            observation, _, terminated, truncated, info = env.step(action)
            running = not (terminated or truncated)
            metrics.add(info, bound)
        try:
            report = _policy_report(policy)
        except Exception as error:
            fault = fault or _fault(task.name, seed, info["tick"], error)

    if task_fault := env.simulator.first_fault(0):
        fault = "{}, seed {}, tick {}: {}".format(task.name, seed, *task_fault)
    fields = metrics.fields(info)
    if task.arms > 1 and policy is not None:
        fields["central"] = not isinstance(policy, EachArm)
    return Episode(
        task=task.name,
        seed=seed,
        failed=fields.pop("failed") or fault is not None,
        ticks=info["tick"],
        bound=metrics.bound if bound_at and 0 < metrics.bound < math.inf else None,
        crossings=metrics.violations if bound_at else None,
        fault=fault,
        **fields,
        **report,
    )


def unfinished_episode(env: TriggerEnv, seed: int, cause: str) -> Episode:
    """An episode that was stopped from outside. It fails from tick 0, on any machine."""

    def no_policy() -> Policy:
        raise StoppedError(cause)

    episode = run_episode(env, no_policy, seed)
    return replace(episode, fault=f"{env.task.name}, seed {seed}: {cause}")


def play(env: TriggerEnv, policy: Policy, seed: int) -> Episode:
    """`run_episode` for a policy that exists already. A fault is raised as an error."""
    episode = run_episode(env, lambda: policy, seed)
    if episode.fault:
        culprit = "task's code" if env.simulator.first_fault(0) else "policy"
        raise InputError(f"The {culprit} failed on {episode.fault}")
    return episode


def _fault(task: str, seed: int, tick: int, error: BaseException) -> str:
    return f"{task}, seed {seed}, tick {tick}: {type(error).__name__}: {error}"


def _record_signals(env: TriggerEnv, policy: Any) -> None:
    """Add what the policy's optional `signals` method returns to the trace of this tick."""
    copies = policy.copies if isinstance(policy, EachArm) else [policy] * env.task.arms
    recorder = env.simulator.recorder
    for arm, copy in enumerate(copies):
        if recorder and hasattr(copy, "signals"):
            recorder.add_signals(arm, {name: float(each) for name, each in copy.signals().items()})


def _policy_report(policy: Policy) -> dict[str, Any]:
    """The fields of an `Episode` that come from the policy's optional `report` method."""
    report = policy.report() if hasattr(policy, "report") else {}
    broken = {str(name): int(count) for name, count in report.get("broken", {}).items()}
    forced = {name: int(report.get(name, 0)) for name in ("forced_sends", "forced_updates")}
    return {"broken": broken, **forced}


def _info_filter(env: TriggerEnv) -> Callable[[Info], Info]:
    """A function that copies an info for the policy, with the errors and the cost as measured."""
    task, score = env.task, env.score
    noisy = bool(task.position_noise or task.velocity_noise)

    def for_noisy_arm(info: Info) -> Info:
        copy = info.copy()
        copy["tracking_error"] = info["measured_error"]
        copy["excess_error"] = excess = info["measured_excess"]
        copy["cost"] = score.cost(excess, info["sent"], info["learned"])
        return copy

    def for_fleet(info: Info) -> Info:
        # The policy may write to arrays that `_Metrics.fields` has yet to read.
        copy = info | {name: info[name].copy() for name in (*_TOTALS, "refusals")}
        if noisy:
            copy["tracking_error"] = info["measured_error"].copy()
            copy["excess_error"] = excess = info["measured_excess"].copy()
            costs = list(map(score.cost, excess, info["sent"], info["learned"]))
            copy["cost"] = np.where(info["failed"], score.worst, costs)
        return copy

    if task.arms > 1:
        return for_fleet
    return for_noisy_arm if noisy else methodcaller("copy")


def _read_bound(stated: Any, task: Task) -> Any:
    """A policy's checked error bound. A fleet's policy states one for all arms, or one for each.

    Under a user's controller it may be infinite, which means that no bound is known.
    """
    bound: Any
    arms = task.arms
    if arms == 1:
        bound = low = high = float(stated)
    else:
        bound = np.broadcast_to(np.array(stated, dtype=float), arms)
        low, high = bound.min(), bound.max()
    if not (0 <= low <= high and (high < math.inf or task.controller is not None)):
        got = bound if arms == 1 else stated
        raise ValueError(f"error_bound must be finite and not negative; got {got}")
    return bound


class _Metrics:
    """Accumulates an episode's metrics. A single arm is a fleet of one.

    Costs are means over the arms, counts are sums, and an arm's errors count up to its failure.
    `add` only buffers a tick. The buffer is reduced when it is full, so memory is bounded.

    Attributes:
        bound: the policy's largest error bound from `_BOUND_FROM` on, once `fields` has run.
        violations: the number of errors above the policy's bound, likewise.
    """

    def __init__(self, env: TriggerEnv, info: Info) -> None:
        self._task, self._score, arms = env.task, env.score, env.task.arms
        self._names = _COLUMNS + _FLEET_COLUMNS * (arms > 1)
        self._read = itemgetter(*self._names)
        self._values: list[float] = []
        self._bounds: list[Any] = []
        self._is_fleet = arms > 1

        # The last tick that was reduced, and each arm's state on it.
        self._tick, self._failed = 0, np.zeros(arms, dtype=bool)
        self._last_errors = np.array(info["tracking_error"], ndmin=1)
        # Sums for each arm, over the ticks before its failure.
        self._error_costs, self._ticks, self._sends, self._updates = np.zeros((4, arms))
        self._errors, self._steady_errors = _ErrorNorms(), _ErrorNorms()
        self._steady_from = round(_STEADY_STATE_FROM * self._task.ticks)
        self._errors.add(self._last_errors)
        if self._steady_from == 0 and not self._is_fleet:  # for a fleet, tick 0 never counts
            self._steady_errors.add(self._last_errors)
        self._intervals = {"send": _InterEventTimes(arms), "update": _InterEventTimes(arms)}
        self._total_wait, self._jobs = 0.0, 0
        self.bound, self.violations = 0.0, 0

    def add(self, info: Info, bound: Any) -> None:
        """Record a step. `bound` is the policy's bound on this tick's error, or None."""
        values = self._read(info)
        self._values += np.concatenate(values).tolist() if self._is_fleet else values
        if bound is not None:
            self._bounds.append(bound)
        if len(self._values) >= _BUFFER_SIZE:
            self._reduce()

    def _reduce(self) -> None:
        """Add the buffered ticks to the sums, and empty the buffer. Columns are (ticks, arms)."""
        values = np.fromiter(self._values, float, len(self._values))
        table = values.reshape(-1, len(self._names), self._task.arms)
        columns = dict(zip(self._names, table.swapaxes(0, 1), strict=True))
        errors, ticks = columns["tracking_error"], self._tick + 1 + np.arange(len(table))
        sent, learned, failed = (columns[name] != 0 for name in ("sent", "learned", "failed"))
        stepped = ~np.vstack([self._failed, failed[:-1]])

        # From its failing tick on, an arm pays the worst cost in place of these terms.
        error_costs = np.fmin(columns["excess_error"] / self._score.unit, ERROR_CAP) * ~failed
        # cumsum adds in order of time, so the rounding does not depend on the buffer's size.
        self._error_costs = np.vstack([self._error_costs, error_costs]).cumsum(axis=0)[-1]
        self._ticks += (~failed).sum(axis=0)
        self._sends += (sent & ~failed).sum(axis=0)
        self._updates += (learned & ~failed).sum(axis=0)

        self._errors.add(errors[stepped])
        self._steady_errors.add(errors[stepped & (ticks >= self._steady_from)[:, None]])
        self._intervals["send"].add(ticks, sent)
        self._intervals["update"].add(ticks, learned)
        if self._is_fleet:
            waits = columns["node_wait"][columns["learner_idle"] != 0]
            self._total_wait += float(waits.sum())
            self._jobs += len(waits)
        if self._bounds:
            bounds = np.reshape(self._bounds, errors.shape)
            late = (ticks >= _BOUND_FROM * self._task.ticks)[:, None]
            self.violations += int(np.count_nonzero(stepped & (errors > bounds)))
            self.bound = float(bounds[stepped & late].max(initial=self.bound))

        self._tick, self._failed, self._last_errors = int(ticks[-1]), failed[-1], errors[-1]
        self._values, self._bounds = [], []

    def fields(self, info: Info) -> dict[str, Any]:
        """The fields of the `Episode`, given its last info."""
        if self._values:
            self._reduce()
        if not self._steady_errors.count:  # the episode ended before the steady state
            self._steady_errors.add(self._last_errors)
        task, score = self._task, self._score
        paid = self._error_costs + score.send_price * self._sends
        paid += score.update_price * self._updates
        costs = (paid + score.worst * (task.ticks - self._ticks)) / task.ticks
        fields = {name: np.sum(info[name]).item() for name in _TOTALS} | {
            "cost": float(costs.mean()),
            "failed": bool(self._failed.any()),
            "error_cost": float(self._error_costs.mean() / task.ticks),
            "rms_error": self._errors.rms,
            "settled_error": self._steady_errors.rms,
            "peak_error": self._steady_errors.peak,
        }
        for event, times in self._intervals.items():
            if times.count:
                fields[f"shortest_{event}_gap"] = task.tick * times.minimum
                fields[f"mean_{event}_gap"] = task.tick * times.total / times.count
        if self._is_fleet:
            fields |= {
                "arms": task.arms,
                "fallen_arms": int(self._failed.sum()),
                "worst_arm_cost": float(costs.max()),
                "refused_sends": int(info["refusals"].sum()),
                "node_load": fields["compute_time"] / info["time"] if info["tick"] else 0.0,
                "node_wait": self._total_wait / max(self._jobs, 1),
            }
        return fields


class _ErrorNorms:
    """The root mean square and the maximum of the errors added so far."""

    def __init__(self) -> None:
        self._norm, self.count, self.peak = 0.0, 0, 0.0

    def add(self, errors: Vector) -> None:
        self._norm = math.hypot(self._norm, *errors.tolist())  # squares could overflow
        self.count += len(errors)
        self.peak = float(errors.max(initial=self.peak))

    @property
    def rms(self) -> float:
        return self._norm / math.sqrt(self.count)


class _InterEventTimes:
    """The ticks between consecutive events of the same arm, pooled over the arms."""

    def __init__(self, arms: int) -> None:
        self._last = np.zeros(arms, dtype=int)  # the tick of each arm's last event, or 0
        self.minimum, self.total, self.count = sys.maxsize, 0, 0

    def add(self, ticks: NDArray[np.int64], events: Flags) -> None:
        """`events` is (ticks, arms)."""
        last = np.maximum.accumulate(np.vstack([self._last, ticks[:, None] * events]))
        intervals = np.diff(last, axis=0)[events & (last[:-1] > 0)]
        self._last = last[-1]
        self.minimum = int(intervals.min(initial=self.minimum))
        self.total += int(intervals.sum())
        self.count += len(intervals)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed `random`, numpy and torch's CPU generator for a block, and then restore them."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        with _seeded_torch(seed):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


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
            # The episode that imports torch must draw the same numbers as those that follow it.
            random.setstate(states[0])
            np.random.set_state(states[1])

        spec.loader.exec_module = execute_and_seed
        return spec
