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
from scipy.signal import lfilter
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from torch import nn

from etlgym.base.errors import InputError
from etlgym.base.files import check_format, replacing
from etlgym.env.core import TriggerEnv
from etlgym.policies.network import NetworkPolicy
from etlgym.policies.torch_models import Layout, to_network
from etlgym.rl.envs import CLIP, Normalisation, as_bits, training_env
from etlgym.rl.randomisation import draw_tasks
from etlgym.rl.recipe import Recipe
from etlgym.rl.rewards import Demonstration, cost_from_prices, demonstrate, training_reward
from etlgym.rl.run import Curve, Run, Trained, write_curve
from etlgym.rl.scoring import Scorer, decide, overall, refine, without_sum
from etlgym.rl.split_ppo import SplitPPO
from etlgym.tasks.task import Task


def new_model(recipe: Recipe, envs: Any, seed: int, tensorboard: str | None) -> Any:
    def rate(left: float) -> float:
        return recipe.final_learning_rate + max(left, 0) * (
            recipe.learning_rate - recipe.final_learning_rate
        )

    common: dict[str, Any] = {
        "learning_rate": rate,
        "gamma": recipe.discount,
        "batch_size": recipe.batch,
        "policy_kwargs": {"net_arch": list(recipe.hidden)},
        "tensorboard_log": tensorboard,
        "seed": seed,
        "device": "cpu",
    }
    if recipe.algorithm == "dqn":
        return DQN(
            "MlpPolicy",
            envs,
            buffer_size=recipe.buffer,
            learning_starts=recipe.batch,
            train_freq=recipe.rollout,
            n_steps=recipe.return_steps,
            target_update_interval=100 * recipe.rollout * recipe.environments,
            exploration_initial_eps=max(0.3, recipe.exploration),
            exploration_final_eps=recipe.exploration,
            **common,
        )
    common |= {"n_steps": recipe.rollout, "n_epochs": recipe.epochs, "ent_coef": recipe.entropy}
    model: PPO
    if recipe.algorithm == "split-ppo":
        common["policy_kwargs"]["activation_fn"] = nn.ReLU
        discounts = recipe.send_discount, recipe.discount
        model = SplitPPO(envs, discounts, (recipe.send_gae_lambda, recipe.gae_lambda), **common)
    else:
        model = PPO("MlpPolicy", envs, gae_lambda=recipe.gae_lambda, **common)
    model.policy.action_net.bias.data[1] = recipe.learn_logit
    return model


_BATCH = 256
#: The probabilities that stand for "no" and "yes", for send and learn: PPO needs some to explore.
_SOFT = np.array([[0.03, 0.002], [0.97, 0.9]])


def imitate(model: Any, shown: list[Demonstration], normalise: Normalisation, epochs: int) -> None:
    observations = [normalise(episode) for each in shown for episode in each.observations]
    targets = [np.where(episode, _SOFT[1], _SOFT[0]) for each in shown for episode in each.actions]
    rewards = [training_reward(costs, each.usual_cost) for each in shown for costs in each.costs]
    returns = [lfilter([1], [1, -model.gamma], episode[::-1])[::-1] for episode in rewards]
    inputs, wanted, values = (
        torch.tensor(np.concatenate(part), dtype=torch.float32)
        for part in (observations, targets, returns)
    )
    policy = model.policy
    optimiser = torch.optim.Adam(policy.parameters(), 2e-3)
    for _ in range(epochs):
        for rows in torch.randperm(len(inputs)).split(_BATCH):
            actor, critic = policy.mlp_extractor(inputs[rows])
            loss = torch.nn.functional.binary_cross_entropy_with_logits(
                policy.action_net(actor), wanted[rows]
            )
            loss = loss + torch.nn.functional.mse_loss(policy.value_net(critic)[:, 0], values[rows])
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()


#: Format 1 differs only in how its identity was made.
FORMAT = 2


def _belongs_to(saved: dict[str, Any], run: Run) -> bool:
    if saved["format"] > 1:
        return bool(saved["identity"] == run.identity)
    # That identity hashed the options of its day. The weights beside it state the recipe.
    recipe = Recipe(**NetworkPolicy.load(run.folder / "best.npz").provenance["recipe"])
    names = [name for name in saved["curve"][0] if name not in ("steps", "seconds", "score")]
    return recipe.settings == run.recipe.settings and names == [task.name for task in run.tasks]


class Checkpoints(BaseCallback):
    """Scores the greedy policy on tuning seeds, exports the best, and saves the run."""

    def __init__(self, run: Run, scorer: Scorer, normalise: Normalisation) -> None:
        super().__init__()
        self._run, self._scorer, self._normalise = run, scorer, normalise
        self._began = time.monotonic()
        self.curve: Curve = []

    def restore(self, model: Any) -> bool:
        """Continue from the folder's checkpoint, if any. Only tensors and numbers are read."""
        path = self._run.folder / "checkpoint.pt"
        if not path.exists():
            return False
        try:
            saved = torch.load(path, weights_only=True)
        except (RuntimeError, EOFError, pickle.UnpicklingError):
            raise InputError(f"{path} is damaged. Delete it to train this seed again.") from None
        check_format(path, "checkpoint", saved, FORMAT)
        if not _belongs_to(saved, self._run):
            raise InputError(f"{path} comes from another recipe or task. Choose another --out.")
        model.policy.load_state_dict(saved["policy"])
        model.policy.optimizer.load_state_dict(saved["optimiser"])
        self.curve = saved["curve"]
        model.num_timesteps = int(self.curve[-1]["steps"])
        self._began -= self.curve[-1]["seconds"]
        return True

    def _ratios(self, model: Any) -> dict[str, float]:
        def choose(observations: np.ndarray) -> np.ndarray:
            seen = self._normalise(observations)
            return as_bits(model.policy.predict(seen, deterministic=True)[0])

        return self._scorer.ratios(choose)

    def save(self, model: Any) -> None:
        run, steps, ratios = self._run, model.num_timesteps, self._ratios(model)
        score = overall(ratios)
        if all(score < row["score"] for row in self.curve):
            about = {"recipe": dataclasses.asdict(run.recipe), "seed": run.seed, "steps": steps}
            scale = self._normalise
            network = to_network(model, scale.mean, scale.std, CLIP, about, Layout(scale.features))
            network.save(run.folder / "best.npz")
        seconds = time.monotonic() - self._began
        self.curve.append({"steps": steps, "seconds": seconds, "score": score, **ratios})
        saved = {
            "kind": "checkpoint",
            "format": FORMAT,
            "identity": run.identity,
            "curve": self.curve,
            "policy": model.policy.state_dict(),
            "optimiser": model.policy.optimizer.state_dict(),
        }
        with replacing(run.folder / "checkpoint.pt") as temporary:
            torch.save(saved, temporary)
        write_curve(run.folder / "curve.csv", {run.seed: self.curve})

    def _on_rollout_start(self) -> None:
        every = self._run.recipe.evaluate_every
        if not self.curve or self.model.num_timesteps // every > self.curve[-1]["steps"] // every:
            self.save(self.model)
            self.logger.record("tuning/score", self.curve[-1]["score"])
            self.logger.dump(self.model.num_timesteps)

    def _on_step(self) -> bool:
        return True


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
