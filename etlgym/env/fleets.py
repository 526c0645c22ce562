"""Fleets in their central view. `Fleets` is stepped as `Arms` is, with a whole fleet in a row."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from etlgym.base.compiled import bind, compiled
from etlgym.base.records import Flags, Indices, Records, Stateful, record_type
from etlgym.base.seeds import arm_seed
from etlgym.env.arms import Arms
from etlgym.env.reports import Reports
from etlgym.env.scene import Scene
from etlgym.env.spaces import View
from etlgym.node.info import Info
from etlgym.simulation.cost import OUTCOME
from etlgym.tasks.setup import Setup

if TYPE_CHECKING:
    from etlgym.simulation.trace import Trace

#: The entries of a fleet's info that are its own. Each other one has a value for every arm.
_CLOCK = record_type(tick=int, time=float)
_OWN = tuple(_CLOCK.names or ())


class FleetReports(Stateful):
    """What fleets of `size` arms report, with one row for each fleet.

    Attributes:
        of_arms: what each arm reports, fleet after fleet.
    """

    STATE = ("of_arms",)

    def __init__(self, rows: int, size: int, features: int, joints: int) -> None:
        self.size, self.of_arms = size, Reports(rows * size, features, joints, shows_load=True)
        self.outcomes: Records = np.zeros(rows, OUTCOME)
        self.clocks: Records = np.zeros(rows, _CLOCK)

    @property
    def observations(self) -> np.ndarray:
        """Each fleet's is its arms' own, side by side."""
        return self.of_arms.observations.reshape(len(self.outcomes), -1)

    def info(self, row: int) -> Info:
        arms = slice(row * self.size, (row + 1) * self.size)
        info = {name: values[arms] for name, values in self.of_arms.arrays().items()}
        info.update(zip(_OWN, self.clocks.item(row), strict=True))
        return info

    def infos(self, present: Flags) -> Info:
        infos = self.of_arms.masks(present)
        for name, values in self.of_arms.arrays().items():
            infos[name] = values.reshape(len(present), self.size, *values.shape[1:])
        return infos | {name: self.clocks[name].copy() for name in _OWN}


@compiled
def _muster(
    scalars: Records, loads: Records, rows: Indices, size: int, standing: Indices, fleets: Indices
) -> int:
    """Put the arms that have not fallen in `standing`, and return their count.

    A fallen arm goes on reporting its last values and the worst cost, but no event.
    """
    count = 0
    for fleet in fleets:
        for arm in range(fleet * size, (fleet + 1) * size):
            info = scalars[rows[arm]]
            if info.failed:
                info.sent = info.learned = info.learner_idle = False
                loads[rows[arm]].refused = False
            else:
                standing[count] = arm
                count += 1
    return count


@compiled
def _pool(
    scalars: Records,
    arm_outcomes: Records,
    outcomes: Records,
    clocks: Records,
    rows: Indices,
    size: int,
    fleets: Indices,
) -> None:
    """A fleet earns the mean of its arms' rewards, and has failed when all of them have."""
    for row in rows[fleets]:
        outcome, clock = outcomes[row], clocks[row]
        outcome.reward, outcome.terminated, outcome.truncated = 0.0, True, False
        clock.tick, clock.time = 0, 0.0
        for arm in range(row * size, (row + 1) * size):
            outcome.reward += arm_outcomes[arm].reward / size
            outcome.terminated &= arm_outcomes[arm].terminated
            outcome.truncated |= arm_outcomes[arm].truncated
            if scalars[arm].tick > clock.tick:
                clock.tick, clock.time = scalars[arm].tick, scalars[arm].time


class Fleets(Stateful):
    """One fleet for each setup, with all their arms in one loop. See `Arms`.

    Attributes:
        members: the arms, fleet after fleet.
    """

    STATE = ("members", "reports")

    def __init__(
        self,
        setups: Sequence[Setup],
        view: View,
        reports: FleetReports,
        rows: Indices,
        threads: int = 1,
    ) -> None:
        self.setups, self.reports, self.rows = setups, reports, rows
        self.every = np.arange(len(setups))
        self.seeds: dict[int, int] = {}
        size, of_arms = reports.size, reports.of_arms
        arm_rows = (size * rows[:, None] + np.arange(size)).ravel()
        arm_setups = [setup for setup in setups for _ in range(size)]
        self.members = Arms(arm_setups, view, of_arms, arm_rows, threads)
        self.loop, self._standing = self.members.loop, self.members.every.copy()
        self._muster = bind(
            _muster,
            scalars=of_arms.scalars,
            loads=of_arms.loads,
            rows=arm_rows,
            size=size,
            standing=self._standing,
        )
        self._pool = bind(
            _pool,
            scalars=of_arms.scalars,
            arm_outcomes=of_arms.outcomes,
            outcomes=reports.outcomes,
            clocks=reports.clocks,
            rows=rows,
            size=size,
        )

    def _arms_of(self, fleet: int) -> range:
        return range(fleet * self.reports.size, (fleet + 1) * self.reports.size)

    def start(self, fleet: int, seed: int) -> None:
        for place, arm in enumerate(self._arms_of(fleet)):
            self.members.start(arm, arm_seed(seed, place))
        self.seeds[fleet] = seed
        self._pool(np.array([fleet]))

    def step(self, fleets: Indices, actions: Flags) -> None:
        """One tick of `fleets`. `actions` has a row of (send, learn) pairs for every fleet."""
        self.members.step(self._standing[: self._muster(fleets)], actions.reshape(-1, 2))
        self._pool(fleets)

    def trace(self, arm: int) -> "Trace":
        """Of one of `members`."""
        return self.members.trace(arm)

    def scene(self, fleet: int) -> list[Scene]:
        return [self.members.scene(arm) for arm in self._arms_of(fleet)]

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "seeds": dict(self.seeds)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.seeds = dict(state["seeds"])
        self._pool(self.every)


def reports_for(rows: int, arms: int, joints: int, view: View) -> Reports | FleetReports:
    """The reports of so many environments of `arms` arms each."""
    features = len(view.feature_names(joints))
    if arms > 1:
        return FleetReports(rows, arms, features, joints)
    return Reports(rows, features, joints, shows_load=view.observe_load)


def batch_for(
    setups: Sequence[Setup],
    view: View,
    reports: Reports | FleetReports,
    rows: Indices,
    threads: int = 1,
) -> Arms | Fleets:
    """The simulator of these environments, which have the same `loop_key`."""
    if isinstance(reports, FleetReports):
        return Fleets(setups, view, reports, rows, threads)
    return Arms(setups, view, reports, rows, threads)
