"""A trained policy as plain arrays: it runs in numpy, with no torch and no pickle."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_name, check_number
from etlgym.base.files import PathLike, read_arrays, well_formed, write_arrays
from etlgym.env.actions import PAIRS
from etlgym.env.core import Info
from etlgym.policies import inputs

#: Format 1 has no `environment`, `frames`, `padding` or `masks`.
FORMAT = 2
#: "bits": one logit each for send and learn. "discrete": one value for each of the four actions.
HEADS = {"bits": 2, "discrete": 4}
_HEADER = ("features", "clip", "activation", "head", "provenance")
_SINCE_FORMAT_2 = ("frames", "padding", "masks")


@dataclass(frozen=True, eq=False)
class NetworkPolicy(inputs.TrainedPolicy):
    """The greedy action of a multilayer perceptron on clip((observation − mean)/std, ±clip).

    Attributes:
        layers: each layer's (outputs, inputs) weights and its biases, in float32 or float64.
        provenance: how it was trained; for people to read.
        masks: it chooses only among the actions that `ActionMasks` allows.
    """

    features: tuple[str, ...]
    mean: np.ndarray
    std: np.ndarray
    clip: float
    layers: tuple[tuple[np.ndarray, np.ndarray], ...]
    activation: str
    head: str
    provenance: dict[str, Any] = field(default_factory=dict)
    frames: int = 1
    padding: str = "zero"
    masks: bool = False

    def __post_init__(self) -> None:
        check_name("activation", self.activation, ("tanh", "relu"))
        check_name("head", self.head, HEADS)
        check_number("clip", self.clip)
        check_number("frames", self.frames, 1, inputs.MAX_FRAMES, whole=True)
        check_name("padding", self.padding, inputs.PADDINGS)
        width = self.frames * len(self.features)
        fits: Any = self.mean.shape == self.std.shape == (width,) and (self.std > 0).all()
        finite = np.isfinite(self.mean).all() and np.isfinite(self.std).all()
        for weights, biases in self.layers:
            fits = fits and biases.ndim == 1 and weights.shape == (len(biases), width)
            finite = finite and np.isfinite(weights).all() and np.isfinite(biases).all()
            width = len(biases)
        if not (fits and finite and self.layers and width == HEADS[self.head]):
            raise InputError("The network's arrays must be finite, and their shapes must fit.")

    def outputs(self, observation: np.ndarray) -> np.ndarray:
        """The last layer's values for one input, which has all its frames."""
        scaled = (observation - self.mean) / self.std
        values = np.minimum(np.maximum(scaled, -self.clip), self.clip).astype(np.float32)
        for weights, biases in self.layers[:-1]:
            values = weights.dot(values) + biases
            values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0)
        weights, biases = self.layers[-1]
        result: np.ndarray = weights.dot(values) + biases
        return result

    def __call__(self, observation: np.ndarray, info: Info) -> tuple[bool, bool]:
        values = self.outputs(self.history.add(observation, info)).tolist()
        may_hold, may_learn = inputs.allowed_actions(info) if self.masks else (True, True)
        if self.head == "bits":
            return values[0] > 0 or not may_hold, values[1] > 0 and may_learn
        for action, (send, learn) in enumerate(PAIRS if self.masks else ()):
            if not (send or may_hold) or (learn and not may_learn):
                values[action] = -math.inf
        return PAIRS[values.index(max(values))]

    def save(self, path: PathLike) -> None:
        header = {name: getattr(self, name) for name in (*_HEADER, *_SINCE_FORMAT_2)}
        header |= {"environment": inputs.options_for(self.features), "layers": len(self.layers)}
        arrays = {"mean": self.mean, "std": self.std}
        for index, (weights, biases) in enumerate(self.layers):
            arrays |= {f"weights_{index}": weights, f"biases_{index}": biases}
        write_arrays(path, "weights", FORMAT, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "NetworkPolicy":
        header, arrays = read_arrays(path, "weights", FORMAT)
        with well_formed(path, "weights"):
            names = _HEADER if header["format"] == 1 else (*_HEADER, *_SINCE_FORMAT_2)
            stored = {name: header[name] for name in names}
            stored["features"] = tuple(stored["features"])
            for keyword in header.get("environment", {}):
                check_name("keyword of the environment", keyword, inputs.OBSERVATION_OPTIONS)
            layers = [
                (arrays[f"weights_{i}"], arrays[f"biases_{i}"]) for i in range(header["layers"])
            ]
            return cls(mean=arrays["mean"], std=arrays["std"], layers=tuple(layers), **stored)
