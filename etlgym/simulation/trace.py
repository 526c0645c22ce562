"""An episode's trace: recording it, checking the paper's bounds on it, and its file format."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from etlgym.base.errors import lookup
from etlgym.base.files import PathLike, read_arrays, well_formed, write_arrays
from etlgym.base.records import Vector
from etlgym.control.certificates import JobStart
from etlgym.loop.loop import Loop
from etlgym.plants.kinematics import site_positions
from etlgym.tasks.setup import Setup

#: The part of the loop and the field that each column is copied from.
_COPIED = {
    "state": ("plant", "state"),
    "measured_state": ("sensor", "state"),
    "reference": ("clock", "reference"),
    "tracking_error": ("actual", "error_size"),
    "excess_error": ("actual", "excess_size"),
    "lyapunov": ("actual", "lyapunov"),
    "measured_lyapunov": ("measured", "lyapunov"),
    "sent": ("channel", "sent"),
    "learned": ("node", "learned"),
    "idle": ("node", "idle"),
    "link_down": ("clock", "link_down"),
    "torque": ("plant", "torque"),
    "command_tick": ("channel", "applied_tick"),
    "payload": ("plant", "payload"),
    "dynamics": ("plant", "dynamics"),
    "prediction": ("node", "prediction"),
    "prediction_std": ("node", "prediction_std"),
    "prediction_bound": ("node", "prediction_bound"),
    "prediction_tick": ("node", "prediction_tick"),
    "job_prediction": ("learners", "prediction"),
    "job_final_bound": ("learners", "prediction_bound"),
    "job_bound": ("node", "job_bound"),
    "job_std": ("node", "job_std"),
    "job_seconds": ("node", "job_seconds"),
    "label": ("sensor", "label"),
    "residual": ("node", "residual"),
    "data_size": ("learners", "samples"),
}
_IN_A_FLEET = {"refused": ("channel", "refused"), "job_wait": ("node", "job_wait")}


class Recorder:
    """One row for each tick. docs/formats.md describes the columns."""

    def __init__(self, loop: Loop, arm: int) -> None:
        self._loop, self._arm = loop, arm
        self._copied = _COPIED | _IN_A_FLEET if loop.fleet_size > 1 else _COPIED
        self._row: dict[str, Any] = {}
        self.rows: list[dict[str, Any]] = []

    def _read(self, part: str, field: str) -> Any:
        values = getattr(self._loop, part)[field]
        return values.item(self._arm) if values.ndim == 1 else values[self._arm].copy()

    def _error_acceleration(self, dynamics: Vector) -> Vector:
        """ë = M⁻¹τ + f − q̈_r, for this f."""
        driven = self._read("plant", "inverse_mass") @ self._read("plant", "torque")
        acceleration: Vector = driven + dynamics - self._read("clock", "reference_acceleration")
        return acceleration

    def before_physics(self) -> None:
        """Record the tick's start, and what was decided."""
        row = {name: self._read(part, field) for name, (part, field) in self._copied.items()}
        row["time"] = self._read("clock", "tick") * self._loop.period
        row["predicted_acceleration"] = self._error_acceleration(row["prediction"])
        self._row = row

    def after_physics(self, cost: float, failed: bool) -> None:
        """Record the tick's end, where the command has been held longest."""
        self._row["end_error"] = self._read("actual", "error")
        self._row["end_acceleration"] = self._error_acceleration(self._read("plant", "dynamics"))
        self.rows.append({**self._row, "cost": cost, "failed": failed})

    def columns(self) -> dict[str, np.ndarray]:
        return {name: np.array([row[name] for row in self.rows]) for name in self.rows[0]}


Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Monitor:
    """One inequality, left ≤ right, over an episode."""

    claim: str
    #: How many times it was checked, and how many times it failed.
    checks: int
    crossings: int
    #: The largest left/right, and when the first crossing came.
    worst_ratio: float
    first_crossing: float | None

    @property
    def held(self) -> bool:
        return self.crossings == 0

    @property
    def status(self) -> str:
        return "held" if self.held else "crossed"

    @classmethod
    def of(cls, claim: str, times: Vector, left: Vector, right: Vector) -> "Monitor":
        crossed = left > right * (1 + 1e-9) + 1e-12
        worst = float(np.max(left / np.maximum(right, 1e-12), initial=0.0))
        first = float(times[crossed][0]) if crossed.any() else None
        return cls(claim, len(times), int(crossed.sum()), worst, first)


def _job_columns(setup: Setup, trace: Columns, ceiling: Vector) -> dict[str, Vector]:
    """V̂, ρᵘ and ρᶠ, which are anchored at the start of each job."""
    certificate, mismatch, tick = setup.certificate, setup.mismatch, setup.task.tick
    values, length = trace["measured_lyapunov"], len(ceiling)
    estimate, send, learn = (np.full(length, np.nan) for _ in range(3))
    starts = np.flatnonzero(trace["idle"]).tolist()
    carried = None
    for start, end in zip(starts, [*starts[1:], length], strict=True):
        previous_time = (start - trace["prediction_tick"][start]) * tick
        bounds = trace["prediction_bound"][start], previous_time, trace["job_bound"][start]
        job = JobStart(values[start], *bounds)
        if start == 0:
            job = JobStart.first(job.value, job.job_bound, mismatch)
        seconds = (end - start) * tick
        during = mismatch.bound(job.delivered_bound, job.previous_time + seconds, tick)
        learn[start] = certificate.learn_margin(mismatch, job, ceiling[start])
        for row in range(start, end):
            elapsed = (row - start) * tick
            send[row] = certificate.send_margin(mismatch, job, elapsed, values[row])
            estimate[row] = certificate.flow(elapsed, *(carried or (job.value, during)))
        after = mismatch.bound(trace["job_final_bound"][start], seconds + mismatch.job_time, tick)
        carried = certificate.flow(seconds, job.value, during), after
    return {"lyapunov_estimate": estimate, "send_margin": send, "learn_margin": learn}


