import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from helpers import ENCODINGS, ROOT, python, wait_for
from stable_baselines3 import DQN

import etlgym
from etlgym import InputError
from etlgym.base import seeds
from etlgym.policies.network import NetworkPolicy
from etlgym.rl.envs import Normalisation, TrainingEnv
from etlgym.rl.recipe import Recipe, read_recipe
from etlgym.rl.rewards import Rewards
from etlgym.rl.run import read_curve

SMALL = 'tasks = ["Pendulum-v0"]\nenvironments = 8\nevaluation_seeds = 1\n'
RECIPES = {
    "ppo": SMALL + "steps = 80_000\nevaluate_every = 8_000\nrollout = 250\nbatch = 250\n",
    "dqn": SMALL
    + 'algorithm = "dqn"\nsteps = 80_000\nevaluate_every = 8_000\n'
    + "rollout = 2\nbatch = 64\ndiscount = 0.95\nbuffer = 50_000\n",
}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", RECIPES)
def test_a_killed_training_resumes_and_learns(folder, cli, algorithm):
    (folder / "recipe.toml").write_text(RECIPES[algorithm])
    curve = folder / "runs" / "recipe" / "seed-0" / "curve.csv"
    with subprocess.Popen([sys.executable, "-m", "etlgym", "train", "recipe.toml"]) as process:
        try:
            wait_for(lambda: curve.exists() and len(read_curve(curve)[0]) >= 3)
        finally:
            process.kill()
    before = read_curve(curve)[0]
    assert cli("train", "recipe.toml", "--tensorboard")[0] == 0

    rows = read_curve(curve.parents[1] / "curves.csv")[0]
    assert rows[: len(before)] == before and [row["steps"] for row in rows] == list(
        range(0, 80_001, 8000)
    )
    best = min(row["score"] for row in rows)
    assert best < 1.15 < rows[0]["score"]
    result = etlgym.evaluate(curve.parents[1] / "best.npz", "Pendulum-v0", seeds.TUNING[:1])
    assert result.score.value == pytest.approx(best, abs=1e-4)
    assert (curve.parents[1] / "curves.png").exists() and list(curve.parent.rglob("events.out.*"))

    (folder / "recipe.toml").write_text(RECIPES[algorithm] + "learning_rate = 0.01")
    code, _, errors = cli("train", "recipe.toml")
    assert code == 2 and "another recipe" in errors


@pytest.mark.slow
def test_a_warm_start_begins_near_its_teacher_and_seeds_repeat_in_other_processes(folder):
    recipe = Recipe(
        tasks=("Panda-v0",),
        seeds=(0, 1),
        steps=100,
        environments=2,
        rollout=50,
        batch=100,
        imitation_epochs=25,
        evaluation_seeds=1,
    )
    here, there = etlgym.train(recipe, "a"), etlgym.train(recipe, "b", jobs=2)
    assert all(each.curve[0]["score"] < 1 for each in here) and here[0].score != here[1].score
    for one, other in zip(here, there, strict=True):
        np.testing.assert_equal(one.network.layers, other.network.layers)


def test_training_episodes_avoid_every_reserved_seed_and_fall_out_of_step():
    arms = etlgym.make_sb3_vec("Pendulum-v0", 4, ticks=8)
    rewards = Rewards(Recipe(), arms.get_attr("task"), np.ones(4))
    envs = TrainingEnv(arms, Normalisation(np.zeros(24), np.ones(24), ()), rewards)
    for seed in (0, 1_000_000):
        envs.seed(seed)
        envs.reset()
        assert min(arms.vector.batches[0].seeds.values()) > seeds.LEADERBOARD[-1]
    ends = [envs.step(np.ones((4, 2)))[2] for _ in range(16)]
    ticks = [(np.flatnonzero(arm) + 1).tolist() for arm in np.transpose(ends)]
    assert ticks == [[8, 16], [2, 10], [4, 12], [6, 14]]
    assert min(arms.vector.batches[0].seeds.values()) > seeds.LEADERBOARD[-1]


def test_a_resumed_dqn_follows_its_network_while_its_buffer_refills(folder, monkeypatch):
    recipe = Recipe(algorithm="dqn", tasks=("Pendulum-v0",), steps=800, environments=8, rollout=2)
    recipe = dataclasses.replace(recipe, batch=64, evaluation_seeds=1)
    etlgym.train(recipe, "run")
    calls = []
    for name in ("predict", "train"):
        monkeypatch.setattr(DQN, name, logged(getattr(DQN, name), calls))
    etlgym.train(dataclasses.replace(recipe, steps=1200), "run")
    assert calls.count("predict") == 400 // 8 and calls.index("train") >= 200 // 8


def logged(method, calls):
    def call(*arguments, **keywords):
        calls.append(method.__name__)
        return method(*arguments, **keywords)

    return call


def test_without_the_extra_train_says_what_to_install(folder):
    code = "import sys; sys.modules['stable_baselines3'] = None\n"
    code += "from etlgym.cli import main; main(['train'])"
    done = python("-c", code, check=False)
    assert done.returncode == 2 and 'pip install ".[rl]"' in done.stderr


@pytest.mark.parametrize("name", ["ppo", "dqn", "ppo-general", "ppo-fleet"])
def test_the_shipped_weights_come_from_their_recipes(name):
    stored = NetworkPolicy.load(ROOT / "baselines" / "weights" / f"{name}.npz").provenance
    assert Recipe(**stored["recipe"]) == read_recipe(name)


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_a_recipe_reads_the_same_in_any_unicode(folder, encode):
    (folder / "recipe.toml").write_bytes(encode(SMALL))
    expected = dataclasses.replace(
        Recipe(), tasks=("Pendulum-v0",), environments=8, evaluation_seeds=1
    )
    assert read_recipe("recipe.toml") == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("step = 5", "Did you mean 'steps'"),
        ("steps = -1", "steps must"),
        ('algorithm = "sac"', "ppo, dqn"),
        ("hidden = [10_000_000]", "hidden must be .* from 1 to 4096"),
        ('tasks = "Panda-v0"', "list"),
    ],
)
def test_a_wrong_recipe_is_refused(folder, text, cause):
    (folder / "recipe.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_recipe("recipe.toml")
