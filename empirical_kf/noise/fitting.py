"""Fit a noise model to residuals (the paper's Algorithm 1)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.noise.model import NoiseModel, limit_slopes

MIN_RESIDUALS = 20


@dataclass(frozen=True)
class NoiseFit:
    """A fitted model, with the counts of residuals used and of non-finite ones dropped."""

    model: NoiseModel
    used: int
    dropped: int


def fit_noise(residuals: ArrayLike) -> NoiseFit:
    """Fit a spline with knots at whole scores to residuals (measured minus true), shape (n,).

    Raises:
        EmpiricalKfError: Fewer than 20 residuals are finite, or all are equal.
    """
    from scipy.special import ndtri

    given = _as_column(residuals)
    errors = np.sort(given[np.isfinite(given)])
    count, dropped = len(errors), len(given) - len(errors)
    if count < MIN_RESIDUALS:
        raise EmpiricalKfError(
            f'too few residuals: {count} finite and {dropped} non-finite, where a fit needs at '
            f'least {MIN_RESIDUALS}; record for longer'
        )
    # Residuals of quantised readings tie only to rounding, so the ties are found with a tolerance.
    tolerance = 1e-9 * (errors[-1 - count // 20] - errors[count // 20]) + 1e-12 * np.abs(errors[1:])
    first = np.concatenate([[0], 1 + np.flatnonzero(np.diff(errors) > tolerance)])
    if len(first) == 1:
        raise EmpiricalKfError(
            f'the residuals are constant: all {count} equal {errors[0]:g}, so they have no '
            'distribution; check that the sensor is not stuck and that the right column is read'
        )
    ties = np.diff(np.append(first, count))
    levels = errors[first]
    scores = ndtri((first + (ties + 1) / 2) / (count + 1))

    last = -math.ceil(ndtri(1 / (count + 1)))
    knots = np.arange(-last, last + 1, dtype=float)
    # Interpolating in probability would spread a coarse tie far towards the next level.
    values = np.interp(knots, scores, levels)
    # Where a tie at either end covers a knot, continue the neighbouring levels' line through it.
    for end, inner, beyond in ((0, 1, knots < scores[0]), (-1, -2, knots > scores[-1])):
        slope = (levels[inner] - levels[end]) / (scores[inner] - scores[end])
        values[beyond] = levels[end] + slope * (knots[beyond] - scores[end])

    slopes = _window_slopes(knots, values, scores, levels, ties)
    model = NoiseModel(tuple(knots), tuple(values), tuple(limit_slopes(knots, values, slopes)))
    return NoiseFit(model, count, dropped)


def _as_column(residuals: ArrayLike) -> Array:
    try:
        given: Array = np.ma.asarray(residuals, dtype=float).filled(np.nan)
    except (TypeError, ValueError):
        raise EmpiricalKfError('residuals must be numbers') from None
    if given.size != max(given.shape, default=1) and given.size:
        raise EmpiricalKfError(
            f'residuals have shape {given.shape}; fit one model to each component, shape (n,)'
        )
    return given.ravel()


def _window_slopes(knots: Array, values: Array, scores: Array, levels: Array, ties: Array) -> Array:
    """Fit a line through each knot to the samples between its neighbours, or past an end knot."""
    edges = np.concatenate([[-np.inf], knots, [np.inf]])
    secants = np.diff(values) / np.diff(knots)
    slopes = np.empty_like(knots)
    for index, (knot, value) in enumerate(zip(knots, values)):
        window = (scores > edges[index]) & (scores <= edges[index + 2])
        run = scores[window] - knot
        leverage = np.sum(ties[window] * run**2)
        nearby = secants[max(index - 1, 0) : index + 1].min()
        if leverage > 1e-6:
            slope = np.sum(ties[window] * run * (levels[window] - value)) / leverage
            # A window that holds a single tie can give no slope, which would claim no noise.
            slopes[index] = max(slope, 0.1 * nearby)
        else:
            slopes[index] = nearby
    return slopes
