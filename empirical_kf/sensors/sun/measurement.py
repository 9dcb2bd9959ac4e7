"""What a sun sensor and a photodiode read."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models.state import State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.directions import corrected, direction_measurement, less_bias
from empirical_kf.sensors.imu import inertial


def sun_measurement(state: State, tuning: Tuning, values: Array) -> LocalMeasurement | None:
    """Return ``unit reading = R^T reference + bias + f(e)``."""
    view = (inertial.attitude_before(state, tuning.sun.delay) @ tuning.sun_mounting).T
    unit = corrected(tuning.sun, values / np.linalg.norm(values))
    measured, linear = less_bias(state, 'sun_bias', unit)
    return direction_measurement(
        state, measured, view, state.held['sun_reference'], linear, tuning.sun.noise
    )


def photodiode_measurement(
    state: State, tuning: Tuning, diode: int, cosine: float
) -> LocalMeasurement | None:
    """Return ``cosine = normal . R^T reference + f(e)`` for a lit photodiode."""
    sensor = inertial.attitude_before(state, tuning.sun.delay) @ tuning.sun_mounting
    view, linear = (sensor @ tuning.normals[diode])[None], np.zeros((1, state.layout.size))
    reference, noise = state.held['sun_reference'], [tuning.photodiodes[diode]]
    return direction_measurement(state, np.array([cosine]), view, reference, linear, noise)
