"""The built-in policies by name, with their parameters, search ranges and shipped data."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from etlgym.base.errors import InputError, check_name, lookup
from etlgym.base.files import (
    PathLike,
    checking_contents,
    read_dataclass,
    read_json,
    shipped,
    write_json,
)
from etlgym.env.core import Info, TriggerEnv
from etlgym.policies import rules, schedulers
from etlgym.policies.network import NetworkPolicy
from etlgym.policies.rules import PaperLearn, PaperPolicy, PaperSend, Policy, Range, Rule, RulePair
from etlgym.policies.shield import EnvelopeTrigger, never_act
from etlgym.tasks.identity import Identity, differences, identity_of
from etlgym.tasks.scenario import MODELS
from etlgym.tasks.suites import BUILT_IN_TASKS, SUITES, suite_folder
from etlgym.tasks.task import Task

#: The baseline policy, against which a single arm's cost is scored.
BASELINE = "double-trigger"
#: A fleet's baseline. The double trigger diverges when arms share a channel and a node.
_FLEET_BASELINE = "round-robin"
PAPER_METHODS = ("time-trigger", "control-trigger", "gp-trigger", BASELINE)
FLEET_METHODS = (_FLEET_BASELINE, "largest-gap", "input-change+residual", BASELINE)
_REPLAY = "replay"
TUNED_FORMAT = 2
_RECORDING_FORMAT = 1

SEND_RULES: dict[str, type[Rule]] = {
    "periodic": rules.PeriodicSend,
    "send-on-delta": rules.SendOnDelta,
    "relative": rules.Relative,
    "dynamic": rules.Dynamic,
    "input-change": rules.InputChange,
    "lyapunov": rules.LyapunovDecrease,
    "paper": PaperSend,
    "random": rules.RandomSend,
}
LEARN_RULES: dict[str, type[Rule]] = {
    "periodic": rules.PeriodicLearn,
    "variance": rules.Variance,
    "relative-variance": rules.RelativeVariance,
    "residual": rules.Residual,
    "paper": PaperLearn,
    "random": rules.RandomLearn,
}
_PAIR_RANGES = {"max_hold": Range(0, 8, "int"), "resend": Range(0, 1, "int")}


#: A recording has one letter for each tick's (send, learn).
LETTERS = {(False, False): "-", (True, False): "s", (False, True): "l", (True, True): "b"}
_ACTIONS = {letter: action for action, letter in LETTERS.items()}


@dataclass(frozen=True)
class Recording:
    """The actions that `policy` took in its episode of `task` and `seed`.

    Attributes:
        cost: the mean cost of replaying them on `chosen_on`, which are other tuning seeds.
    """

    task: str
    policy: str
    seed: int
    chosen_on: list[int]
    cost: float
    actions: str

    def save(self, path: PathLike) -> None:
        write_json(path, "recording", _RECORDING_FORMAT, dataclasses.asdict(self))

    @classmethod
    def load(cls, path: PathLike) -> "Recording":
        return read_dataclass(path, "recording", _RECORDING_FORMAT, cls)


def recordings_folder() -> Path:
    return shipped("baselines", "recordings")


def shipped_recordings() -> dict[str, Recording]:
    """The recordings in baselines/, by task."""
    recordings = map(Recording.load, sorted(recordings_folder().glob("[!.]*.json")))
    return {recording.task: recording for recording in recordings}


class Replay:
    """The open-loop baseline: replays recorded actions by tick, cyclically in a longer episode."""

    def __init__(self, env: TriggerEnv, actions: str | None) -> None:
        if actions is None:
            raise InputError(
                f"{_REPLAY} has no recording of {env.task.name}. Give it `actions`, or use one of "
                f"these tasks: {', '.join(shipped_recordings())}."
            )
        if not (isinstance(actions, str) and actions and _ACTIONS.keys() >= set(actions)):
            raise InputError(
                "`actions` must have a letter for each tick: s to send, l to learn, b for both, "
                "and - for neither."
            )
        self._actions = [_ACTIONS[letter] for letter in actions]

    def reset(self) -> None:
        """The policy is stateless."""

    def __call__(self, observation: np.ndarray, info: Info) -> tuple[bool, bool]:
        return self._actions[info["tick"] % len(self._actions)]


@dataclass(frozen=True)
class Builtin:
    """How to make one named policy. `make` takes the environment and the parameters."""

    summary: str
    make: Callable[..., Policy]
    defaults: Mapping[str, Any] = field(default_factory=dict)
    ranges: Mapping[str, Range] = field(default_factory=dict)
    #: A central policy observes and acts for a whole fleet. Any other is copied for each arm.
    central: bool = False


def _make_pair(classes: Mapping[str, type[Rule]], env: TriggerEnv, **parameters: Any) -> Policy:
    pair = {
        side: rule(**{f.name: parameters.pop(f"{side}_{f.name}") for f in dataclasses.fields(rule)})
        for side, rule in classes.items()
    }
    return RulePair(env.setup, pair["send"], pair.get("learn"), **parameters)


def _pair(summary: str, **classes: type[Rule]) -> Builtin:
    fields = {
        f"{side}_{f.name}": f for side, rule in classes.items() for f in dataclasses.fields(rule)
    }
    defaults = {name: f.default for name, f in fields.items()} | {"max_hold": 0, "resend": 0}
    ranges = {name: f.metadata["range"] for name, f in fields.items()} | _PAIR_RANGES
    return Builtin(summary, partial(_make_pair, classes), defaults, ranges)


def _scheduler(summary: str, kind: type[schedulers.Scheduler]) -> Builtin:
    def make(env: TriggerEnv, **parameters: Any) -> Policy:
        return kind(**parameters).bind(env.task)

    defaults = {f.name: f.default for f in dataclasses.fields(kind)}
    ranges = {f.name: f.metadata["range"] for f in dataclasses.fields(kind)}
    return Builtin(summary, make, defaults, ranges, central=True)


def _paper_method(event_sends: bool, event_updates: bool, env: TriggerEnv) -> Policy:
    send_rule = PaperSend() if event_sends else rules.PeriodicSend(1)
    return PaperPolicy(
        env.setup, send_rule, PaperLearn() if event_updates else rules.PeriodicLearn(0)
    )


def weights_file(name: str) -> Path:
    """The path of a built-in network's weights. For a rule there is no such file."""
    return shipped("baselines", "weights", f"{name}.npz")


