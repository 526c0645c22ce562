"""Fitting the envelope, and checking its claim on seeds that the fit has not seen."""

import dataclasses
from collections.abc import Sequence

from etlgym.base.seeds import CALIBRATION
from etlgym.calibration.budgets import IDLE, UNRULY, find_budgets, sends_fit, widened
from etlgym.calibration.rates import measure_rates
from etlgym.control.envelope import EnvelopeRates
from etlgym.env.core import TriggerEnv
from etlgym.policies.shield import Guard, budget_for
from etlgym.tasks.calibration import Calibration, ClaimCheck
from etlgym.tasks.task import Task

#: What the envelope assumes away: each option, and its value in a task that has none of it.
_ASSUMED = {
    "payload": 0.0,
    "latency": 0.0,
    "latency_jitter": 0.0,
    "loss": 0.0,
    "network": None,
    "refresh_on_delivery": False,
}
#: How many seeds the fit starts with, and how many each check takes, by whether the motion varies.
_SEEDS = {False: (12, 10), True: (60, 30)}
_MOST_CHECKS = 3


def _check(env: TriggerEnv, rates: EnvelopeRates, seeds: Sequence[int]) -> tuple[list[int], float]:
    """Run the envelope trigger and the shield at their smallest tolerances, as a user would.

    Returns the seeds on which a claim was lost, and the most by which ‖w‖ exceeded w̄.
    """
    trials = [(budget_for(env, None, any_policy=False), IDLE)]
    if rates.shield_budget:
        trials.append((budget_for(env, None, any_policy=True), UNRULY))
    lost, shortfall = set(), 0.0
    for budget, chances in trials:
        guard = Guard(env.setup, rates, budget, margin=1.0)
        for seed in seeds:
            for chance in chances:
                if not sends_fit(env, guard, seed, chance) or guard.shortfall:
                    lost.add(seed)
                    shortfall = max(shortfall, guard.shortfall)
    return sorted(lost), shortfall


def fit_envelope(task: Task) -> Calibration:
    """The task's calibration with its envelope, fitted without what the envelope assumes away.

    Seeds that fail a check join the fit, which is widened and then checked on new seeds.
    """
    task = task.replace(**_ASSUMED)
    env = TriggerEnv(task)
    found = env.setup.calibration
    used, check_size = _SEEDS[env.setup.scenario.varies]
    seeds = list(CALIBRATION[:used])
    rates = measure_rates(TriggerEnv(task, record=True), seeds) if task.ticks > 1 else None
    if rates is None:
        return found
    for _ in range(_MOST_CHECKS):
        rates = find_budgets(env, rates, seeds)
        if rates.smallest_budget is None:
            # A wider fit that failed leaves the last one, with the record of its check.
            return found if found.envelope else dataclasses.replace(found, envelope=rates)
        found = dataclasses.replace(found, envelope=rates)
        unseen, used = CALIBRATION[used : used + check_size], used + check_size
        lost, shortfall = _check(TriggerEnv(task, calibration=found), rates, unseen)
        found = dataclasses.replace(found, check=ClaimCheck(check_size, check_size - len(lost)))
        if not lost:
            break
        seeds = lost + seeds
        if shortfall:
            rates = widened(rates, shortfall)
    return found


def why_unclaimed(task: Task, calibration: Calibration) -> str | None:
    """Why a fresh calibration cannot claim the envelope's bound on its task, or None if it can."""
    check = calibration.check
    if not (check and calibration.envelope):
        return "no tolerance was found that the envelope trigger keeps"
    if check.kept < check.seeds:
        return f"it was kept on only {check.kept} of {check.seeds} unseen seeds"
    if present := [name for name, absent in _ASSUMED.items() if getattr(task, name) != absent]:
        return f"it holds only without {' and '.join(present)}"
    if calibration.envelope.shield_budget is None:
        return "the envelope trigger keeps it, but no tolerance was found that the shield keeps"
    return None
