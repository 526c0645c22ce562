"""Fitting the envelope's rates and budgets, and checking its bound on held-out seeds."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from etlgym.base.records import Vector
from etlgym.base.seeds import CALIBRATION
from etlgym.bench.episode import play
from etlgym.control.envelope import START_DECAY_TIME, EnvelopeRates
from etlgym.env.core import TriggerEnv
from etlgym.plants.plant import dynamics_at
from etlgym.policies import rules
from etlgym.policies.rules import RulePair
from etlgym.policies.shield import Guard, budget_for, modes_of
from etlgym.simulation.trace import Trace
from etlgym.tasks.calibration import Calibration, ClaimCheck
from etlgym.tasks.task import Task

#: The safety factor on each measured maximum.
_SAFETY = 1.1
#: The factor for the start allowance. Initial saturation varies far more between seeds, and the
#: allowance does not affect the steady-state bound.
_START_SAFETY = 2.0
#: The search multiplies the budget by this factor at each step.
_BUDGET_FACTOR = 1.1
_MAX_STEPS, _MAX_PASSES, _MAX_CHECKS = 60, 4, 3
#: The numbers of seeds in the first fit and in each check, by whether the scenario varies.
_SEED_COUNTS = {False: (12, 10), True: (60, 30)}
#: The values that the envelope's bound assumes for these task options.
_ASSUMED = {
    "payload": 0.0,
    "latency": 0.0,
    "latency_jitter": 0.0,
    "loss": 0.0,
    "network": None,
    "refresh_on_delivery": False,
}

#: Random policies to put inside the shield, each as its (send, learn) probabilities.
_Policies: TypeAlias = Sequence[tuple[float, float]]
#: A shielded policy that never acts is the envelope trigger.
_TRIGGER_POLICIES: _Policies = ((0.0, 0.0),)
_SHIELD_POLICIES: _Policies = ((0.0, 1.0), (0.5, 0.5), (0.0, 0.0))


def seed_counts(varies: bool) -> tuple[int, int]:
    return _SEED_COUNTS[varies]


def fit_envelope(task: Task) -> Calibration:
    """The task's calibration with its envelope, fitted under the options in `_ASSUMED`.

    Seeds that fail a check join the fit, which is repeated and then checked on new seeds.
    """
    task = task.replace(**_ASSUMED)
    env = TriggerEnv(task)
    fit = env.setup.calibration
    used, check_size = seed_counts(env.setup.scenario.varies)
    seeds = list(CALIBRATION[:used])
    rates = _measure_rates(TriggerEnv(task, record=True), seeds) if task.ticks > 1 else None
    if rates is None:
        return fit
    for _ in range(_MAX_CHECKS):
        rates = _find_budgets(env, rates, seeds)
        if rates.smallest_budget is None:
            # If a repeated fit fails, keep the previous one, with the result of its check.
            return fit if fit.envelope else dataclasses.replace(fit, envelope=rates)
        fit = dataclasses.replace(fit, envelope=rates)
        held_out, used = CALIBRATION[used : used + check_size], used + check_size
        failed, shortfall = _check(TriggerEnv(task, calibration=fit), rates, held_out)
        fit = dataclasses.replace(fit, check=ClaimCheck(check_size, check_size - len(failed)))
        if not failed:
            break
        seeds = failed + seeds
        if shortfall:
            rates = _widened(rates, shortfall)
    return fit


def why_no_bound(task: Task, calibration: Calibration) -> str | None:
    """Why a new calibration cannot claim the envelope's bound on its task, or None if it can."""
    check = calibration.check
    if task.controller is not None:
        return "it holds only under computed-torque control"
    if not (check and calibration.envelope):
        return "no tolerance was found that the envelope trigger keeps"
    if check.kept < check.seeds:
        return f"it was kept on only {check.kept} of {check.seeds} held-out seeds"
    if present := [name for name, value in _ASSUMED.items() if getattr(task, name) != value]:
        return f"it holds only without {' and '.join(present)}"
    if calibration.envelope.shield_budget is None:
        return "the envelope trigger keeps it, but no tolerance was found that the shield keeps"
    return None


