"""A task as one value, which gives the same episodes in any process and on any machine."""

import pickle
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from etlgym.base.files import digest
from etlgym.base.user_code import code_of, pack
from etlgym.inputs.network_log import one_way_delays
from etlgym.tasks.motions import portable_motion
from etlgym.tasks.robots import portable_robot
from etlgym.tasks.scenario import resolve
from etlgym.tasks.setup import Setup
from etlgym.tasks.suite import BUILT_IN_TASKS
from etlgym.tasks.task import PLUGGABLE, Task
from etlgym.tasks.taskfile import TaskLike, get_task


def _stated_options(task: Task) -> list[str]:
    """Those not at their default. So a new option leaves the fingerprints in checkpoints valid."""
    return [
        each.name for each in fields(task) if repr(getattr(task, each.name)) != repr(each.default)
    ]


@dataclass(frozen=True)
class PackedTask:
    """A task that needs no file of the user's. `payload` is a pickle that is never stored."""

    name: str
    fingerprint: str
    built_in: bool
    prices: tuple[float, float]
    ticks: int
    payload: bytes = field(repr=False)

    @classmethod
    def of(cls, task: TaskLike) -> "PackedTask":
        task = get_task(task)
        namesake = BUILT_IN_TASKS.get(task.name)
        built_in = task is namesake or repr(task) == repr(namesake)
        identity: list[Any] = [task.name]
        if not built_in:
            setup = Setup(task)
            changes = portable_motion(task, setup.scenario.robot)
            changes["network"] = one_way_delays(task.network)
            for name in _stated_options(task):
                value = changes.get(name, getattr(task, name))
                if name in PLUGGABLE and isinstance(value, str) and ":" in value:
                    changes[name], value = resolve(value, {}), code_of(value)
                elif name not in ("model", "calibration"):
                    value = pack(f"The task's {name}", value)
                identity += name, None if name in ("model", "calibration") else value
            changes |= portable_robot(task, setup.scenario.robot)
            stored = isinstance(task.calibration, str) and task.calibration in BUILT_IN_TASKS
            changes["calibration"] = task.calibration if stored else setup.calibration
            pieces = np.asarray(setup.scenario.reference.pieces).tobytes()
            identity += (
                pickle.dumps(setup.scenario.robot.model),
                pieces,
                setup.calibration.to_dict(),
            )
            task = task.replace(period=task.period, orientation=task.orientation, **changes)
        prices = task.send_price, task.update_price
        return cls(
            task.name, digest(*identity), built_in, prices, task.ticks, pack("The task", task)
        )
