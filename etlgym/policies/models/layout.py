"""Working out what a model's input is made of: which features, how many frames, and what scaling.

A model does not store this. It comes from the training environment where that is at hand, and
otherwise from the size of the input and the last observation, which Stable-Baselines3 saves.
"""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import MAX_JOINTS
from etlgym.env.views import View
from etlgym.policies.inputs import OBSERVATION_OPTIONS

#: The way round anything that cannot be exported.
OWN_POLICY = (
    "Write a class whose __call__(observation, info) runs the model, and evaluate it as "
    "file.py:name; see docs/tools.md."
)
#: The features that are exactly 1 or −1, until something scales them.
_FLAGS = ("idle", "command_lost", "unsent_update")
_NO_CLIP = 1e30


@dataclass(frozen=True)
class Layout:
    """See `TrainedPolicy`."""

    features: tuple[str, ...]
    frames: int = 1
    padding: str = "zero"


@dataclass(frozen=True)
class Scaling:
    """The model's input is clip((observations − mean)/std, ±clip)."""

    mean: np.ndarray
    std: np.ndarray
    clip: float


def unwrap(env: Any) -> list[Any]:
    """Every layer of an environment or of a batch's first, from the outside in."""
    layers = []
    while env is not None:
        layers.append(env)
        inside = [vars(env).get(name) for name in ("venv", "env", "envs")]
        env = next((each for each in inside if each is not None), None)
        env = env[0] if isinstance(env, list) else env
    return layers


def _flag_columns(features: tuple[str, ...]) -> list[int]:
    return [features.index(name) for name in _FLAGS if name in features]


def _layouts(size: int) -> list[Layout]:
    """Each way in which an input can have this size, those with the most frames first.

    The trends are as many as the full state of nine joints, which comes first.
    """
    views = []
    for values in itertools.product((False, True), repeat=len(OBSERVATION_OPTIONS)):
        options: dict[str, Any] = dict(zip(OBSERVATION_OPTIONS, values, strict=True))
        views.append(View(**options))
    names = {view.feature_names(joints + 1) for view in views for joints in range(MAX_JOINTS)}
    fitting = [features for features in names if size % len(features) == 0]
    fitting.sort(key=lambda features: (len(features), _flag_columns(features)))
    return [Layout(features, frames=size // len(features)) for features in fitting]


def _could_show(layout: Layout, sample: np.ndarray) -> bool:
    """Whether an unscaled environment with this layout can give this batch of inputs."""
    frames = sample.reshape(-1, layout.frames, len(layout.features))
    flags = np.abs(frames[..., _flag_columns(layout.features)])
    return bool(np.isin(flags, (0, 1)).all() and flags[:, -1].all() and np.abs(sample).max() <= 1)


def _that_showed(layouts: list[Layout], sample: np.ndarray, one_frame: bool) -> list[Layout]:
    """The layouts that can give a sample. Of equal sizes, the one that explains most is first."""
    if one_frame:
        sized = [each for each in layouts if len(each.features) == sample[0].size]
        able = [each for each in sized if _could_show(Layout(each.features), sample)]
        if not able:
            return sized
    else:
        able = [each for each in layouts if _could_show(each, sample)]
    return sorted(able, key=lambda each: (len(each.features), -len(_flag_columns(each.features))))


def is_unscaled(sample: np.ndarray) -> bool:
    """Whether a batch of inputs is as the environment gave it, stacked or not."""
    return any(_could_show(layout, sample) for layout in _layouts(sample[0].size))


def _padding(shape: tuple[int, ...], layers: list[Any]) -> str:
    """`VecFrameStack` pads with zeros, and Gymnasium's wrapper by default with the first frame."""
    for layer in layers:
        if isinstance(layer, gym.wrappers.FrameStackObservation):
            if layer.padding_type not in ("reset", "zero"):
                raise InputError(f"A padding of your own cannot be exported. {OWN_POLICY}")
            return "first" if layer.padding_type == "reset" else "zero"
    return "first" if len(shape) > 1 else "zero"


def possible_layouts(
    shape: tuple[int, ...], layers: list[Any], frames: int | None, sample: np.ndarray | None
) -> list[Layout]:
    """The layouts that agree with all that is known, those with the most frames first.

    Args:
        shape: of the model's input.
        layers: of its training environment, from `unwrap`; none if that is not known.
        frames: as the user states them, if at all.
        sample: a batch of unscaled observations, of all frames or of one.
    """
    frames = shape[0] if len(shape) == 2 else frames
    found = [each for each in _layouts(math.prod(shape)) if frames in (None, each.frames)]
    for layer in layers:
        if names := vars(layer).get("feature_names"):
            found = [each for each in found if each.features == tuple(names)]
    if not (found and shape):
        raise InputError(
            f"The model's observations have shape {shape}, which is not etlgym's, nor "
            f"{frames or 'several'} of etlgym's stacked. {OWN_POLICY}"
        )
    if sample is not None:
        found = _that_showed(found, sample, one_frame=sample[0].size < math.prod(shape)) or found
    return [Layout(each.features, each.frames, _padding(shape, layers)) for each in found]


def find_normaliser(layers: list[Any]) -> Any:
    """The wrapper that normalises an environment's observations, or None."""
    found = [each for each in layers if "obs_rms" in vars(each) and vars(each).get("norm_obs", 1)]
    if len(found) > 1:
        raise InputError(f"The observations were normalised twice. {OWN_POLICY}")
    if found and "norm_obs" not in vars(found[0]):
        warnings.warn(
            "Gymnasium's NormalizeObservation is not stored in a model. The statistics of the "
            "first training environment are used; a saved model would lack them.",
            stacklevel=2,
        )
    return found[0] if found else None


def with_scaling(layout: Layout, normaliser: Any) -> tuple[Layout, Scaling]:
    """What a `VecNormalize`, a `NormalizeObservation` or None makes of the whole input."""
    width = len(layout.features)
    size, held = layout.frames * width, getattr(normaliser, "__dict__", {})
    if normaliser is None or not held.get("norm_obs", True):
        return layout, Scaling(np.zeros(size, np.float32), np.ones(size, np.float32), _NO_CLIP)
    if "obs_rms" not in held or np.size(getattr(held["obs_rms"], "mean", ())) not in (width, size):
        raise InputError(
            "`normaliser` must be the VecNormalize or the NormalizeObservation that the model "
            f"was trained with, for inputs of size {size}."
        )
    mean = normaliser.obs_rms.mean.flatten()
    std = np.sqrt(normaliser.obs_rms.var.flatten() + normaliser.epsilon)
    if len(mean) < size:  # scaled first and stacked then, so the zeros stand for the mean
        mean, std = np.tile(mean, layout.frames), np.tile(std, layout.frames)
        padding = "mean" if layout.padding == "zero" else layout.padding
        layout = Layout(layout.features, layout.frames, padding)
    return layout, Scaling(mean, std, float(held.get("clip_obs", _NO_CLIP)))
