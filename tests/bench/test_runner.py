"""Nothing that a policy does reaches the episode, another episode or the caller."""

import copy
import dataclasses
import functools
import importlib
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import needs, python

import etlgym
from etlgym.bench import runner as runner_module
from etlgym.bench.runner import Job, PackedPolicy, Runner
from etlgym.execution.workers import Workers, keeping_journals
from etlgym.tasks.serialise import PackedTask

QUICK = {"tasks": "Pendulum-v0", "seeds": range(3), "options": {"ticks": 60}, "compare": False}

COUNTING = """
PERIOD = 2
class Counting:
    def __init__(self):
        type(self).made = getattr(type(self), "made", 0) + 1
    def __call__(self, observation, info):
        return info["tick"] % (PERIOD * self.made) == 0, 0
"""


def sends(policy, **arguments):
    result = etlgym.evaluate(policy, **QUICK | arguments)
    assert result.faults == []
    return [episode.sends for episode in result.episodes]


@pytest.fixture
def module(folder, monkeypatch):
    """A module of the user's, imported in the usual way."""
    (folder / "counting.py").write_text(COUNTING)
    monkeypatch.syspath_prepend(folder)
    yield importlib.import_module("counting")
    del sys.modules["counting"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_state_on_a_class_does_not_outlive_the_episode(module, jobs):
    assert sends("counting.py:Counting", jobs=jobs) == [30] * 3
    assert sends(module.Counting, jobs=jobs) == [30] * 3 and not hasattr(module.Counting, "made")
    module.PERIOD = 3  # what the program sets in its own module counts in every process
    assert sends(module.Counting, jobs=jobs) == [20] * 3


def test_a_notebooks_class_still_sees_the_notebooks_globals_afterwards():
    notebook = {"__name__": "__main__"}
    exec(COUNTING, notebook)
    assert sends(notebook["Counting"]) == [30] * 3
    notebook["PERIOD"] = 3
    assert sends(notebook["Counting"]) == [20] * 3


def test_cached_functions_and_properties_are_copied(folder):
    (folder / "mine.py").write_text("""
import functools
@functools.cache
def fibonacci(n): return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
@functools.lru_cache(maxsize=1)
def seen(): return []
class Policy:
    @functools.cached_property
    def period(self):
        seen().append(1)
        return fibonacci(4) * len(seen())
    def __call__(self, observation, info): return info["tick"] % self.period == 0, 0
""")
    assert sends("mine.py:Policy") == [20] * 3


def test_an_object_among_the_parameters_is_copied_and_keeps_its_class():
    @dataclasses.dataclass
    class Settings:
        calls: int = 0

    def policy(observation, info, settings):
        settings.calls += 1
        return isinstance(settings, Settings) and settings.calls <= 10, 0

    assert sends(policy, parameters={"settings": Settings()}) == [10] * 3
    assert sends(functools.partial(policy, settings=Settings())) == [10] * 3


def test_a_policy_that_samples_with_torch_repeats(folder):
    import torch

    (folder / "mine.py").write_text("""
import torch
PROBABILITY = 0.3 + 0.4 * torch.rand(2)
def policy(observation, info): return torch.bernoulli(PROBABILITY).tolist()
""")
    state, first = torch.get_rng_state(), sends("mine.py:policy")
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(3)
    assert sends("mine.py:policy", seeds=[2, 1, 0]) == first[::-1] and len(set(first)) > 1


def test_torch_is_imported_only_by_the_policy_and_is_seeded_even_then():
    needs("torch")
    code = f"""
import sys, etlgym
def late(observation, info):
    import torch
    return (torch.rand(2) < 0.5).tolist()
etlgym.evaluate(lambda observation, info: (1, 1), **{QUICK})
assert "torch" not in sys.modules
first = etlgym.evaluate(late, **{QUICK})
assert "torch" in sys.modules and not first.faults and etlgym.evaluate(late, **{QUICK}) == first
"""
    python("-c", code)


MUTATING = """
import mujoco, numpy, etlgym
def overwrite(value, seen):
    if id(value) in seen or isinstance(value, type) or callable(value): return
    seen[id(value)] = value
    if isinstance(value, numpy.ndarray):
        while isinstance(value.base, numpy.ndarray): value = value.base
        if value.flags.writeable: value[...] = 0
    elif isinstance(value, mujoco.MjModel):
        value.opt.gravity[:] = 0
    elif isinstance(value, (dict, list, tuple)):
        for part in value.values() if isinstance(value, dict) else value: overwrite(part, seen)
    elif hasattr(value, "__dict__"):
        overwrite(vars(value), seen)
        vars(value).update({k: 0.0 for k, v in vars(value).items() if isinstance(v, float)})

def read_only(observation, info): return info["command_gap"] > 1, info["residual"] > 0.5

def mutating(env):
    overwrite([env, etlgym.make(env.unwrapped.task.name, ticks=60)], {})
    def policy(observation, info):
        action = read_only(observation, info)
        overwrite([observation, info], {})
        return action
    return policy
"""


@pytest.mark.parametrize("shield", ["", "shielded-"])
def test_nothing_done_to_what_a_policy_receives_changes_an_episode(folder, shield):
    (folder / "mine.py").write_text(MUTATING)
    arguments = QUICK | {"tasks": ["Panda-v0", "PandaNoisy-v0"], "seeds": [0], "compare": True}
    before, during, after = (
        etlgym.evaluate(f"{shield}mine.py:{name}", **arguments)
        for name in ("read_only", "mutating", "read_only")
    )
    assert before == after and before.faults == []
    assert during.episodes == before.episodes
    assert during.reference_episodes == before.reference_episodes


def test_a_factory_reads_constants_but_never_the_running_episode():
    def factory(env):
        core, inner = env.unwrapped, etlgym.make_policy("double-trigger", env)
        assert core.task.ticks == 60 and np.isfinite(core.setup.scenario.robot.friction).all()

        def policy(observation, info):
            with pytest.raises(gym.error.ResetNeeded):
                core.get_state()
            return inner(observation, info)

        return etlgym.Shield(policy, env)

    assert sends(factory) == sends("shielded-double-trigger")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a process for each episode")
def test_state_kept_in_a_library_does_not_outlive_the_episode():
    def policy(observation, info):
        etlgym.calls = getattr(etlgym, "calls", 0) + 1
        return etlgym.calls <= 10, 0

    assert sends(policy) == [10] * 3 and not hasattr(etlgym, "calls")


@pytest.fixture
def summed_period(folder):
    """A policy that is named by its file, so that its hash covers none of its parameters."""
    code = "def policy(o, info, weights): return info['tick'] % weights.sum() == 0, 0"
    (folder / "summed.py").write_text(code)
    return "summed.py:policy"


def test_long_arrays_with_one_repr_get_their_own_episodes(summed_period):
    arrays = np.zeros((2, 2000))
    arrays[:, 1000] = 2, 3
    assert repr(arrays[0]) == repr(arrays[1])
    curves = [
        etlgym.Curve(summed_period, parameters={"weights": each}, label=str(each.sum()))
        for each in arrays
    ]
    swept = etlgym.sweep(curves, {"ticks": [60]}, "Pendulum-v0", 1)
    assert [point.result.episodes[0].sends for point in swept.points] == [30, 20]


def test_a_key_follows_the_weights_of_a_torch_module(summed_period):
    import torch

    def key(module):
        parameters = {"weights": module}
        policy = PackedPolicy.of(summed_period, parameters=parameters)
        return Job(policy, parameters, PackedTask.of("Pendulum-v0"), 0).key

    first, second = torch.nn.Linear(2, 1), torch.nn.Linear(2, 1)
    assert key(first) == key(copy.deepcopy(first)) != key(second)


def period_from_file(observation, info, number=2):
    return info["tick"] % int(Path(f"{number}.txt").read_text()) == 0, 0


def test_a_resumed_sweep_sees_a_data_file_that_changed_for_one_value(folder, monkeypatch):
    monkeypatch.setenv("ETLGYM_CACHE_DIR", str(folder))

    def run():
        over, options = {"number": [1, 2]}, {"ticks": 60}
        swept = etlgym.sweep(period_from_file, over, "Pendulum-v0", 2, options=options)
        return [episode.sends for point in swept.points for episode in point.result.episodes]

    for name in "12":
        (folder / f"{name}.txt").write_text("2")
    with pytest.raises(KeyboardInterrupt), keeping_journals():
        assert run() == [30, 30, 30, 30]
        raise KeyboardInterrupt
    (folder / "2.txt").write_text("3")
    assert run() == [30, 30, 20, 20]


def send_often(observation, info):
    return info["tick"] % 2 == 0, 0


@pytest.mark.parametrize("policy", ["double-trigger", send_often])
def test_a_job_saves_its_trace_and_has_the_same_episode(folder, policy):
    task = PackedTask.of(etlgym.TASKS["Pendulum-v0"].replace(ticks=40))
    job = Job(PackedPolicy.of(policy), {}, task, seed=3)
    with Runner(Workers()) as runner:
        (plain,) = runner.episodes([job])
        assert runner.episodes([dataclasses.replace(job, trace_path="a/t.npz"), job]) == [plain] * 2
    trace = etlgym.Trace.load("a/t.npz")
    assert (trace.header["seed"], len(trace["sent"]), trace["sent"].sum()) == (3, 40, plain.sends)


def test_a_fleet_has_a_trace_for_each_arm_and_an_empty_episode_has_none(folder):
    task = PackedTask.of(etlgym.TASKS["Pendulum-v0"].replace(ticks=10, arms=2))
    for policy, names in [("never", ["t-arm0.npz", "t-arm1.npz"]), (period_from_file, [])]:
        with Runner(Workers()) as runner:
            runner.episodes([Job(PackedPolicy.of(policy), {}, task, 0, trace_path="t.npz")])
        assert sorted(file.name for file in folder.glob("*.npz")) == names


def test_files_that_the_system_leaves_do_not_change_the_code_digest(folder, monkeypatch):
    monkeypatch.setattr(runner_module, "__file__", str(folder / "bench" / "runner.py"))
    monkeypatch.setattr(runner_module, "shipped", folder.joinpath)

    def digest_with(*names):
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(name)
        return runner_module.code_digest.__wrapped__()

    clean = digest_with("bench/runner.py", "assets/arm.xml")
    left = (".DS_Store", "._arm.xml", "Thumbs.db", "Desktop.ini", ".ipynb_checkpoints/arm.xml")
    assert digest_with("bench/._runner.py", *(f"assets/{name}" for name in left)) == clean
    assert len({clean, digest_with("assets/leg.xml"), digest_with("bench/new.py")}) == 3