def warn_if_no_bound(task: Task, calibration: Calibration) -> None:
    if reason := why_no_bound(task, calibration):
        warnings.warn(
            f"The envelope's bound cannot be claimed on {task.name}: {reason}.", stacklevel=3
        )


def _norms(rows: np.ndarray) -> Vector:
    return np.linalg.norm(rows, axis=-1)


def _slopes(env: TriggerEnv) -> Vector:
    """The maximum of ‖∂f/∂xᵢ‖ along the reference trajectory, for each coordinate i."""
    robot, reference = env.setup.scenario.robot, env.setup.scenario.reference
    states = reference.at(np.linspace(0.0, reference.duration, 400))[:, :2].reshape(400, -1)
    dynamics, steps = dynamics_at(robot, states), 1e-5 * np.eye(states.shape[1])
    return np.array([_norms(dynamics_at(robot, states + d) - dynamics).max() / 1e-5 for d in steps])


def _traces(env: TriggerEnv, seeds: Sequence[int]) -> Iterator[tuple[bool, Trace]]:
    """Episodes under a tight and a loose input-change rule, each with whether it is tight."""
    threshold = env.task.error_unit * env.task.velocity_gain
    noise = 2 * env.task.model_noise * env.setup.joints**0.5
    for seed in seeds:
        for level in (1, 4):
            pair = (
                rules.InputChange(level * threshold),
                rules.Residual(level * threshold / 4 + noise),
            )
            if not play(env, RulePair(env.setup, *pair), seed).failed:
                yield level == 1, env.trace()


def _measure_rates(env: TriggerEnv, seeds: Sequence[int]) -> EnvelopeRates | None:
    """Split w into the prediction's residual, the drift of f since, and a remainder."""
    modes, slopes, tick = modes_of(env.setup), _slopes(env), env.task.tick
    remainders, ratios, speeds, starts = [], [], [], []
    for tight, trace in _traces(env, seeds):
        states, made_at = trace["measured_state"], trace["prediction_tick"][:-1]
        errors = (states - trace["reference"]).reshape(len(states), 2, -1)
        applied = trace["predicted_acceleration"][:-1]
        disturbance = (
            modes.transform @ errors[1:] - modes.open_loop @ errors[:-1] - applied[:, None]
        )
        residual = trace["label"][made_at] - trace["prediction"][:-1]
        drift = trace["dynamics"][:-1] - trace["dynamics"][made_at]
        remainders.append(_norms(disturbance - (residual + drift)[:, None]).max())
        distance = _norms(slopes * (trace["state"][:-1] - trace["state"][made_at]))
        ratios.append((_norms(drift) / (distance + 0.1 * remainders[-1] + 1e-12)).max())
        early = trace["time"][:-1] < 3 * START_DECAY_TIME
        if tight:
            speeds.append(_norms(slopes * np.diff(states, axis=0))[~early].max(initial=0.0) / tick)
        ideal = np.tensordot(env.setup.dynamics.matrix[1], errors[:-1], (0, 1))
        needed = trace["sent"][:-1] * _norms(applied - ideal) + _norms(residual) + distance
        starts.append((needed[early] * np.exp(trace["time"][:-1][early] / START_DECAY_TIME)).max())
    if not speeds:
        return None
    scale = float(max(ratios))
    return EnvelopeRates(
        base=_SAFETY * float(max(remainders)),
        slopes=tuple((_SAFETY * scale * slopes).tolist()),
        drift_rate=_SAFETY * scale * float(max(speeds)),
        start_allowance=_START_SAFETY * float(max(starts)),
    )


def _stays_inside(
    env: TriggerEnv, guard: Guard, seed: int, probabilities: tuple[float, float]
) -> bool:
    """Shield a random policy for one episode. Return whether every send met the envelope."""
    _, info = env.reset(seed=seed)
    actions = np.random.default_rng(seed).random((env.task.ticks, 2)) < probabilities
    for send, learn in actions.tolist():
        needs_send, needs_learn = guard.needs(info)
        *_, failed, _, info = env.step((send or needs_send, learn or needs_learn))
        if failed or guard.violations.keys() & {"budget", "saturation"}:
            return False
    return True


