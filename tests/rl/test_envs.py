import numpy as np
import pytest
import stable_baselines3  # noqa: F401  (skips this file where it is missing)

import etlgym
from etlgym.base import seeds
from etlgym.rl.envs import Normalisation, Rewards, TrainingEnv, training_env
from etlgym.rl.recipe import Recipe

PENDULUM = etlgym.get_task("Pendulum-v0")


def test_training_episodes_avoid_every_reserved_seed_and_are_desynchronised():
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


def test_a_failure_ends_the_fleets_episode_and_only_the_failed_arm_is_penalised():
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
    rewards = Rewards(
        Recipe(crowding_charge=3), [PENDULUM.replace(arms=3, ticks=60)] * 2, np.ones(2)
    )
    info = {
        "cost": np.ones((2, 3)),
        "failed": np.zeros((2, 3), dtype=bool),
        "sent": np.array([[True, False, False]] * 2),
        "refused": np.array([[False, True, False], [False] * 3]),
        "askers": np.array([[2] * 3, [1] * 3]),
        "slots": np.ones((2, 3)),
    }
    assert rewards.of(info) == pytest.approx([-0.3, -0.3, 0, 0, 0, 0])


def tick(cost=2.0, size=0, learned=False):
    info = {"cost": cost, "data_size": size, "learned": learned, "failed": False, "tick": 500}
    return {name: np.array([value]) for name, value in info.items()}


@pytest.mark.parametrize(("coefficient", "slope"), [(1e-5, 0.004 * 40), (1e-6, 0.0)])
def test_an_update_is_charged_for_the_delay_that_it_adds_to_the_rest(coefficient, slope):
    """A prediction takes 0.002·N² ticks on the slow node, and under half a tick on the other."""
    task = PENDULUM.replace(delay_coefficient=coefficient)
    rewards = Rewards(Recipe(delay_charge=0.1), [task], np.full(1, 2.0))
    assert [rewards.of(tick(size=40)) for _ in range(9000)][-1] == 0
    charge = 0.1 * 2.0 * slope * 1500
    assert rewards.of(tick(size=40, learned=True)) == pytest.approx(-0.1 * charge / 2, rel=0.02)


def test_the_reward_for_sending_leaves_out_the_updates_price_and_delay():
    task = etlgym.get_task("Pendulum-v0").replace(delay_coefficient=1e-5, update_price=3.0)
    rewards = Rewards(Recipe(algorithm="split-ppo", delay_charge=0.1), [task], np.full(1, 2.0))
    info = {"cost": 4.0, "update_price": 3.0, "learned": True, "failed": False}
    info |= {"data_size": 40, "tick": 500}
    found = rewards.of({name: np.array([value]) for name, value in info.items()})
    delay = 0.1 * 2.0 * 0.16 * 1500
    assert found[0] == pytest.approx([0.1 * (1 - 1 / 2), 0.1 * (1 - (4 + delay) / 2)])
