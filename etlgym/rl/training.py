"""`etlgym.train`: a recipe's training seeds, on local processes or a cluster. It needs no torch."""

import dataclasses
import importlib.util
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from etlgym.base.errors import InputError, missing_extra
from etlgym.base.files import PathLike, check_writable
from etlgym.bench.evaluation import check_policy, pack_tasks
from etlgym.bench.runner import PackedPolicy
from etlgym.execution.workers import Progress, Workers
from etlgym.rl.recipe import Recipe, read_recipe
from etlgym.rl.run import Run, Trained, read_curve, read_seeds, write_curve
from etlgym.tasks.calibration import Stage
from etlgym.tasks.serialise import PackedTask


def train(
    recipe: Recipe | PathLike,
    out: PathLike,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    tensorboard: bool = False,
    progress: Progress | None = None,
) -> list[Trained]:
    """Train each of the recipe's seeds, resuming from the checkpoints in `out`.

    Each seed has a folder. best.npz is the best checkpoint of all seeds in `out`, and curves.csv
    has all their curves, including those of earlier calls. Only the recipe's seeds are returned.
    """
    if scheduler is None and importlib.util.find_spec("stable_baselines3") is None:
        raise missing_extra("Training", "rl")
    workers, folder = Workers(jobs, scheduler), Path(out).absolute()
    recipe = recipe if isinstance(recipe, Recipe) else read_recipe(recipe)
    check_writable(folder / "best.npz")
    packed, teacher = pack_tasks(recipe.tasks), PackedPolicy.of(recipe.teacher)
    # Checkpoints are scored against the baseline, which needs the paper's constants. A user's
    # teacher may read any stage during an episode.
    stage = Stage.ENVELOPE if teacher.is_user_code else Stage.CONSTANTS
    tasks = tuple(check_policy(teacher, task, {}).with_stage(stage) for task in packed)
    with workers.started() as run_all:
        arms = dict(run_all(_packed_arm, list(range(recipe.generated_arms))))
        runs = [
            Run(
                recipe=recipe,
                seed=seed,
                tasks=tasks,
                generated_arms=tuple(arms[number] for number in sorted(arms)),
                teacher=teacher,
                folder=folder / f"seed-{seed}",
                tensorboard=tensorboard,
            )
            for seed in recipe.seeds
        ]
        _other_seeds(folder, runs[0])  # to refuse a folder before any training
        with _reporting_progress(runs, progress):
            finished = dict(run_all(_train_seed, runs))
    trained: list[Trained] = [finished[index] for index in range(len(runs))]
    for run, each in zip(runs, trained, strict=True):
        each.network.save(run.folder / "best.npz")  # a cluster's workers may have their own disks
    all_seeds = [*_other_seeds(folder, runs[0]), *trained]
    min(all_seeds, key=lambda each: each.score).network.save(folder / "best.npz")
    write_curve(folder / "curves.csv", {each.seed: each.curve for each in all_seeds})
    return trained


def _other_seeds(folder: Path, run: Run) -> list[Trained]:
    """The folder's seeds that `run.recipe` does not list. Refuses those of another recipe."""
    others = read_seeds(folder, skip=run.recipe.seeds)
    for other in others:
        if not dataclasses.replace(run, seed=other.seed).produced(other.network, other.curve):
            raise InputError(
                f"Seed {other.seed} in {folder} comes from another recipe or task. "
                "Choose another --out."
            )
    return others


def _packed_arm(number: int) -> PackedTask:
    from etlgym.rl.randomisation import generated_arm

    return PackedTask.of(generated_arm(number))


def _train_seed(run: Run) -> Trained:
    """Imports torch only in the worker, since a cluster's client may not have it."""
    from etlgym.rl.trainer import train_seed

    return train_seed(run)


@contextmanager
def _reporting_progress(runs: list[Run], progress: Progress | None) -> Iterator[None]:
    """Report progress by polling the curve files, since the seeds train in other processes."""
    total, stop = sum(run.recipe.steps for run in runs), threading.Event()

    def watch() -> None:
        while progress and not stop.wait(0.5):
            done = 0.0
            for run in runs:
                with suppress(ValueError, KeyError):
                    done += min(
                        read_curve(run.folder / "curve.csv")[run.seed][-1]["steps"],
                        run.recipe.steps,
                    )
            progress(int(done), total)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()
