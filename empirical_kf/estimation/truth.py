"""Look up a reference track at any time."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series, Truth
from empirical_kf.estimation.site import MAX_COORDINATE


def tracked(position: Series) -> Series:
    """Leave out the rows in which a tracker marks a dropout: not numbers, huge ones, or zeros."""
    sizes = np.abs(position.values)
    # Only z may be unknown alone.
    usable = np.isfinite(sizes[:, :2]).all(axis=1) & ~(sizes > MAX_COORDINATE).any(axis=1)
    position = position.select(np.flatnonzero(usable))
    places = np.nan_to_num(position.values)
    moved = places.any(axis=1)
    if moved.all() or moved.sum() < max(20, len(places) / 2):
        return position
    # A body may really be at the origin, but then it is near it just before or just after.
    near = 0.1 + 10 * np.median(np.linalg.norm(np.diff(places[moved], axis=0), axis=1))
    distances = np.pad(np.linalg.norm(places[moved], axis=1), 1, constant_values=np.inf)
    before = np.cumsum(moved)
    return position.select(moved | (np.minimum(distances[before], distances[before + 1]) < near))


def position_at(truth: Truth, times: Array) -> Array:
    """Return shape (n, 3): the interpolated position, NaN outside the track and in its gaps."""
    if truth.position is None:
        return np.full((len(times), 3), np.nan)
    before, after, share = _bracket(tracked(truth.position), times)
    return before + share * (after - before)


def attitude_at(truth: Truth, times: Array) -> Array:
    """Return shape (n, 4): the quaternion by spherical interpolation, NaN where there is none."""
    if truth.attitude is None:
        return np.full((len(times), 4), np.nan)
    with np.errstate(over='ignore'):
        length = np.linalg.norm(truth.attitude.values, axis=1)
    usable = np.isfinite(length) & (length > 0)
    unit = Series(truth.attitude.time[usable], truth.attitude.values[usable] / length[usable, None])
    before, after, share = _bracket(unit, times)
    cosine = np.sum(before * after, axis=1, keepdims=True)
    turn = np.arccos(np.minimum(np.abs(cosine), 1.0)) / np.pi
    blend = (1 - share) * np.sinc((1 - share) * turn) * before
    blend += share * np.sinc(share * turn) * np.where(cosine < 0, -after, after)
    return blend / np.linalg.norm(blend, axis=1, keepdims=True)


def _bracket(series: Series, times: Array) -> tuple[Array, Array, Array]:
    """Return the rows on either side of each time, and how far between them it lies."""
    series = series.select(np.isfinite(series.time))
    stamps, first = np.unique(series.time, return_index=True)
    if len(stamps) < 2:
        nothing = np.full((len(times), series.values.shape[1]), np.nan)
        return nothing, nothing, nothing[:, :1]
    spans = np.diff(stamps)
    index = np.clip(np.searchsorted(stamps, times) - 1, 0, len(spans) - 1)
    share = (times - stamps[index]) / spans[index]
    bridged = (spans[index] <= max(0.5, 5 * float(np.median(spans)))) & (share >= 0) & (share <= 1)
    share = np.where(bridged | (share == 0) | (share == 1), share, np.nan)
    return series.values[first[index]], series.values[first[index + 1]], share[:, None]
