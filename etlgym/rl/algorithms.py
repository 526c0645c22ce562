"""The Stable-Baselines3 model that a recipe describes."""

from typing import Any

from stable_baselines3 import DQN, PPO
from torch import nn

from etlgym.rl.recipe import Recipe
from etlgym.rl.split_ppo import SplitPPO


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
