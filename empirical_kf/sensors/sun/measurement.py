"""What a sun sensor reads, and the true direction that is held for it."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.state import State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.declaration import Seen, Steps
from empirical_kf.sensors.directions import corrected, direction_measurement, less_bias
from empirical_kf.sensors.imu import inertial


def measure(state: State, tuning: Tuning, source: int, values: Array, interval: float) -> Steps:
    """Measure ``unit reading = R^T reference + bias + f(e)``."""
    view = (inertial.attitude_before(state, tuning.sun.delay) @ tuning.sun_mounting).T
    unit = corrected(tuning.sun, values / np.linalg.norm(values))
    measured, linear = less_bias(state, 'sun_bias', unit)
    yield direction_measurement(
        state, measured, view, state.held['sun_reference'], linear, tuning.sun.noise
    )


def hold(state: State, tuning: Tuning, source: int, values: Array, interval: float) -> Steps:
    """Keep the true direction until the next."""
    state.held['sun_reference'] = values / (np.linalg.norm(values) or 1.0)
    return ()


def sight(state: State, tuning: Tuning, events: Array) -> Seen:
    """Return the readings as calibrated unit vectors."""
    model, units = tuning.sun, events[:, 3:] / np.linalg.norm(events[:, 3:], axis=1, keepdims=True)
    body = corrected(model, units) @ tuning.sun_mounting.T
    variance = model.noise[0].spread ** 2 + model.bias_deviation**2
    return Seen(events[:, 0] - model.delay, body, variance)
