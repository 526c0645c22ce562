"""What the arms of an environment report after a step, with one row for each arm."""

import struct

import numpy as np

from etlgym.base.records import Flags, Records, Stateful
from etlgym.node.features import LOAD
from etlgym.node.info import SCALARS, VECTORS, Info
from etlgym.simulation.cost import OUTCOME

_NAMES = tuple(SCALARS.names or ())
_BLANK: Info = dict.fromkeys((*_NAMES, *VECTORS))
#: Reads a record as Python numbers, several times faster than numpy's `item`.
_unpack = struct.Struct("".join(SCALARS[name].char for name in _NAMES)).unpack_from


class Reports(Stateful):
    """Compiled code overwrites these arrays at each step, so users are given copies.

    Args:
        joints: of the largest robot. The vectors of a smaller one end in NaN.
        shows_load: the info has the entries of `loads` too.
    """

    STATE = ("observations", "outcomes", "scalars", "loads", "vectors")

    def __init__(self, rows: int, features: int, joints: int, shows_load: bool = False) -> None:
        self.observations = np.zeros((rows, features), np.float32)
        self.outcomes: Records = np.zeros(rows, OUTCOME)
        self.scalars: Records = np.zeros(rows, SCALARS)
        self.loads: Records = np.zeros(rows, LOAD)
        self._load_names = tuple(LOAD.names or ()) if shows_load else ()
        self._masks = [f"_{name}" for name in (*_BLANK, *self._load_names)]
        self.vectors = np.full((rows, len(VECTORS), 2 * joints), np.nan)
        #: Where each vector is in an arm's flattened matrix, which is quicker to slice.
        self._places = [
            (name, slice(2 * row * joints, (2 * row + each) * joints))
            for row, (name, each) in enumerate(VECTORS.items())
        ]

    def info(self, row: int) -> Info:
        """One arm's info, with Python numbers."""
        info = _BLANK.copy()  # filling a dict that has every key is faster than building one
        info.update(zip(_NAMES, _unpack(self.scalars[row : row + 1].tobytes())))  # noqa: B905
        vectors = self.vectors[row].flatten()
        for name, place in self._places:
            info[name] = vectors[place]
        if self._load_names:
            info.update(zip(self._load_names, self.loads.item(row), strict=True))
        return info

    def arrays(self) -> Info:
        """All arms' info, with an array for each entry."""
        infos = _BLANK.copy()
        scalars = np.frombuffer(bytearray(self.scalars.tobytes()), SCALARS)  # a quick copy
        for name in _NAMES:
            infos[name] = scalars[name]
        vectors = self.vectors.reshape(len(self.vectors), -1).copy()
        for name, place in self._places:
            infos[name] = vectors[:, place]
        if self._load_names:
            loads = np.frombuffer(bytearray(self.loads.tobytes()), LOAD)
            infos.update({name: loads[name] for name in self._load_names})
        return infos

    def masks(self, present: Flags) -> Info:
        """For each entry of the info, Gymnasium's mask of the environments that have it."""
        return dict.fromkeys(self._masks, present)

    def infos(self, present: Flags) -> Info:
        return self.arrays() | self.masks(present)
