"""Users' torch models as policies. This imports torch, so import it only when needed.

A model does not store this. It comes from the training environment where that is at hand, and
otherwise from the size of the input and the last observation, which Stable-Baselines3 saves.
"""

import importlib.util
import inspect
import itertools
import math
import pickle
import re
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from torch import nn

from etlgym.base.errors import InputError
from etlgym.base.records import MAX_JOINTS
from etlgym.env.core import Info
from etlgym.env.spaces import PAIRS, View, action_mask
from etlgym.policies.network import (
    OBSERVATION_OPTIONS,
    NetworkPolicy,
    TrainedPolicy,
    allowed_actions,
)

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


_ACTIVATIONS = {nn.Tanh: "tanh", nn.ReLU: "relu"}
#: Modules that do nothing to one input when a model is evaluated.
_IDLE = (nn.Identity, nn.Flatten, nn.Dropout)
_HEADS = {"Discrete(4)": "discrete", "MultiBinary(2)": "bits", "MultiDiscrete([2 2])": "bits"}


class NotExportableError(InputError):
    """A model that only torch can run."""


@dataclass(frozen=True)
class Perceptron:
    """See `NetworkPolicy`."""

    layers: tuple[tuple[np.ndarray, np.ndarray], ...]
    activation: str
    head: str


def head_of(actions: gym.Space[Any]) -> str:
    if str(actions) not in _HEADS:
        raise InputError(f"The model's actions are {actions}, which are not etlgym's. {OWN_POLICY}")
    return _HEADS[str(actions)]


def _flattened(module: Any) -> list[Any]:
    if type(module).forward is nn.Sequential.forward:
        return [inner for each in module for inner in _flattened(each)]
    return [] if type(module) in _IDLE else [module]


def _arrays(layer: Any) -> tuple[np.ndarray, np.ndarray]:
    weights = layer.weight.detach().cpu().float().numpy().copy()
    if layer.bias is None:
        return weights, np.zeros(len(weights), np.float32)
    return weights, layer.bias.detach().cpu().float().numpy().copy()


def _perceptron(modules: list[Any], head: str | None, quantiles: int = 1) -> Perceptron:
    """With no `head`, two outputs are bits and four are the discrete actions."""
    linear, between = modules[::2], {type(each) for each in modules[1::2]}
    alternating = len(modules) % 2 and all(type(each) is nn.Linear for each in linear)
    if not (alternating and len(between) <= 1 and between <= _ACTIVATIONS.keys()):
        found = ", ".join(type(each).__name__ for each in modules)
        raise NotExportableError(
            "Only Linear layers, with either tanh or ReLU between them, can be exported; "
            f"this has {found or 'none'}."
        )
    *hidden, (weights, biases) = map(_arrays, linear)
    weights = weights.reshape(quantiles, -1, weights.shape[1]).mean(axis=0)
    biases = biases.reshape(quantiles, -1).mean(axis=0)
    if len(biases) not in ((4,) if head == "discrete" else (2, 4)):
        raise NotExportableError(
            f"The network has {len(biases)} outputs. It needs a logit each for send and learn, "
            "or a value for each of the four actions of DiscreteActions."
        )
    head = head or ("bits" if len(biases) == 2 else "discrete")
    if head == "bits" and len(biases) == 4:  # a logit for 0 and a logit for 1, of each bit
        weights, biases = weights[1::2] - weights[::2], biases[1::2] - biases[::2]
    activation = _ACTIVATIONS[between.pop()] if between else "relu"
    return Perceptron((*hidden, (weights, biases)), activation, head)


def of_sequential(module: Any, head: str | None) -> Perceptron:
    if type(module).forward is not nn.Sequential.forward:
        parts = [name for name, each in module.named_children() if isinstance(each, nn.Sequential)]
        raise NotExportableError(
            f"A {type(module).__name__} has a forward of its own. If a part of it maps "
            "observations to actions, export that nn.Sequential "
            f"(it has: {', '.join(parts) or 'none'})."
        )
    modules = _flattened(module)
    before, last = [None, None, *modules][-2:]
    # These keep the largest value largest, and a logit above 0 is a probability above a half.
    over_four = getattr(before, "out_features", None) == 4
    if isinstance(last, nn.Sigmoid) or (over_four and isinstance(last, nn.Softmax | nn.LogSoftmax)):
        modules.pop()
    return _perceptron(modules, head)


