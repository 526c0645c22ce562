import sys
from pathlib import Path

import pytest
from helpers import ENCODINGS

import etlgym
from etlgym import InputError
from etlgym.ranking.verification import verify

SOURCE = """
from dataclasses import dataclass
from neighbour import YES

def plain(observation, info, learn=0):
    return YES, learn

@dataclass
class Made:
    learn: int = 0
    def __call__(self, observation, info):
        return YES, self.learn

def factory(env, learn=0):
    return Made(learn * env.task.ticks // 2000)

def no_info(observation): ...
number = 3
"""


@pytest.fixture
def env(folder):
    (folder / "mine.py").write_text(SOURCE)
    (folder / "neighbour.py").write_text("YES = 1")
    return etlgym.make("Pendulum-v0")


@pytest.mark.parametrize("name", ["mine.py:plain", "mine:plain", "mine.py:Made", "mine.py:factory"])
def test_functions_classes_and_factories_all_make_policies(env, name):
    policy = etlgym.make_policy(name, env, learn=1)
    policy.reset()
    assert policy(*env.reset(seed=0)) == (1, 1)


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_a_policy_file_may_be_in_any_unicode(env, folder, encode):
    (folder / "mine.py").write_bytes(encode(SOURCE))
    assert etlgym.make_policy("mine.py:plain", env)(*env.reset(seed=0)) == (1, 0)


def test_a_files_ending_may_be_in_capitals(env, folder):
    (folder / "mine.py").rename("MINE.PY")
    assert etlgym.make_policy("MINE.PY:plain", env)(None, {}) == (1, 0)


def test_an_installed_module_works_by_name(env):
    assert etlgym.make_policy("etlgym.policies.shield:never_act", env)(None, {}) == (False, False)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("mine.py", "mine.py:NAME"),
        ("mine.py:other", "has no 'other'. It has: .*plain"),
        ("absent.py:policy", "Cannot read"),
        ("absent:policy", "No module named"),
        ("mine.py:no_info", r"must take \(observation, info\)"),
        ("mine.py:number", "must be callable"),
        ("absent.npz", "Cannot read"),
        ("model.zip", "--trust"),
    ],
)
def test_what_is_not_a_policy_is_refused(env, name, cause):
    with pytest.raises(InputError, match=cause):
        etlgym.make_policy(name, env)


def test_any_policy_can_ask_for_the_full_state_and_still_verify(env):
    Path("wide.py").write_text("def policy(observation, info): return len(observation) == 28, 0")
    result = etlgym.evaluate("wide.py:policy", "Pendulum-v0", 1, options={"full_state": True})
    result.save("r.json")
    assert result.episodes[0].sends == result.episodes[0].ticks and verify("r.json").holds
    assert result.tasks["Pendulum-v0"]["built_in"]


@pytest.mark.parametrize("library", ["torch", "stable_baselines3"])
def test_without_the_extra_opening_a_model_says_what_to_install(env, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r'pip install "\.\[rl\]"'):
        etlgym.make_policy("model.zip", env, trust=True)
