"""The one scoring function."""

from etlgym.base.compiled import inlined
from etlgym.base.records import BatchState, Record, record_type
from etlgym.tasks.task import Task

#: The error term of a tick's cost is capped here.
ERROR_CAP = 4.0

#: What `step` returns beside the observation and the info.
OUTCOME = record_type(reward=float, terminated=bool, truncated=bool)


class Score:
    """cost = min(‖d‖/unit, 4) + send price + update price, and reward = 1 − cost/worst.

    Attributes:
        worst: the highest cost of a tick, which a failure pays on every remaining tick.
    """

    def __init__(self, task: Task) -> None:
        self.unit, self.send_price = task.error_unit, task.send_price
        self.update_price = task.update_price
        self.worst = ERROR_CAP + task.send_price + task.update_price

    def error_cost(self, excess: float) -> float:
        return _error_cost(self, excess)

    def cost(self, excess: float, sent: bool, learned: bool) -> float:
        return _cost(self, excess, sent, learned)


class Scores(BatchState):
    """Each arm's `Score`, and when its episode ends."""

    RECORD = record_type(
        unit=float,
        send_price=float,
        update_price=float,
        worst=float,
        failure_error=float,
        ticks=int,
    )

    def start(self, arm: int, task: Task) -> None:
        self.clear(arm, failure_error=task.failure_error, ticks=task.ticks, **vars(Score(task)))


@inlined
def _error_cost(score: Record, excess: float) -> float:
    cost = excess / score.unit
    return cost if cost < ERROR_CAP else ERROR_CAP


@inlined
def _cost(score: Record, excess: float, sent: bool, learned: bool) -> float:
    return _error_cost(score, excess) + score.send_price * sent + score.update_price * learned


@inlined
def judge(outcome: Record, info: Record, score: Record, unstable: bool) -> None:
    """Score the tick that `info` describes, and write the score's entries there."""
    info.send_price, info.update_price = score.send_price, score.update_price
    if info.tick == 0:
        info.cost, info.failed = 0.0, False
        outcome.reward = 0.0
    else:
        info.failed = unstable or info.tracking_error > score.failure_error
        paid = _cost(score, info.excess_error, info.sent, info.learned)
        info.cost = score.worst if info.failed else paid
        outcome.reward = 1.0 - info.cost / score.worst
    outcome.terminated = info.failed
    outcome.truncated = info.tick >= score.ticks and not info.failed
