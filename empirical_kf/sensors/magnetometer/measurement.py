"""What a magnetometer reads."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models.state import State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.directions import corrected, direction_measurement, less_bias
from empirical_kf.sensors.imu import inertial
from empirical_kf.sensors.magnetometer import field


def field_measurement(
    state: State, tuning: Tuning, values: Array, interval: float
) -> LocalMeasurement | None:
    """Return ``reading = R^T (reference + disturbance) + bias + f(e)``, if one is due."""
    layout, model, habits = state.layout, tuning.magnetometer, state.held['habits']
    span, adapts = state.held['time'] - habits['field_time'], field.adapts(layout, tuning)
    if adapts and span < field.INTERVAL - interval / 2:
        return None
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
    return direction_measurement(
        state, measured, view, state.held['field_reference'], linear, model.noise
    )
