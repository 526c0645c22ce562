"""`etlgym.parallel_env`. PettingZoo is imported only when it is called."""

from typing import TYPE_CHECKING, Any

from etlgym.tasks.suites import TaskLike

if TYPE_CHECKING:
    from etlgym.env.parallel import TriggerParallelEnv


def parallel_env(
    task: TaskLike = "PandaFleet6-v0", *, discrete: bool = False, **options: Any
) -> "TriggerParallelEnv":
    """A fleet whose agents `arm_0`, `arm_1`, ... each have their own view, action and reward.

    An arm that fails is terminated, and the others go on.

    Args:
        task: a built-in name, a task file or a `Task`.
        discrete: take `Discrete(4)` actions, numbered send + 2·learn, in place of two bits.
        options: the keywords of `gym.make`, such as `arms` and `slots`.
    """
    from etlgym.env.parallel import TriggerParallelEnv

    return TriggerParallelEnv(task, discrete=discrete, **options)