def _trained(name: str, env: TriggerEnv) -> Policy:
    network = NetworkPolicy.load(weights_file(name))
    network.check_features(env.feature_names)
    return network


POLICIES: dict[str, Builtin] = {
    "time-trigger": Builtin(
        "Sends and learns at every chance", partial(_paper_method, False, False)
    ),
    "control-trigger": Builtin(
        "The paper's send rule; always learns", partial(_paper_method, True, False)
    ),
    "gp-trigger": Builtin(
        "Always sends; the paper's learn rule", partial(_paper_method, False, True)
    ),
    BASELINE: Builtin(
        "Both of the paper's rules: the reference", partial(_paper_method, True, True)
    ),
    "envelope-trigger": Builtin(
        "Keeps a stated error tolerance",
        EnvelopeTrigger,
        {"tolerance": None, "margin": 1.0},
        {"margin": Range(0.1, 1.0, "linear")},
    ),
    "synchronous": _pair(
        "Sends and learns on one event, a change of input", send=rules.InputChange
    ),
    "random": _pair(
        "Sends and learns at random, at tuned rates", send=rules.RandomSend, learn=rules.RandomLearn
    ),
    "never": Builtin("Never sends or learns", lambda env: never_act),
    _REPLAY: Builtin("Plays back a recorded episode, blind", Replay, {"actions": None}),
    "ppo": Builtin("One PPO network for the paper suite", partial(_trained, "ppo")),
    "dqn": Builtin("One DQN network for the paper suite", partial(_trained, "dqn")),
    "ppo-general": Builtin(
        "One PPO network for any task, price and robot", partial(_trained, "ppo-general")
    ),
    "ppo-fleet": Builtin("One PPO network on each arm of a fleet", partial(_trained, "ppo-fleet")),
    _FLEET_BASELINE: _scheduler(
        "Central: a fixed cycle; a fleet's reference", schedulers.RoundRobin
    ),
    "oldest-first": _scheduler("Central: the oldest commands first", schedulers.OldestFirst),
    "try-once-discard": _scheduler(
        "Central: the largest changes of error first", schedulers.TryOnceDiscard
    ),
    "largest-gap": _scheduler("Central: the largest command gaps first", schedulers.LargestGap),
    "periodic-turns": _scheduler(
        "Central: sends and learns at fixed periods, in turns", schedulers.PeriodicTurns
    ),
}


def find_builtin(name: str) -> Builtin:
    """A named policy, or the pair that `SEND+LEARN` names."""
    if "+" not in name:
        check_name("policy", name, (*POLICIES, "SEND+LEARN", "shielded-POLICY", "file.py:name"))
        return POLICIES[name]
    send_name, _, learn_name = name.partition("+")
    return _pair(
        f"Send rule {send_name} with learn rule {learn_name}",
        send=lookup("send rule", send_name, SEND_RULES),
        learn=lookup("learn rule", learn_name, LEARN_RULES),
    )


def baseline_of(task: Task) -> str:
    """The name of the baseline policy, against which costs on this task are scored."""
    return _FLEET_BASELINE if task.arms > 1 else BASELINE


