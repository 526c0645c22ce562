"""`etlgym.export_weights`: a trained model as a weights file."""

import os
from typing import Any

from etlgym.base.errors import InputError, check_number
from etlgym.base.files import PathLike
from etlgym.policies.loading import open_model
from etlgym.policies.network import MAX_FRAMES, NetworkPolicy


def export_weights(
    model: Any,
    path: PathLike,
    normaliser: Any = None,
    *,
    env: Any = None,
    frames: int | None = None,
    trust: bool = False,
) -> NetworkPolicy:
    """Write a model's greedy policy as a weights file, which runs without torch.

    Args:
        model: a Stable-Baselines3 or sb3-contrib model, its `.zip`, an rl-zoo3 run's folder, or an
            `nn.Sequential` from observations to logits or values.
        normaliser: the `VecNormalize` or `NormalizeObservation` of training; by default `env`'s.
        env: the training environment, with its wrappers; by default the model's own.
        frames: how many observations were stacked, where neither `env` nor the model shows it.
        trust: allow a `.zip` or a folder, which is unpickled.
    """
    if frames is not None:
        check_number("frames", frames, 1, MAX_FRAMES, whole=True)
    if isinstance(model, str | os.PathLike):
        policy = open_model(os.fspath(model), trust, normaliser=normaliser, env=env, frames=frames)
    else:
        from etlgym.policies.torch_models import from_model

        policy = from_model(model, normaliser, env, frames)
    if not isinstance(policy, NetworkPolicy):
        raise InputError(policy.why_not_exportable)
    policy.save(path)
    return policy
