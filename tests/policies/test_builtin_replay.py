"""The open-loop baseline, and how its recordings are made."""

import dataclasses
import json

import pytest
from helpers import episode

import etlgym
from etlgym import InputError
from etlgym.base.seeds import TUNING
from etlgym.policies.builtin import Recording, shipped_recordings
from scripts.stored_data import recording

SHORT = etlgym.TASKS["Pendulum-v0"].replace(ticks=60)


def test_it_needs_nothing_but_the_tick_and_starts_again_at_its_end():
    policy = etlgym.make_policy("replay", etlgym.make(SHORT), actions="b-sl")
    played = [policy(None, {"tick": tick}) for tick in range(5)]
    assert played == [(1, 1), (0, 0), (1, 0), (0, 1), (1, 1)]


@pytest.mark.parametrize("task", ["PandaSlow-v0", "PandaLossy-v0"])
def test_on_its_own_seed_a_recording_gives_the_recorded_episode(task):
    made = recording.record(etlgym.get_task(task).replace(ticks=150), "ppo", seed=3)
    replayed = episode("replay", task, 3, {"actions": made.actions}, ticks=150)
    assert replayed == episode("ppo", task, 3, ticks=150)


def test_the_recording_of_lowest_cost_is_chosen_and_its_cost_is_correct():
    best = recording.best_recording(SHORT, sources=["never", "double-trigger"])
    result = etlgym.evaluate(
        "replay", SHORT, best.chosen_on, parameters={"actions": best.actions}, compare=False
    )
    assert best.policy == "double-trigger"
    assert best.cost == pytest.approx(result.summary[SHORT.name].means["cost"].value, abs=1e-5)


def test_a_task_with_no_recording_is_refused():
    with pytest.raises(InputError, match=r"no recording of mine.*Pendulum-v0"):
        etlgym.evaluate("replay", SHORT.replace(name="mine"))


@pytest.mark.parametrize("actions", ["", "sx", 101, ["s"]])
def test_malformed_actions_are_refused(actions):
    with pytest.raises(InputError, match="a letter for each tick"):
        etlgym.make_policy("replay", etlgym.make(SHORT), actions=actions)


def test_the_shipped_recordings_are_whole_and_from_tuning_seeds():
    recordings = shipped_recordings()
    assert recordings.keys() >= etlgym.TASKS.keys()
    for task, each in recordings.items():
        assert len(each.actions) == etlgym.get_task(task).ticks
        assert each.seed not in each.chosen_on and {each.seed, *each.chosen_on} <= set(TUNING)


def test_a_recording_of_a_newer_format_is_refused(folder):
    stored = shipped_recordings()["Pendulum-v0"]
    stored.save("r.json")
    assert Recording.load("r.json") == stored
    newer = {"kind": "recording", "format": 2, **dataclasses.asdict(stored)}
    (folder / "r.json").write_text(json.dumps(newer))
    with pytest.raises(InputError, match="Upgrade"):
        Recording.load("r.json")
