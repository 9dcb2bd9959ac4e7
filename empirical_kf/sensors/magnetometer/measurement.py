"""What a magnetometer reads, and the true field that is held for it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models import builtin
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.process.attitude import angular_rate, attitude_before
from empirical_kf.models.process.rigid_body import OrbitMemory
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
from empirical_kf.sensors.imu import gyro
from empirical_kf.sensors.imu.rest import RestMemory
from empirical_kf.sensors.magnetometer import currents, disturbance
from empirical_kf.sensors.magnetometer.currents import CurrentsMemory
from empirical_kf.sensors.magnetometer.disturbance import FieldMemory
from empirical_kf.sensors.repeats import RepeatMemory


class Magnetometer(DirectionModel):
    """``reading = R^T (reference + disturbance) + bias + f(e)``."""

    kind, direction = Kind.MAGNETOMETER, 'field'
    memory, compiled = (FieldMemory, RepeatMemory, SpellMemory, CurrentsMemory), True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        model, given = tuning.magnetometer, disturbance.PARAMETERS
        if configuration.in_orbit:
            model = self.adapt(configuration, tuning).magnetometer
            if model.calibration_covariance:
                yield Block('field_calibration', 12, initial_std=1.0)
        if model.bias_deviation:
            yield Block('field_bias', 3, model.bias_deviation, model.bias_time)
        if model.disturbance_deviation:
            own = self.adapt(configuration, tuning).magnetometer
            std, time = own.disturbance_deviation, own.disturbance_time
            yield Block('field_disturbance', 3, std, time, model.disturbance_deviation)
            if configuration.inertial and model.disturbance_growth:
                # The errors of the reference's horizontal and upward parts, folded into it.
                std = given.assumed_strength if model.reference is None else given.given_strength
                if not configuration.field_received:
                    yield Block('field_strength', 2, initial_std=std)
        if configuration.gyro and model.delay_deviation:
            yield Block('field_delay', 1, model.delay_deviation, given.delay_time)

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        model, longest = tuning.magnetometer, disturbance.PARAMETERS.max_time
        if configuration.in_orbit and not tuning.field_learned and model.disturbance_deviation:
            own = replace(builtin.ORBIT_MAGNETOMETER, delay=model.delay)
            return replace(tuning, magnetometer=replace(own, delay_deviation=model.delay_deviation))
        if not (configuration.gyro or tuning.field_learned) and model.disturbance_deviation:
            return replace(tuning, magnetometer=replace(model, **builtin.STEADY_FIELD))
        adaptive = configuration.gravity and disturbance.is_adaptive(configuration, tuning)
        if adaptive and model.disturbance_time > longest:
            return replace(tuning, magnetometer=replace(model, disturbance_time=longest))
        return tuning

    def full_scale(self, state: State) -> float:
        return float(np.linalg.norm(FieldMemory(state).reference))

    def adjust_decay(self, state: State, tuning: Tuning, kept: Array) -> None:
        adaptive = disturbance.is_adaptive(state.layout.configuration, tuning)
        if adaptive and disturbance.is_frozen(state):
            at = state.layout['field_disturbance']
            kept[at] = 1 - (1 - kept[at]) * disturbance.PARAMETERS.rest_pace

    def residual(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> LocalMeasurement | None:
        layout, model, memory = state.layout, tuning.magnetometer, FieldMemory(state)
        if repeats.is_stale(state, self.kind, measurement, memory.reference):
            return None
        span = state.time - memory.last_update
        adaptive = disturbance.is_adaptive(layout.configuration, tuning)
        if adaptive and span < disturbance.PARAMETERS.interval - measurement.interval / 2:
            return None
        memory.last_update = state.time
        delay = model.delay + (state['field_delay'][0] if 'field_delay' in layout else 0.0)
        view = (attitude_before(state, delay) @ tuning.magnetometer_mounting).T
        calibrated = corrected(model, measurement.values - currents.field_of(state, model))
        measured, linear = less_bias(state, 'field_bias', calibrated - memory.hard_iron)
        if 'field_calibration' in layout:
            effects = np.hstack([np.eye(3), np.kron(np.eye(3), view @ memory.reference)])
            effects = linear[:, layout['field_calibration']] = effects @ tuning.field_calibration
            measured = measured - effects @ state['field_calibration']
        if 'field_strength' in layout:
            linear[:, layout['field_strength']] = view @ disturbance.fold_strength(state)
        if 'field_delay' in layout:
            rate = angular_rate(state) @ tuning.magnetometer_mounting
            linear[:, layout.start('field_delay')] = np.cross(rate, measured)
        if adaptive:
            span = min(span, gyro.PARAMETERS.max_interval)
            disturbance.adapt_variances(state, tuning, measured @ view, span)
        sound = memory.transient_variance < disturbance.PARAMETERS.sound_disturbance**2
        RestMemory(state).last_compass = state.time if sound else -np.inf
        if 'field_disturbance' in layout:
            measured = measured - view @ state['field_disturbance']
            linear[:, layout['field_disturbance']] = view
        return direction_measurement(state, measured, view, memory.reference, linear, model.noise)

    def observe(self, state: State, tuning: Tuning, events: Array) -> Observations:
        model, iron = tuning.magnetometer, FieldMemory(state).hard_iron
        readings = events[:, 3:] - currents.field_of(state, model)
        body = (corrected(model, readings) - iron) @ tuning.magnetometer_mounting.T
        errors = (model.noise[0].spread, model.bias_deviation, model.disturbance_deviation)
        variance = np.sum(np.square(errors)) / max(body[-1] @ body[-1], 1e-24)
        return Observations(events[:, 0] - model.delay, body, variance)


class FieldReference(MeasurementModel):
    """Keeps the true field until the next."""

    kind, memory, compiled = Kind.FIELD_REFERENCE, (FieldMemory, OrbitMemory), True
    always_applied = True

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        FieldMemory(step.state).reference = OrbitMemory(step.state).field = measurement.values
