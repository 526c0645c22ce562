"""Building the simulator from tasks: one loop for a batch of arms, and an outset for each seed."""

from collections.abc import Iterable, Sequence

from etlgym.base.errors import InputError
from etlgym.base.records import Vector
from etlgym.base.seeds import BLOCK, generator
from etlgym.base.user_code import pack
from etlgym.learning.builtin import LEARNERS
from etlgym.learning.factor import factor_length, room_for
from etlgym.learning.gp import GaussianProcesses
from etlgym.learning.learner import Learners, PythonLearners
from etlgym.loop.loop import Loop, Outset
from etlgym.loop.world import VECTORS, World
from etlgym.plants.plant import Plant, dynamics_at
from etlgym.tasks.scenario import resolve
from etlgym.tasks.setup import Setup

MAX_BATCH_BYTES = 2**33
#: An arm's records and its MuJoCo data, rounded up.
_FIXED_BYTES = 2**19


def _bytes_of_an_arm(setup: Setup) -> int:
    task = setup.task
    models = task.experts if task.learner == "local-experts" else 1
    factors = models * factor_length(setup.joints, room_for(task.capacity))
    world_and_packets = 2 * BLOCK * VECTORS + 2 * setup.link.longest_latency
    return _FIXED_BYTES + 8 * (factors + setup.joints * world_and_packets)


def check_memory(setups: Sequence[Setup], copies: float) -> None:
    """Refuse a batch with so many copies of each of these tasks, before any of it is built."""
    arms = copies * sum(setup.task.arms for setup in setups)
    needed = copies * sum(setup.task.arms * _bytes_of_an_arm(setup) for setup in setups)
    if needed > MAX_BATCH_BYTES:
        raise InputError(
            f"{round(arms):,} arms would need {needed / 2**30:,.1f} GiB of memory, "
            f"more than the limit of {MAX_BATCH_BYTES >> 30} GiB. Use fewer, or a lower capacity."
        )


def loop_key(setup: Setup) -> tuple[object, ...]:
    """Equal for tasks whose arms can be in one loop."""
    task, robot = setup.task, pack("The robot", setup.scenario.robot)
    return robot, task.tick, repr(task.learner), task.forgetting, task.capacity


def _learners(setup: Setup, arms: int, threads: int) -> Learners:
    task = setup.task
    if task.learner == "gp" and task.forgetting == "oldest":
        return GaussianProcesses(arms, setup.joints, task.capacity, threads)
    return PythonLearners(arms, setup.joints, resolve(task.learner, LEARNERS))


def build_loop(setups: Sequence[Setup], threads: int) -> Loop:
    """A loop with one arm for each of these, which have the same `loop_key`."""
    first, arms = setups[0], len(setups)
    return Loop(
        plant=Plant(first.scenario.robot, arms, threads),
        learners=_learners(first, arms, threads),
        period=first.task.tick,
        longest_latency=max(setup.link.longest_latency for setup in setups),
        fleet_size=first.task.arms,
    )


def _initial_data(setup: Setup, seed: int) -> Iterable[tuple[Vector, Vector]]:
    count = setup.task.initial_data
    if setup.given_data is not None:
        return zip(*setup.given_data, strict=True)
    if not (isinstance(count, int) and count):
        return ()
    random = generator(seed, "data")
    states = setup.scenario.visited_states(count, random)
    labels = random.normal(dynamics_at(setup.scenario.robot, states), setup.task.label_noise)
    return zip(states, labels, strict=True)


def outset_of(setup: Setup, seed: int) -> Outset:
    task = setup.task
    pose, reference = setup.scenario.motion(seed)
    world = World(
        seed=seed,
        period=task.tick,
        reference=reference,
        payloads=setup.scenario.payloads(seed),
        link=setup.link,
        position_noise=task.position_noise,
        velocity_noise=task.velocity_noise,
        label_noise=task.label_noise,
        process_noise=task.process_noise,
        in_a_fleet=task.arms > 1,
    )
    return Outset(
        world=world,
        pose=pose,
        dynamics=setup.dynamics,
        delay=setup.delay,
        learner_spec=setup.learner_spec,
        initial_data=_initial_data(setup, seed),
        differenced_labels=task.labels == "finite-difference",
        refresh_on_delivery=task.refresh_on_delivery,
        streams_state=task.trigger_channel == "actuator",
        slots=task.slots,
    )
