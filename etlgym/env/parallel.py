"""A fleet as a PettingZoo `ParallelEnv`, with each arm's own view."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from etlgym.base.errors import InputError, missing_extra
from etlgym.env.core import TriggerEnv
from etlgym.env.deferred import with_deferred_bounds
from etlgym.env.spaces import (
    action_space_of,
    observation_space_of,
    read_action,
    read_numbered_action,
)
from etlgym.node.info import Info
from etlgym.simulation.buffers import StepBuffers
from etlgym.tasks.suites import TaskLike

try:
    from pettingzoo import ParallelEnv
except ImportError:
    raise missing_extra("etlgym.parallel_env", "multiagent") from None

Observations = dict[str, np.ndarray]


class TriggerParallelEnv(ParallelEnv):
    """See `parallel_env`.

    Attributes:
        central: the same fleet in its central view, which has the task and the traces.
        feature_names: the name of each entry of an arm's observation.
    """

    def __init__(
        self, task: TaskLike = "PandaFleet6-v0", *, discrete: bool = False, **options: Any
    ) -> None:
        self.central = central = TriggerEnv(task, **{**options, "observe_load": True})
        self.feature_names, self.render_mode = central.feature_names, central.render_mode
        self.metadata = {**central.metadata, "name": central.task.name}
        self.possible_agents = [f"arm_{arm}" for arm in range(central.task.arms)]
        self.agents: list[str] = []
        self._rows = {agent: row for row, agent in enumerate(self.possible_agents)}
        self.observation_spaces = {
            agent: observation_space_of(1, len(self.feature_names))
            for agent in self.possible_agents
        }
        self.action_spaces = {agent: action_space_of(1, discrete) for agent in self.possible_agents}
        self._read_action = read_numbered_action if discrete else read_action
        self.state_space = central.observation_space

    def observation_space(self, agent: str) -> gym.spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    @property
    def _buffers(self) -> StepBuffers:
        return self.central.started_arms("observation").buffers

    def _observations_and_infos(self) -> tuple[Observations, dict[str, Info]]:
        buffers, rows = self._buffers, {agent: self._rows[agent] for agent in self.agents}
        observations = {
            agent: buffers.nodes.observations[row].copy() for agent, row in rows.items()
        }
        infos = {agent: buffers.arm_info(row) for agent, row in rows.items()}
        if (setup := self.central.setup).defers_beta:
            infos = {agent: with_deferred_bounds(info, [setup]) for agent, info in infos.items()}
        return observations, infos

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Info]]:
        self.central.reset(seed=seed, options=options)
        self.agents = self.possible_agents.copy()
        return self._observations_and_infos()

    def _read_actions(self, actions: Any) -> np.ndarray:
        """An action for an arm that has failed is ignored."""
        named = set(actions) if isinstance(actions, Mapping) else set()
        if not set(self.agents) <= named <= set(self.possible_agents):
            got = list(actions) if isinstance(actions, Mapping) else type(actions).__name__
            raise InputError(f"The actions must be a dict with the keys {self.agents}; got {got}.")
        flags = np.zeros((len(self.possible_agents), 2), dtype=bool)
        for agent in self.agents:
            flags[self._rows[agent]] = self._read_action(actions[agent])
        return flags.ravel()

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], dict[str, Info]]:
        self.central.step(self._read_actions(actions))
        observations, infos = self._observations_and_infos()
        rewards, failed, truncated = {}, {}, {}
        for agent in self.agents:
            outcome = self._buffers.arm_outcomes[self._rows[agent]]
            rewards[agent], failed[agent] = float(outcome["reward"]), bool(outcome["failed"])
            truncated[agent] = bool(outcome["truncated"])
        self.agents = [agent for agent in self.agents if not (failed[agent] or truncated[agent])]
        return observations, rewards, failed, truncated, infos

    def state(self) -> np.ndarray:
        """The central observation, for a critic that sees every arm."""
        return self._buffers.nodes.observations.flatten()

    def render(self) -> Any:
        return self.central.render()

    def close(self) -> None:
        self.central.close()
