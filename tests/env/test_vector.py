"""The oracle is Gymnasium's own SyncVectorEnv over `gym.make`."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import etlgym
from etlgym import InputError


def actions(steps, arms):
    return np.random.default_rng(0).random((steps, arms, 2)) < (0.7, 0.3)


def assert_same_infos(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key in (key for key in theirs if not key.startswith("_")):
        present = theirs[f"_{key}"]
        np.testing.assert_array_equal(ours[f"_{key}"], present)
        if key == "final_info":
            assert_same_infos(ours[key], theirs[key])
        else:
            assert ours[key].dtype == theirs[key].dtype
            assert np.array_equal(ours[key][present].tolist(), theirs[key][present].tolist()), key


def assert_same(ours, theirs):
    for own, other in zip(ours[:-1], theirs[:-1], strict=True):
        assert own.dtype == other.dtype and np.array_equal(own, other)
    assert_same_infos(ours[-1], theirs[-1])


def both(tasks, arms, mode=AutoresetMode.NEXT_STEP, threads=1, **options):
    makers = [partial(etlgym.make, tasks[arm % len(tasks)], **options) for arm in range(arms)]
    ours = etlgym.make_vec(tasks, arms, threads, autoreset_mode=mode, **options)
    return ours, SyncVectorEnv(makers, autoreset_mode=mode)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("task", [*etlgym.SUITES["paper"], *etlgym.SUITES["roam"]])
def test_each_arm_has_the_episode_of_gym_make(task, threads):
    ours, theirs = both([task], 3, threads=threads, ticks=510, capacity=40)
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    assert_same(ours.reset(seed=5), theirs.reset(seed=5))
    for step, action in enumerate(actions(520, 3)):
        results = ours.step(action), theirs.step(action)
        if step % 20 == 0 or step > 505:
            assert_same(*results)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("options", [{}, {"failure_error": 1e6, "torque_limits": [1e6] * 7}])
def test_one_arms_failure_leaves_the_others_alone(folder, mode, options):
    """Arm 1 never sends, or has a gain at which it goes unstable inside MuJoCo."""
    wild = etlgym.TASKS["Panda-v0"].replace(velocity_gain=1e4 if options else 50)
    tasks = ["PandaLossy-v0", wild, "PandaNoisy-v0"]
    ours, theirs = both(tasks, 3, mode, ticks=120, full_state=True, **options)
    assert_same(ours.reset(seed=[4, 2, 9]), theirs.reset(seed=[4, 2, 9]))
    failures = np.zeros(3, int)
    for action in actions(250, 3):
        action[:, 0] = True, bool(options), True
        result = ours.step(action)
        assert_same(result, theirs.step(action))
        failures += result[2]
    assert failures[1] >= 2 and failures[0] == failures[2] == 0


def test_reset_mask_starts_only_the_chosen_arms():
    ours, theirs = both(["PandaVaried-v0"], 3, AutoresetMode.DISABLED, ticks=6)
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    for mask, seed in (([False, True, False], None), ([True, False, False], 7)):
        for action in actions(2, 3):
            assert_same(ours.step(action), theirs.step(action))
        reset = [
            env.reset(seed=seed, options={"reset_mask": np.array(mask)}) for env in (ours, theirs)
        ]
        assert_same(*reset)
    for action in actions(2, 3):
        truncated = ours.step(action)[3]
    assert truncated.tolist() == [False, False, True]
    with pytest.raises(gym.error.ResetNeeded, match=r"sub-environments \[2\]"):
        ours.step(action)


class LastLabel:
    def __init__(self, spec):
        self.size = 0

    def predict(self, state):
        return self.label, 0.1, 0.5

    def add(self, state, label):
        self.label, self.size = label.copy(), self.size + 1


@pytest.mark.filterwarnings("ignore:The calibration")
def test_a_users_learner_delay_and_reference_work_in_a_batch():
    own = {"learner": LastLabel, "delay": lambda size, draw: 1e-3 * size * draw}
    ours, theirs = both(["Pendulum-v0"], 4, reference=lambda t: [np.sin(t)], ticks=60, **own)
    assert_same(ours.reset(seed=0), theirs.reset(seed=0))
    for action in actions(70, 4):
        assert_same(ours.step(action), theirs.step(action))


def test_robots_of_different_sizes_share_a_batch():
    envs, alone = (
        etlgym.make_vec(["Pendulum-v0", "Panda-v0"], 3, record=True),
        etlgym.make("Pendulum-v0"),
    )
    envs.reset(seed=0)
    alone.reset(seed=2)
    for action in actions(20, 3):
        observations, *_, infos = envs.step(action)
        observation, *_, info = alone.step(action[2])
    np.testing.assert_array_equal(observations[2], observation)
    np.testing.assert_array_equal(infos["state"][2], [*info["state"], *[np.nan] * 12])
    assert envs.trace(1)["state"].shape == (20, 14) and envs.trace(2).header["seed"] == 2


def test_results_are_not_overwritten_and_copies_continue_identically():
    envs = etlgym.make_vec("PandaLossy-v0", 2, 2, ticks=15)
    first = envs.reset(seed=0)
    kept = copy.deepcopy(first)
    envs.step(np.ones((2, 2)))
    twins = copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))
    for action in actions(20, 2):
        result = envs.step(action)
        for twin in twins:
            assert_same(twin.step(action), result)
    assert_same(first, kept)


def test_gymnasiums_vector_wrappers_work():
    wrappers = gym.wrappers.vector
    envs = wrappers.RecordEpisodeStatistics(etlgym.make_vec("Pendulum-v0", 2, ticks=3))
    envs = wrappers.DictInfoToList(wrappers.NormalizeObservation(envs))
    envs.reset(seed=0)
    steps = [envs.step(envs.action_space.sample()) for _ in range(3)]
    assert steps[-1][-1][1]["episode"]["r"] == pytest.approx(sum(step[1][1] for step in steps))


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("Panda-v0", 0), {}, "num_envs must"),
        (("Panda-v0", 2, 0), {}, "threads must"),
        (("Panda-v0", 10**9), {}, "limit of 8 GiB"),
        (("Panda-v0", 32), {"capacity": 5000}, "limit of 8 GiB"),
        ((["Panda-v0"] * 3, 2), {}, "1 to num_envs"),
        ((["Panda-v0", "Pendulum-v0"], 2), {"full_state": True}, "same number of joints"),
        (("Panda-v0", 2), {"autoreset_mode": "soon"}, "NextStep"),
        (("Panda-v0", 2), {"capacty": 2}, "Did you mean 'capacity'"),
    ],
)
def test_a_bad_batch_is_refused(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        etlgym.make_vec(*arguments, **options)


@pytest.mark.parametrize("action", [[1, 0], [[1, 0]], [[1, 2], [0, 0]], [[1], [0, 1]], None, "ab"])
def test_malformed_actions_are_refused_and_change_nothing(action):
    envs = etlgym.make_vec("Pendulum-v0", 2)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.ones((2, 2)))
    envs.reset(seed=0)
    with pytest.raises(InputError, match="2 rows of"):
        envs.step(action)
    assert envs.step(np.ones((2, 2)))[-1]["tick"].tolist() == [1, 1]


@pytest.mark.parametrize("arms", [1, 3])
def test_numbered_actions_give_the_episode_of_their_bits(arms):
    numbered, bits = (
        etlgym.make_vec("Pendulum-v0", 2, arms=arms, discrete=discrete)
        for discrete in (True, False)
    )
    space = gym.spaces.Discrete(4) if arms == 1 else gym.spaces.MultiDiscrete([4] * arms)
    assert numbered.single_action_space == space
    np.testing.assert_equal(numbered.reset(seed=0), bits.reset(seed=0))
    numbered.action_space.seed(0)
    for _ in range(20):
        numbers = numbered.action_space.sample()
        pairs = np.stack([numbers % 2, numbers // 2], axis=-1)
        np.testing.assert_equal(numbered.step(numbers), bits.step(pairs))
    for wrong in (numbers + 4, numbers + 0.5, pairs, [[0], [1, 2]], None, ["a", "b"]):
        with pytest.raises(InputError, match="numbers, each 0, 1, 2 or 3"):
            numbered.step(wrong)


class Delay:
    """Its repr leaves out the middle of its array."""

    def __init__(self, seconds):
        self.table = np.zeros(2000)
        self.table[1000] = seconds

    def __repr__(self):
        return f"Delay({self.table!r})"

    def __call__(self, *_):
        return self.table[1000]


def test_tasks_with_one_repr_are_told_apart_by_content():
    fast, slow, same = (etlgym.make("Pendulum-v0", delay=Delay(s)).unwrapped for s in (0, 0.1, 0.1))
    assert repr(fast.task) == repr(slow.task)
    envs = etlgym.make_vec([fast.task, slow.task], 2)
    assert [task.delay() for task in envs.tasks] == [0, 0.1]
    slow.reset(seed=0)
    same.set_state(slow.get_state())
    np.testing.assert_equal(same.step((1, 1)), slow.step((1, 1)))
    with pytest.raises(InputError, match="other options"):
        fast.set_state(slow.get_state())
