import dataclasses
from itertools import pairwise

import numpy as np
import pytest
import stable_baselines3  # noqa: F401  (skips this file where it is missing)
from hypothesis import given
from hypothesis import strategies as st

import etlgym
from etlgym.node.features import FEATURES
from etlgym.policies.network import NetworkPolicy
from etlgym.rl import trainer
from etlgym.rl.recipe import Recipe
from etlgym.rl.refinement import add_logit_offset, greedy_actions, refine, remove_logit_offset

SLOW = [FEATURES.index(name) for name in ("node_load", "progress", "latency")]


def network_of(layers):
    single = tuple((np.float32(matrix), np.float32(biases)) for matrix, biases in layers)
    mean, std = np.full(24, 0.1, np.float32), np.full(24, 0.5, np.float32)
    return NetworkPolicy(FEATURES, mean, std, 10.0, single, "relu", "bits")


@given(st.integers(0, 2**32), st.lists(st.integers(1, 6), min_size=1, max_size=3))
def test_the_offset_is_added_to_the_logit_for_learning_and_can_be_removed(seed, hidden):
    random = np.random.default_rng(seed)
    shapes = [(outputs, inputs) for inputs, outputs in pairwise([24, *hidden, 2])]
    plain = network_of((random.normal(size=s), random.normal(size=s[0])) for s in shapes)
    weights, observations = random.normal(size=4), random.uniform(-1, 1, (20, 24))
    refined = add_logit_offset(plain, weights)
    for observation, actions in zip(
        observations, greedy_actions(plain, observations, np.tile(weights, (20, 1))), strict=True
    ):
        added = weights[0] + weights[1:] @ ((observation[SLOW] - 0.1) / 0.5)
        logits = plain.outputs(observation) + np.array([0, added])
        assert refined.outputs(observation) == pytest.approx(logits, abs=1e-3)
        assert actions.tolist() == (logits > 0).tolist()
    np.testing.assert_equal(remove_logit_offset(refined).layers, plain.layers)
    assert remove_logit_offset(refined).provenance == plain.provenance


def test_a_network_that_learns_too_readily_is_made_cheaper():
    """It always sends, and learns on a residual that is far too small at this price."""
    first = np.zeros((1, 24))
    first[0, FEATURES.index("residual")] = 1
    eager = network_of([(first, [5]), ([[0], [3]], [1, -9])])
    task = etlgym.get_task("Pendulum-v0").replace(ticks=150, update_price=10.0)
    *_, refined = refine(eager, [task] * 12, rounds=6, view={}, random=np.random.default_rng(0))
    before, after = (etlgym.evaluate(each, task, [0], compare=False) for each in (eager, refined))
    assert after.ratio_to(before.episodes).value < 0.8


def test_a_finished_run_is_refined_from_its_own_checkpoint_each_time(folder, monkeypatch):
    """The search is mocked: round 6 always learns, which is free here, and the others never do."""
    offsets = np.outer([-100, -100, -100, -100, -100, 100, -100], [1.0, 0, 0, 0])
    monkeypatch.setattr(
        trainer, "refine", lambda network, *_: (add_logit_offset(network, s) for s in offsets)
    )
    (folder / "short.toml").write_text('base = "Pendulum-v0"\nticks = 60\nupdate_price = 0')
    recipe = Recipe(algorithm="split-ppo", tasks=("short.toml",), steps=200, environments=4)
    recipe = dataclasses.replace(recipe, rollout=50, batch=100, evaluation_seeds=1)
    refining = dataclasses.replace(recipe, refinement_rounds=7)
    (plain,), (once,), (twice,), (plain_again,) = (
        etlgym.train(each, "run") for each in (recipe, refining, refining, recipe)
    )
    assert once.score < plain.score and Recipe(**once.network.provenance["recipe"]) == refining
    sixth, seventh = once.curve[len(plain.curve) :]
    assert once.best_row == sixth and sixth["score"] < seventh["score"]
    np.testing.assert_equal(once.network.layers, twice.network.layers)
    np.testing.assert_equal(plain.network.layers, plain_again.network.layers)
    scored = etlgym.evaluate(once.network, "short.toml", [0]).score.value
    assert scored == pytest.approx(once.score, abs=1e-4)
