"""The info of an episode that began before its task's β was fitted.

β does not affect the plant, the GP or the observation. It only scales two entries of the info,
η = β‖σ‖. So such an episode runs with β = NaN, and β is fitted if one of those entries is read.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from etlgym.node.info import Info
from etlgym.tasks.setup import Setup

#: Each entry that holds an η, and the entry that holds its ‖σ‖.
_BOUNDS = {"prediction_bound": "prediction_std", "job_bound": "job_std"}


def with_deferred_bounds(info: Info, setups: Sequence[Setup]) -> Info:
    """`info`, with any missing bounds computed on demand. A batch has a setup for each row."""
    return _DeferredInfo(info, setups) if np.isnan(info["job_bound"]).any() else info


def derived_info(info: Info, entries: Info) -> Info:
    """`entries`, which were taken from `dict.items(info)`, with any bounds deferred as there."""
    if isinstance(info, _DeferredInfo):
        return with_deferred_bounds(entries, info.setups)
    return entries


def _after_filling(name: str, keyed: bool = False) -> Callable[..., Any]:
    """A method of dict that first fills in the bounds; if `keyed`, only for their own keys."""
    method = getattr(dict, name)

    def call(self: "_DeferredInfo", *arguments: Any, **keywords: Any) -> Any:
        if not keyed or arguments[0] in _BOUNDS:
            self.fill()
        return method(self, *arguments, **keywords)

    return call


class _DeferredInfo(dict[str, Any]):
    def __init__(self, info: Any, setups: Sequence[Setup]) -> None:
        super().__init__(info)
        self.setups = setups
        #: ‖σ‖ for each bound that is still missing, in case the caller changes the entries.
        self._stds = {bound: np.array(info[std]) for bound, std in _BOUNDS.items()}

    def fill(self) -> None:
        for name, std in self._stds.items():
            stored = dict.__getitem__(self, name)
            bounds = np.array(stored)
            # One row for each setup. An automatic calibration has the same β for all joints.
            rows = (each.reshape(len(self.setups), -1) for each in (bounds, std))
            for setup, bound, row_std in zip(self.setups, *rows, strict=True):
                if (missing := np.isnan(bound)).any():
                    bound[missing] = setup.learner_spec.beta[0] * row_std[missing]
            dict.__setitem__(self, name, bounds if bounds.ndim else bounds.item())
        self._stds = {}

    __getitem__ = _after_filling("__getitem__", keyed=True)
    __setitem__ = _after_filling("__setitem__", keyed=True)
    __delitem__ = _after_filling("__delitem__", keyed=True)
    get = _after_filling("get", keyed=True)
    pop = _after_filling("pop", keyed=True)
    setdefault = _after_filling("setdefault", keyed=True)
    items = _after_filling("items")
    values = _after_filling("values")
    popitem = _after_filling("popitem")
    clear = _after_filling("clear")
    __repr__ = _after_filling("__repr__")

    def __iter__(self) -> Iterator[str]:
        """With this overridden, `dict(info)` and `{**info}` go through `__getitem__`."""
        return super().__iter__()

    def __eq__(self, other: object) -> bool:
        return dict(self) == (dict(other) if isinstance(other, dict) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __or__(self, other: Any) -> Any:
        merged = self.copy()
        merged.update(other)
        return merged

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def copy(self) -> "_DeferredInfo":
        return self._like(dict.items(self))

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, Any]) -> "_DeferredInfo":
        return self._like(copy.deepcopy(list(dict.items(self)), memo))

    def _like(self, items: Any) -> "_DeferredInfo":
        other = _DeferredInfo.__new__(_DeferredInfo)
        dict.update(other, items)
        vars(other).update(vars(self))
        return other
