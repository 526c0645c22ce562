"""Finding the strongest recording for `replay` on a task. It sees only tuning seeds."""

import dataclasses
import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from stored_policies import FEEDBACK_RULES

from etlgym.base.seeds import TUNING
from etlgym.bench.episode import play
from etlgym.env.core import Info, TriggerEnv
from etlgym.env.spaces import read_action
from etlgym.policies.builtin import LETTERS, Recording, Replay
from etlgym.policies.loading import make_policy, observation_options_of
from etlgym.tasks.suites import TaskLike

SOURCES = (*FEEDBACK_RULES, "double-trigger", "ppo", "dqn", "ppo-general")
#: No recording is judged on the seed that it was made on, where it would not be blind.
RECORDED_ON, SCREENED_ON, CHOSEN_ON = TUNING[12:16], TUNING[:2], TUNING[:12]
#: How many sources are recorded on every seed, and how many recordings are played on every seed.
BEST_SOURCES, FINALISTS = 4, 4


def record(task: TaskLike, source: str, seed: int) -> Recording:
    env = TriggerEnv(task, **observation_options_of(source))
    policy, letters = make_policy(source, env), []

    def noting(observation: Any, info: Info) -> tuple[bool, bool]:
        send, learn = read_action(policy(observation, info))
        letters.append(LETTERS[bool(send), bool(learn)])
        return send, learn

    play(env, noting, seed)
    return Recording(
        env.task.name, source, seed, chosen_on=[], cost=math.inf, actions="".join(letters)
    )


def _ranked(
    env: TriggerEnv, recordings: Sequence[Recording], seeds: Sequence[int]
) -> list[Recording]:
    """The recordings with their cost when played back on `seeds`, the cheapest first."""

    def judged(recording: Recording) -> Recording:
        if recording.chosen_on == list(seeds):
            return recording
        cost = fmean(play(env, Replay(env, recording.actions), seed).cost for seed in seeds)
        return dataclasses.replace(recording, chosen_on=list(seeds), cost=round(cost, 5))

    return sorted(map(judged, recordings), key=lambda recording: recording.cost)


def best_recording(task: TaskLike, sources: Sequence[str] = SOURCES) -> Recording:
    """Record each source once, and those whose playback is cheapest on more seeds."""
    env = TriggerEnv(task)
    first, *others = RECORDED_ON
    once = _ranked(env, [record(task, source, first) for source in sources], SCREENED_ON)
    more = [record(task, each.policy, seed) for each in once[:BEST_SOURCES] for seed in others]
    finalists = _ranked(env, [*once, *more], SCREENED_ON)[:FINALISTS]
    return _ranked(env, finalists, CHOSEN_ON)[0]
