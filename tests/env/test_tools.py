"""The environment in the libraries that people use with it."""

import importlib
import sys

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import DATA, ROOT, needs, python, random_actions, steps

import etlgym
from etlgym import InputError


@pytest.mark.parametrize("skip", [1, 2])
def test_torchrl_makes_and_rolls_out_the_environment(skip):
    from torchrl.envs import GymEnv, check_env_specs

    env = GymEnv("etlgym/Pendulum-v0", frame_skip=skip, ticks=20, failure_error=1e6)
    check_env_specs(env)
    rollout = env.rollout(100)
    assert rollout["observation"].shape == (20 // skip, 24) and rollout["next", "truncated"][-1]


@pytest.mark.parametrize("make", [etlgym.make, etlgym.make_vec])
def test_an_unknown_keyword_is_bad_input_and_a_type_error(make):
    with pytest.raises(
        InputError, match=r"unexpected keyword argument 'los'.*mean 'loss'"
    ) as caught:
        make("Pendulum-v0", los=0.1)
    assert isinstance(caught.value, TypeError)


def sent_and_learned(env, action):
    env.reset(seed=0)
    env.step(action)
    info = env.step(action)[-1]
    return [np.all(info["sends"] == 2), np.all(info["updates"] > 0)]


@pytest.mark.parametrize("kind", ["int", "bool", "with gradient", "tuple"])
def test_a_tensor_is_an_action(kind):
    import torch

    tensor = {
        "int": torch.tensor,
        "bool": lambda bits: torch.tensor(bits, dtype=torch.bool),
        "with gradient": lambda bits: torch.tensor(bits, dtype=torch.bfloat16, requires_grad=True),
        "tuple": lambda bits: tuple(torch.tensor(bits)),
    }[kind]
    single, batch = etlgym.make("Pendulum-v0"), etlgym.make_vec("Pendulum-v0", 2)
    for bits in ([0, 1], [1, 0]):
        assert sent_and_learned(single, tensor(bits)) == bits
        assert sent_and_learned(batch, tensor([bits, bits])) == bits
    assert sent_and_learned(etlgym.DiscreteActions(single), torch.tensor(2)) == [0, 1]
    for wrong in (torch.tensor([0.5, 1]), torch.ones(2, 2), torch.tensor(1)):
        with pytest.raises(InputError, match="each 0 or 1"):
            single.step(wrong)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [etlgym.make, etlgym.make_vec])
def test_reset_passes_over_the_options_of_wrappers_and_refuses_the_tasks(make):
    env = make("Pendulum-v0")
    observation, _ = env.reset(seed=0, options={"minari_autoseed": False})
    np.testing.assert_equal(observation, env.reset(seed=0)[0])
    with pytest.warns(UserWarning, match="ignores the options .'level'"):
        env.reset(options={"level": 2})
    with pytest.raises(InputError, match=r"pass \['loss'\] to"):
        env.reset(options={"loss": 0.1})


def test_time_aware_observations_know_the_tasks_length():
    for options, ticks in (({}, 2000), ({"ticks": 30}, 30), ({"max_episode_steps": 10}, 10)):
        env = gym.wrappers.TimeAwareObservation(gym.make("etlgym/Pendulum-v0", **options))
        assert env.observation_space.high[-1] == ticks


@pytest.mark.filterwarnings("error")
def test_a_time_limit_that_cannot_be_met_says_so():
    with pytest.warns(UserWarning, match="task's 2000 ticks. Pass ticks=4000") as caught:
        gym.make("etlgym/Pendulum-v0", max_episode_steps=4000)
    assert caught[0].filename == __file__
    spec = etlgym.make("Pendulum-v0", max_episode_steps=4000, ticks=4000).spec
    with pytest.warns(UserWarning, match="Pass max_episode_steps=5000 too"):
        gym.make(spec, ticks=5000)
    gym.make(spec, ticks=100)
    with pytest.raises(InputError, match="length with ticks"):
        etlgym.make_vec("Pendulum-v0", max_episode_steps=4000)


def run(env):
    env.reset(seed=3)
    return steps(env, random_actions(15))


PENDULUM = etlgym.TASKS["Pendulum-v0"].replace(name="mine", failure_error=1e6)
CALIBRATION = DATA / "format-1" / "calibration.json"
OWN = {
    "file": lambda own: etlgym.make("task.toml", full_state=True),
    "task": lambda own: etlgym.make(PENDULUM.replace(calibration=CALIBRATION), loss=0.2),
    "lambda": lambda own: etlgym.make(
        PENDULUM.replace(reference=lambda t: np.sin(t) / 2), ticks=50
    ),
    "objects": lambda own: etlgym.make(
        PENDULUM.replace(
            model=mujoco.MjModel.from_xml_path(str(ROOT / "assets" / "pendulum.xml")),
            calibration=etlgym.Calibration.load(CALIBRATION),
            delay=own.delay,
        )
    ),
    "options": lambda own: gym.make(
        "etlgym/Pendulum-v0", start=np.array([0.4]), ticks=np.int64(50), delay=own.delay
    ),
}


@pytest.mark.filterwarnings("ignore:The calibration of")
@pytest.mark.parametrize("kind", OWN)
def test_a_spec_gives_the_same_episodes_after_json(folder, monkeypatch, kind):
    (folder / "own.py").write_text("def delay(size, draw): return 0.012")
    (folder / "task.toml").write_text('base = "Pendulum-v0"\ndelay = "own.py:delay"')
    with monkeypatch.context() as patch:
        patch.syspath_prepend(folder)
        env = gym.wrappers.TimeAwareObservation(OWN[kind](importlib.import_module("own")))
        text = env.spec.to_json()
        del sys.modules["own"]
    monkeypatch.chdir(folder.parent)
    again = gym.make(EnvSpec.from_json(text))
    assert run(again) == run(env) == run(gym.make(env.spec))
    assert again.spec.to_json() == text


def test_what_json_cannot_hold_is_named():
    env = etlgym.make("Pendulum-v0", delay=lambda size, draw: 0.01)
    with pytest.raises(InputError, match=r"task's delay cannot be stored.*file\.py:name"):
        env.spec.to_json()


def test_minari_records_and_recovers_a_task_file(folder):
    """In another process, since Minari imports JAX, after which this one could not fork."""
    needs("minari")
    (folder / "task.toml").write_text('base = "Pendulum-v0"\nticks = 30\nloss = 0.2')
    code = """
import minari, numpy as np, etlgym
env = minari.DataCollector(etlgym.make("task.toml"), record_infos=True)
policy = etlgym.make_policy("double-trigger", env)
step = env.reset(seed=4, options={"minari_autoseed": False})
for _ in range(30):
    step = env.step(np.array(policy(step[0], step[-1]), dtype=np.int8))
env.create_dataset("mine/reference-v0")
dataset = minari.load_dataset("mine/reference-v0")
again = dataset.recover_environment()
again.reset(seed=4)
rewards = [again.step(action)[1] for action in dataset[0].actions]
print(len(rewards), rewards == dataset[0].rewards.tolist(), again.unwrapped.task.loss)
"""
    assert python("-c", code, MINARI_DATASETS_PATH=folder).stdout.split() == ["30", "True", "0.2"]
