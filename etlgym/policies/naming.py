"""What a policy's name stands for, and reading that."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from etlgym.base.errors import InputError, missing_extra
from etlgym.base.files import digest, shipped
from etlgym.base.user_code import code_of, load_attribute
from etlgym.policies.builtin import POLICIES, find_builtin
from etlgym.policies.inputs import TrainedPolicy, options_for
from etlgym.policies.network import NetworkPolicy

SHIELDED = "shielded-"
_OTHER_MODELS = (".pt", ".pth", ".ckpt", ".onnx", ".safetensors", ".cleanrl_model")


def split_shield(name: str) -> tuple[bool, str]:
    """Whether a name asks for the shield, and the name inside. A file of that name wins."""
    shielded = name.startswith(SHIELDED) and not os.path.exists(name.rpartition(":")[0] or name)
    return shielded, name.removeprefix(SHIELDED) if shielded else name


def kind_of(name: str) -> str:
    """One of "weights", "sb3", "code" and "built-in"."""
    suffix = os.path.splitext(name)[1].lower()
    if suffix == ".py":
        raise InputError(f"Name the policy in the file too: {name}:NAME.")
    if suffix in _OTHER_MODELS and os.path.isfile(name):
        raise InputError(
            f"{name} holds a model without the code that runs it. Load it yourself, and export its "
            "nn.Sequential with etlgym.export_weights, or run it in a policy; see docs/tools.md."
        )
    if suffix in (".npz", ".zip"):
        return "weights" if suffix == ".npz" else "sb3"
    if os.path.isdir(name) and name not in POLICIES and not re.fullmatch(r"[a-z-]+\+[a-z-]+", name):
        return "sb3"
    return "code" if ":" in name else "built-in"


def _model_file(name: str) -> Path:
    """A `.zip`; or in the folder of an rl-zoo3 run, its final model or else its best."""
    folder = Path(name)
    if not folder.is_dir():
        return folder
    final = [folder / f"{each.parent.name}.zip" for each in sorted(folder.glob("*/config.yml"))]
    for file in (*final, folder / "best_model.zip"):
        if file.is_file():
            return file
    raise InputError(
        f"{name} is a folder, but not that of one rl-zoo3 run, such as logs/ppo/etlgym-Panda-v0_1. "
        "Name that, or the model's own .zip or .npz."
    )


def open_model(name: str, trust: bool, **hints: Any) -> Any:
    """Open a Stable-Baselines3 model as a policy. `hints` are those of `export_weights`."""
    file = _model_file(name)
    if not trust:
        raise InputError(
            f"Opening {name} unpickles it, which can run any code. If you trust the file, "
            "pass --trust (trust=True in Python)."
        )
    try:
        from etlgym.policies.models.saved import load_model
    except ImportError:
        raise missing_extra("Opening a Stable-Baselines3 model", "rl") from None
    return load_model(file, **hints)


def load_source(name: str, trust: bool = False) -> Any:
    """Read what a name stands for. A built-in name stays as it is."""
    kind = kind_of(name)
    if kind == "weights":
        return NetworkPolicy.load(name)
    if kind == "code":
        return as_source(load_attribute(name))
    if kind == "sb3":
        return open_model(name, trust)
    find_builtin(name)
    return name


def as_source(policy: Any) -> Any:
    """A Stable-Baselines3 model or an `nn.Sequential` as a policy, and anything else as it is."""
    torch = sys.modules.get("torch")
    is_sequential = torch and type(policy) is torch.nn.Sequential
    if is_sequential or (not callable(policy) and hasattr(policy, "_last_obs")):
        from etlgym.policies.models.convert import from_model

        return from_model(policy)
    return policy


def _shipped_weights(name: str) -> Path:
    return shipped("baselines", "weights", f"{name}.npz")


def is_central(source: Any) -> bool:
    """Whether a loaded policy takes a whole fleet's observation and info."""
    declared = find_builtin(source) if isinstance(source, str) else source
    return getattr(declared, "central", False) is True


def features_of(source: Any) -> tuple[str, ...]:
    """The features that a loaded policy learned on; none if it is not a trained one."""
    if isinstance(source, str) and _shipped_weights(source).is_file():
        source = NetworkPolicy.load(_shipped_weights(source))
    return source.features if isinstance(source, TrainedPolicy) else ()


def observation_options_of(source: Any) -> dict[str, Any]:
    """The keywords of `gym.make` that give the observation which a loaded policy needs."""
    return {"observe_load": True} if is_central(source) else options_for(features_of(source))


def fingerprint_of(name: str) -> str:
    """A hash of the code or the weights that a name stands for; "built-in" for a rule."""
    kind = kind_of(name)
    if kind == "code":
        return digest(code_of(name))
    file = _shipped_weights(name) if kind == "built-in" else _model_file(name)
    return digest(file.read_bytes()) if file.is_file() else "built-in"
