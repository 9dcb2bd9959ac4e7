"""The shape of the wheels' noise, from how far each reading is off its neighbours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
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
    jitter = np.concatenate(
        [_jitter(events[events[:, 1] == Kind.ODOMETRY]) for events in recordings]
    )
    return tuple(map(_shape, jitter.T)) if len(jitter) >= MIN_RESIDUALS else ()


def _jitter(events: Array) -> Array:
    """Return shape (n, 2): of vx and wz while they move, over the size that the filter expects."""
    values, speed = events[:, [3, 5]], np.hypot(events[:, 3], events[:, 4])
    around = np.median([np.roll(values, shift, axis=0) for shift in _NEIGHBOURS], axis=0)
    travel = np.abs(around[:, :1]) + np.abs(around) * [0, 1] + PARAMETERS.creep
    return ((values - around) / np.sqrt(travel))[speed > PARAMETERS.creep][2:-2]


def _shape(jitter: Array) -> NoiseModel:
    # A coarse encoder mostly repeats itself, so the size is taken from the readings that change.
    if len(changes := jitter[jitter != 0]) < MIN_RESIDUALS:
        return builtin.ODOMETRY
    unit = jitter * np.sqrt(1 + _PREDICTION_VARIANCE) / deviation(changes)
    measured = fit_shape(unit, np.full(len(unit), _PREDICTION_VARIANCE), builtin.ODOMETRY)
    shape = symmetric(convolved(measured, builtin.ODOMETRY.transformed(_SLIP)))
    return shape.transformed(1 / shape.spread)
