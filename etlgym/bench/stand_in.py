"""The environment that a policy's class or factory is handed in place of the running one."""

import pickle
from weakref import WeakKeyDictionary

from etlgym.base.user_code import pack
from etlgym.env.core import TriggerEnv
from etlgym.policies.network import asked_options

_BLANKS: WeakKeyDictionary[TriggerEnv, bytes] = WeakKeyDictionary()


def prepare_stand_in(env: TriggerEnv) -> bytes:
    """The slow part of `stand_in`, which is done once for each environment."""
    if env not in _BLANKS:
        _BLANKS[env] = pack("The task", TriggerEnv(env.task, **asked_options(env)))
    return _BLANKS[env]


def stand_in(env: TriggerEnv) -> TriggerEnv:
    """An environment like `env` that was never reset, and shares no object with any other."""
    copy: TriggerEnv = pickle.loads(prepare_stand_in(env))
    return copy
