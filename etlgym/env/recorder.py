"""Keeps every tick's signals of one arm, the hidden ones too."""

from typing import Any

import numpy as np

from etlgym.base.records import Vector
from etlgym.loop.loop import Loop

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
