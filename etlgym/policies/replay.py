"""The blind control: recorded actions, played back by tick."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.files import PathLike, read_dataclass, shipped, write_json
from etlgym.env.core import Info, TriggerEnv

REPLAY = "replay"
FORMAT = 1
#: A recording has one letter for each tick's (send, learn).
LETTERS = {(False, False): "-", (True, False): "s", (False, True): "l", (True, True): "b"}
_ACTIONS = {letter: action for action, letter in LETTERS.items()}


@dataclass(frozen=True)
class Recording:
    """What `policy` did in its episode of `task` and `seed`.

    Attributes:
        cost: the mean cost of playing it back on `chosen_on`, which are other tuning seeds.
    """

    task: str
    policy: str
    seed: int
    chosen_on: list[int]
    cost: float
    actions: str

    def save(self, path: PathLike) -> None:
        write_json(path, "recording", FORMAT, dataclasses.asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> "Recording":
        return read_dataclass(path, "recording", FORMAT, cls)


def recordings_folder() -> Path:
    return shipped("baselines", "recordings")


def shipped_recordings() -> dict[str, Recording]:
    """The recordings in baselines/, by task."""
    recordings = map(Recording.load, sorted(recordings_folder().glob("[!.]*.json")))
    return {recording.task: recording for recording in recordings}


class Replay:
    """Reads nothing but the tick. In a longer episode, the recording starts again at its end."""

    def __init__(self, env: TriggerEnv, actions: str | None) -> None:
        if actions is None:
            raise InputError(
                f"{REPLAY} has no recording of {env.task.name}. Give it `actions`, or use one of "
                f"these tasks: {', '.join(shipped_recordings())}."
            )
        if not (isinstance(actions, str) and actions and _ACTIONS.keys() >= set(actions)):
            raise InputError(
                "`actions` must have a letter for each tick: s to send, l to learn, b for both, "
                "and - for neither."
            )
        self._actions = [_ACTIONS[letter] for letter in actions]

    def reset(self) -> None:
        """The tick says where it is, so there is nothing to forget."""

    def __call__(self, observation: np.ndarray, info: Info) -> tuple[bool, bool]:
        return self._actions[info["tick"] % len(self._actions)]
