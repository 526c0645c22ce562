"""The search for the lowest-cost action sequence for `replay`. It uses only tuning seeds."""

import dataclasses
import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from etlgym.base.seeds import TUNING
from etlgym.bench.episode import play
from etlgym.env.core import Info, TriggerEnv
from etlgym.env.spaces import read_action
from etlgym.policies.builtin import LETTERS, Recording, Replay
from etlgym.policies.loading import make_policy, observation_options_of
from etlgym.tasks.suites import TaskLike
from scripts.stored_data.policies import FEEDBACK_RULES

_SOURCES = (*FEEDBACK_RULES, "double-trigger", "ppo", "dqn", "ppo-general")
#: No recording is evaluated on its own seed, where replaying it would equal closed-loop control.
_RECORDING_SEEDS, _SCREENING_SEEDS, _SELECTION_SEEDS = TUNING[12:16], TUNING[:2], TUNING[:12]
#: How many sources are recorded on every seed, and how many recordings are played on every seed.
_BEST_SOURCES, _FINALISTS = 4, 4


def record(task: TaskLike, source: str, seed: int) -> Recording:
    env = TriggerEnv(task, **observation_options_of(source))
    policy, letters = make_policy(source, env), []

    def recording_policy(observation: Any, info: Info) -> tuple[bool, bool]:
        send, learn = read_action(policy(observation, info))
        letters.append(LETTERS[bool(send), bool(learn)])
        return send, learn

    play(env, recording_policy, seed)
    return Recording(
        env.task.name, source, seed, chosen_on=[], cost=math.inf, actions="".join(letters)
    )


def _ranked(
    env: TriggerEnv, recordings: Sequence[Recording], seeds: Sequence[int]
) -> list[Recording]:
    """The recordings with their cost when played back on `seeds`, in order of rising cost."""

    def evaluated(recording: Recording) -> Recording:
        if recording.chosen_on == list(seeds):
            return recording
        cost = fmean(play(env, Replay(env, recording.actions), seed).cost for seed in seeds)
        return dataclasses.replace(recording, chosen_on=list(seeds), cost=round(cost, 5))

    return sorted(map(evaluated, recordings), key=lambda recording: recording.cost)


def best_recording(task: TaskLike, sources: Sequence[str] = _SOURCES) -> Recording:
    """Record each source once, and the best sources on more seeds. Return the best recording."""
    env = TriggerEnv(task)
    first, *others = _RECORDING_SEEDS
    once = _ranked(env, [record(task, source, first) for source in sources], _SCREENING_SEEDS)
    more = [record(task, each.policy, seed) for each in once[:_BEST_SOURCES] for seed in others]
    finalists = _ranked(env, [*once, *more], _SCREENING_SEEDS)[:_FINALISTS]
    return _ranked(env, finalists, _SELECTION_SEEDS)[0]
