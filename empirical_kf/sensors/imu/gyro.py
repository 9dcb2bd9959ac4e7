"""The gyro: an input that turns the attitude. Its own readings show its noise, and clipping."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.process.attitude import AttitudeMemory, gyro_scale
from empirical_kf.models.state import Kind, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.imu import rest
from empirical_kf.sensors.imu.rest import RestMemory


@dataclass(frozen=True)
class GyroParameters:
    """What no model file holds."""

    #: Readings of an IMU that are further apart say nothing of the motion between them, s.
    max_interval: float = 2.0
    #: No gyro measures a faster turn for seconds on end, rad/s: 2,000°/s is the usual limit.
    max_rate: float = 40.0
    #: The noise is averaged over this long (s), and at least ten readings.
    noise_time: float = 1.0
    #: No gyro's range is less, rad/s.
    min_range: float = 2.0
    #: A clipped reading holds to within this share of itself.
    clip_flatness: float = 1e-4
    #: Clipping that may have hidden this turn is reported, rad.
    reported_clip: float = 0.05
    #: The scale's prior has a heavy tail. Once its error is found to be so many of its first
    #: standard deviations, it gets the wider one.
    suspect_sigmas: float = 2.0
    wrong_scale_std: float = 0.1


PARAMETERS = GyroParameters()


class GyroMemory(Memory):
    """In rad and s."""

    #: The last change of the rate, in the body frame.
    last_change = Field(3)
    #: The last reading as it came, and the largest that any axis has given.
    last_reading = Field(3)
    peak = Field()
    #: How fast each axis last rose, how far it may be over its range, and the turn it has missed.
    clip_slope = Field(3)
    clip_rate = Field(3)
    clip_angle = Field(3)
    #: The gyro's range, once it is known to clip.
    clipped_at = Field()
    #: Whether the scale has been given its wide prior.
    scale_widened = Field()


class Gyro(MeasurementModel):
    """Holds a new rate, and corrects the turn made at the old one to the trapezoid rule."""

    kind, memory, compiled = Kind.GYRO, (GyroMemory, RestMemory), True
    always_applied = True

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, tuning, interval = step.state, step.tuning, measurement.interval
        attitude = AttitudeMemory(state)
        old = attitude.gyro_rate.copy()
        new = tuning.gyro_to_body @ (measurement.values - tuning.inertial.gyro_offset)
        if state.layout.gyro and 0 < interval <= PARAMETERS.max_interval:
            lead = interval / 2 + tuning.inertial.gyro_delay
            # Coning, less what making the turn in two parts already adds.
            coning = interval * (interval / 12 - lead / 2) * np.cross(old, new)
            turn = rotation.exponential(((new - old) * lead + coning) * gyro_scale(state))
            state.quaternion[:] = rotation.multiply(state.quaternion, turn)
            _learn_noise(state, new - old, interval)
            rest.observe_rate(state, new, interval)
            if new @ new > PARAMETERS.max_rate**2:
                state.watch(Kind.ACCELEROMETER)
            _allow_for_clipping(state, tuning, measurement.values, interval)
            _allow_for_wrong_scale(state)
        else:
            RestMemory(state).last_motion = state.time
        attitude.gyro_rate, attitude.gyro_interval = new, min(interval, PARAMETERS.max_interval)
        if (zero_rate := rest.zero_rate_measurement(state, tuning)) is not None:
            step.update(zero_rate)


def _learn_noise(state: State, change: Array, interval: float) -> None:
    # Smooth motion drops out of second differences, in which white noise has six times its
    # variance. The limit keeps a jolt from counting as noise.
    memory, attitude = GyroMemory(state), AttitudeMemory(state)
    second = change - memory.last_change
    white = min(second @ second * interval / 18, 4 * attitude.gyro_noise + 1e-7)
    weight = min(interval / PARAMETERS.noise_time, 0.1)
    attitude.gyro_noise += (white - attitude.gyro_noise) * weight
    memory.last_change = change


def _allow_for_wrong_scale(state: State) -> None:
    memory, at = GyroMemory(state), state.layout.start('gyro_scale')
    if (
        at < 0
        or state.mean[at] ** 2 <= PARAMETERS.suspect_sigmas**2 * state.layout.initial_variance[at]
    ):
        return
    if not memory.scale_widened:
        state.covariance[at, at] += PARAMETERS.wrong_scale_std**2
        memory.scale_widened = True
    if abs(state.mean[at]) > PARAMETERS.wrong_scale_std / 2:
        state.watch(Kind.ACCELEROMETER)  # so that it is named


def _allow_for_clipping(state: State, tuning: Tuning, values: Array, interval: float) -> None:
    """Widen the attitude while an axis stays at its peak, by what its last slope would add."""
    memory = GyroMemory(state)
    if np.array_equal(values, memory.last_reading):
        return
    slope, rate, angle = memory.clip_slope, memory.clip_rate, memory.clip_angle
    for i, value in enumerate(values):
        size, change = abs(value), abs(value - memory.last_reading[i])
        memory.last_reading[i], memory.peak = value, max(memory.peak, size)
        at_peak = size >= max(PARAMETERS.min_range, 0.95 * memory.peak)
        if not at_peak or change > PARAMETERS.clip_flatness * size:
            slope[i], rate[i], angle[i] = max(change / interval, slope[i] / 2), 0.0, 0.0
            continue
        rate[i] = min(rate[i] + slope[i] * interval / 2, size)
        missed = min(angle[i] + rate[i] * interval, 1.0)
        axis = rotation.matrix(state.quaternion) @ tuning.gyro_to_body[:, i]
        shape = np.outer(axis, axis) + 0.1 * np.eye(3)
        state.block_covariance('attitude')[:] += shape * (missed**2 - angle[i] ** 2)
        angle[i] = missed
        if missed > PARAMETERS.reported_clip:
            memory.clipped_at = size
            state.watch(Kind.ACCELEROMETER)
            state.watch(Kind.MAGNETOMETER)
