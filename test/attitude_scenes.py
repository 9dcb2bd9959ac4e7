"""Simulated IMU recordings, made with SciPy's rotations and none of the package's."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from empirical_kf.estimation import Recording, Series, Truth
from empirical_kf.report.metrics import compare

FIELD = np.array([0.0, 20e-6, -42e-6])
UP = np.array([0.0, 0.0, 9.81])


def waving(seed=0, size=1.5):
    """Return a smooth motion through all attitudes, as a function from times to rotations."""
    generator = np.random.default_rng(seed)
    start = Rotation.from_quat(generator.normal(size=4))
    rates, phases = generator.uniform(0.2, 1.2, (2, 3)), generator.uniform(0, 6, (2, 3))

    def motion(time):
        angles = size * np.sin(time[:, None, None] * rates + phases).sum(axis=1)
        return start * Rotation.from_euler('ZYX', angles)

    return motion


def imu(motion, duration=40.0, seed=0, rate=50.0, field_rate=None, delay=0.0, name='scene'):
    """Return a recording of a body that turns by `motion`. The magnetometer lags by `delay`."""
    generator = np.random.default_rng(seed)
    time = np.arange(0, duration, 1 / rate)
    stamps = time if field_rate is None else np.arange(0.003, duration, 1 / field_rate)
    rates = (motion(time - 1e-4).inv() * motion(time + 1e-4)).as_rotvec() / 2e-4

    def noisy(times, values, deviation):
        return Series(times, values + generator.normal(0, deviation, values.shape))

    readings = {
        'gyro': noisy(time, rates, 0.002),
        'accelerometer': noisy(time, motion(time).inv().apply(UP), 0.05),
        'magnetometer': noisy(stamps, motion(stamps - delay).inv().apply(FIELD), 0.4e-6),
    }
    truth = Truth(attitude=Series(time, motion(time).as_quat()))
    return Recording(name=name, readings=readings, truth=truth)


def changed(recording, sensor, change):
    """Return the recording with `change(times, values)` as a sensor's values."""
    series = recording.readings[sensor]
    values = change(series.time, series.values)
    return replace(recording, readings={**recording.readings, sensor: Series(series.time, values)})


def only(recording, *sensors):
    return replace(recording, readings={sensor: recording.readings[sensor] for sensor in sensors})


def during(time, start, end):
    return ((time >= start) & (time < end))[:, None]


def errors(estimates, recording, start=5.0):
    return compare(estimates, recording.truth, start)['attitude']


def degrees(estimates, recording, start=5.0):
    """Return the root-mean-square error."""
    return np.degrees(errors(estimates, recording, start).statistics().rms)


def with_photodiodes(satellite, normals, full_scale=1.0):
    """Return a simulated satellite whose sun vector is replaced by photodiodes."""
    sun = satellite.readings['sun']
    readings = {name: part for name, part in satellite.readings.items() if name != 'sun'}
    readings['photodiodes'] = Series(sun.time, full_scale * np.maximum(sun.values @ normals.T, 0))
    return replace(satellite, readings=readings)


def eventful():
    """Return a short recording in which each of the filter's adaptations has something to do."""

    def motion(time):
        flick = 2 * np.tanh(5 * (time - 4)) + 2 + np.maximum(time - 5.5, 0) * 0.3
        return Rotation.from_rotvec(np.outer(flick, [1.0, 0.2, 0.1]))

    def field(time, values):
        values = values + during(time, 2, 3.5) * [10e-6, 0, 20e-6]
        return np.where(during(time, 5.6, 9), values[140], values)

    recording = changed(imu(motion, 9.0, rate=25.0), 'magnetometer', field)
    return changed(recording, 'gyro', lambda _, values: np.clip(values, -4.0, 4.0))
