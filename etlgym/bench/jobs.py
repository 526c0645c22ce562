"""An episode packed as a job that gives the same result in any process, on any machine."""

import functools
import math
import os
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Number
from pathlib import Path
from typing import Any

import mujoco

from etlgym.base.files import digest, shipped
from etlgym.base.user_code import pack, pack_with_own_modules
from etlgym.bench.seeding import seeded_globals
from etlgym.bench.stand_in import stand_in
from etlgym.env.core import TriggerEnv
from etlgym.policies.builtin import shipped_parameters
from etlgym.policies.loading import (
    as_source,
    build_policy,
    fingerprint_of,
    kind_of,
    load_source,
    observation_options_of,
    split_shield,
)
from etlgym.policies.network import OBSERVATION_OPTIONS, NetworkPolicy
from etlgym.policies.rules import Policy
from etlgym.tasks.serialise import PackedTask


@functools.cache
def code_digest() -> str:
    """Identifies all of the etlgym source, with its assets and its MuJoCo."""
    package = Path(__file__).parents[1]
    files = sorted(package.rglob("*.py"))
    files += sorted(shipped("assets").rglob("*.*"))
    texts = [file.read_bytes().replace(b"\r\n", b"\n") for file in files]
    return digest(mujoco.__version__, *texts)


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, Number | str)


@dataclass(frozen=True)
class PackedPolicy:
    """A policy's code or weights. Each episode unpacks its own copy, so none inherits state."""

    name: str
    kind: str
    shielded: bool
    #: A hash of the code or the weights; "built-in" for a rule.
    fingerprint: str
    #: False for built-in rules and plain weights, which need no isolation.
    users_code: bool
    #: The keywords of `gym.make` that its observation needs, such as full_state.
    observation: tuple[tuple[str, Any], ...]
    payload: bytes = field(repr=False)

    @classmethod
    def of(
        cls,
        policy: Any,
        trust: bool = False,
        parameters: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> "PackedPolicy":
        """Load and pack anything that `make_policy` takes.

        Args:
            parameters: those that are objects are packed too, to share the policy's classes.
            options: keywords of `gym.make`, of which those of the observation are kept.
        """
        objects = {key: value for key, value in (parameters or {}).items() if not _is_plain(value)}
        if isinstance(policy, str | os.PathLike):
            name = os.fspath(policy)
            shielded, inner = split_shield(name)
            with seeded_globals(0):  # a file may draw its constants as it is imported
                source = load_source(inner, trust)
            kind, fingerprint = kind_of(inner), fingerprint_of(inner)
        else:
            name = getattr(policy, "__name__", type(policy).__name__)
            source, kind, shielded, fingerprint = as_source(policy), "object", False, None
        users_code = kind != "built-in" and type(source) is not NetworkPolicy
        payload = (pack_with_own_modules if users_code else pack)("The policy", (source, objects))
        asked = {key: value for key, value in (options or {}).items() if key in OBSERVATION_OPTIONS}
        return cls(
            name=name,
            kind=kind,
            shielded=shielded,
            fingerprint=fingerprint or digest(payload),
            users_code=users_code,
            observation=tuple(sorted((observation_options_of(source) | asked).items())),
            payload=payload,
        )

    def source(self) -> Any:
        """A new copy of what `load_source` returned."""
        return pickle.loads(self.payload)[0]

    def tuned(self, task: str) -> dict[str, Any]:
        """The parameters in baselines/ for this policy on a task."""
        if self.kind != "built-in":
            return {}
        return shipped_parameters(split_shield(self.name)[1]).get(task, {})

    def build(self, env: TriggerEnv, parameters: Mapping[str, Any]) -> Policy:
        """A new copy of the policy. The user's code is handed a stand-in, and never `env`."""
        source, objects = pickle.loads(self.payload)
        shown = stand_in(env) if self.users_code else env
        given = {**parameters, **objects}
        return build_policy(source, shown, given, shield_for=env if self.shielded else None)


@dataclass(frozen=True)
class Job:
    policy: PackedPolicy
    parameters: Mapping[str, Any]
    task: PackedTask
    seed: int
    #: Seconds that the episode may take.
    timeout: float = math.inf
    code: str = field(default_factory=code_digest)

    @property
    def key(self) -> str:
        """Equal for two jobs only if nothing that decides the episode differs."""
        policy = self.policy.name, self.policy.fingerprint, self.policy.observation
        return digest(policy, dict(self.parameters), self.task.fingerprint, self.seed, self.code)
