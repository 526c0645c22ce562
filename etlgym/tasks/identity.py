"""What a task is, by content: its problem, and the design that is used to solve it.

Every option but the name belongs to one of the two. Two results are comparable when their problems
and their seeds are equal. Only options that differ from their default are listed, so a new option
leaves stored identities valid.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from etlgym.base.files import digest
from etlgym.base.user_code import code_of, content_of
from etlgym.inputs.motion_log import BUILT_IN
from etlgym.inputs.network_log import one_way_delays
from etlgym.tasks.calibration import Signature, load_calibration
from etlgym.tasks.scenario import MODELS, Scenario
from etlgym.tasks.suites import BUILT_IN_TASKS, code_in
from etlgym.tasks.task import Task

#: The options of the design. The gains are not among them, since they also define the cost.
DESIGN_OPTIONS = (
    *("learner", "model_noise", "capacity", "forgetting", "experts"),
    *("calibration", "constants", "beta", "certificate", "controller"),
)
#: The key of a user's robot and reference trajectory. Its numbers are compared with a tolerance.
_SIGNATURE = "model and reference"


@dataclass(frozen=True)
class Identity:
    """Each part maps an option's name to its content, in a form that JSON can hold."""

    problem: dict[str, Any]
    design: dict[str, Any]

    def matches(self, other: "Identity") -> bool:
        return not (
            differences(self.problem, other.problem) or differences(self.design, other.design)
        )


def identity_of(task: Task) -> Identity:
    """It does not depend on the task's name, or on where its files are."""
    contents = {
        each.name: getattr(task, each.name)
        for each in dataclasses.fields(task)
        if each.name != "name" and repr(getattr(task, each.name)) != repr(each.default)
    }
    own = [name for name in ("model", "reference", "path") if _is_users(name, contents.get(name))]
    contents = {name: value for name, value in contents.items() if name not in own}
    if task.network is not None:
        contents["network"] = np.array(one_way_delays(task.network), dtype=float)
    if "calibration" in contents and not (
        isinstance(task.calibration, str) and task.calibration in BUILT_IN_TASKS
    ):
        contents["calibration"] = f"calibration {digest(load_calibration(task).to_dict())}"
    for name, reference in code_in(contents).items():
        contents[name] = f"{reference.rpartition(':')[2]} {digest(code_of(reference))}"
    contents = {name: content_of(value) for name, value in contents.items()}
    if own:
        signature = Signature.of(Scenario(task))
        contents[_SIGNATURE] = [
            *signature.motion,
            *signature.start,
            *signature.limits,
            *signature.robot,
        ]
    return Identity(
        problem={name: value for name, value in contents.items() if name not in DESIGN_OPTIONS},
        design={name: value for name, value in contents.items() if name in DESIGN_OPTIONS},
    )


def _is_users(name: str, value: Any) -> bool:
    built_in = MODELS if name == "model" else BUILT_IN[name]
    return value is not None and not (isinstance(value, str) and value in built_in)


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The options in which two problems, or two designs, differ."""
    names = dict.fromkeys((*first, *second))
    return [name for name in names if not _is_equal(name, first.get(name), second.get(name))]


def _is_equal(name: str, first: Any, second: Any) -> bool:
    if name != _SIGNATURE or first is None or second is None:
        return bool(first == second)
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(
        math.isclose(a, b, rel_tol=1e-7, abs_tol=1e-7) for a, b in pairs
    )
