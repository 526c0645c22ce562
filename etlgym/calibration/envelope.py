"""Fitting the envelope's rates and budgets, and checking its bound on held-out seeds."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from etlgym.base.records import Vector
from etlgym.base.seeds import CALIBRATION
from etlgym.bench.episode import play
from etlgym.control.envelope import START_FADE, EnvelopeRates
from etlgym.env.core import TriggerEnv
from etlgym.plants.plant import dynamics_at
from etlgym.policies import rules
from etlgym.policies.rules import RulePair
from etlgym.policies.shield import Guard, budget_for, modes_of
from etlgym.simulation.trace import Trace
from etlgym.tasks.calibration import Calibration, ClaimCheck
from etlgym.tasks.task import Task

#: Each measured maximum is widened by this factor.
SAFETY = 1.1
#: Saturation at the start varies far more from seed to seed, and costs nothing once it has faded.
START_SAFETY = 2.0


def _norms(rows: np.ndarray) -> Vector:
    return np.linalg.norm(rows, axis=-1)


def _slopes(env: TriggerEnv) -> Vector:
    """The steepest that f gets along each coordinate, on the reference."""
    robot, reference = env.setup.scenario.robot, env.setup.scenario.reference
    states = reference.at(np.linspace(0.0, reference.duration, 400))[:, :2].reshape(400, -1)
    here, nudges = dynamics_at(robot, states), 1e-5 * np.eye(states.shape[1])
    return np.array([_norms(dynamics_at(robot, states + d) - here).max() / 1e-5 for d in nudges])


def _traces(env: TriggerEnv, seeds: Sequence[int]) -> Iterator[tuple[bool, Trace]]:
    """Episodes under a tight and a loose input-change rule, each with whether it is tight."""
    push = env.task.error_unit * env.task.velocity_gain
    noise = 2 * env.task.model_noise * env.setup.joints**0.5
    for seed in seeds:
        for level in (1, 4):
            pair = rules.InputChange(level * push), rules.Residual(level * push / 4 + noise)
            if not play(env, RulePair(env.setup, *pair), seed).failed:
                yield level == 1, env.trace()


def measure_rates(env: TriggerEnv, seeds: Sequence[int]) -> EnvelopeRates | None:
    """Split w into the prediction's residual, the drift of f since, and what is left."""
    modes, slopes, tick = modes_of(env.setup), _slopes(env), env.task.tick
    left, ratios, speeds, starts = [], [], [], []
    for tight, trace in _traces(env, seeds):
        states, made = trace["measured_state"], trace["prediction_tick"][:-1]
        errors = (states - trace["reference"]).reshape(len(states), 2, -1)
        applied = trace["predicted_acceleration"][:-1]
        unknown = modes.transform @ errors[1:] - modes.coast @ errors[:-1] - applied[:, None]
        residual = trace["label"][made] - trace["prediction"][:-1]
        drift = trace["dynamics"][:-1] - trace["dynamics"][made]
        left.append(_norms(unknown - (residual + drift)[:, None]).max())
        moved = _norms(slopes * (trace["state"][:-1] - trace["state"][made]))
        ratios.append((_norms(drift) / (moved + 0.1 * left[-1] + 1e-12)).max())
        early = trace["time"][:-1] < 3 * START_FADE
        if tight:
            speeds.append(_norms(slopes * np.diff(states, axis=0))[~early].max(initial=0.0) / tick)
        ideal = np.tensordot(env.setup.dynamics.matrix[1], errors[:-1], (0, 1))
        needed = trace["sent"][:-1] * _norms(applied - ideal) + _norms(residual) + moved
        starts.append((needed[early] * np.exp(trace["time"][:-1][early] / START_FADE)).max())
    if not speeds:
        return None
    scale = float(max(ratios))
    return EnvelopeRates(
        base=SAFETY * float(max(left)),
        slopes=tuple((SAFETY * scale * slopes).tolist()),
        drift_rate=SAFETY * scale * float(max(speeds)),
        start_allowance=START_SAFETY * float(max(starts)),
    )


