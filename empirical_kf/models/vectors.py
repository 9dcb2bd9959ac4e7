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
from empirical_kf.models import inertial
from empirical_kf.models.parameters import VectorModel
from empirical_kf.models.state import Kind, Layout, State, Transition
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise import NoiseModel

#: The field has jumped once the running share of unlikely updates passes this: five in a row do.
JUMP_SURPRISE = 0.45
#: What the share is then put back to, so that two more bring another jump.
AFTER_JUMP_SURPRISE = 0.3
#: The share of a disturbance's growth that goes to the bias, since a magnet may be on the body.
BIAS_GROWTH_SHARE = 0.003
#: While bias and disturbance exceed this share of the field, they may be hiding a wrong attitude.
SUSPECT_SHARE = 0.1


def corrected(model: VectorModel, readings: Array) -> Array:
    """Remove hard and soft iron from readings of shape (..., 3)."""
    return (readings - model.offset) @ np.reshape(model.matrix, (3, 3)).T


def field_measurement(state: State, tuning: Tuning, values: Array) -> LocalMeasurement | None:
    """Return ``reading = R^T (reference + disturbance) + bias + f(e)``."""
    layout, model = state.layout, tuning.magnetometer
    view = (inertial.attitude_before(state, model.delay) @ tuning.magnetometer_mounting).T
    measured, linear = _less_bias(state, 'field_bias', corrected(model, values))
    reference = state.held['field_reference']
    if 'field_disturbance' in layout:
        measured = measured - view @ state['field_disturbance']
        linear[:, layout['field_disturbance']] = view
    if adapts(state.layout, tuning):
        _follow_jumps(state, measured - view @ reference)
    return _direction(state, measured, view, reference, linear, model.noise)


def adapts(layout: Layout, tuning: Tuning) -> bool:
    """Say whether the field's errors grow and jump. Only a gyro tells that from a turn."""
    blocks = ('gyro_bias', 'field_bias', 'field_disturbance')
    return tuning.magnetometer.disturbance_growth > 0 and all(name in layout for name in blocks)


def grow_disturbance(state: State, tuning: Tuning, span: float, step: Transition) -> None:
    """Let a large disturbance change fast, as the field near a magnet does."""
    model, size = tuning.magnetometer, state['field_disturbance'] @ state['field_disturbance']
    variance = model.disturbance_growth * size * (1 - math.exp(-2 * span / model.disturbance_time))
    for name, share in (('field_disturbance', 1.0), ('field_bias', BIAS_GROWTH_SHARE)):
        step.noise[state.layout[name], state.layout[name]] += share * variance * np.eye(3)


def _follow_jumps(state: State, residual: Array) -> None:
    """Open bias and disturbance alike to a residual that persists. Turning then parts the two."""
    held, names = state.held, ('field_bias', 'field_disturbance')
    if held['surprise'][Kind.MAGNETOMETER] > JUMP_SURPRISE:
        held['surprise'][Kind.MAGNETOMETER] = AFTER_JUMP_SURPRISE
        for name in names:
            state.block_covariance(name)[:] += residual @ residual * np.eye(3)
    size = sum(state[name] @ state[name] for name in names)
    if size > SUSPECT_SHARE**2 * held['field_reference'] @ held['field_reference']:
        until = max(held['watch_until'][Kind.MAGNETOMETER], held['time'] + inertial.MAX_INTERVAL)
        held['watch_until'][Kind.MAGNETOMETER] = until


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
