"""Running one policy for one episode, and what is kept of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import Any

from etlgym.base.errors import InputError
from etlgym.bench.seeding import seeded_globals
from etlgym.bench.tallies import ArmTally, FleetTally
from etlgym.env.core import TriggerEnv
from etlgym.execution.isolation import StoppedError
from etlgym.policies.loading import EachArm
from etlgym.policies.rules import Policy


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