#: The (send, learn) probabilities of random policies to put inside the shield.
Chances: TypeAlias = Sequence[tuple[float, float]]
#: A shielded policy that never acts is the envelope trigger.
IDLE: Chances = ((0.0, 0.0),)
UNRULY: Chances = ((0.0, 1.0), (0.5, 0.5), (0.0, 0.0))
_STEP, _MOST_STEPS, _MOST_PASSES = 1.1, 60, 4


def sends_fit(env: TriggerEnv, guard: Guard, seed: int, chance: tuple[float, float]) -> bool:
    """Shield a random policy for one episode. Return whether every send fitted the envelope."""
    _, info = env.reset(seed=seed)
    wishes = np.random.default_rng(seed).random((env.task.ticks, 2)) < chance
    for wants_send, wants_learn in wishes.tolist():
        needs_send, needs_learn = guard.needs(info)
        *_, failed, _, info = env.step((wants_send or needs_send, wants_learn or needs_learn))
        if failed or guard.broken.keys() & {"budget", "saturation"}:
            return False
    return True


def widened(rates: EnvelopeRates, shortfall: float) -> EnvelopeRates:
    """Rates whose w̄ covers an episode in which ‖w‖ exceeded it by `shortfall`."""
    return dataclasses.replace(rates, base=SAFETY * (rates.base + shortfall))


class _Search:
    """Tries budgets on some seeds, and widens `rates` whenever w̄ proves too small.

    The rates were measured under other rules than the envelope's, which holds commands for longer.
    """

    def __init__(self, env: TriggerEnv, rates: EnvelopeRates, seeds: Sequence[int]) -> None:
        self._env, self._seeds, self.rates = env, list(seeds), rates

    def keeps(self, budget: float, chances: Chances, widen: bool) -> bool:
        guard = Guard(self._env.setup, self.rates, budget, margin=1.0)
        for seed in self._seeds:
            for chance in chances:
                fitted = sends_fit(self._env, guard, seed, chance)
                if fitted and not guard.shortfall:
                    continue
                if fitted and widen:
                    self.rates = widened(self.rates, guard.shortfall)
                self._seeds.sort(key=lambda other: other != seed)  # the hard seed goes first
                return False
        return True

    def least(self, budget: float, chances: Chances) -> float | None:
        """Step up until two budgets in a row are kept, and return the second."""
        kept_before, rates_before = False, self.rates
        for _ in range(_MOST_STEPS):
            kept = self.keeps(budget, chances, widen=True)
            if kept and kept_before:
                return budget
            kept_before, budget = kept, budget * _STEP
        self.rates = rates_before
        return None


def find_budgets(env: TriggerEnv, rates: EnvelopeRates, seeds: Sequence[int]) -> EnvelopeRates:
    """The rates with their three budgets. Budgets that `rates` has already can only grow."""
    search = _Search(env, rates, seeds)
    smallest_from = rates.smallest_budget or max(rates.base, 0.1 * env.task.error_unit)
    shield_from = rates.shield_budget or 0.0
    for _ in range(_MOST_PASSES):
        smallest = search.least(smallest_from, IDLE)
        base = search.rates.base
        shield = smallest and search.least(max(smallest, shield_from), UNRULY)
        if not (smallest and shield) or search.rates.base == base:
            break
        # The shield widened the rates, so the envelope trigger's budget must be tried again.
        smallest_from, shield_from = smallest / _STEP, shield / _STEP
    largest = shield or smallest
    if largest and search.keeps(2 * largest, UNRULY if shield else IDLE, widen=False):
        largest *= 2
    return dataclasses.replace(
        search.rates, smallest_budget=smallest, shield_budget=shield, largest_budget=largest
    )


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


def why_no_bound(task: Task, calibration: Calibration) -> str | None:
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
