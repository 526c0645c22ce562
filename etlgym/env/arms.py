"""A batch of arms with their score, observation and info. Every kind of environment steps this."""

from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from etlgym.base.compiled import bind, compiled
from etlgym.base.errors import InputError
from etlgym.base.records import Cube, Flags, Indices, Records, Stateful
from etlgym.base.seeds import generator
from etlgym.env.reports import Reports
from etlgym.env.scene import TRAIL, Scene
from etlgym.env.simulator import build_loop, outset_of
from etlgym.env.spaces import View
from etlgym.loop.commons import commons_of
from etlgym.node.features import (
    FEATURES,
    LOAD_FEATURES,
    PRICE_FEATURES,
    LoadObserver,
    Observer,
    describe_load,
    observe,
    observe_load,
    observe_prices,
    observe_state,
)
from etlgym.node.info import describe
from etlgym.node.trends import TrendObserver, observe_trends
from etlgym.simulation.cost import Scores, judge
from etlgym.simulation.trace import Recorder
from etlgym.tasks.setup import Setup

if TYPE_CHECKING:
    from etlgym.simulation.trace import Trace


@compiled
def _report(
    loops: Records,
    plants: Records,
    learners: Records,
    scores: Records,
    observers: Records,
    rows: Indices,
    observations: np.ndarray,
    outcomes: Records,
    scalars: Records,
    vectors: Cube,
    full_state: bool,
    prices: bool,
    arms: Indices,
) -> None:
    for arm in arms:
        loop, row = loops[arm], rows[arm]
        info = scalars[row]
        describe(info, vectors[row], loop, learners[arm].samples)
        judge(outcomes[row], info, scores[arm], plants[arm].unstable)
        observe(observations[row], observers[arm], info, loop, scores[arm])
        if prices:
            observe_prices(observations[row], scores[arm])
        if full_state:
            observe_state(observations[row], loop)


@compiled
def _report_load(
    loops: Records,
    observers: Records,
    rows: Indices,
    observations: np.ndarray,
    loads: Records,
    first_feature: int,
    arms: Indices,
) -> None:
    for arm in arms:
        loop, row = loops[arm], rows[arm]
        describe_load(loads[row], loop, commons_of(loops, arm))
        observe_load(observations[row, first_feature:], observers[arm], loads[row], loop)


@compiled
def _report_trends(
    loops: Records,
    scores: Records,
    observers: Records,
    rows: Indices,
    observations: np.ndarray,
    scalars: Records,
    first_feature: int,
    arms: Indices,
) -> None:
    for arm in arms:
        row = rows[arm]
        out = observations[row, first_feature:]
        observe_trends(out, observers[arm], scalars[row], loops[arm], scores[arm].unit)


