"""The shape of the wheels' noise, from how far each reading is off its neighbours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.result import Residuals
from empirical_kf.learning.robust import deviation
from empirical_kf.learning.shape import convolved, fit_shape, symmetric
from empirical_kf.models import builtin
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel
from empirical_kf.noise.fitting import MIN_RESIDUALS
from empirical_kf.sensors.odometry.measurement import PARAMETERS

#: The readings whose median predicts one, and that median's variance over a reading's own.
_NEIGHBOURS, _PREDICTION_VARIANCE = (-2, -1, 1, 2), 0.3
#: The filter's noise also stands for slip, which leaves no jitter. It gets the built-in shape, at
#: this share of the jitter's size.
_SLIP = 0.7


def fit_odometry_shapes(recordings: Sequence[Array]) -> tuple[NoiseModel, ...]:
    """Return the shapes for `MotionModel` from events, or none if the wheels hardly turned.

    Their size is the motion model's. They are symmetric, since wheels turn both ways.
    """
    jitter = _jitter(recordings)
    return tuple(map(_shape, jitter.T)) if len(jitter) >= MIN_RESIDUALS else ()


def odometry_residuals(
    recordings: Sequence[Array], shapes: Sequence[NoiseModel]
) -> list[Residuals]:
    """Return the jitter for the report, beside the shapes that the filter will use."""
    jitter = _jitter(recordings)
    steps = [np.diff(_readings(events)[:, 0]) for events in recordings]
    time = np.arange(len(jitter)) * np.median(np.concatenate(steps))
    return [
        Residuals(name, '', shape, own, time, own, np.zeros(len(own), dtype=int), (name,))
        for name, shape, own in zip(('odometry speed', 'odometry turn rate'), shapes, jitter.T)
        if own.any()
    ]


def _readings(events: Array) -> Array:
    return events[events[:, 1] == Kind.ODOMETRY]


def _jitter(recordings: Sequence[Array]) -> Array:
    """Return shape (n, 2): of vx and wz while they move, in units of its usual size."""
    events = np.concatenate(list(map(_readings, recordings)))
    values, speed = events[:, [3, 5]], np.hypot(events[:, 3], events[:, 4])
    around = np.median([np.roll(values, shift, axis=0) for shift in _NEIGHBOURS], axis=0)
    # As in the filter, the variance grows with the speed, and the turn rate's with itself too.
    travel = np.abs(around[:, :1]) + np.abs(around) * [0, 1] + PARAMETERS.creep
    jitter = ((values - around) / np.sqrt(travel))[speed > PARAMETERS.creep][2:-2]
    # A coarse encoder mostly repeats itself, so the size is taken from the readings that change.
    sizes = [deviation(own[own != 0]) if own.any() else 1.0 for own in jitter.T]
    return jitter * np.sqrt(1 + _PREDICTION_VARIANCE) / sizes


def _shape(jitter: Array) -> NoiseModel:
    if np.count_nonzero(jitter) < MIN_RESIDUALS:
        return builtin.ODOMETRY
    measured = fit_shape(jitter, np.full(len(jitter), _PREDICTION_VARIANCE), builtin.ODOMETRY)
    shape = symmetric(convolved(measured, builtin.ODOMETRY.transformed(_SLIP)))
    return shape.transformed(1 / shape.spread)
