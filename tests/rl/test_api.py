import warnings

import numpy as np
import pytest
import torch
from helpers import python
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import etlgym
from etlgym import InputError
from etlgym.env.spaces import PAIRS

SHORT = {"tasks": "Pendulum-v0", "seeds": [0], "options": {"ticks": 50}, "compare": False}


def trained(algorithm, normalised, **options):
    wrapper = etlgym.DiscreteActions if algorithm is DQN else None
    envs = make_vec_env("etlgym/Pendulum-v0", 2, seed=0, wrapper_class=wrapper)
    settings = {"buffer_size": 1000} if algorithm is DQN else {"n_steps": 64}
    model = algorithm(
        "MlpPolicy", VecNormalize(envs) if normalised else envs, seed=0, **settings, **options
    )
    for parameter in model.learn(256).policy.parameters():  # so that every action occurs
        torch.nn.init.normal_(parameter, std=0.5 if parameter.ndim > 1 else 0.01)
    return model


@pytest.mark.parametrize("wrap", [lambda env: env, etlgym.DiscreteActions])
def test_sb3s_checker_passes_without_warnings(wrap):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(wrap(etlgym.make("Panda-v0")))


@pytest.mark.parametrize(
    ("algorithm", "normalised", "options"),
    [
        (PPO, True, {}),
        (DQN, True, {}),
        (A2C, False, {}),
        (PPO, True, {"policy_kwargs": {"activation_fn": torch.nn.ELU}}),
    ],
)
def test_exported_and_trusted_models_pick_the_models_actions(
    folder, algorithm, normalised, options
):
    """The normalisation statistics are exported with the weights."""
    model, env = trained(algorithm, normalised, **options), etlgym.make("Pendulum-v0")
    statistics = model.get_vec_normalize_env()
    model.save("model.zip")
    if normalised:
        statistics.save("model.vecnormalize.pkl")
    policies = [etlgym.make_policy("model.zip", env, trust=True)]
    if options:
        with pytest.raises(InputError, match="tanh or ReLU"):
            etlgym.export_weights(model, "model.npz")
    else:
        etlgym.export_weights(model, "model.npz")
        policies.append(etlgym.make_policy("model.npz", env))
    observations = np.random.default_rng(0).uniform(-1, 1, (500, 24)).astype(np.float32)
    actions, _ = model.predict(
        statistics.normalize_obs(observations) if normalised else observations, deterministic=True
    )
    expected = [PAIRS[action] if algorithm is DQN else tuple(action) for action in actions]
    assert len(set(expected)) > 1
    for policy in policies:
        assert [tuple(policy(observation, {})) for observation in observations] == expected
    assert etlgym.evaluate("model.zip", trust=True, **SHORT).faults == []


def test_a_model_without_its_statistics_or_trust_is_refused(folder):
    trained(PPO, True).save("model.zip")
    with pytest.raises(InputError, match="--trust"):
        etlgym.evaluate("model.zip", **SHORT)
    with pytest.raises(InputError, match=r"model\.vecnormalize\.pkl"):
        etlgym.evaluate("model.zip", trust=True, **SHORT)
    with pytest.raises(InputError, match="trained with VecNormalize"):
        etlgym.export_weights(PPO.load("model.zip"), "model.npz")


def test_the_shipped_weights_run_without_torch():
    code = """
import sys, etlgym
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
for name in ("ppo", "dqn", "ppo-general"):
    print(etlgym.evaluate(name, "Panda-v0", [0]).score.value < 1)
"""
    assert python("-c", code).stdout.split() == ["True"] * 3
