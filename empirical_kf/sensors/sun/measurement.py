"""What a sun sensor reads, and the true direction that is held for it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.process.attitude import attitude_before
from empirical_kf.models.state import Block, Configuration, Kind, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors import repeats
from empirical_kf.sensors.directions import (
    DirectionModel,
    Observations,
    SpellMemory,
    corrected,
    direction_measurement,
    less_bias,
)
from empirical_kf.sensors.imu.rest import RestMemory
from empirical_kf.sensors.repeats import RepeatMemory


class SunMemory(Memory):
    """What the sun sensors compare their readings with."""

    #: The unit vector to the Sun in the world frame. It is zero in eclipse.
    reference = Field(3)


class SunSensor(DirectionModel):
    """``unit reading = R^T reference + bias + f(e)``."""

    kind, direction = Kind.SUN, 'sun'
    memory, compiled = (SunMemory, RepeatMemory, SpellMemory), True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if tuning.sun.bias_deviation:
            yield Block('sun_bias', 3, tuning.sun.bias_deviation, tuning.sun.bias_time)

    def residual(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> LocalMeasurement | None:
        model, reference = tuning.sun, SunMemory(state).reference
        RestMemory(state).last_compass = state.time
        if repeats.is_stale(state, self.kind, measurement, reference):
            return None
        view = (attitude_before(state, model.delay) @ tuning.sun_mounting).T
        unit = corrected(model, measurement.values / np.linalg.norm(measurement.values))
        measured, linear = less_bias(state, 'sun_bias', unit)
        return direction_measurement(state, measured, view, reference, linear, model.noise)

    def observe(self, state: State, tuning: Tuning, events: Array) -> Observations:
        model, vectors = tuning.sun, events[:, 3:]
        units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        body = corrected(model, units) @ tuning.sun_mounting.T
        variance = model.noise[0].spread ** 2 + model.bias_deviation**2
        return Observations(events[:, 0] - model.delay, body, variance)


class SunReference(MeasurementModel):
    """Keeps the true direction until the next."""

    kind, memory, compiled = Kind.SUN_REFERENCE, (SunMemory,), True
    always_applied = True

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        length = np.linalg.norm(measurement.values) or 1.0
        SunMemory(step.state).reference = measurement.values / length
