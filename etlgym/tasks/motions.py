"""Sampling a task's `reference` or `path`, in whichever form it was given, at uniform knots."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from etlgym.base.errors import InputError
from etlgym.base.records import Matrix, Vector
from etlgym.base.user_code import load_attribute
from etlgym.inputs.motion_log import BUILT_IN, is_table, is_table_file, table_rows
from etlgym.inputs.tables import file_digest
from etlgym.plants.robot import Robot
from etlgym.plants.structure import joint_names
from etlgym.plants.trajectory import Reference
from etlgym.tasks.task import Task

if TYPE_CHECKING:
    from etlgym.inputs.smoothing import LogFit, TableMotion

_KNOT_SPACING = 0.016
#: The largest interpolation error between knots, in rad and in m. The RMS limit is a tenth of this:
#: more indicates noise or a fast oscillation, which would give spurious accelerations.
_MAX_INTERPOLATION_ERROR = {"reference": 1e-3, "path": 5e-4}
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Knots(NamedTuple):
    #: Rows of joint positions, or of the site's position. A periodic set has no closing knot.
    positions: Matrix
    spacing: float
    log: LogFit | None


def _evaluate(function: Callable[[float], Any], width: int, what: str, times: Vector) -> Matrix:
    rows = []
    for time in times.tolist():
        try:
            rows.append(np.array(function(time), dtype=float).reshape(-1))
        except Exception as error:
            raise InputError(f"The {what} failed at t = {time:g}: {error!r}") from error
        if len(rows[-1]) != width or not math.isfinite(sum(rows[-1].tolist())):
            raise InputError(
                f"The {what} must give {width} finite numbers; got {rows[-1].tolist()}."
            )
    return np.array(rows)


def _function(source: Any, what: str) -> Callable[[float], Any]:
    if isinstance(source, str):
        return BUILT_IN[what].get(source) or load_attribute(source)
    return source if callable(source) else lambda time: source


def _check_smooth(what: str, at: Callable[[Vector], Matrix], spline: Reference, hint: str) -> None:
    """Compare the spline with the trajectory at the midpoints of knots, and at irregular times.

    Midpoints alone would miss an oscillation at twice the knot rate, by aliasing.
    """
    pieces = np.arange(len(spline.pieces))
    irregular = 0.25 + 0.5 * (pieces * _GOLDEN_RATIO % 1)
    times = np.concatenate([pieces + 0.5, pieces + irregular]) * spline.spacing
    errors = np.abs(spline.at(times)[:, 0] - at(times)).max(axis=1)
    if max(errors.max(), 10 * math.sqrt(np.mean(errors**2))) > _MAX_INTERPOLATION_ERROR[what]:
        raise InputError(
            f"The {what} is not smooth near t = {times[errors.argmax()]:.3f} s: it must have no "
            f"jumps, and nothing faster than about 10 Hz. {hint}"
        )


def _warn_of_degrees(positions: Matrix) -> None:
    largest = np.abs(positions).max()
    if largest > 2 * math.pi + 0.1:
        warnings.warn(
            f"The reference reaches {largest:.3g}, which looks like degrees, not radians.",
            stacklevel=2,
        )


def _columns(task: Task, robot: Robot) -> tuple[str, tuple[str, ...]]:
    """Which option holds the trajectory, and the names of its positions."""
    if task.path is None:
        return "reference", tuple(joint_names(robot.model))
    return "path", ("x", "y", "z")


@functools.lru_cache(maxsize=4)
def _cached_table(
    what: str,
    source: Any,
    digest: str | None,
    names: tuple[str, ...],
    period: float | None,
    cutoff: float | None,
) -> TableMotion:
    """Cached for a task's environments to share. `digest` invalidates it if the file changes."""
    from etlgym.inputs.smoothing import table_motion  # imports scipy, which is slow

    rows = table_rows(what, source, names)
    try:
        return table_motion(rows, period, cutoff)
    except InputError as error:
        raise InputError(f"Cannot use {source if digest else f'the {what}'}: {error}") from None


def _table(task: Task, what: str, names: tuple[str, ...], span: float) -> TableMotion:
    source = getattr(task, what)
    digest = file_digest(source) if is_table_file(source) else None
    motion = _cached_table(what, source, digest, names, task.period, task.smoothing)
    if log := motion.log:
        if span > log.usable:
            max_ticks = math.floor(log.duration * (task.ticks + 1) / span + 1e-6)
            raise InputError(
                f"The {what} is a log of {log.duration:.6g} s, and the episode needs {span:.4g} s. "
                f"Set ticks = {max_ticks} or fewer."
            )
        log.warn_of_large_residuals()
    return motion


def portable_motion(task: Task, robot: Robot) -> dict[str, Any]:
    """The fields that give the same trajectory without a data file."""
    what, names = _columns(task, robot)
    source = getattr(task, what)
    return {what: table_rows(what, source, names)} if is_table_file(source) else {}


def sample_motion(task: Task, robot: Robot, span: float) -> Knots:
    """The first `span` seconds of the task's trajectory, checked to be smooth."""
    what, names = _columns(task, robot)
    source = getattr(task, what)
    if is_table(source):
        table = _table(task, what, names, span)
        at, log = table.at, table.log
        hint = "Lower `smoothing`." if log else "Give the waypoints more time."
    else:
        at, log = functools.partial(_evaluate, _function(source, what), len(names), what), None
        hint = "Give logged data as a table, which is smoothed."

    count = max(16, math.ceil(span / _KNOT_SPACING))
    positions, spacing = at(np.linspace(0.0, span, count + 1)), span / count
    if what == "reference" and (is_table_file(source) or isinstance(source, tuple)):
        _warn_of_degrees(positions)
    if task.period:
        if np.abs(positions[-1] - positions[0]).max() > 1e-4:
            raise InputError(f"The {what} does not repeat after period = {task.period:g} s.")
        positions = positions[:-1]
    _check_smooth(what, at, Reference.through(positions, spacing, bool(task.period)), hint)
    return Knots(positions, spacing, log)
