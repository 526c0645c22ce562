"""One training seed's input, its result and its learning curve. This needs no torch."""

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from etlgym.base.files import PathLike, checking_contents, digest, read_text, write_text
from etlgym.bench.runner import PackedPolicy
from etlgym.bench.tables import spreadsheet_text
from etlgym.policies.network import NetworkPolicy
from etlgym.rl.recipe import Recipe
from etlgym.tasks.serialise import PackedTask

#: One row for each checkpoint: steps, seconds, score, and each task's cost ratio to the baseline.
Curve = list[dict[str, float]]
_CURVE_FORMAT = 1


def write_curve(path: PathLike, curves: Mapping[int, Curve]) -> None:
    rows = [
        {"format": _CURVE_FORMAT, "seed": seed, **row} for seed in curves for row in curves[seed]
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(spreadsheet_text, rows[0]))
    writer.writerows([round(value, 4) for value in row.values()] for row in rows)
    write_text(path, text.getvalue())


def read_curve(path: PathLike) -> dict[int, Curve]:
    curves: dict[int, Curve] = {}
    text = read_text(path)
    with checking_contents(path, "learning curve"):
        for row in csv.DictReader(io.StringIO(text)):
            if int(row.pop("format")) > _CURVE_FORMAT:
                raise ValueError("its format is newer than this etlgym.")
            seed = int(row.pop("seed"))
            curves.setdefault(seed, []).append({name: float(value) for name, value in row.items()})
    return curves


@dataclass(frozen=True)
class Run:
    """What a worker needs to train one seed."""

    recipe: Recipe
    seed: int
    tasks: tuple[PackedTask, ...]
    #: Extra training tasks, which are not scored.
    generated_arms: tuple[PackedTask, ...]
    teacher: PackedPolicy
    folder: Path
    tensorboard: bool

    @property
    def identity(self) -> str:
        """A hash that a checkpoint must match. It leaves out the recipe's steps and seeds."""
        tasks = [(task.fingerprint, self.teacher.tuned(task.name)) for task in self.tasks]
        return digest(self.recipe.settings, self.seed, tasks, self.teacher.fingerprint)


@dataclass(frozen=True)
class Trained:
    """One seed's best network, and its learning curve."""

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
