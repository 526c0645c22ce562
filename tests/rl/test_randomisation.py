import numpy as np
import pytest
from helpers import needs

import etlgym
from etlgym import InputError
from etlgym.rl.randomisation import draw_tasks, generated_arm
from etlgym.rl.recipe import Recipe
from etlgym.rl.training import train

PENDULUM, ROAM = etlgym.get_task("Pendulum-v0"), etlgym.get_task("PandaRoam-v0")


def draw(tasks, count, **ranges):
    return draw_tasks(tasks, count, ranges, np.random.default_rng(0))


def test_later_cycles_randomise_each_option_that_their_task_accepts():
    drawn = draw([PENDULUM, ROAM], 600, send_price=(0.01, 0.16), pace=(0.2, 0.5), capacity=(9, 50))
    assert drawn[:2] == [PENDULUM, ROAM]
    prices = np.array([task.send_price for task in drawn if task.send_price != 1])
    assert len(prices) == pytest.approx(300, abs=40)
    assert np.quantile(prices, [0, 0.5, 1]) == pytest.approx([0.01, 0.04, 0.16], rel=0.2)
    assert {task.pace for task in drawn[::2]} == {1.0}
    assert 0.2 <= min(task.pace for task in drawn[1::2]) < 0.22
    assert {task.capacity for task in drawn} <= {200, *range(9, 51)}


def test_a_range_that_no_task_takes_is_refused():
    with pytest.raises(InputError, match=r"takes the range of pace: .* need `roam`"):
        draw([PENDULUM], 2, pace=(0.2, 0.5))


def test_generated_arms_are_reproducible_and_a_rule_stabilises_them():
    roaming, swinging = generated_arm(0), generated_arm(1)
    assert (roaming.roam, swinging.roam) == (True, False)
    result = etlgym.evaluate("input-change+residual", [roaming, swinging], [0], compare=False)
    assert [episode.cost < 1 for episode in result.episodes] == [True, True]
    again = etlgym.evaluate("input-change+residual", generated_arm(0), [0], compare=False)
    assert again.episodes == result.episodes[:1]


def test_weights_trained_over_ranges_observe_the_prices_when_they_are_evaluated(folder):
    needs("stable_baselines3")
    (folder / "short.toml").write_text('base = "Pendulum-v0"\nticks = 100')
    recipe = Recipe(
        tasks=("short.toml",),
        steps=200,
        environments=4,
        rollout=50,
        batch=100,
        evaluation_seeds=1,
        observe_prices=True,
        generated_arms=1,
        ranges={"send_price": [0.1, 4]},
    )
    (trained,) = train(recipe, "run")
    assert trained.network.features[-2:] == ("send_price", "update_price")
    assert Recipe(**trained.network.provenance["recipe"]) == recipe
    result = etlgym.evaluate("run/best.npz", "short.toml", [0])
    assert result.score.value == pytest.approx(trained.score)
