"""What the arms of a fleet share: the channel's slots, and the node's queue.

An arm on its own is a fleet of one. It is never refused, and its jobs never wait.
"""

from etlgym.base.compiled import inlined
from etlgym.base.records import BatchSection, Indices, Record, Records, record_type
from etlgym.tasks.delays import whole_ticks

#: What arms draw lots for on each tick.
FOR_A_SLOT, FOR_THE_NODE = range(2)


class Commons(BatchSection):
    """A fleet's is in the record of its first arm. An array of their own would slow each tick."""

    RECORD = record_type(
        arms=int,
        slots=int,  # the sends that a tick has room for
        askers=int,  # the arms that asked for a slot on the last tick
        slots_taken=int,
        # The newest job in the node's queue; policies must not see this
        job_tick=int,  # when it came
        job_end=float,  # the seconds from then until the node comes free
        due_tick=int,
    )


@inlined
def commons_of(loops: Records, arm: int) -> Record:
    return loops[loops[arm].first_of_fleet].commons


@inlined
def line_up(loops: Records, arms: Indices, prize: int, line: Indices) -> Indices:
    """`arms` with each fleet's in the order of their lots, which is built in `line`."""
    for place, arm in enumerate(arms):
        fleet, lot = loops[arm].first_of_fleet, loops[arm].now.lots[prize]
        while place > 0:
            ahead = loops[line[place - 1]]
            if ahead.first_of_fleet != fleet or ahead.now.lots[prize] <= lot:
                break
            line[place] = line[place - 1]
            place -= 1
        line[place] = arm
    return line[: len(arms)]


@inlined
def free_slots(commons: Record) -> None:
    commons.askers = commons.slots_taken = 0


@inlined
def take_slot(commons: Record) -> bool:
    """Ask for one of this tick's slots. Returns whether one was left."""
    commons.askers += 1
    commons.slots_taken = min(commons.askers, commons.slots)
    return commons.askers <= commons.slots


@inlined
def _work_left(commons: Record, tick: int, period: float) -> float:
    """The seconds from the start of a tick until the node comes free."""
    if tick >= commons.due_tick:
        return 0.0
    return commons.job_end - (tick - commons.job_tick) * period


@inlined
def join_queue(commons: Record, now: Record, seconds: float) -> tuple[float, int]:
    """Add a job that takes `seconds`. Returns how long it waits, and the tick when it is due."""
    wait = _work_left(commons, now.tick, now.period)
    commons.job_tick, commons.job_end = now.tick, wait + seconds
    commons.due_tick = now.tick + whole_ticks(commons.job_end, now.period)
    return wait, commons.due_tick


@inlined
def busy_share(commons: Record, now: Record) -> float:
    """The share of the last tick for which the node worked."""
    if now.tick == 0:
        return 0.0
    return min(_work_left(commons, now.tick - 1, now.period) / now.period, 1.0)
