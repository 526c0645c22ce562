"""etlgym: a Gymnasium environment and benchmark for event-triggered control and online learning.

Importing it registers the environments. Everything else is imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from etlgym.base.errors import InputError as InputError
    from etlgym.base.seeds import arm_seed as arm_seed
    from etlgym.bench.evaluation import evaluate as evaluate
    from etlgym.bench.results import Result as Result
    from etlgym.bench.sweep import Curve as Curve
    from etlgym.bench.sweep import Sweep as Sweep
    from etlgym.bench.sweep import sweep as sweep
    from etlgym.bench.tuning import tune as tune
    from etlgym.calibration import calibrate as calibrate
    from etlgym.control.certificates import ClassK as ClassK
    from etlgym.env.core import TriggerEnv as TriggerEnv
    from etlgym.env.core import make as make
    from etlgym.env.multiagent import parallel_env as parallel_env
    from etlgym.env.vector import make_vec as make_vec
    from etlgym.env.wrappers import ActionMasks as ActionMasks
    from etlgym.env.wrappers import DiscreteActions as DiscreteActions
    from etlgym.env.wrappers import VectorReward as VectorReward
    from etlgym.learning.learner import Learner as Learner
    from etlgym.learning.learner import LearnerSpec as LearnerSpec
    from etlgym.learning.learner import Prediction as Prediction
    from etlgym.plants.equations import Equations as Equations
    from etlgym.plots.episode import plot_sharing as plot_sharing
    from etlgym.plots.results import plot_result as plot_result
    from etlgym.plots.results import plot_sweep as plot_sweep
    from etlgym.policies.loading import make_policy as make_policy
    from etlgym.policies.shield import Shield as Shield
    from etlgym.policies.shield import ShieldWrapper as ShieldWrapper
    from etlgym.policies.shield import smallest_tolerance as smallest_tolerance
    from etlgym.ranking.leaderboard import standing as standing
    from etlgym.rl.api import export_weights as export_weights
    from etlgym.rl.api import make_sb3_vec as make_sb3_vec
    from etlgym.rl.training import train as train
    from etlgym.simulation.trace import Trace as Trace
    from etlgym.tasks.calibration import Calibration as Calibration
    from etlgym.tasks.suites import SUITES as SUITES
    from etlgym.tasks.suites import TASKS as TASKS
    from etlgym.tasks.suites import get_task as get_task
    from etlgym.tasks.task import Task as Task

__version__ = "1.0.0"

_TASK_NAMES = (
    "Panda-v0",
    "PandaVaried-v0",
    "PandaPayload-v0",
    "PandaSlow-v0",
    "PandaLossy-v0",
    "PandaNoisy-v0",
    "Pendulum-v0",
    "PandaRoam-v0",
    "PandaRoamSlow-v0",
    "PandaRoamPayload-v0",
    "PandaRoamLossy-v0",
    "PandaRoamNoisy-v0",
    "PandaRoamCheap-v0",
    "PandaRoamDear-v0",
    "PandaFleet6-v0",
    "PandaFleet24-v0",
)

for _name in _TASK_NAMES:
    # The environment enforces the call order and its own time limit, which an option can change.
    gymnasium.register(
        f"etlgym/{_name}",
        entry_point="etlgym.env.core:TriggerEnv",
        kwargs={"task": _name},
        order_enforce=False,
        disable_env_checker=True,
    )

_HOMES = {
    "InputError": "base.errors",
    "calibrate": "calibration",
    "evaluate": "bench.evaluation",
    "Result": "bench.results",
    "tune": "bench.tuning",
    "sweep": "bench.sweep",
    "Curve": "bench.sweep",
    "Sweep": "bench.sweep",
    "standing": "ranking.leaderboard",
    "plot_result": "plots.results",
    "plot_sharing": "plots.episode",
    "plot_sweep": "plots.results",
    "Calibration": "tasks.calibration",
    "TriggerEnv": "env.core",
    "make": "env.core",
    "SUITES": "tasks.suites",
    "TASKS": "tasks.suites",
    "Task": "tasks.task",
    "Equations": "plants.equations",
    "get_task": "tasks.suites",
    "Trace": "simulation.trace",
    "make_vec": "env.vector",
    "arm_seed": "base.seeds",
    "parallel_env": "env.multiagent",
    "ActionMasks": "env.wrappers",
    "DiscreteActions": "env.wrappers",
    "VectorReward": "env.wrappers",
    "Learner": "learning.learner",
    "LearnerSpec": "learning.learner",
    "Prediction": "learning.learner",
    "smallest_tolerance": "policies.shield",
    "make_policy": "policies.loading",
    "Shield": "policies.shield",
    "ShieldWrapper": "policies.shield",
    "export_weights": "rl.api",
    "train": "rl.training",
    "make_sb3_vec": "rl.api",
    "ClassK": "control.certificates",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'etlgym' has no attribute {name!r}")
    return getattr(importlib.import_module(f"etlgym.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
