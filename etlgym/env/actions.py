"""Reading a policy's action."""

import reprlib
from typing import Any

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Flags

#: The (send, learn) pair of each `Discrete(4)` action.
PAIRS = ((False, False), (True, False), (False, True), (True, True))
_SEQUENCES = (tuple, list)
_VALID = {pair: pair for pair in PAIRS}


def plain(values: Any) -> Any:
    """Arrays and tensors, also inside lists, as Python's own lists and numbers."""
    if isinstance(values, _SEQUENCES):
        return [plain(each) for each in values]
    return values.tolist() if hasattr(values, "tolist") else values


def read_action(action: Any) -> tuple[bool, bool]:
    """Return (send, learn) from two values that each equal 0 or 1, of any numeric type."""
    values = action.tolist() if hasattr(action, "tolist") else action
    if isinstance(values, _SEQUENCES):
        try:
            return _VALID[tuple(values)]
        except (KeyError, TypeError):
            if (pair := tuple(plain(values))) in PAIRS:  # its entries are tensors
                return _VALID[pair]
    raise InputError(
        f"An action must be (send, learn), each 0 or 1; got {reprlib.repr(action)}. "
        "For a single integer, wrap the environment in etlgym.DiscreteActions."
    )


def _bits(actions: Any, *shapes: tuple[int, ...]) -> Flags | None:
    """Booleans in the first shape, from zeros and ones in any of the shapes; otherwise None."""
    try:
        values = actions if isinstance(actions, np.ndarray) else np.array(plain(actions))
        wishes: Flags = values.astype(bool, order="C")
        if values.shape in shapes and (values.dtype == bool or (wishes == values).all()):
            return wishes.reshape(shapes[0])
    except (TypeError, ValueError):
        pass
    return None


def read_fleet_action(action: Any, arms: int) -> Flags:
    """Return 2·arms booleans from each arm's (send, learn), side by side or as rows."""
    wishes = _bits(action, (2 * arms,), (arms, 2))
    if wishes is None:
        raise InputError(
            f"A fleet's action must be (send, learn) for each of its {arms} arms, side by side or "
            f"as rows, each 0 or 1; got {reprlib.repr(action)}."
        )
    return wishes


def read_actions(actions: Any, envs: int, arms: int = 1) -> Flags:
    """Return (envs, 2·arms) booleans from a row of (send, learn) pairs for each environment."""
    wishes = _bits(actions, (envs, 2 * arms), (envs, arms, 2))
    if wishes is None:
        each_arm = f" for each of {arms} arms" if arms > 1 else ""
        raise InputError(
            f"The actions must be {envs} rows of (send, learn){each_arm}, each 0 or 1; "
            f"got {reprlib.repr(actions)}."
        )
    return wishes


def read_numbered_actions(actions: Any, arms: int) -> Flags:
    """Return (arms, 2) booleans from as many numbers, each send + 2·learn."""
    numbers = plain(actions)
    if np.shape(numbers) != (arms,) or not set(numbers) <= {0, 1, 2, 3}:
        raise InputError(
            f"The actions must be {arms} numbers, each 0, 1, 2 or 3; got {reprlib.repr(actions)}."
        )
    wishes: Flags = np.array(PAIRS)[np.array(numbers, dtype=int)]
    return wishes


def action_mask(may_hold: bool, may_learn: bool, discrete: bool) -> Flags:
    """One entry for each of the four numbered actions, or (hold, send, do not learn, learn)."""
    if discrete:
        return np.array([may_hold, True, may_hold and may_learn, may_learn])
    return np.array([may_hold, True, True, may_learn])
