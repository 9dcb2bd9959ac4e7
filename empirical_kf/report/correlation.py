"""How long errors persist, measured from unevenly timed samples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array

_LAGS, _PAIRS, _FEWEST = 24, 50_000, 30


def autocorrelation(series: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return lags in seconds and the correlation at each, pooled over series of (time, error).

    Each series must be finite and in order of time. It is centred on its own median, and clipped at
    three robust standard deviations so that outliers do not decide the result.
    """
    series = [item for item in series if len(item[0]) >= _FEWEST and item[0][-1] > item[0][0]]
    if not series:
        return np.empty(0), np.empty(0)
    steps = np.concatenate([np.diff(time) for time, _ in series])
    period = float(np.median(steps[steps > 0]))
    longest = max(time[-1] - time[0] for time, _ in series) / 8
    lags = period * np.unique(np.geomspace(1, np.clip(longest / period, 1, 1e4), _LAGS).round())
    stride = 1 + len(steps) // _PAIRS

    sums = np.zeros((4, len(lags)))
    for time, error in series:
        centred = error - np.median(error)
        limit = 3 * np.percentile(np.abs(centred), 68) or np.inf
        centred = np.clip(centred, -limit, limit)
        centred -= centred.mean()
        first = np.arange(0, len(time), stride)
        for index, lag in enumerate(lags):
            second = np.minimum(time.searchsorted(time[first] + lag - period / 2), len(time) - 1)
            near = np.abs(time[second] - time[first] - lag) <= max(period / 2, lag / 10)
            early, late = centred[first[near]], centred[second[near]]
            sums[:, index] += early @ late, early @ early, late @ late, near.sum()
    product, early_power, late_power, pairs = sums
    known = (pairs >= _FEWEST) & (early_power > 0) & (late_power > 0)
    return lags[known], product[known] / np.sqrt(early_power[known]) / np.sqrt(late_power[known])
