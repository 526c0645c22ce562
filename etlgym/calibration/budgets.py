"""Finding the budgets that the envelope can keep, by trying them."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from etlgym.calibration.rates import SAFETY
from etlgym.control.envelope import EnvelopeRates
from etlgym.env.core import TriggerEnv
from etlgym.policies.shield import Guard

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
