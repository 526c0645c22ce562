import numpy as np
import pytest

import etlgym
from etlgym.rl.envs import Normalisation, training_env
from etlgym.rl.recipe import Recipe
from etlgym.rl.rewards import Rewards

PENDULUM = etlgym.get_task("Pendulum-v0").replace(ticks=60)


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


def test_a_fall_ends_the_fleets_episode_and_only_the_fallen_arm_is_punished():
    fleet = PENDULUM.replace(arms=2, slots=2, ticks=2000)
    unscaled = Normalisation(np.zeros(33), np.ones(33), ())
    envs = training_env(Recipe(), [fleet], np.ones(1), unscaled, view={})
    envs.seed(0)
    envs.reset()
    ended = [False]
    while not any(ended):
        observations, rewards, ended, infos = envs.step(np.array([[1, 1], [0, 0]]))
    assert ended.all() and [info["TimeLimit.truncated"] for info in infos] == [True, False]
    assert rewards[1] == pytest.approx(100 * 0.1 * (1 - 6)) and rewards[0] > -1
    assert observations[:, 23].tolist() == [-1, -1] and infos[0]["terminal_observation"][23] > -1


def test_asking_for_a_full_channel_is_charged_whoever_gets_the_slot():
    rewards = Rewards(Recipe(crowding_charge=3), [PENDULUM.replace(arms=3)] * 2, np.ones(2))
    info = {
        "cost": np.ones((2, 3)),
        "failed": np.zeros((2, 3), dtype=bool),
        "sent": np.array([[True, False, False]] * 2),
        "refused": np.array([[False, True, False], [False] * 3]),
        "askers": np.array([[2] * 3, [1] * 3]),
        "slots": np.ones((2, 3)),
    }
    assert rewards.of(info) == pytest.approx([-0.3, -0.3, 0, 0, 0, 0])
