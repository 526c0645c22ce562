"""What a picture shows of one arm."""

from collections.abc import Iterable
from dataclasses import dataclass

from etlgym.base.records import Vector
from etlgym.plants.trajectory import Reference

#: Ticks of the path taken that a picture shows.
TRAIL = 600


@dataclass(frozen=True, eq=False)
class Scene:
    tick: int
    state: Vector
    reference: Reference
    #: For each of the last ticks: the state after it, whether it sent, and whether it learned.
    trail: Iterable[tuple[Vector, bool, bool]]
    fallen: bool = False
