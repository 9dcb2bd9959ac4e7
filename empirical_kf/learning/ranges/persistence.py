"""Measure how range errors persist: on each link, and on all links together."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges.errors import RangeErrors
from empirical_kf.learning.robust import deviation


def separate(errors: RangeErrors, level: Array) -> tuple[Array, dict[str, float]]:
    """Return the white part of ``level``, and `RangeModel`'s fields for the biases."""
    from scipy.ndimage import uniform_filter1d

    centred = level - np.median(level)
    clipped = np.clip(centred, -2.5 * deviation(centred), 2.5 * deviation(centred))
    clipped -= clipped.mean()
    series = [rows for rows in errors.series() if len(rows) > 1]
    if not series:
        return level, {}

    # A round is the ranges between two of one link. Their mean holds a share of each link's own.
    links = max(2, round(float(np.median(np.concatenate([np.diff(rows) for rows in series])))))
    shared = uniform_filter1d(clipped, links)
    own, bias_time = _autocovariance(errors, clipped - shared, series)
    common, common_time = _autocovariance(errors, shared, series)
    own *= links / (links - 1)
    return level - _predicted(clipped, series), {
        'bias_deviation': math.sqrt(own),
        'bias_time': bias_time,
        'common_deviation': math.sqrt(max(common - own / links, 0.0)),
        'common_time': common_time,
    }


def _predicted(values: Array, series: list[Array]) -> Array:
    """Return what its neighbours in time predict of each value, leaving itself out.

    For a Gauss-Markov bias in white noise, the best such prediction weights the neighbours by a
    two-sided exponential.
    """
    from scipy.signal import lfilter

    best, least = np.zeros(len(values)), float(values @ values)
    for decay in (0.3, 0.6, 0.8, 0.9, 0.96):
        around = np.zeros(len(values))
        for rows in series:
            for order in (rows, rows[::-1]):
                around[order] += lfilter([0.0, 1.0], [1.0, -decay], values[order])
        around *= max(float(around @ values), 0.0) / max(float(around @ around), 1e-300)
        if (left := float(np.sum((values - around) ** 2))) < least:
            best, least = around, left
    return best


def _autocovariance(errors: RangeErrors, values: Array, series: list[Array]) -> tuple[float, float]:
    """Return the covariance of consecutive values, and the time in which it falls by e."""
    lags = np.unique(np.geomspace(1, max(2, max(map(len, series)) // 4), 24).astype(int))
    sums = np.array(
        [sum(values[rows[lag:]] @ values[rows[:-lag]] for rows in series) for lag in lags]
    )
    faded = np.flatnonzero(sums < sums[0] / np.e)
    interval = float(np.median([np.ptp(errors.time[rows]) / (len(rows) - 1) for rows in series]))
    time = interval * int(lags[faded[0] if len(faded) else -1])
    return max(float(sums[0]) / len(values), 0.0), max(time, 0.05)
