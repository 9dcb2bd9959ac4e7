"""From a sensor's errors to its noise: a white part for each axis, and a part that persists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude.track import Findings, Track, apply
from empirical_kf.learning.result import Residuals
from empirical_kf.learning.robust import deviation
from empirical_kf.learning.shape import fit_shape, for_filter
from empirical_kf.models import VectorModel
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel, fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: The least correlation times, s. Shorter ones may suit a clean recording, but a magnet that came
#: later would be forgotten, and would pull the heading, as fast.
SHORTEST = {'magnetometer.disturbance_time': 2.0, 'magnetometer.bias_time': 500.0}
#: A magnetometer's error that is briefer (s) is carried as a disturbance, whatever its frame.
_BRIEF = 20.0
#: Errors whose correlation from one reading to the next but one is lower than this are white.
_WHITE = 0.1
#: The readings, counted from one, whose median is taken as the persistent part of its error.
_NEIGHBOURS = (-5, -4, -3, -2, 2, 3, 4, 5)


def join(parts: Sequence[Series]) -> Series:
    """Lay several recordings' errors end to end."""
    ends = np.cumsum([0.0] + [part.time[-1] + 1.0 if len(part.time) else 0.0 for part in parts])
    time = np.concatenate([part.time + end for part, end in zip(parts, ends)])
    return Series(time, np.concatenate([part.values for part in parts]))


def split(
    kind: Kind, errors: Series, to_world: Array, model: VectorModel
) -> tuple[Array, VectorModel]:
    """Return the white part of errors in the sensor's frame, and a model with their persistence.

    Args:
        kind: The sensor.
        errors: Measured less true, shape (n, 3).
        to_world: Shape (n, 3, 3): from the sensor's frame to the world's.
        model: What to keep of the rest.
    """
    if len(errors.time) < MIN_RESIDUALS:
        return errors.values, model
    world = apply(to_world, errors.values)
    size = deviation(errors.values - np.median(errors.values, axis=0))
    lags = np.unique(np.geomspace(2, max(len(world) // 4, 2), 40).astype(int))
    in_sensor, in_world = (_autocovariance(part, lags, size) for part in (errors.values, world))
    # Where the body turns slowly the two frames agree at first, so the longer lags decide.
    fixed_in_world = in_world.sum() >= in_sensor.sum()
    covariances = in_world if fixed_in_world else in_sensor
    least = 0.05 * size
    if covariances[0] < _WHITE * size**2:
        return errors.values, replace(model, bias_deviation=least, disturbance_deviation=least)

    if fixed_in_world:
        slow = apply(to_world.swapaxes(1, 2), _neighbours(world))
    else:
        slow = _neighbours(errors.values)
    lag = lags[np.argmax(np.append(covariances[:-1] < covariances[0] / np.e, True))]
    time = float(np.clip(lag * np.median(np.diff(errors.time)), 0.5, 1e4))
    persistent = float(np.sqrt(covariances[0]))
    if kind == Kind.SUN:
        return errors.values - slow, replace(model, bias_deviation=persistent, bias_time=time)
    if fixed_in_world or time < _BRIEF:
        time = max(time, SHORTEST['magnetometer.disturbance_time'])
        model = replace(model, disturbance_deviation=persistent, disturbance_time=time)
        return errors.values - slow, replace(model, bias_deviation=persistent / 3)
    time = max(time, SHORTEST['magnetometer.bias_time'])
    model = replace(model, bias_deviation=persistent, bias_time=time)
    return errors.values - slow, replace(model, disturbance_deviation=persistent / 3)


class Errors(NamedTuple):
    """What a sensor's noise is learned from.

    Attributes:
        whole: Measured less true, shape (n, k).
        white: The same less what persists.
        slow: The size of what persists, if the filter's states follow only a part of it.
    """

    whole: Series
    white: Array
    slow: float = 0.0


def fit_axes(
    names: Sequence[str], errors: Errors, usual: NoiseModel, track: Track, findings: Findings
) -> tuple[NoiseModel, ...]:
    """Fit each column, with ``usual`` as the prior, and keep the residuals for the report."""
    found, time = [], errors.whole.time
    for name, whole, white in zip(names, errors.whole.values.T, errors.white.T):
        try:
            noise = fit_noise(white).model
        except EmpiricalKfError as error:
            findings.warnings.append(f'{name} keeps the built-in noise: {error}')
            found.append(usual)
            continue
        if track.settings.method != 'paper':
            prior = usual.transformed(noise.spread / usual.spread)
            noise = for_filter(fit_shape(white, 0 * white, prior), usual, errors.slow)
        # Errors at the level of rounding, as in a noiseless simulation, would leave none to filter.
        found.append(noise.transformed(max(1.0, 1e-4 * usual.spread / noise.spread)))
        unit, source = 'T' * name.startswith('magnetometer'), np.zeros(len(time), dtype=int)
        findings.residuals[name] = Residuals(
            name, unit, found[-1], white, time, whole, source, (name,)
        )
    return tuple(found)


def _autocovariance(errors: Array, lags: Array, size: float) -> Array:
    clipped = np.clip(errors - np.median(errors, axis=0), -3 * size, 3 * size)
    clipped -= clipped.mean(axis=0)
    return np.array([np.mean(clipped[lag:] * clipped[:-lag]) for lag in lags])


def _neighbours(errors: Array) -> Array:
    return np.median([np.roll(errors, shift, axis=0) for shift in _NEIGHBOURS], axis=0)