def _widened(rates: EnvelopeRates, shortfall: float) -> EnvelopeRates:
    """Rates whose w̄ covers an episode in which ‖w‖ exceeded it by `shortfall`."""
    return dataclasses.replace(rates, base=_SAFETY * (rates.base + shortfall))


class _BudgetSearch:
    """Tries budgets on some seeds, and widens `rates` whenever w̄ proves too small.

    The rates were measured under other rules than the envelope's, which holds commands for longer.
    """

    def __init__(self, env: TriggerEnv, rates: EnvelopeRates, seeds: Sequence[int]) -> None:
        self._env, self._seeds, self.rates = env, list(seeds), rates

    def is_feasible(self, budget: float, policies: _Policies, widen: bool) -> bool:
        guard = Guard(self._env.setup, self.rates, budget, margin=1.0)
        for seed in self._seeds:
            for probabilities in policies:
                inside = _stays_inside(self._env, guard, seed, probabilities)
                if inside and not guard.shortfall:
                    continue
                if inside and widen:
                    self.rates = _widened(self.rates, guard.shortfall)
                self._seeds.sort(key=lambda other: other != seed)  # try the failed seed first
                return False
        return True

    def smallest_feasible(self, budget: float, policies: _Policies) -> float | None:
        """Raise the budget until two in a row are feasible, and return the second."""
        was_feasible, rates_before = False, self.rates
        for _ in range(_MAX_STEPS):
            feasible = self.is_feasible(budget, policies, widen=True)
            if feasible and was_feasible:
                return budget
            was_feasible, budget = feasible, budget * _BUDGET_FACTOR
        self.rates = rates_before
        return None


def _find_budgets(env: TriggerEnv, rates: EnvelopeRates, seeds: Sequence[int]) -> EnvelopeRates:
    """The rates with their three budgets. Budgets that `rates` has already can only grow."""
    search = _BudgetSearch(env, rates, seeds)
    smallest_from = rates.smallest_budget or max(rates.base, 0.1 * env.task.error_unit)
    shield_from = rates.shield_budget or 0.0
    for _ in range(_MAX_PASSES):
        smallest = search.smallest_feasible(smallest_from, _TRIGGER_POLICIES)
        base = search.rates.base
        shield = smallest and search.smallest_feasible(max(smallest, shield_from), _SHIELD_POLICIES)
        if not (smallest and shield) or search.rates.base == base:
            break
        # The shield widened the rates, so the envelope trigger's budget must be tried again.
        smallest_from, shield_from = smallest / _BUDGET_FACTOR, shield / _BUDGET_FACTOR
    largest = shield or smallest
    policies = _SHIELD_POLICIES if shield else _TRIGGER_POLICIES
    if largest and search.is_feasible(2 * largest, policies, widen=False):
        largest *= 2
    return dataclasses.replace(
        search.rates, smallest_budget=smallest, shield_budget=shield, largest_budget=largest
    )


def _check(env: TriggerEnv, rates: EnvelopeRates, seeds: Sequence[int]) -> tuple[list[int], float]:
    """Run the envelope trigger and the shield at their smallest tolerances, as a user would.

    Returns the seeds on which an assumption was violated, and the most by which ‖w‖ exceeded w̄.
    """
    trials = [(budget_for(env, None, any_policy=False), _TRIGGER_POLICIES)]
    if rates.shield_budget:
        trials.append((budget_for(env, None, any_policy=True), _SHIELD_POLICIES))
    failed, shortfall = set(), 0.0
    for budget, policies in trials:
        guard = Guard(env.setup, rates, budget, margin=1.0)
        for seed in seeds:
            for probabilities in policies:
                if not _stays_inside(env, guard, seed, probabilities) or guard.shortfall:
                    failed.add(seed)
                    shortfall = max(shortfall, guard.shortfall)
    return sorted(failed), shortfall