def theory_columns(setup: Setup, trace: Columns) -> dict[str, Vector]:
    """ψ, φ, V̂, V̄, ē, ρᵘ and ρᶠ at every tick, whatever the policy was."""
    certificate, mismatch, tick = setup.certificate, setup.mismatch, setup.task.tick
    first = trace["measured_lyapunov"][0]
    ceiling = [certificate.flow(time, first, mismatch.guaranteed) for time in trace["time"]]
    errors = trace["end_error"].reshape(len(ceiling), 2, -1)
    ideal = np.tensordot(setup.dynamics.matrix[1], errors, (0, 1))
    sent_at = trace["command_tick"]
    ages = (sent_at - trace["prediction_tick"][sent_at]) * tick
    holds = (np.arange(len(sent_at)) + 1 - sent_at) * tick
    arguments = trace["prediction_bound"][sent_at], ages, holds
    return {
        "mismatch": np.linalg.norm(trace["end_acceleration"] - ideal, axis=1),
        "mismatch_bound": np.array(list(map(mismatch.bound, *arguments))),
        "lyapunov_bound": np.array(ceiling),
        "error_bound": np.array([certificate.error_at(value) for value in ceiling]),
        **_job_columns(setup, trace, np.array(ceiling)),
    }


def shortest_gap(trace: Columns, event: str, least: float) -> Monitor:
    """Whether `sent` or `learned` events kept `least` seconds apart: the test for Zeno behaviour.

    The shortest gap is `least / worst_ratio`.
    """
    times = trace["time"][trace[event]]
    gaps = np.diff(times)
    claim = f"{least:g} s ≤ gap between {'sends' if event == 'sent' else 'updates'}"
    return Monitor.of(claim, times[1:], np.full(len(gaps), least), gaps)


def check_monitors(setup: Setup, trace: Columns) -> dict[str, Monitor]:
    times, jobs, tick = trace["time"], trace["idle"], setup.task.tick
    miss = np.linalg.norm(trace["dynamics"] - trace["job_prediction"], axis=1)
    value, estimate = trace["lyapunov"], trace["lyapunov_estimate"]
    ceiling, allowed = trace["lyapunov_bound"], trace["mismatch_bound"]
    stated = setup.delay.bound(setup.task.capacity) * (1 + trace["learned"])
    everywhere = {
        "mismatch": ("ψ ≤ φ", trace["mismatch"], allowed),
        "mismatch_with_slack": (
            f"ψ ≤ {setup.slack:.0f} φ",
            trace["mismatch"],
            setup.slack * allowed,
        ),
        "estimate": ("V ≤ V̂", value, estimate),
        "estimate_below_bound": ("V̂ ≤ V̄", estimate, ceiling),
        "lyapunov": ("V ≤ V̄", value, ceiling),
        "error": ("‖e‖ ≤ ē", trace["tracking_error"], trace["error_bound"]),
    }
    at_jobs = {
        "prediction": ("‖f − μ‖ ≤ η", miss, trace["job_final_bound"]),
        "delay": ("Δ ≤ Δ̄", trace["job_seconds"] + trace.get("job_wait", 0.0), stated),
    }
    return {
        **{k: Monitor.of(c, times[jobs], a[jobs], b[jobs]) for k, (c, a, b) in at_jobs.items()},
        **{k: Monitor.of(c, times, a, b) for k, (c, a, b) in everywhere.items()},
        "send_gap": shortest_gap(trace, "sent", tick),
        "update_gap": shortest_gap(trace, "learned", tick),
    }


FORMAT = 1


@dataclass(frozen=True, eq=False)
class Trace:
    """One row for each tick. Read a column as `trace["excess_error"]`; docs/formats.md lists them.

    Attributes:
        header: the task's name, the seed, and the constants that the monitors used.
        monitors: whether each of the paper's inequalities held.
    """

    header: dict[str, Any]
    columns: dict[str, np.ndarray] = field(repr=False)
    monitors: dict[str, Monitor] = field(repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return lookup("trace column", name, self.columns)

    @classmethod
    def from_recording(cls, setup: Setup, seed: int, recorded: dict[str, np.ndarray]) -> "Trace":
        robot, joints = setup.scenario.robot, setup.joints
        columns = {
            **recorded,
            **theory_columns(setup, recorded),
            "site": site_positions(robot, recorded["state"][:, :joints]),
            "reference_site": site_positions(robot, recorded["reference"][:, :joints]),
        }
        header = {
            "task": setup.task.name,
            "seed": seed,
            "constants": setup.task.constants,
            "slack": setup.slack,
            **dataclasses.asdict(setup.mismatch),
        }
        return cls(header, columns, check_monitors(setup, columns))

    def save(self, path: PathLike) -> None:
        """Write the trace as a numpy `.npz` file."""
        monitors = {name: dataclasses.asdict(monitor) for name, monitor in self.monitors.items()}
        write_arrays(path, "trace", FORMAT, {**self.header, "monitors": monitors}, self.columns)

    @classmethod
    def load(cls, path: PathLike) -> "Trace":
        """Open a saved trace."""
        header, columns = read_arrays(path, "trace", FORMAT)
        del header["kind"], header["format"]
        with well_formed(path, "trace"):
            monitors = {name: Monitor(**stored) for name, stored in header.pop("monitors").items()}
        return cls(header, columns, monitors)