def of_policy(policy: Any) -> Perceptron:
    """The layers of a plain `MlpPolicy`. A subclass may act otherwise, so none is taken."""
    kind, quantiles = type(policy).__name__, 1
    if kind == "DQNPolicy":
        extractor, modules = policy.q_net.features_extractor, _flattened(policy.q_net.q_net)
    elif kind == "QRDQNPolicy":
        network, quantiles = policy.quantile_net, policy.n_quantiles
        extractor, modules = network.features_extractor, _flattened(network.quantile_net)
    elif kind in ("ActorCriticPolicy", "MaskableActorCriticPolicy"):
        extractor = policy.pi_features_extractor
        modules = [*_flattened(policy.mlp_extractor.policy_net), policy.action_net]
    else:
        raise NotExportableError(
            "Only the MlpPolicy of PPO, A2C, DQN, MaskablePPO, QRDQN or TRPO can be exported, "
            f"and this is a {kind}."
        )
    if type(extractor).__name__ != "FlattenExtractor":
        raise NotExportableError(f"Its {type(extractor).__name__} cannot be exported.")
    return _perceptron(modules, head_of(policy.action_space), quantiles)


_AS_A_MODEL = (
    "Evaluate the model as it is: `etlgym evaluate MODEL.zip --trust`. For the leaderboard, write "
    "it as a policy in numpy, and add its arrays with --include."
)


def _takes_masks(policy: Any) -> bool:
    return "action_masks" in inspect.signature(policy.predict).parameters


class TorchPolicy(TrainedPolicy):
    """A model that cannot be exported, run through its own `predict`, with its recurrent state."""

    def __init__(self, policy: Any, layout: Layout, scaling: Scaling, why_not_exportable: str):
        self.features, self.frames, self.padding = layout.features, layout.frames, layout.padding
        self.mean, self.why_not_exportable = scaling.mean, why_not_exportable
        self._policy, self._scaling, self._masks = policy, scaling, _takes_masks(policy)
        self._discrete = head_of(policy.action_space) == "discrete"
        self._state = None

    def reset(self) -> None:
        super().reset()
        self._state = None

    def __call__(self, observation: np.ndarray, info: Info) -> Any:
        if info.get("tick") == 0:
            self.reset()
        scaling, shape = self._scaling, self._policy.observation_space.shape
        scaled = (self.history.add(observation, info) - scaling.mean) / scaling.std
        masks = {}
        if self._masks:
            masks["action_masks"] = action_mask(*allowed_actions(info), discrete=self._discrete)
        action, self._state = self._policy.predict(
            scaled.clip(-scaling.clip, scaling.clip).astype(np.float32).reshape(shape),
            state=self._state,
            deterministic=True,
            **masks,
        )
        return PAIRS[int(action)] if self._discrete else action


def _network(
    perceptron: Perceptron,
    layout: Layout,
    scaling: Scaling,
    provenance: dict[str, Any],
    masks: bool = False,
) -> NetworkPolicy:
    parts = vars(perceptron) | vars(layout) | vars(scaling)
    return NetworkPolicy(provenance=provenance, masks=masks, **parts)


def to_network(
    model: Any,
    mean: np.ndarray,
    std: np.ndarray,
    clip: float,
    provenance: dict[str, Any],
    layout: Layout | None = None,
) -> NetworkPolicy:
    """A model's greedy policy, for inputs that were normalised with `mean`, `std` and `clip`.

    Args:
        layout: what the input is made of; by default one frame.
    """
    shape = model.observation_space.shape
    layout = layout or possible_layouts(shape, layers=[], frames=1, sample=None)[0]
    return _network(of_policy(model.policy), layout, Scaling(mean, std, clip), provenance)


def needs_vec_normalize(model: Any) -> bool:
    """Whether a `VecNormalize` scaled what the model last saw.

    Only behind one does an on-policy model keep an original observation. Off-policy ones always do.
    """
    seen, original = model._last_obs, model._last_original_obs
    on_policy = not hasattr(model, "buffer_size")
    if not isinstance(original, np.ndarray):
        return False
    if seen is None:
        return on_policy
    return not is_unscaled(seen) and (on_policy or is_unscaled(original))


def _warn_of_other_wrappers(model: Any, sample: Any) -> None:
    bounded = np.isfinite(model.observation_space.high).all()
    if not (bounded and (sample is None or is_unscaled(sample))):
        warnings.warn(
            "The model saw observations that a wrapper had changed, such as Gymnasium's "
            "NormalizeObservation, which is not stored in a model. It will act wrongly without it. "
            "Pass that wrapper as export_weights(..., normaliser=), or train with VecNormalize.",
            stacklevel=2,
        )


