"""Completing the `EnvSpec` from `gym.make`, from which other tools rebuild an environment."""

import dataclasses
import warnings
from types import FrameType
from typing import Any

from gymnasium.envs.registration import EnvSpec

from etlgym.tasks.serialise import encode, is_json
from etlgym.tasks.task import Task


class TaskSpec(EnvSpec):
    """A spec whose keywords hold objects, such as a `Task`, and that can be JSON all the same."""

    task: Task

    def to_json(self) -> str:
        kwargs = {name: encode(name, value, self.task) for name, value in self.kwargs.items()}
        return dataclasses.replace(EnvSpec(**_arguments(self)), kwargs=kwargs).to_json()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _arguments(self) == _arguments(other)


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    return {each.name: getattr(spec, each.name) for each in dataclasses.fields(spec) if each.init}


def completed(spec: EnvSpec, task: Task) -> EnvSpec:
    """The spec, with the episode's length, which an option may have changed."""
    spec = dataclasses.replace(spec, max_episode_steps=spec.max_episode_steps or task.ticks)
    if is_json(spec.kwargs):
        return spec
    made = TaskSpec(**_arguments(spec))
    made.task = task
    return made


def warn_of_other_limit(caller: FrameType, ticks: int) -> None:
    """Warn if `gym.make` is about to add a time limit that does not do what was asked.

    Gymnasium tells an environment nothing of `max_episode_steps`, so this reads `make`'s variables.
    """
    if caller.f_globals.get("__name__") != EnvSpec.__module__:
        return
    asked = caller.f_locals.get("max_episode_steps")
    inherited = getattr(caller.f_locals.get("env_spec"), "max_episode_steps", None)
    limit, ticks_given = asked or inherited or ticks, "ticks" in caller.f_locals.get("kwargs", ())
    if limit > ticks and (asked or not ticks_given):
        message = (
            f"max_episode_steps={limit} cannot make an episode longer than the task's {ticks} "
            f"ticks. Pass ticks={limit} instead."
        )
    elif limit < ticks and ticks_given and not asked:
        message = (
            f"The spec's max_episode_steps ends an episode after {limit} of its {ticks} ticks. "
            f"Pass max_episode_steps={ticks} too."
        )
    else:
        return
    warnings.warn(message, stacklevel=4)
