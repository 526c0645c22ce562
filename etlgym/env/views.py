"""The keywords of `gym.make` that change what is shown of a task, and not the task."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import gymnasium as gym
import numpy as np

from etlgym.base.errors import InputError, check_name
from etlgym.node.features import feature_names
from etlgym.tasks.task import FIELDS

RENDER_MODES = ("human", "rgb_array")


@dataclass(frozen=True)
class View:
    """What an environment shows.

    Attributes:
        full_state: add the measured state and error to the observation.
        record: keep every tick's signals, for a trace.
        observe_prices: add the two prices to the observation.
        observe_load: add the load on the channel and the node to the observation and the info.
        observe_trends: add where the error is heading, and the recent past, to the observation.
    """

    render_mode: str | None = None
    full_state: bool = False
    record: bool = False
    observe_prices: bool = False
    observe_load: bool = False
    observe_trends: bool = False

    def __post_init__(self) -> None:
        if self.render_mode is not None:
            check_name("render_mode", self.render_mode, RENDER_MODES)
        for field in fields(self):
            if field.type is bool and not isinstance(getattr(self, field.name), bool):
                raise InputError(f"{field.name} must be True or False.")

    def feature_names(self, joints: int) -> tuple[str, ...]:
        return feature_names(
            joints, self.full_state, self.observe_prices, self.observe_load, self.observe_trends
        )

    def of_arms(self, arms: int) -> "View":
        """What so many arms show: a fleet always shows its load."""
        if arms > 1 and self.render_mode == "human":
            raise InputError("A fleet has no window. Use render_mode='rgb_array'.")
        return replace(self, observe_load=True) if arms > 1 else self


def spaces(arms: int, features: int) -> tuple[gym.spaces.Box, gym.spaces.MultiBinary]:
    """Of an environment's observation and action, which have each arm's side by side."""
    observations = gym.spaces.Box(-1.0, 1.0, (arms * features,), np.float32)
    return observations, gym.spaces.MultiBinary(2 * arms)


_OWN = tuple(field.name for field in fields(View))


class UnknownOptionError(InputError, TypeError):
    """Also Python's own error for a wrong keyword, by which TorchRL tells what it must not pass."""


def _check_option(name: str) -> None:
    try:
        check_name("option", name, (*FIELDS, *_OWN))
    except InputError as error:
        advice = "Set an episode's length with ticks." if name == "max_episode_steps" else error
        raise UnknownOptionError(f"Got an unexpected keyword argument {name!r}. {advice}") from None


def split_options(options: dict[str, Any]) -> tuple[View, dict[str, Any]]:
    """The view, and the options that are fields of the task."""
    for name in options:
        _check_option(name)
    view = View(**{name: options[name] for name in _OWN if name in options})
    return view, {name: value for name, value in options.items() if name not in _OWN}


def check_reset_options(names: Iterable[str], maker: str) -> None:
    """Wrappers pass their own options on to `reset`. Refuse only those that were meant for us."""
    others = [name for name in names if not str(name).startswith("minari_")]
    if ours := [name for name in others if name in (*FIELDS, *_OWN)]:
        raise InputError(f"reset takes no options of the task; pass {ours} to {maker}.")
    if others:
        warnings.warn(f"etlgym's reset ignores the options {others}.", stacklevel=3)
