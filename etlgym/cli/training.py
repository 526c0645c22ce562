"""`train` and `export`: train a network, and save a model as plain weights."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from etlgym.cli import common
from etlgym.cli.common import Jobs, Scheduler, Trust


def train(
    recipe: Annotated[
        str,
        Argument(help="A recipe (a TOML training configuration), or a name from `etlgym list`."),
    ] = "ppo-panda",
    task: Annotated[
        list[str] | None, Option(help="Train on these tasks instead of the recipe's.")
    ] = None,
    suite: Annotated[
        str | None, Option(metavar="NAME", help="Train on this suite's tasks instead.")
    ] = None,
    seed: Annotated[list[int] | None, Option(help="Use these training seeds instead.")] = None,
    steps: Annotated[int | None, Option(help="Train for this many steps instead.")] = None,
    out: Annotated[Path | None, Option(help="The run's folder. Default: runs/RECIPE.")] = None,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Also log for TensorBoard.")] = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Train PPO or DQN from a recipe. Run the same command again to resume it."""
    from etlgym.bench.tables import Table
    from etlgym.plots.results import curves_figure
    from etlgym.plots.style import save
    from etlgym.rl import training
    from etlgym.rl.recipe import read_recipe
    from etlgym.rl.run import read_seeds
    from etlgym.tasks.suites import chosen_tasks

    tasks = None if task is None and suite is None else chosen_tasks(task, suite)
    overrides = {"tasks": tasks, "seeds": seed, "steps": steps}
    changes = {name: value for name, value in overrides.items() if value is not None}
    chosen = dataclasses.replace(read_recipe(recipe), **changes)  # type: ignore[arg-type]
    name = Path(recipe).stem
    folder = out or Path("runs", name)
    with common.progress_bar("steps") as progress:
        training.train(
            chosen,
            folder,
            jobs=jobs,
            scheduler=scheduler,
            tensorboard=tensorboard,
            progress=progress,
        )
    trained = read_seeds(folder)
    save(curves_figure({name: {each.seed: each.curve for each in trained}}), folder / "curves.png")
    rows = [
        [
            each.seed,
            f"{each.score:.3f}",
            f"{each.best_row['steps']:.0f}",
            f"{each.curve[-1]['seconds']:.0f}",
        ]
        for each in trained
    ]
    print(Table(["seed", "best score on tuning seeds", "at step", "seconds in all"], rows))
    print(f"The best checkpoint is {folder / 'best.npz'}")


def export(
    model: Annotated[Path, Argument(help="A Stable-Baselines3 .zip, or an rl-zoo3 run's folder.")],
    out: Annotated[Path, Option(help="The weights file to write.")] = Path("weights.npz"),
    trust: Trust = False,
) -> None:
    """Write a saved model as plain weights, which need neither torch nor --trust."""
    from etlgym.rl.api import export_weights

    common.check_outputs([out], [".npz"])
    export_weights(model, out, trust=trust)
    print(f"Wrote {out}")
