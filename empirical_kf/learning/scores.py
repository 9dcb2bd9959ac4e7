"""Losses by which models are compared. Lower is better."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.catalogue import VECTORS

#: The squared Mahalanobis distance that holds 95%, in 1, 2 and 3 dimensions.
_BOUNDS = (3.841, 5.991, 7.815)
_SCORES = np.arange(-4.5, 4.6, 0.3)


def region_loss(errors: Array, covariances: Array) -> tuple[float, float]:
    """Return a proper score of 95% regions, and their coverage, for shapes (n, d) and (n, d, d).

    The score is the log of a region's size, plus 30 times the log of how far outside it the truth
    is. Scaling the covariances to minimise it makes the coverage 1 - 1/30, whatever the errors'
    shape. That is a little over 95%, because the next day differs more than held-out data does.
    """
    size, reach = region_reach(errors, covariances)
    return size + 30 * float(np.maximum(reach, 0.0).mean()), float(np.mean(reach <= 0))


def region_reach(errors: Array, covariances: Array) -> tuple[float, Array]:
    """Return the mean log deviation, and the log of each error over its 95% region's radius."""
    errors, covariances = errors.T.copy(), np.moveaxis(covariances, 0, -1).copy()
    dimensions, square, size = len(errors), np.zeros(errors.shape[1]), 0.0
    for axis in range(dimensions):
        pivot = np.maximum(covariances[axis, axis], 1e-18)
        square += errors[axis] ** 2 / pivot
        size += float(np.log(pivot).mean()) / (2 * dimensions)
        factors = covariances[axis + 1 :, axis] / pivot
        errors[axis + 1 :] -= factors * errors[axis]
        covariances[axis + 1 :] -= factors[:, None] * covariances[axis]
    return size, np.log(np.maximum(square / _BOUNDS[dimensions - 1], 1e-18)) / 2


def log_predictive(noise: NoiseModel, residuals: Array, variances: Array) -> Array:
    """Return the log density of residuals that are ``noise`` plus a normal error of ``variances``.

    The noise is taken as a mixture of narrow normals, one at each of a grid of scores. A floor
    keeps a few wild readings from deciding a comparison.
    """
    weights = np.exp(-(_SCORES**2) / (2 * (1 - 0.2**2)))
    spreads = (np.maximum(variances, 0.0)[:, None] + (0.2 * noise.derivative(_SCORES)) ** 2) * 2
    gaps = residuals[:, None] - noise.evaluate(_SCORES)
    density = (np.exp(-(gaps**2) / spreads) / np.sqrt(spreads)) @ (weights / weights.sum())
    return np.log(density / math.sqrt(math.pi) + 1e-4 / (1e3 * noise.spread + np.abs(residuals)))


def log_predictive_events(tuning: Tuning, events: Array, details: Array) -> Array:
    """Return the log density that the filter gave each measurement before it came, else NaN."""
    kind, source = events[:, 1], events[:, 2].astype(int)
    updated, densities = details[:, Detail.STATUS] > 0, np.full(len(events), np.nan)
    ranges = updated & ((kind == Kind.RANGE) | (kind >= Kind.POSE_0))
    densities[ranges] = details[ranges, Detail.LIKELIHOOD]
    groups = [(kind == one, getattr(tuning, one.name.lower()).noise) for one in VECTORS]
    for one, cells in tuning.cells.items():
        groups += [((kind == one) & (source == at), [own]) for at, own in enumerate(cells.noise)]
    for rows, models in groups:
        found = details[rows & updated]
        densities[rows & updated] = sum(
            log_predictive(
                noise, found[:, Detail.RESIDUAL + axis], found[:, Detail.VARIANCE + axis]
            )
            for axis, noise in enumerate(models)
        )
    return densities
