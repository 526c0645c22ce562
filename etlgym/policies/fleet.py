"""Fitting a policy to the number of arms: copies of a single-arm one, or a central one alone."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from etlgym.base.records import Flags, Vector
from etlgym.env.actions import read_action, read_fleet_action
from etlgym.env.core import Info
from etlgym.env.fleets import as_fleet_info, split_info
from etlgym.policies.rule import Policy


class EachArm:
    """Runs one copy of a single-arm policy on each arm. A copy sees only its own arm.

    Args:
        columns: where the copies' features are in an arm's observation.
    """

    #: It takes the central view, and so is not copied for each arm again.
    central = True

    def __init__(self, copies: Sequence[Any], columns: Sequence[int]) -> None:
        self.copies, self._columns = copies, np.array(columns)
        self._claims_bound = hasattr(copies[0], "error_bound")
        if self._claims_bound:
            self.error_bound = self._error_bounds
        self._sharing: Counter[str] = Counter()

    def reset(self) -> None:
        self._sharing.clear()
        for copy in self.copies:
            copy.reset()

    def __call__(self, observation: np.ndarray, info: Info) -> Flags:
        shown = np.reshape(observation, (len(self.copies), -1)).take(self._columns, axis=1)
        actions: list[bool] = []
        for copy, seen, own in zip(self.copies, shown, split_info(info), strict=True):
            actions += (False, False) if own["failed"] else read_action(copy(seen, own))
        if self._claims_bound:
            self._note_sharing(info)
        return np.array(actions)

    def _note_sharing(self, info: Info) -> None:
        """A single arm's bound assumes that no send is refused, and that no job waits."""
        if info["tick"] == 0:
            self._sharing.clear()
        waited = info["learner_idle"] & (info["node_wait"] > 0)
        self._sharing["shared_channel"] += int(np.count_nonzero(info["refused"]))
        self._sharing["shared_node"] += int(np.count_nonzero(waited))

    def _error_bounds(self, time: float) -> Vector:
        return np.array([copy.error_bound(time) for copy in self.copies])

    def report(self) -> dict[str, Any]:
        """The sums of the copies' reports, with what the sharing broke."""
        told = [copy.report() for copy in self.copies if hasattr(copy, "report")]
        broken = sum((Counter(each.get("broken", {})) for each in told), +self._sharing)
        forced = ("forced_sends", "forced_updates")
        return {"broken": dict(broken), **{n: sum(each.get(n, 0) for each in told) for n in forced}}


class OnOneArm:
    """Runs a central policy on an arm that is alone, as a fleet of one."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        for name in ("reset", "error_bound", "report"):
            if hasattr(policy, name):
                setattr(self, name, getattr(policy, name))

    def __call__(self, observation: np.ndarray, info: Info) -> tuple[bool, bool]:
        action = self.policy(observation, as_fleet_info(info))
        return read_action(read_fleet_action(action, arms=1))
