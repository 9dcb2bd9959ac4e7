"""Currents in coils, panels and motors, whose fields at the magnetometer are in proportion."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.parameters import MAX_CURRENTS, VectorModel
from empirical_kf.models.state import Kind, State


class CurrentsMemory(Memory):
    """The last reading."""

    values = Field(MAX_CURRENTS)
    #: How many columns it had.
    count = Field()


class Currents(MeasurementModel):
    """Keeps each column until the next. An event holds its value, and the number of columns."""

    kind, memory, compiled = Kind.CURRENTS, (CurrentsMemory,), True
    parts, always_applied = MAX_CURRENTS, True

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        memory = CurrentsMemory(step.state)
        memory.values[measurement.source], memory.count = measurement.values[:2]


def events(times: Array, values: Array) -> Array:
    """Return shape (n k, 6): an event for each column of readings of shape (n, k)."""
    rows = np.zeros((*values.shape, 6))
    rows[..., 0], rows[..., 1], rows[..., 3] = times[:, None], Kind.CURRENTS, values
    rows[..., 2], rows[..., 4] = np.arange(values.shape[1]), values.shape[1]
    return rows.reshape(-1, 6)


def field_of(state: State, model: VectorModel) -> Array:
    """Return what the currents add to a reading, T. It is zero if the model has other columns."""
    memory, fields = CurrentsMemory(state), np.reshape(model.current_fields, (-1, 3))
    return memory.values[: len(fields)] @ fields * (memory.count == len(fields))