def from_sb3(
    model: Any, normaliser: Any = None, env: Any = None, frames: int | None = None
) -> NetworkPolicy | TorchPolicy:
    """A model as plain weights if possible. See `export_weights` for the arguments."""
    wrappers = unwrap(model.env if env is None else env)
    sample = model._last_obs if model._last_original_obs is None else model._last_original_obs
    layout = possible_layouts(model.observation_space.shape or (), wrappers, frames, sample)[0]
    normaliser = find_normaliser(wrappers) if normaliser is None else normaliser
    if normaliser is None and needs_vec_normalize(model):
        raise InputError("The model was trained with VecNormalize: pass that as `normaliser`.")
    layout, scaling = with_scaling(layout, normaliser)
    if normaliser is None or "norm_obs" in vars(normaliser):
        _warn_of_other_wrappers(model, sample)
    try:
        perceptron = of_policy(model.policy)
    except NotExportableError as error:
        return TorchPolicy(model.policy, layout, scaling, f"{error} {_AS_A_MODEL}")
    provenance = {"policy": type(model.policy).__name__, "steps": int(model.num_timesteps)}
    return _network(perceptron, layout, scaling, provenance, masks=_takes_masks(model.policy))


def from_sequential(
    module: Any, normaliser: Any = None, env: Any = None, frames: int | None = None
) -> NetworkPolicy:
    """A network from observations to logits or values. See `export_weights` for the arguments."""
    wrappers = unwrap(env)
    actions: Any = getattr(env, "single_action_space", getattr(env, "action_space", None))
    try:
        perceptron = of_sequential(module, None if env is None else head_of(actions))
    except NotExportableError as error:
        raise InputError(f"{error} {OWN_POLICY}") from None
    size = perceptron.layers[0][0].shape[1]
    layout, *others = possible_layouts((size,), wrappers, frames, sample=None)
    if others:
        raise InputError(
            f"An input of size {size} can be made up in several ways. Pass export_weights the "
            "training environment as `env`, or the number of stacked observations as `frames`."
        )
    normaliser = find_normaliser(wrappers) if normaliser is None else normaliser
    layout, scaling = with_scaling(layout, normaliser)
    return _network(perceptron, layout, scaling, {"policy": "Sequential"})


def from_model(
    model: Any, normaliser: Any = None, env: Any = None, frames: int | None = None
) -> NetworkPolicy | TorchPolicy:
    if hasattr(model, "_last_obs"):
        return from_sb3(model, normaliser, env, frames)
    if isinstance(model, nn.Module):
        return from_sequential(model, normaliser, env, frames)
    raise InputError(
        "Expected a Stable-Baselines3 model, the path of one, or an nn.Sequential; "
        f"got a {type(model).__name__}. {OWN_POLICY}"
    )


#: What only training needs. These are left unopened, since they may name the trainer's own code.
_SCHEDULES = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf", "exploration_schedule")


def _open(path: Path) -> Any:
    """The saved attributes of a model of any algorithm, with its policy."""
    from stable_baselines3.common.save_util import load_from_zip_file

    with zipfile.ZipFile(path) as archive:
        if b"sb3_contrib" in archive.read("data") and not importlib.util.find_spec("sb3_contrib"):
            raise ImportError("it needs sb3-contrib: pip install sb3-contrib")
    unopened = dict.fromkeys(_SCHEDULES)
    with warnings.catch_warnings(action="ignore"):
        saved, tensors, _ = load_from_zip_file(path, custom_objects=unopened, device="cpu")
    model = SimpleNamespace(**{"_last_obs": None, "_last_original_obs": None, "env": None} | saved)
    model.policy = model.policy_class(
        model.observation_space, model.action_space, lambda _: 0.0, **model.policy_kwargs
    )
    model.policy.load_state_dict(tensors["policy"])
    return model


def _statistics_beside(path: Path) -> list[Path]:
    """Where a model's `VecNormalize` may lie: by our name, `CheckpointCallback`'s or rl-zoo3's."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    named = [path.with_suffix(".vecnormalize.pkl"), path.with_name(f"{checkpoint}.pkl")]
    in_zoo = [each.with_name("vecnormalize.pkl") for each in path.parent.glob("*/config.yml")]
    return [each for each in (*named, *(in_zoo if len(in_zoo) == 1 else ())) if each.is_file()]


def load_model(
    path: Path, normaliser: Any = None, env: Any = None, frames: int | None = None
) -> NetworkPolicy | TorchPolicy:
    """Load a model, with the statistics that lie beside it. See `export_weights` for the rest."""
    try:
        model = _open(path)
        lacks_statistics = normaliser is None and env is None and needs_vec_normalize(model)
        if lacks_statistics and (files := _statistics_beside(path)):
            normaliser, lacks_statistics = pickle.loads(files[0].read_bytes()), False
    except Exception as error:
        raise InputError(f"Cannot open {path} as a Stable-Baselines3 model: {error!r}") from error
    if lacks_statistics:
        raise InputError(
            f"{path} was trained with VecNormalize, and would act wrongly without its statistics. "
            f"Save them as {path.with_suffix('.vecnormalize.pkl')}."
        )
    return from_sb3(model, normaliser, env, frames)
