"""What a magnetometer reads, and the true field that is held for it."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.state import State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.declaration import Seen, Steps
from empirical_kf.sensors.directions import corrected, direction_measurement, less_bias
from empirical_kf.sensors.imu import inertial
from empirical_kf.sensors.magnetometer import field


def measure(state: State, tuning: Tuning, source: int, values: Array, interval: float) -> Steps:
    """Measure ``reading = R^T (reference + disturbance) + bias + f(e)``, if that is due."""
    layout, model, habits = state.layout, tuning.magnetometer, state.held['habits']
    span, adapts = state.held['time'] - habits['field_time'], field.adapts(layout, tuning)
    if adapts and span < field.INTERVAL - interval / 2:
        return
    habits['field_time'] = state.held['time']
    delay = model.delay + (state['field_delay'][0] if 'field_delay' in layout else 0.0)
    view = (inertial.attitude_before(state, delay) @ tuning.magnetometer_mounting).T
    measured, linear = less_bias(state, 'field_bias', corrected(model, values) - habits['iron'])
    if 'field_strength' in layout:
        linear[:, layout['field_strength']] = view @ field.fold_strength(state)
    if 'field_delay' in layout:
        rate = inertial.angular_rate(state) @ tuning.magnetometer_mounting
        linear[:, layout.start('field_delay')] = np.cross(rate, measured)
    if adapts:
        field.follow(state, tuning, measured @ view, min(span, inertial.MAX_INTERVAL))
    if 'field_disturbance' in layout:
        measured = measured - view @ state['field_disturbance']
        linear[:, layout['field_disturbance']] = view
    yield direction_measurement(
        state, measured, view, state.held['field_reference'], linear, model.noise
    )


def hold(state: State, tuning: Tuning, source: int, values: Array, interval: float) -> Steps:
    """Keep the true field until the next."""
    state.held['field_reference'] = values
    return ()


def sight(state: State, tuning: Tuning, events: Array) -> Seen:
    """Return the readings less all known iron."""
    model, iron = tuning.magnetometer, state.held['habits']['iron']
    body = (corrected(model, events[:, 3:]) - iron) @ tuning.magnetometer_mounting.T
    errors = (model.noise[0].spread, model.bias_deviation, model.disturbance_deviation)
    variance = np.sum(np.square(errors)) / max(body[-1] @ body[-1], 1e-24)
    return Seen(events[:, 0] - model.delay, body, variance)
