"""The state of a part of the loop: one numpy record for each arm.

Compiled code takes one arm's record and names its fields, as in `plant.mass[i, j]`. Python takes
a field of all arms, as in `plant["mass"]`. Vectors have room for `MAX_JOINTS`, of which a robot
uses the first, so that the same machine code serves every robot.
"""

import copy
from collections import deque
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = Array
Matrix: TypeAlias = Array
Cube: TypeAlias = Array
Flags: TypeAlias = NDArray[np.bool_]
#: The numbers of some arms of a batch, in rising order.
Indices: TypeAlias = NDArray[np.int64]
#: A structured array with one record for each arm, and one such record. See `base.records`.
Records: TypeAlias = NDArray[Any]
Record: TypeAlias = Any


class Stateful:
    """Base of the loop's parts. `STATE` names the attributes that change from tick to tick.

    Arrays are restored in place, because compiled kernels hold their addresses.
    """

    STATE: ClassVar[tuple[str, ...]] = ()

    def get_state(self) -> dict[str, Any]:
        state = {}
        for name in self.STATE:
            value = getattr(self, name)
            if isinstance(value, np.ndarray | deque):
                value = value.copy()
            elif isinstance(value, Stateful):
                value = value.get_state()
            elif not isinstance(value, int | float | tuple):
                value = copy.deepcopy(value)
            state[name] = value
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        for name in self.STATE:
            current, saved = getattr(self, name), state[name]
            if isinstance(current, np.ndarray):
                current[...] = saved
            elif isinstance(current, Stateful):
                current.set_state(saved)
            elif isinstance(saved, int | float | tuple):
                setattr(self, name, saved)
            else:
                setattr(self, name, saved.copy() if type(saved) is deque else copy.deepcopy(saved))


MAX_JOINTS = 32
#: Field types: a number for each joint; positions, then velocities; and joints × joints.
PER_JOINT = (float, MAX_JOINTS)
STATE = (float, 2 * MAX_JOINTS)
SQUARE = (float, (MAX_JOINTS, MAX_JOINTS))


def record_type(**fields: Any) -> np.dtype[Any]:
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


class BatchState(Stateful):
    """Holds one record of the type `RECORD` for each arm."""

    RECORD: ClassVar[np.dtype[Any]]
    STATE: ClassVar[tuple[str, ...]] = ("records",)

    def __init__(self, arms: int, joints: int) -> None:
        self.joints, self._records = joints, np.zeros(arms, self.RECORD)
        self._views: dict[str, Any] = {}

    @property
    def records(self) -> Records:
        return self._records

    def __getitem__(self, name: str) -> Any:
        """A live view of one field, with a leading axis of arms, cut to the robot's joints."""
        if name not in self._views:
            field = self.records[name]
            used = {MAX_JOINTS: self.joints, 2 * MAX_JOINTS: 2 * self.joints}
            self._views[name] = field[:, *(slice(used.get(room)) for room in field.shape[1:])]
        return self._views[name]

    def clear(self, arm: int, **values: Any) -> None:
        """Set an arm's fields to these values, and all its others to zero."""
        self.records[arm : arm + 1].view(np.uint8)[:] = 0
        for name, value in values.items():
            self[name][arm] = value

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_views": {}}  # a copy of a view would not be live


class BatchSection(BatchState):
    """A part whose record is the field `name` of a larger one. Compiled code gets the whole."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def __init__(self, whole: BatchState, name: str) -> None:
        super().__init__(0, whole.joints)
        self._whole, self._name = whole, name

    @property
    def records(self) -> Records:
        section: Records = self._whole.records[self._name]
        return section
