"""Seeds: the random streams of an episode, and which seeds serve which purpose."""

from collections.abc import Iterable

import numpy as np

from etlgym.base.errors import InputError, check_number

#: A name's position is part of its seed, so add new names at the end.
NAMES = (
    *("motion", "payload", "label", "sensor", "process", "delay", "loss", "data", "policy"),
    *("latency", "lots", "arms"),
)
#: Numbers are drawn for this many ticks at a time.
BLOCK = 500


def generator(seed: int, name: str, block: int = 0) -> np.random.Generator:
    """The generator of one named stream of an episode."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(NAMES.index(name), block)))


def draw_seed(random: np.random.Generator) -> int:
    """An episode's seed. It is far above the leaderboard's, so training never meets those."""
    return int(random.integers(2**32, 2**63))


def arm_seed(seed: int, arm: int) -> int:
    """The seed of one arm's episode in a fleet's. Arm 0 has the fleet's own."""
    check_number("seed", seed, whole=True)
    check_number("arm", arm, whole=True)
    return draw_seed(generator(seed, "arms", arm)) if arm else seed


#: Tuning, and choosing among checkpoints.
TUNING = range(1000)
CALIBRATION = range(1000, 2000)
#: Checking the envelope, and measuring figures for the docs.
HELD_OUT = range(2000, 3000)
LEADERBOARD = range(1_000_000, 1_000_020)

MAX_SEEDS = 100_000


def seed_list(seeds: int | Iterable[int] | None, first: int) -> list[int]:
    """A count of seeds from `first` on, or the given seeds; None means the leaderboard's."""
    if seeds is None:
        return list(LEADERBOARD)
    if not isinstance(seeds, Iterable):
        check_number("seeds", seeds, 1, MAX_SEEDS, whole=True)
        return list(range(first, first + seeds))
    chosen = [seed for seed, _ in zip(seeds, range(MAX_SEEDS + 1), strict=False)]
    check_number("The number of seeds", len(chosen), 1, MAX_SEEDS)
    for seed in chosen:
        check_number("Each seed", seed, whole=True)
    if len(set(chosen)) < len(chosen):
        raise InputError("A seed is given twice, which would count one episode twice.")
    return [int(seed) for seed in chosen]


def refuse_leaderboard_seeds(seeds: Iterable[int]) -> None:
    if any(seed in LEADERBOARD for seed in seeds):
        raise InputError(
            "Seeds 1000000 to 1000019 are the leaderboard's: nothing is tuned on them."
        )
