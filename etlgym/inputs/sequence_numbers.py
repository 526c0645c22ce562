"""Putting numbered packets in the order of sending, with gaps, duplicates and wrap-around."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from etlgym.base.errors import InputError
from etlgym.inputs.tables import MAX_ROWS

SEQUENCE_MODULUS = 2**16
#: A step to 0 or 1 that would skip more packets than this is a new run, not a wrap-around.
_LONGEST_GAP_AT_WRAP = 1000


@dataclass
class Run:
    """The packets of one run of a measurement, by sequence number.

    Attributes:
        first: the number of the first packet that was sent, if the log says.
        sent: how many packets were sent, if the log says.
        delays: NaN for a packet that the log lists as lost.
    """

    first: int | None = None
    sent: int = 0
    delays: dict[int, float] = field(default_factory=dict)
    duplicates: int = 0

    def has_reply(self, number: int) -> bool:
        return not math.isnan(self.delays.get(number, math.nan))

    def numbers(self) -> range:
        """Every packet that was sent, answered or not."""
        low, high = min(self.delays, default=self.first or 0), max(self.delays, default=-1)
        if self.first is not None:
            low = min(low, self.first)
        return range(low, max(high + 1, low + self.sent) if self.delays else low + self.sent)


def _unwrapped(printed: int, latest: int) -> int:
    """The number nearest to `latest` that is `printed` modulo 65536."""
    if printed >= SEQUENCE_MODULUS:
        return printed
    return printed + SEQUENCE_MODULUS * max(0, round((latest - printed) / SEQUENCE_MODULUS))


def split_runs(
    packets: Sequence[tuple[int, float]], first: int | None = None, single_run: bool = False
) -> list[Run]:
    """Sort (sequence number, delay) pairs into runs.

    A second reply to a number is a duplicate if the numbers then go on from where they were.
    Otherwise it starts a new run. So does a 0 or 1 that repeats at once with no `first`, as when
    each run has a single packet.

    Args:
        first: the number of the first packet that was sent, if it is known.
        single_run: whether every second reply is known to be a duplicate.
    """
    runs = [Run(first)]
    latest = highest = packets[0][0] if packets else 0
    for index, (printed, delay) in enumerate(packets):
        run, number = runs[-1], _unwrapped(printed, latest)
        repeated = run.has_reply(number) and not math.isnan(delay)
        if single_run:
            restarts = False
        elif not repeated:
            restarts = printed <= 1 and number > max(printed, latest + _LONGEST_GAP_AT_WRAP)
        elif number == highest:
            restarts = printed <= 1 and run.first is None
        elif index + 1 < len(packets):
            restarts = number < _unwrapped(packets[index + 1][0], latest) <= highest
        else:
            restarts = printed <= 1
        if restarts:
            runs.append(run := Run())
            number = highest = printed
        if not run.has_reply(number):
            run.delays[number] = delay  # a late reply replaces a line that said it timed out
        elif repeated:
            run.duplicates += 1
        latest, highest = number, max(highest, number)
    return runs


def delays_in_order(runs: Sequence[Run], label: str) -> list[float]:
    """The delay of every packet that was sent, with NaN for a loss."""
    if sum(len(run.numbers()) for run in runs) > MAX_ROWS:
        raise InputError(f"{label} has more than the limit of {MAX_ROWS:,} packets.")
    return [run.delays.get(number, math.nan) for run in runs for number in run.numbers()]
