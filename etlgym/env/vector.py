"""`etlgym.make_vec`: many arms or fleets that share nothing, as one Gymnasium `VectorEnv`."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from etlgym.base.errors import InputError, check_name, check_number
from etlgym.base.records import Flags
from etlgym.base.seeds import draw_seed
from etlgym.env.arms import Arms
from etlgym.env.fleets import Fleets, batch_for, reports_for
from etlgym.env.simulator import check_memory, loop_key
from etlgym.env.spaces import check_reset_options, read_actions, spaces, split_options
from etlgym.node.info import Info
from etlgym.tasks.setup import Setup
from etlgym.tasks.suites import TaskLike, get_task
from etlgym.tasks.task import Task

if TYPE_CHECKING:
    from etlgym.env.rendering import Display
    from etlgym.simulation.trace import Trace

MAX_THREADS = 256


class TriggerVectorEnv(gym.vector.VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """See `make_vec`.

    Attributes:
        tasks: each environment's task.
        arms: how many each environment has.
        feature_names: the name of each entry of an arm's observation.
        batches: the simulators. Policies must not read them.
    """

    def __init__(
        self,
        task: TaskLike | Iterable[TaskLike] = "Panda-v0",
        num_envs: int = 1,
        threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **options: Any,
    ) -> None:
        check_number("num_envs", num_envs, 1, whole=True)
        check_number("threads", threads, 1, MAX_THREADS, whole=True)
        self.autoreset_mode = _read_mode(autoreset_mode)
        self.view, changes = split_options(options)
        if self.view.render_mode == "human":
            raise InputError("A batch has no window. Use render_mode='rgb_array', or gym.make.")
        given = [task] if isinstance(task, Task | str | os.PathLike) else list(task)
        if not 1 <= len(given) <= num_envs:
            raise InputError(f"Give 1 to num_envs = {num_envs} tasks; got {len(given)}.")
        tasks = [get_task(each).replace(**changes) for each in given]
        self.arms, self.view = tasks[0].arms, self.view.of_arms(tasks[0].arms)
        if len(sizes := sorted({each.arms for each in tasks})) > 1:
            raise InputError(f"All tasks must have the same number of arms; got {sizes}.")
        setups = {key: Setup(each) for key, each in {repr(each): each for each in tasks}.items()}
        in_turn = [setups[repr(each)] for each in tasks]
        check_memory(in_turn, copies=num_envs / len(tasks))
        self._build([in_turn[arm % len(tasks)] for arm in range(num_envs)], threads)

        self.num_envs, self.render_mode = int(num_envs), self.view.render_mode
        self.metadata = {
            "autoreset_mode": self.autoreset_mode,
            "render_modes": ["rgb_array"],
            "render_fps": round(1 / tasks[0].tick),
        }
        single = spaces(self.arms, len(self.feature_names))
        self.single_observation_space, self.single_action_space = single
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._randoms = [seeding.np_random()[0] for _ in range(num_envs)]
        self._started = np.zeros(num_envs, dtype=bool)
        self._ended = np.zeros(num_envs, dtype=bool)
        self._displays: dict[Setup, Display] = {}

    def _build(self, setups: Sequence[Setup], threads: int) -> None:
        """Put the arms that can be stepped together into one batch each."""
        joints = {setup.joints for setup in setups}
        if self.view.full_state and len(joints) > 1:
            raise InputError("With full_state, all tasks must have the same number of joints.")
        self.tasks = tuple(setup.task for setup in setups)
        self.feature_names = self.view.feature_names(max(joints))
        self._reports = reports_for(len(setups), self.arms, max(joints), self.view)
        keys, groups = {setup: loop_key(setup) for setup in set(setups)}, defaultdict(list)
        for row, setup in enumerate(setups):
            groups[keys[setup]].append(row)
        self.batches = [
            batch_for(
                [setups[row] for row in rows], self.view, self._reports, np.array(rows), threads
            )
            for rows in groups.values()
        ]
        #: Each row's batch, and its number there.
        self._places = {
            row: (batch, arm) for batch in self.batches for arm, row in enumerate(batch.rows)
        }

    def _start(self, row: int, seed: int | None = None) -> None:
        if seed is not None:
            self._randoms[row] = seeding.np_random(seed)[0]
        batch, arm = self._places[row]
        batch.start(arm, draw_seed(self._randoms[row]) if seed is None else seed)
        self._started[row], self._ended[row] = True, False

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, Info]:
        """Arm k gets `seed + k`, or entry k of a list. `options["reset_mask"]` picks the arms."""
        seeds, chosen = self._deal(seed), self._read_mask(options or {})
        if isinstance(seed, int):
            super().reset(seed=seed)
        for row in np.flatnonzero(chosen).tolist():
            self._start(row, seeds[row])
        return self._reports.observations.copy(), self._reports.infos(chosen)

    def _deal(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if not isinstance(seed, Iterable):
            check_number("seed", seed, whole=True)
            return [int(seed) + row for row in range(self.num_envs)]
        seeds = list(seed)
        if len(seeds) != self.num_envs:
            raise InputError(f"A list of seeds needs {self.num_envs} entries; got {len(seeds)}.")
        for each in seeds:
            check_number("Each seed", 0 if each is None else each, whole=True)
        return [None if each is None else int(each) for each in seeds]

    def _read_mask(self, options: dict[str, Any]) -> Flags:
        check_reset_options([name for name in options if name != "reset_mask"], maker="make_vec")
        mask = np.array(options.get("reset_mask", [True] * self.num_envs))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans; got {mask!r}.")
        return mask

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, Flags, Flags, Info]:
        if not self._started.all():
            raise gym.error.ResetNeeded("step was called before reset: reset every arm first.")
        wishes = read_actions(actions, self.num_envs, self.arms)
        waiting = np.flatnonzero(self._ended).tolist()
        if waiting and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(f"The episodes of arms {waiting} have ended: reset them.")
        for batch in self.batches:
            running = batch.every[~self._ended[batch.rows]] if waiting else batch.every
            batch.step(running, wishes if len(self.batches) == 1 else wishes[batch.rows])
        for row in waiting:
            self._start(row)

        reports = self._reports
        rewards = reports.outcomes["reward"].copy()
        terminated = reports.outcomes["terminated"].copy()
        truncated = reports.outcomes["truncated"].copy()
        self._ended = terminated | truncated
        finals = self._restart_at_once() if self.autoreset_mode == AutoresetMode.SAME_STEP else {}
        infos = reports.infos(self._started.copy())
        infos.update(finals)
        return reports.observations.copy(), rewards, terminated, truncated, infos

    def _restart_at_once(self) -> Info:
        """Start the arms that have ended again, and return what they reported at their end."""
        if not self._ended.any():
            return {}
        ended, observations = self._ended.copy(), np.full(self.num_envs, None, dtype=object)
        final_info = self._reports.infos(ended)
        for row in np.flatnonzero(ended).tolist():
            observations[row] = self._reports.observations[row].copy()
            self._start(row)
        return {
            "final_obs": observations,
            "_final_obs": ended,
            "final_info": final_info,
            "_final_info": ended,
        }

    def _started_place(self, row: int) -> tuple[Arms | Fleets, int]:
        if not self._started[row]:
            raise gym.error.ResetNeeded(f"Arm {row} has no episode yet: call reset first.")
        return self._places[row]

    def trace(self, arm: int) -> "Trace":
        """Every signal of one arm's present episode, with `record=True`.

        The arms of fleets are counted fleet after fleet.
        """
        check_number("arm", arm, 0, self.num_envs * self.arms - 1, whole=True)
        row, place = divmod(arm, self.arms)
        batch, index = self._started_place(row)
        return batch.trace(index * self.arms + place)

    def render(self) -> Any:
        """A picture of each environment, with `render_mode="rgb_array"`."""
        if self.render_mode is None:
            gym.logger.warn("render needs make_vec(..., render_mode='rgb_array').")
            return None
        from etlgym.env.rendering import open_display

        pictures = []
        for batch, arm in map(self._started_place, range(self.num_envs)):
            setup = batch.setups[arm]
            if setup not in self._displays:
                self._displays[setup] = open_display(setup, self.render_mode)
            pictures.append(self._displays[setup].show(batch.scene(arm)))
        return tuple(pictures)

    def close_extras(self, **_options: Any) -> None:
        while self._displays:
            self._displays.popitem()[1].close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_displays": {}}


def _read_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if not isinstance(mode, AutoresetMode):
        check_name("autoreset_mode", mode, [each.value for each in AutoresetMode])
    return AutoresetMode(mode)


def make_vec(
    task: TaskLike | Iterable[TaskLike] = "Panda-v0",
    num_envs: int = 1,
    threads: int = 1,
    *,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **options: Any,
) -> TriggerVectorEnv:
    """Many arms that are stepped in one call. Each has the episode of `gym.make` with its seed.

    Args:
        task: a built-in name, a task file or a `Task`; or a list of them, which arms take in turn.
        num_envs: the number of arms, or of fleets for a task with several arms.
        threads: the threads that simulate. The episodes do not depend on it.
        autoreset_mode: Gymnasium's "NextStep", "SameStep" or "Disabled".
        options: the keywords of `gym.make`, for every arm.
    """
    return TriggerVectorEnv(task, num_envs, threads, autoreset_mode, **options)
