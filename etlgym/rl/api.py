"""`make_sb3_vec` and `export_weights`. They import torch only when they are called."""

import importlib.util
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from gymnasium.vector import AutoresetMode

from etlgym.base.errors import InputError, check_number, missing_extra
from etlgym.base.files import PathLike
from etlgym.env.vector import make_vec
from etlgym.policies.loading import open_model
from etlgym.policies.network import MAX_FRAMES, NetworkPolicy
from etlgym.tasks.suites import TaskLike

if TYPE_CHECKING:
    from etlgym.rl.vec_env import TriggerVecEnv


def make_sb3_vec(
    task: TaskLike | Iterable[TaskLike] = "Panda-v0",
    num_envs: int = 1,
    threads: int = 1,
    *,
    discrete: bool = False,
    info_keys: Sequence[str] | None = None,
    **options: Any,
) -> "TriggerVecEnv":
    """`make_vec` for Stable-Baselines3. It also has the action masks that MaskablePPO asks for.

    Args:
        discrete: take `Discrete(4)` actions, numbered send + 2·learn, as DQN needs. A fleet
            takes one such number for each arm.
        info_keys: the entries to put in each environment's info; by default all, which is slower.
    """
    if importlib.util.find_spec("stable_baselines3") is None:
        raise missing_extra("make_sb3_vec", "rl")
    from etlgym.rl.vec_env import TriggerVecEnv

    mode = AutoresetMode.SAME_STEP
    vector = make_vec(task, num_envs, threads, autoreset_mode=mode, discrete=discrete, **options)
    return TriggerVecEnv(vector, info_keys)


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

    The weights are checked against the model in a copy of `env`, and refused if the two disagree.
    Without an environment, a warning says what was assumed.

    Args:
        model: a Stable-Baselines3 or sb3-contrib model, its `.zip`, an rl-zoo3 run's folder, or an
            `nn.Sequential` from observations to logits or values.
        normaliser: the `VecNormalize` or `NormalizeObservation` of training; by default `env`'s.
        env: the training environment, with its wrappers; by default the model's own.
        frames: how many observations were stacked, where neither `env` nor the model records it.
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
