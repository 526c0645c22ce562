"""Checking a converted model against the original, in a copy of its training environment.

The original acts through the environment's wrappers. The converted policy gets the observations of
the innermost environment, as it will in an evaluation. So any wrapper that matters is found by its
effect, whatever its class.
"""

import _csv
import csv
import inspect
import io
import operator
import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from etlgym.base.user_code import CopyingPickler, pack
from etlgym.env.core import Info, TriggerEnv
from etlgym.env.spaces import PAIRS, plain, read_action
from etlgym.env.vector import TriggerVectorEnv
from etlgym.policies.network import FrameStack, TrainedPolicy
from etlgym.policies.shield import ShieldWrapper

TICKS = 200
#: Rounding may decide a tie between two actions differently, so this many may differ.
_TIES = 2
#: Every so many ticks the action is random, so that the wrappers see all four.
_RANDOM_ACTION_PERIOD = 3
_STATISTICS = ("obs_rms", "epsilon", "clip_obs", "norm_obs")

Pair = tuple[bool, bool]
#: The original's greedy action, from its input, the info, and the environment's mask if it has one.
Original = Callable[[np.ndarray, Info, np.ndarray | None], Pair]


def unwrap(env: Any) -> list[Any]:
    """An environment and its wrappers, outermost first. In a batch, this follows the first one."""
    layers = []
    while env is not None:
        layers.append(env)
        env = _inside(env)
    return layers


def _inside(env: Any) -> Any:
    inside = [vars(env).get(name) for name in ("venv", "env", "envs", "vector")]
    found = next((each for each in inside if each is not None), None)
    return found[0] if isinstance(found, list) else found


def _restore_sb3_wrapper(wrapper: Any, attributes: dict[str, Any]) -> None:
    vars(wrapper).update(attributes, class_attributes=dict(inspect.getmembers(type(wrapper))))


class _EnvPickler(CopyingPickler):
    """Copies an environment without its log files, video recorders and shield.

    A shield is no part of a model: evaluation adds it again for a name that starts `shielded-`.
    """

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, io.IOBase):
            return io.StringIO if isinstance(value, io.TextIOBase) else io.BytesIO, ()
        if isinstance(value, _csv.Writer):
            return csv.writer, (io.StringIO(),)
        is_sb3_wrapper = hasattr(type(value), "step_wait") and "venv" in vars(value)
        if is_sb3_wrapper or isinstance(value, gym.Wrapper | gym.vector.VectorWrapper):
            if isinstance(value, ShieldWrapper) or "video_folder" in vars(value):
                return operator.getitem, ([_inside(value)], 0)
            if (
                is_sb3_wrapper
            ):  # `class_attributes` cannot be pickled, and VecNormalize drops `venv`
                attributes = vars(value) | {"class_attributes": None}
                return object.__new__, (type(value),), attributes, None, None, _restore_sb3_wrapper
        return super().reducer_override(value)


class _Copy:
    """A copy of an environment or a batch, of which the first arm is observed.

    Attributes:
        observation, info: the innermost environment's latest.
        received: the actions that reached it in the latest step.
    """

    def __init__(self, env: Any) -> None:
        if not isinstance(unwrap(env)[-1], TriggerEnv | TriggerVectorEnv):
            raise TypeError(f"a {type(unwrap(env)[-1]).__name__} cannot be copied")
        self._env = pickle.loads(pack("The environment", env, _EnvPickler))
        self._is_sb3 = hasattr(type(self._env), "step_wait")
        self._is_batch = self._is_sb3 or isinstance(self._env, gym.vector.VectorEnv)
        layers = unwrap(self._env)
        self.normalisers = [each for each in layers if "obs_rms" in vars(each)]
        for normaliser in self.normalisers:
            normaliser.training = normaliser.update_running_mean = False
        self._core = core = layers[-1]
        self._core_step, self._core_reset = core.step, core.reset
        core.step, core.reset, core.render_mode = self._record_step, self._record_reset, None
        self.received: list[Pair] = []

    def _record(self, results: Any) -> Any:
        self.observation = np.ravel(results[0])[: len(self._core.feature_names)].copy()
        self.info = {key: np.ravel(results[-1][key])[0] for key in ("tick", "learner_idle")}
        return results

    def _record_reset(self, **options: Any) -> Any:
        return self._record(self._core_reset(**options))

    def _record_step(self, action: Any) -> Any:
        values = np.ravel(plain(action))
        discrete = getattr(self._core, "discrete", False)
        self.received.append(PAIRS[int(values[0])] if discrete else read_action(values[:2]))
        return self._record(self._core_step(action))

    def _first(self, observation: Any) -> np.ndarray:
        return np.ravel(plain(observation[0] if self._is_batch else observation))

    def reset(self, seed: int) -> np.ndarray:
        if self._is_sb3:
            self._env.seed(seed)
            return self._first(self._env.reset())
        return self._first(self._env.reset(seed=seed)[0])

    def step(self, pair: Pair) -> tuple[np.ndarray, bool]:
        """Give every sub-environment this action. Return the observation, and whether any ended."""
        env, self.received = self._env, []
        space = env.action_space if self._is_sb3 or not self._is_batch else env.single_action_space
        discrete = isinstance(space, gym.spaces.Discrete)
        action: Any = np.int64(PAIRS.index(pair)) if discrete else np.array(pair, space.dtype)
        observation, _, *ended, _ = env.step(
            np.array([action] * env.num_envs) if self._is_batch else action
        )
        return self._first(observation), bool(np.any(plain(ended)))

    def mask(self) -> np.ndarray | None:
        try:
            if self._is_sb3:
                return np.ravel(self._env.env_method("action_masks")[0])
            return np.ravel(self._env.get_wrapper_attr("action_masks")())
        except AttributeError:
            return None


@contextmanager
def _global_generators_restored() -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


@_global_generators_restored()
def disagreement(
    policy: TrainedPolicy, original: Original, env: Any, normaliser: Any
) -> str | None:
    """How the two differ in `TICKS` ticks, or None. It raises if `env` cannot be copied and run.

    Args:
        normaliser: the one that `policy` has the statistics of. It need not be a part of `env`.
    """
    copy, generator = _Copy(env), np.random.default_rng(0)
    own_normalisers = [each for each in copy.normalisers if vars(each).get("norm_obs", True)]
    if normaliser is not None and own_normalisers:
        given = {name: value for name, value in vars(normaliser).items() if name in _STATISTICS}
        vars(own_normalisers[0]).update(given)
    history = FrameStack(policy.frames, policy.padding, policy.mean[: len(policy.features)])
    ended, different_actions = True, 0
    for tick in range(TICKS):
        if ended:
            observation = copy.reset(seed=tick)
            history.reset()
            policy.reset()
        frames = history.add(copy.observation, copy.info)
        expected = policy.normalise(frames)
        if not own_normalisers:
            if policy.padding == "mean":  # what the stack of zeros stands for
                observation = np.where(frames == policy.mean, frames, observation)
            observation = policy.normalise(observation)
        if not np.allclose(observation, expected, rtol=1e-3, atol=1e-4):
            return "a wrapper changes the observations"
        action = original(observation, copy.info, copy.mask() if policy.masks else None)
        different_actions += action != read_action(policy(copy.observation, copy.info))
        if tick % _RANDOM_ACTION_PERIOD == 1:
            action = PAIRS[generator.integers(4)]
        observation, ended = copy.step(action)
        if copy.received != [action]:
            return "a wrapper changes the actions"
    if different_actions > _TIES:
        return f"{different_actions} of {TICKS} actions differ"
    return None
