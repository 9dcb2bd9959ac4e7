"""Sensors that see a known direction: the magnetometer, the sun sensor and photodiodes.

A turn about the direction itself changes no reading. So only the two components of the attitude
error across it are linearised, and the unobserved axis can never gain false certainty. Likewise the
field's disturbance is held in the estimated world frame, and does not turn with the error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models import field, inertial
from empirical_kf.models.parameters import VectorModel
from empirical_kf.models.state import State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise import NoiseModel


def corrected(model: VectorModel, readings: Array) -> Array:
    """Remove hard and soft iron from readings of shape (..., 3)."""
    return (readings - model.offset) @ np.reshape(model.matrix, (3, 3)).T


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
    measured, linear = _less_bias(state, 'field_bias', corrected(model, values) - habits['iron'])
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
    return _direction(state, measured, view, state.held['field_reference'], linear, model.noise)


def sun_measurement(state: State, tuning: Tuning, values: Array) -> LocalMeasurement | None:
    """Return ``unit reading = R^T reference + bias + f(e)``."""
    view = (inertial.attitude_before(state, tuning.sun.delay) @ tuning.sun_mounting).T
    unit = corrected(tuning.sun, values / np.linalg.norm(values))
    measured, linear = _less_bias(state, 'sun_bias', unit)
    return _direction(state, measured, view, state.held['sun_reference'], linear, tuning.sun.noise)


def photodiode_measurement(
    state: State, tuning: Tuning, diode: int, cosine: float
) -> LocalMeasurement | None:
    """Return ``cosine = normal . R^T reference + f(e)`` for a lit photodiode."""
    sensor = inertial.attitude_before(state, tuning.sun.delay) @ tuning.sun_mounting
    view, linear = (sensor @ tuning.normals[diode])[None], np.zeros((1, state.layout.size))
    reference, noise = state.held['sun_reference'], [tuning.photodiodes[diode]]
    return _direction(state, np.array([cosine]), view, reference, linear, noise)


def _less_bias(state: State, block: str, measured: Array) -> tuple[Array, Array]:
    linear = np.zeros((3, state.layout.size))
    if block in state.layout:
        linear[:, state.layout[block]] = np.eye(3)
    return measured - linear @ state.mean, linear


def _direction(
    state: State,
    measured: Array,
    view: Array,
    reference: Array,
    linear: Array,
    noise: Sequence[NoiseModel],
) -> LocalMeasurement | None:
    """Return the measurement of ``view @ reference``, or None if the reference is zero."""
    length = float(np.linalg.norm(reference))
    if length < 1e-12:
        return None
    basis = _basis(reference / length)
    first, second, along = length * basis @ view.T
    curved = np.zeros((2, state.layout.size))
    curved[:, state.layout['attitude']] = basis[:2]

    def function(points: Array) -> Array:
        angle = np.linalg.norm(points, axis=1, keepdims=True)
        across = points[:, :1] * second - points[:, 1:] * first
        return np.cos(angle) * along + np.sinc(angle / np.pi) * across

    return LocalMeasurement(measured, function, curved, linear, noise)


def _basis(direction: Array) -> Array:
    """Return right-handed orthonormal rows, the last of which is the unit vector given."""
    x, y, z = direction
    across = np.array([-y, x, 0.0]) if abs(z) < 0.7 else np.array([0.0, -z, y])
    across /= math.sqrt(across @ across)
    return np.array([across, np.cross(direction, across), direction])
