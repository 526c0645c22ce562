"""Array types, and the state of a batch as one numpy record for each arm.

Compiled code takes one arm's record and names its fields, as in `plant.mass[i, j]`. Python takes
a field of all arms, as in `plant["mass"]`. An axis that depends on the robot has a fixed largest
length, of which a robot uses the start, so that a record's type is the same for every robot.
"""

import copy
from enum import Enum
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = Array
Matrix: TypeAlias = Array
Cube: TypeAlias = Array
Flags: TypeAlias = NDArray[np.bool_]
#: The indices of some arms or environments of a batch.
Indices: TypeAlias = NDArray[np.int64]
#: A structured array with one record for each arm, and one such record.
Records: TypeAlias = NDArray[Any]
Record: TypeAlias = Any


class Stateful:
    """Can be copied and restored. `STATE` names the attributes that change from tick to tick.

    Arrays are restored in place, because compiled kernels hold their addresses.
    """

    STATE: ClassVar[tuple[str, ...]] = ()

    def get_state(self) -> dict[str, Any]:
        state = {}
        for name in self.STATE:
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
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
                setattr(self, name, copy.deepcopy(saved))


MAX_JOINTS = 32


class Axis(Enum):
    """An axis whose length depends on the robot. The value is its entries per joint."""

    JOINTS = 1
    STATES = 2  # positions, then velocities


#: Field types.
PER_JOINT = (float, Axis.JOINTS)
STATE = (float, Axis.STATES)
SQUARE = (float, (Axis.JOINTS, Axis.JOINTS))


def record_type(**fields: Any) -> np.dtype[Any]:
    """Each field is a type, or (type, shape). A shape holds numbers and `Axis` members."""
    layout, shapes = [], {}
    for name, field in fields.items():
        if hasattr(np.record, name):  # uncompiled code would get the attribute
            raise ValueError(f"A field cannot be called {name!r}, like an attribute of np.record.")
        kind, shape = field if isinstance(field, tuple) else (field, ())
        shapes[name] = shape if isinstance(shape, tuple) else (shape,)
        layout.append((name, kind, _lengths(shapes[name], MAX_JOINTS)))
    return np.dtype((np.record, np.dtype(layout, align=True, metadata={"shapes": shapes})))


def _lengths(shape: tuple[int | Axis, ...], joints: int) -> tuple[int, ...]:
    return tuple(axis.value * joints if isinstance(axis, Axis) else axis for axis in shape)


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
            assert self.RECORD.metadata is not None  # `record_type` has made it
            lengths = _lengths(self.RECORD.metadata["shapes"][name], self.joints)
            self._views[name] = self.records[name][:, *map(slice, lengths)]
        return self._views[name]

    def clear(self, arm: int, **values: Any) -> None:
        """Set an arm's fields to these values, and all its others to zero."""
        self.records[arm : arm + 1].view(np.uint8)[:] = 0
        for name, value in values.items():
            self[name][arm] = value

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_views": {}}  # a copy of a view would not be live


class BatchSection(BatchState):
    """The field `name` of a larger record. Passing the whole to compiled code saves arguments."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def __init__(self, whole: BatchState, name: str) -> None:
        super().__init__(0, whole.joints)
        self._whole, self._name = whole, name

    @property
    def records(self) -> Records:
        section: Records = self._whole.records[self._name]
        return section
