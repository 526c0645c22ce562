import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from helpers import python, wait_for
from stable_baselines3 import DQN

import etlgym
from etlgym.base import seeds
from etlgym.policies.network import NetworkPolicy
from etlgym.rl.recipe import Recipe
from etlgym.rl.run import read_curve

SMALL = 'tasks = ["Pendulum-v0"]\nenvironments = 8\nevaluation_seeds = 1\n'
RECIPES = {
    "ppo": SMALL + "steps = 40_000\nevaluate_every = 8_000\nrollout = 250\nbatch = 250\n",
    "dqn": SMALL
    + 'algorithm = "dqn"\nsteps = 40_000\nevaluate_every = 8_000\n'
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
        range(0, 40_001, 8000)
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


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
def test_one_network_trains_on_fleets_of_two_sizes_and_scores_as_evaluate_does(folder, algorithm):
    for arms in (3, 2):
        (folder / f"{arms}.toml").write_text(f'base = "Pendulum-v0"\nticks = 60\narms = {arms}')
    tasks = ("3.toml", "2.toml")
    recipe = Recipe(algorithm, tasks, steps=400, environments=4, rollout=20, batch=100)
    (trained,) = etlgym.train(recipe, "run")
    assert "mean_askers" in trained.network.features
    assert etlgym.evaluate("run/best.npz", tasks, range(4)).score.value == pytest.approx(
        trained.score
    )


def test_a_resumed_dqn_follows_its_network_while_its_buffer_refills(folder, monkeypatch):
    recipe = Recipe(algorithm="dqn", tasks=("Pendulum-v0",), steps=800, environments=8, rollout=2)
    recipe = dataclasses.replace(recipe, batch=64, evaluation_seeds=1)
    etlgym.train(recipe, "run")
    calls = []
    for name in ("predict", "train"):
        monkeypatch.setattr(DQN, name, logged(getattr(DQN, name), calls))
    etlgym.train(dataclasses.replace(recipe, steps=1200), "run")
    assert calls.count("predict") == 400 // 8 and calls.index("train") >= 200 // 8


def test_a_later_seed_joins_the_folders_earlier_ones(folder):
    task = 'base = "Pendulum-v0"\nticks = 60\n'
    (folder / "short.toml").write_text(task)
    recipe = Recipe(tasks=("short.toml",), steps=80, environments=4, rollout=20, batch=40)
    both = etlgym.train(dataclasses.replace(recipe, seeds=(0, 1)), "together")
    better, worse = sorted(both, key=lambda each: each.score)
    assert better.score < worse.score - 1e-3

    etlgym.train(dataclasses.replace(recipe, seeds=(better.seed,)), "run")
    first = (folder / "run/curves.csv").read_text()
    later = dataclasses.replace(recipe, seeds=(worse.seed,))
    assert [each.seed for each in etlgym.train(later, "run")] == [worse.seed]
    assert (folder / "run/curves.csv").read_text().startswith(first)
    assert read_curve("run/curves.csv").keys() == {0, 1}
    best = NetworkPolicy.load("run/best.npz")
    np.testing.assert_equal(best.layers, better.network.layers)

    third = dataclasses.replace(recipe, seeds=(2,))
    (folder / "short.toml").write_text(task + "send_price = 2.0")
    with pytest.raises(etlgym.InputError, match="another recipe or task"):
        etlgym.train(third, "run")
    (folder / "short.toml").write_text(task)
    for path in folder.glob("run/seed-*/best.npz"):  # as an earlier release wrote them
        network = NetworkPolicy.load(path)
        del network.provenance["run"]
        network.save(path)
    with pytest.raises(etlgym.InputError, match="another recipe or task"):
        etlgym.train(dataclasses.replace(third, learning_rate=0.01), "run")
    assert not (folder / "run/seed-2").exists()
    etlgym.train(third, "run")
    assert read_curve("run/curves.csv").keys() == {0, 1, 2}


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
