"""The pooled noise's shape, from the links that work."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges.errors import RangeErrors
from empirical_kf.learning.robust import deviation
from empirical_kf.noise import NoiseModel, fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: A link is faulty if this share of its errors, and so many times that of others, are in spells.
_FAULTY_SHARE, _FAULTY_FACTOR = 0.2, 3.0
#: A spell is a run of ranges whose median of five is this many deviations off.
_SPELL = 4.0
#: The filter tracks spells itself, so they keep at most this share of what a shape is fitted to.
_SPELL_SHARE = 0.04
#: A link needs this many errors for a shape of its own.
_FOR_SHAPE = 300


def spells(errors: RangeErrors, level: Array) -> tuple[Array, Array]:
    """Return which errors are in a spell of bad ranges, and which belong to a faulty link."""
    from scipy.ndimage import median_filter

    series = errors.series()
    centred = level - np.median([np.median(level[rows]) for rows in series])
    spread = np.median([deviation(centred[rows]) for rows in series])
    inside = np.zeros(len(level), dtype=bool)
    for rows in series:
        inside[rows] = np.abs(median_filter(centred[rows], 5, mode='nearest')) > _SPELL * spread
    counts = np.bincount(errors.link)
    shares = np.bincount(errors.link, inside) / np.maximum(counts, 1)
    faulty = shares > max(_FAULTY_SHARE, _FAULTY_FACTOR * float(np.median(shares[counts > 0])))
    return inside, faulty[errors.link]


def representative(white: Array, inside: Array) -> Array:
    """Return the errors to fit a shape to: all outside the spells, and a sample of those inside."""
    if np.count_nonzero(~inside) < MIN_RESIDUALS:
        return white
    blocked, room = np.sort(white[inside]), int(_SPELL_SHARE * len(white))
    if len(blocked) > room:
        blocked = blocked[((np.arange(room) + 0.5) * len(blocked) / max(room, 1)).astype(int)]
    return np.concatenate([white[~inside], blocked])


def own_shape(pool: Array, own: Array) -> NoiseModel | None:
    """Fit a link's errors with half as many from the pool, which lends it the rare outliers."""
    if len(own) < _FOR_SHAPE:
        return None
    lent = np.quantile(pool, (np.arange(len(own) // 2) + 0.5) / (len(own) // 2))
    return fit_noise(np.concatenate([own, lent])).model


def unseen_spread(measured: NoiseModel, usual: NoiseModel) -> float:
    """Return the spread (m) that a measured noise lacks of the usual one."""
    return max(usual.spread**2 - measured.spread**2, 0.002**2) ** 0.5


def dithered(errors: Array, spread: float, like: NoiseModel) -> Array:
    """Add errors of this spread and shape. The seed is fixed, so a fit repeats."""
    return errors + spread / like.spread * like.sample(len(errors), np.random.default_rng(0))
