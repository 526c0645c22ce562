"""`etlgym.make_sb3_vec`. Stable-Baselines3 is imported only when it is called."""

import importlib.util
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from gymnasium.vector import AutoresetMode

from etlgym.base.errors import missing_extra
from etlgym.env.vector import make_vec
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
        discrete: take `Discrete(4)` actions, numbered send + 2·learn, as DQN needs.
        info_keys: the entries to put in each arm's info; by default all, which is slower.
    """
    if importlib.util.find_spec("stable_baselines3") is None:
        raise missing_extra("make_sb3_vec", "rl")
    from etlgym.rl.vec_env import TriggerVecEnv

    vector = make_vec(task, num_envs, threads, autoreset_mode=AutoresetMode.SAME_STEP, **options)
    return TriggerVecEnv(vector, discrete, info_keys)