class Arms(Stateful):
    """One arm for each setup, all in one loop. A fleet's setup is given once for each of its arms.

    Args:
        reports, rows: where each arm reports. Several batches can share the reports.

    Attributes:
        every: the indices of all the arms.
        seeds: the seed of each arm that has been started.
    """

    STATE = ("loop", "_observer", "_load_observer", "_trend_observer")

    def __init__(
        self, setups: Sequence[Setup], view: View, reports: Reports, rows: Indices, threads: int = 1
    ) -> None:
        self.setups, self.view, self.reports, self.rows = setups, view, reports, rows
        self.loop = build_loop(setups, threads)
        self.every = np.arange(len(setups))
        self.seeds: dict[int, int] = {}
        self._scores = Scores(len(setups), setups[0].joints)
        self._observer = Observer(len(setups), setups[0].joints)
        self._load_observer = LoadObserver(len(setups), setups[0].joints)
        self._trend_observer = TrendObserver(len(setups), setups[0].joints)
        self._recorders: dict[int, Recorder] = {}
        self._trails: dict[int, deque[tuple[np.ndarray, bool, bool]]] = {}
        self._report = bind(
            _report,
            loops=self.loop.states.records,
            plants=self.loop.plant.records,
            learners=self.loop.learners.records,
            rows=rows,
            scores=self._scores.records,
            observers=self._observer.records,
            observations=reports.observations,
            outcomes=reports.outcomes,
            scalars=reports.scalars,
            vectors=reports.vectors,
            full_state=view.full_state,
            prices=view.observe_prices,
        )
        first_load = len(FEATURES) + len(PRICE_FEATURES) * view.observe_prices
        self._report_load = bind(
            _report_load,
            loops=self.loop.states.records,
            observers=self._load_observer.records,
            rows=rows,
            observations=reports.observations,
            loads=reports.loads,
            first_feature=first_load,
        )
        self._report_trends = bind(
            _report_trends,
            loops=self.loop.states.records,
            scores=self._scores.records,
            observers=self._trend_observer.records,
            rows=rows,
            observations=reports.observations,
            scalars=reports.scalars,
            first_feature=first_load + len(LOAD_FEATURES) * view.observe_load,
        )

    def start(self, arm: int, seed: int) -> None:
        setup = self.setups[arm]
        self.loop.start(arm, outset_of(setup, seed))
        self.seeds[arm] = seed
        self._scores.start(arm, setup.task)
        self._observer.start(arm, setup)
        if self.view.record:
            self._recorders[arm] = Recorder(self.loop, arm)
        if self.view.render_mode:
            self._trails[arm] = deque(maxlen=TRAIL)
        policy_seed = generator(seed, "policy").integers(2**31)
        self.reports.scalars["policy_seed"][self.rows[arm]] = policy_seed
        self._report(np.array([arm]))
        if self.view.observe_load:
            self._load_observer.clear(arm)
            self._report_load(np.array([arm]))
        if self.view.observe_trends:
            self._trend_observer.start(arm, setup)
            self._report_trends(np.array([arm]))

    def step(self, arms: Indices, actions: Flags) -> None:
        """One tick of `arms`. `actions` has a (send, learn) row for every arm of the batch."""
        self.loop.act(arms, actions)
        if self._recorders:
            for arm in arms.tolist():
                self._recorders[arm].before_physics()
        self.loop.advance(arms)
        self._report(arms)
        if self.view.observe_load:
            self._report_load(arms)
        if self.view.observe_trends:
            self._report_trends(arms)
        if self._recorders or self._trails:
            for arm in arms.tolist():
                self._remember(arm)

    def _remember(self, arm: int) -> None:
        info = self.reports.scalars[self.rows[arm]]
        if self._recorders:
            self._recorders[arm].after_physics(info["cost"], info["failed"])
        if self._trails:
            state = self.loop.plant["state"][arm].copy()
            self._trails[arm].append((state, info["sent"], info["learned"]))

    def trace(self, arm: int) -> "Trace":
        from etlgym.simulation.trace import Trace

        if not (arm in self._recorders and self._recorders[arm].rows):
            raise InputError("There is no trace: make the environment with record=True, and step.")
        columns = self._recorders[arm].columns()
        return Trace.from_recording(self.setups[arm], self.seeds[arm], columns)

    def scene(self, arm: int) -> Scene:
        return Scene(
            tick=self.loop.clock["tick"].item(arm),
            state=self.loop.plant["state"][arm],
            reference=self.loop.clock.worlds[arm].reference,
            trail=self._trails[arm],
            fallen=bool(self.reports.scalars["failed"][self.rows[arm]]),
        )

    def get_state(self) -> dict[str, Any]:
        return {
            **super().get_state(),
            "seeds": dict(self.seeds),
            "recorded": {arm: each.rows.copy() for arm, each in self._recorders.items()},
            "trails": {arm: trail.copy() for arm, trail in self._trails.items()},
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if self.view.record and not state["recorded"]:
            raise InputError("The snapshot has no trace, and this environment records one.")
        for arm, seed in state["seeds"].items():
            if seed != self.seeds.get(arm):
                self.start(arm, seed)
        super().set_state(state)
        for arm, recorder in self._recorders.items():
            recorder.rows = state["recorded"][arm].copy()
        for arm in self._trails:
            self._trails[arm] = deque(state["trails"].get(arm, ()), maxlen=TRAIL)
