"""Making a policy for an environment, from a name or an object."""

import functools
import inspect
import os
import pickle
from typing import Any

import gymnasium as gym

from etlgym.base.errors import InputError, check_name
from etlgym.base.user_code import pack, pack_with_own_modules
from etlgym.env.core import check_one_arm, core_of
from etlgym.policies.builtin import find_builtin, shipped_parameters
from etlgym.policies.fleet import EachArm, OnOneArm
from etlgym.policies.inputs import (
    TrainedPolicy,
    asked_options,
    check_single_frames,
    columns_of,
    options_for,
)
from etlgym.policies.naming import (
    as_source,
    features_of,
    is_central,
    load_source,
    split_shield,
)
from etlgym.policies.rule import Policy
from etlgym.policies.shield import Shield


def _signature(source: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(source)
    except (TypeError, ValueError):
        return None


def _from_callable(source: Any, env: gym.Env[Any, Any], parameters: dict[str, Any]) -> Policy:
    """A class, or a function of `env`, makes the policy. Any other callable is the policy."""
    signature = _signature(source)
    names = list(signature.parameters) if signature else []
    takes_env = names[:1] == ["env"]
    makes_policy = takes_env or inspect.isclass(source)
    arguments = (env,) * takes_env if makes_policy else (None, None)
    try:
        if signature:
            signature.bind(*arguments, **parameters)
    except TypeError as error:
        raise InputError(
            f"The policy {getattr(source, '__name__', source)} cannot be called: {error}. It must "
            "take (observation, info), or be a class or a function of `env` that makes a policy."
        ) from None
    if makes_policy:
        return source(*arguments, **parameters)
    return (
        Parametrised(source, parameters) if parameters or not hasattr(source, "reset") else source
    )


class Parametrised:
    """A plain callable with its keyword parameters. It always has `reset`."""

    def __init__(self, function: Any, parameters: dict[str, Any]) -> None:
        self._call = functools.partial(function, **parameters)
        for name in ("reset", "error_bound", "report", "central"):
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))

    def reset(self) -> None:
        """A plain function has nothing to forget."""

    def __call__(self, observation: Any, info: Any) -> Any:
        return self._call(observation, info)


def build_policy(
    source: Any,
    env: gym.Env[Any, Any],
    parameters: dict[str, Any],
    shield_for: gym.Env[Any, Any] | None = None,
) -> Policy:
    """Make a policy from what `load_source` returned.

    Args:
        shield_for: put the policy inside the shield, with the constants of this environment.
    """
    core = core_of(env)
    if core.task.arms > 1 and not is_central(source):
        return _on_each_arm(source, env, parameters, shield_for)
    if shield_for is not None:
        check_one_arm(env, "The shield round a central policy")
        inner = {name: value for name, value in parameters.items() if name != "tolerance"}
        return Shield(build_policy(source, env, inner), shield_for, parameters.get("tolerance"))
    policy = _build(source, env, parameters)
    return OnOneArm(policy) if core.task.arms == 1 and is_central(source) else policy


def _on_each_arm(
    source: Any,
    env: gym.Env[Any, Any],
    parameters: dict[str, Any],
    shield_for: gym.Env[Any, Any] | None,
) -> Policy:
    """Copies that share nothing, each made as if its arm were alone."""
    core = core_of(env)
    check_single_frames(env)
    learned = features_of(source)
    alone = core.one_arm(**options_for(learned) if learned else asked_options(core))
    columns = columns_of(alone.feature_names, shown=core.feature_names)
    shield_for = shield_for and core_of(shield_for).one_arm()
    packer = pack if isinstance(source, str) else pack_with_own_modules
    packed, copies = packer("The policy", (source, parameters)), []
    for _ in range(core.task.arms):
        own_source, own_parameters = pickle.loads(packed)
        copies.append(build_policy(own_source, alone, own_parameters, shield_for))
    return EachArm(copies, columns)


def _build(source: Any, env: gym.Env[Any, Any], parameters: dict[str, Any]) -> Policy:
    core = core_of(env)
    if isinstance(source, str):
        builtin = find_builtin(source)
        for name in parameters:
            check_name(f"parameter of {source}", name, builtin.defaults)
        lacking = builtin.defaults.keys() - parameters.keys()
        tuned = shipped_parameters(source).get(core.task.name, {}) if lacking else {}
        source, parameters = builtin.make(core, **{**builtin.defaults, **tuned, **parameters}), {}
    if hasattr(source, "check_features"):
        source.check_features(core.feature_names)
    if isinstance(source, TrainedPolicy) and source.frames > 1:
        check_single_frames(env)
    policy = _from_callable(source, env, parameters) if callable(source) else source
    if not callable(policy):
        raise InputError(f"A policy must be callable as policy(observation, info); got {policy!r}.")
    if is_central(policy) and not is_central(source):
        raise InputError(
            f"{getattr(source, '__name__', source)} makes a central policy, so it needs the "
            "attribute `central = True` itself."
        )
    return policy if hasattr(policy, "reset") else Parametrised(policy, {})


def make_policy(
    policy: Any, env: gym.Env[Any, Any], *, trust: bool = False, **parameters: Any
) -> Any:
    """Make a policy for `env`. The result is callable as (observation, info), and has `reset()`.

    On a fleet it runs as one copy on each arm, unless it has the attribute `central = True`.

    Args:
        policy: a built-in name, `SEND+LEARN`, `module:attribute`, `file.py:attribute`, a weights
            file, any of these after `shielded-`, or a callable.
        trust: allow a Stable-Baselines3 `.zip` or an rl-zoo3 run's folder, which is unpickled.
        parameters: override the policy's tuned or default parameters.
    """
    if not isinstance(policy, str | os.PathLike):
        return build_policy(as_source(policy), env, parameters)
    shielded, name = split_shield(os.fspath(policy))
    return build_policy(load_source(name, trust), env, parameters, env if shielded else None)
