"""The closed loops of a batch of arms. They hold no trigger logic: `act` is told what to do."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.compiled import bind
from etlgym.base.records import Flags, Indices, Stateful, Vector
from etlgym.control.computed_torque import ErrorDynamics
from etlgym.learning.learner import Learners, LearnerSpec
from etlgym.loop import tick
from etlgym.loop.channel import Channel
from etlgym.loop.clock import Clock
from etlgym.loop.commons import Commons
from etlgym.loop.controller import Controller
from etlgym.loop.node import Node
from etlgym.loop.sensor import Sensor
from etlgym.loop.tracking import Tracker
from etlgym.loop.world import World
from etlgym.plants.plant import Plant
from etlgym.tasks.delays import DelayModel, Delays


@dataclass(frozen=True, eq=False)
class Outset:
    """All that decides one arm's episode, apart from its robot and its policy."""

    world: World
    #: The joint positions at which the arm starts, at rest.
    pose: Vector
    dynamics: ErrorDynamics
    delay: DelayModel
    learner_spec: LearnerSpec
    #: The (state, label) pairs that the learner starts with.
    initial_data: Iterable[tuple[Vector, Vector]]
    differenced_labels: bool
    refresh_on_delivery: bool
    streams_state: bool
    #: The sends that its fleet's channel carries on one tick.
    slots: int = 1


class Loop(Stateful):
    """A tick is `act`, then `advance`. Between ticks the arms stand where a policy decides.

    Arms have the same robot and period. Each `fleet_size` of them in a row are a fleet, whose arms
    start together and stay at one tick. Different fleets need not be at the same tick.
    """

    STATE = ("states", "plant", "learners", "clock", "channel")

    def __init__(
        self,
        plant: Plant,
        learners: Learners,
        period: float,
        longest_latency: int,
        fleet_size: int = 1,
    ) -> None:
        self.plant, self.learners, self.period = plant, learners, period
        self.states = states = tick.LoopStates(len(plant.records), plant.joints)
        self.clock, self.sensor = Clock(states, "now"), Sensor(states, "sensor")
        self.actual, self.measured = Tracker(states, "actual"), Tracker(states, "measured")
        self.node, self.delays = Node(states, "node"), Delays(states, "delay")
        self.controller = Controller(states, "controller")
        self.channel = Channel(states, "channel", longest_latency)
        self.fleet_size, self.commons = fleet_size, Commons(states, "commons")
        states["first_of_fleet"][:] = np.arange(len(plant.records)) // fleet_size * fleet_size

        #: Where a stretch lines arms up, or lists those that go to their learners.
        self._listed = listed = np.arange(len(plant.records))
        parts = {"loops": states.records, "plants": plant.records, "learners": learners.records}
        under_way = {"packets": self.channel.packets, "torques": self.channel.torques}
        self._sense = bind(tick.sense, **parts, listed=listed)
        self._plan = bind(tick.plan, **parts, **under_way)
        self._decide = bind(tick.decide, loops=states.records, listed=listed)
        self._dispatch = bind(tick.dispatch, **parts, **under_way, listed=listed)
        self._move_on = bind(
            tick.move_on,
            loops=states.records,
            plants=plant.records,
            vectors=self.clock.vectors,
            events=self.clock.events,
        )

    def act(self, arms: Indices, actions: Flags) -> None:
        """Carry out the decisions of `arms`. `actions` has a (send, learn) row for every arm."""
        if learning := self._decide(arms, actions):
            self.learners.learn(self._listed[:learning])
            self._ask_python_delays(learning, "update_draw")
        self._dispatch(arms)

    def advance(self, arms: Indices) -> None:
        """Simulate to the next decision. An arm whose physics goes unstable stays as it was."""
        if self._move_on(arms):
            self.clock.load_next_blocks(arms)
        self._begin_tick(self.plant.advance(arms, self.period))

    def _begin_tick(self, arms: Indices) -> None:
        if idle := self._sense(arms):
            self.learners.predict(self._listed[:idle])
            self._ask_python_delays(idle, "predict_draw")
        self._plan(arms)

    def _ask_python_delays(self, count: int, draw: str) -> None:
        if self.delays.in_python:
            sizes, draws = self.learners["samples"], self.clock[draw]
            self.delays.ask_python(self._listed[:count], sizes, draws)

    def start(self, arm: int, outset: Outset) -> None:
        """Bring one arm to the first decision of a new episode. Other fleets are left alone."""
        this_arm = np.array([arm])
        self.commons.clear(arm, arms=self.fleet_size, slots=outset.slots)
        self.plant.start(arm, np.concatenate([outset.pose, np.zeros_like(outset.pose)]))
        self.clock.start(arm, outset.world)
        self.sensor.start(arm, outset.differenced_labels)
        self.actual.start(arm, outset.dynamics, self.period)
        self.measured.start(arm, outset.dynamics, self.period)
        self.node.clear(arm)
        self.delays.start(arm, outset.delay)
        limits = self.plant.robot.torque_limits
        self.controller.start(arm, outset.dynamics, limits, outset.refresh_on_delivery)
        self.channel.start(arm, outset.streams_state)
        self._move_on(this_arm)

        # The learner also gets the first measurement free of charge, and gives the first f̂ there.
        first_state = self.plant["state"][arm] + self.clock["state_noise"][arm]
        first_label = self.plant["dynamics"][arm] + self.clock["label_noise"][arm]
        self.learners.start(arm, outset.learner_spec)
        for state, label in (*outset.initial_data, (first_state, first_label)):
            self.learners.give(arm, state, label)
        self.learners.predict(this_arm)
        self._begin_tick(this_arm)

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._place_plants()

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        self._place_plants()

    def _place_plants(self) -> None:
        self.plant.place(np.array(sorted(self.clock.worlds), dtype=np.int64))
