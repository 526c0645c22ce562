"""What a worker is given to train one seed, and what it gives back. It needs no torch."""

from dataclasses import dataclass
from pathlib import Path

from etlgym.base.files import digest
from etlgym.bench.runner import PackedPolicy
from etlgym.policies.network import NetworkPolicy
from etlgym.rl.curves import Curve
from etlgym.rl.recipe import Recipe
from etlgym.tasks.serialise import PackedTask


@dataclass(frozen=True)
class Run:
    """What a worker needs to train one seed."""

    recipe: Recipe
    seed: int
    tasks: tuple[PackedTask, ...]
    #: Trained on beside the tasks, but not scored.
    generated_arms: tuple[PackedTask, ...]
    teacher: PackedPolicy
    folder: Path
    tensorboard: bool

    @property
    def identity(self) -> str:
        """What a checkpoint must share with this run. Its length and its seeds may change."""
        tasks = [(task.fingerprint, self.teacher.tuned(task.name)) for task in self.tasks]
        return digest(self.recipe.settings, self.seed, tasks, self.teacher.fingerprint)


@dataclass(frozen=True)
class Trained:
    seed: int
    network: NetworkPolicy
    curve: Curve

    @property
    def best_row(self) -> dict[str, float]:
        """The curve's row for `network`."""
        return min(self.curve, key=lambda row: row["score"])

    @property
    def score(self) -> float:
        """The best checkpoint's score on tuning seeds."""
        return self.best_row["score"]
