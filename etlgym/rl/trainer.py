"""One training seed, from its recipe to its best checkpoint."""

import dataclasses
import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from etlgym.env.core import TriggerEnv
from etlgym.policies.network import NetworkPolicy
from etlgym.rl.algorithms import new_model
from etlgym.rl.checkpoints import Checkpoints
from etlgym.rl.environments import Normalisation, training_env
from etlgym.rl.imitation import imitate
from etlgym.rl.ranges import draw_tasks
from etlgym.rl.recipe import Recipe
from etlgym.rl.refinement import decide, refine, without_sum
from etlgym.rl.rewards import cost_from_prices
from etlgym.rl.run import Run, Trained
from etlgym.rl.scoring import Scorer, overall
from etlgym.rl.teacher import demonstrate
from etlgym.tasks.task import Task

#: Refinement is scored after every so many rounds, and after its last.
_SCORED_ROUNDS = 6


class _Refill(BaseCallback):
    """A checkpoint holds no replay buffer, so a resumed DQN acts for a while before it learns."""

    def __init__(self, until: int) -> None:
        super().__init__()
        self._until = until

    def _on_step(self) -> bool:
        self.model.gradient_steps = 1 if self.num_timesteps > self._until else 0
        return True


@contextmanager
def _unchecked_distributions() -> Iterator[None]:
    """torch checks every distribution's arguments by default, which slows each step."""
    distribution = torch.distributions.Distribution
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        distribution.set_default_validate_args(True)


def _refined(
    trained: Trained, recipe: Recipe, tasks: Sequence[Task], scorer: Scorer, view: dict[str, Any]
) -> Trained:
    """The curve gains a row for each round that is scored, and the best network is kept."""
    began, last, rounds = time.monotonic(), trained.curve[-1], recipe.refinement_rounds
    random = np.random.default_rng([trained.seed, rounds])
    round_steps = 2 * sum(task.arms * task.ticks for task in tasks)
    for done, network in enumerate(refine(trained.network, tasks, rounds, view, random), start=1):
        if done % _SCORED_ROUNDS and done < rounds:
            continue
        ratios = scorer.ratios(partial(decide, network))
        steps = int(last["steps"]) + done * round_steps
        seconds = last["seconds"] + time.monotonic() - began
        row = {"steps": steps, "seconds": seconds, "score": overall(ratios), **ratios}
        best = network if row["score"] < trained.score else trained.network
        trained = Trained(trained.seed, best, [*trained.curve, row])
    about = trained.network.provenance | {"recipe": dataclasses.asdict(recipe)}
    best = dataclasses.replace(trained.network, provenance=about)
    return Trained(trained.seed, best, trained.curve)


def train_seed(run: Run) -> Trained:
    recipe, tasks = run.recipe, [pickle.loads(task.payload) for task in run.tasks]
    torch.set_num_threads(1)

    # The teacher's episodes fix the scale of the observations and of each task's reward.
    random = np.random.default_rng(run.seed)
    view: dict[str, Any] = {
        "observe_prices": recipe.observe_prices,
        "observe_trends": recipe.observe_trends,
        "observe_load": any(task.arms > 1 for task in tasks),
    }
    singles = [TriggerEnv(task, **view) for task in tasks]
    shown = [demonstrate(env, run.teacher.build(env, {}), random) for env in singles]
    normalise = Normalisation.of(shown, singles[0].feature_names)

    generated = [pickle.loads(arm.payload) for arm in run.generated_arms]
    drawn = draw_tasks([*tasks, *generated], recipe.environments, recipe.ranges or {}, random)
    usual_costs = [each.usual_cost for each in shown] + list(map(cost_from_prices, generated))
    if recipe.reward_scale == "prices":
        usual_costs = list(map(cost_from_prices, drawn))
    envs = training_env(recipe, drawn, np.resize(usual_costs, len(drawn)), normalise, view)

    logs = str(run.folder / "tensorboard") if run.tensorboard else None
    model = new_model(recipe, envs, run.seed, tensorboard=logs)
    scorer = Scorer(tasks, recipe.evaluation_seeds, **view)
    checkpoints = Checkpoints(run, scorer, normalise)
    if not checkpoints.restore(model) and recipe.imitation_epochs:
        imitate(model, shown, normalise, recipe.imitation_epochs)
    done = model.num_timesteps
    envs.seed(int(np.random.default_rng([run.seed, done]).integers(2**31)))

    if done < recipe.steps:
        callbacks: list[BaseCallback] = [checkpoints]
        if recipe.algorithm == "dqn":
            callbacks.append(_Refill(until=done + max(recipe.batch, min(done, recipe.buffer) // 4)))
        with _unchecked_distributions():
            model.learn(recipe.steps - done, callbacks, reset_num_timesteps=False)
        checkpoints.save(model)
    best = without_sum(NetworkPolicy.load(run.folder / "best.npz"))
    trained = Trained(run.seed, best, checkpoints.curve)
    if not recipe.refinement_rounds:
        return trained
    unchanged = len(tasks) + len(generated)
    return _refined(trained, recipe, drawn[:unchanged] + drawn[: 2 * unchanged], scorer, view)