def _best_parameters(tuning: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {task: dict(search["best"]) for task, search in tuning["tasks"].items()}


def read_tuned(path: Any) -> dict[str, dict[str, Any]]:
    """The best parameters for each task, from a file that `etlgym tune` wrote."""
    stored = read_json(path, "tuning", TUNED_FORMAT)
    with checking_contents(path, "tuning"):
        return _best_parameters(stored)


def _is_same_policy(first: str, second: str) -> bool:
    """Whether two names can mean one policy, wherever its file is and with or without a shield.

    An object has no file, and so is compared by its name alone.
    """

    def parts(name: str) -> tuple[str, str]:
        source, _, attribute = name.removeprefix("shielded-").rpartition(":")
        return re.split(r"[/\\.]", source.removesuffix(".py"))[-1], attribute

    (module, attribute), (other_module, other_attribute) = parts(first), parts(second)
    return attribute == other_attribute and (module == other_module or "" in (module, other_module))


def read_tuned_for(
    path: PathLike, policy_name: str, policy_fingerprint: str, identities: Mapping[str, Identity]
) -> dict[str, dict[str, Any]]:
    """Each task's parameters from a tuning file, found by the task's name or else its content.

    Another policy's file is refused. An edited policy or other options give a warning, except in a
    file of format 1, which records neither.
    """
    stored = read_json(path, "tuning", TUNED_FORMAT)
    with checking_contents(path, "tuning"):
        best = _best_parameters(stored)
        is_same_policy = _is_same_policy(stored["policy"], policy_name)
        tuned_on = {
            task: Identity(dict(search["problem"]), dict(search["design"]))
            for task, search in stored["tasks"].items()
            if "problem" in search
        }
    if not is_same_policy:
        raise InputError(
            f"{path} was tuned for {stored['policy']}, not for {policy_name}. Tune this policy, or "
            "give the values as its parameters."
        )
    if stored.get("policy_fingerprint") not in (None, policy_fingerprint):
        warnings.warn(f"{policy_name} has changed since {path} was tuned for it.", stacklevel=3)
    found = {}
    for task, identity in identities.items():
        name = task if task in best else _first_match(identity, tuned_on)
        if name is None:
            raise InputError(f"{path} has no parameters for {task}; it has {', '.join(best)}.")
        then = tuned_on.get(name, identity)
        if changed := differences(then.problem | then.design, identity.problem | identity.design):
            message = f"{path} was tuned on {name} with other options: {', '.join(changed)}."
            warnings.warn(message, stacklevel=3)
        found[task] = best[name]
    return found


def shipped_parameters(name: str) -> dict[str, dict[str, Any]]:
    """The parameters in baselines/ for a built-in name, by task; empty if there are none."""
    if name == _REPLAY:
        return {task: {"actions": each.actions} for task, each in shipped_recordings().items()}
    paths = [suite_folder(shipped("baselines", "tuned"), each) / f"{name}.json" for each in SUITES]
    return {
        task: best for path in paths if path.is_file() for task, best in read_tuned(path).items()
    }


@cache
def _built_in_identities() -> dict[str, Identity]:
    return {name: identity_of(task) for name, task in BUILT_IN_TASKS.items()}


def _first_match(identity: Identity, named: Mapping[str, Identity]) -> str | None:
    return next((name for name, each in named.items() if identity.matches(each)), None)


def _built_in_name(task: Task) -> str | None:
    """The built-in task that has this task's name, or else its content."""
    if task.name in BUILT_IN_TASKS:
        return task.name
    if isinstance(task.calibration, str) and task.calibration in BUILT_IN_TASKS:
        with suppress(InputError):  # an option that cannot be pickled is not a built-in task's
            return _first_match(identity_of(task), _built_in_identities())
    return None


def shipped_for(name: str, task: Task) -> dict[str, Any]:
    """A built-in policy's parameters in baselines/ for this task; empty if there are none."""
    by_task = shipped_parameters(name)
    return by_task.get(_built_in_name(task) or "", {}) if by_task else {}


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def warn_of_defaults(name: str, task: Task, given: Mapping[str, Any]) -> None:
    """Warn if a policy loses its tuned parameters because the task differs from a built-in one."""
    missing = [each for each in find_builtin(name).ranges if each not in given]
    has_built_in_model = isinstance(task.model, str) and task.model in MODELS
    if missing and has_built_in_model and shipped_parameters(name) and not _built_in_name(task):
        _warn_once(
            f"{task.name} differs from every built-in task, so {name} uses default values of "
            f"{', '.join(missing)}, and not tuned ones. Tune it with `etlgym tune`, or give them."
        )


def complete_parameters(
    name: str, task: Task, given: Mapping[str, Any], warn: bool = True
) -> dict[str, Any]:
    """A built-in policy's parameters: those given, else the shipped ones, else the defaults."""
    defaults = find_builtin(name).defaults
    if warn:
        warn_of_defaults(name, task, given)
    tuned = shipped_for(name, task) if defaults.keys() - given.keys() else {}
    return {**defaults, **tuned, **given}
