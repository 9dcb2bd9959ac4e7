"""Split range errors into a scale, offsets, a persistent bias and white noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.robust import deviation
from empirical_kf.models import LinkModel, RangeModel, TagModel
from empirical_kf.noise import NoiseModel, fit_noise

#: A link needs this many errors for an offset, and this many for a shape of its own.
_FOR_OFFSET, _FOR_SHAPE = 20, 300


@dataclass(frozen=True)
class Structure:
    """Which parts a model has. ``offsets`` is the share of each anchor's offset that is trusted."""

    scale: bool = False
    offsets: float = 0.0
    antennas: bool = False
    shapes: bool = False
    persistence: bool = False


@dataclass(frozen=True, eq=False)
class Split:
    """A model, the white errors that its noise was fitted to, and the spread of the offsets."""

    model: RangeModel
    white: Array
    offset_spread: float


def split(errors: RangeErrors, structure: Structure, names: LinkNames) -> Split:
    """Fit a model with the given parts. Its deviations are first guesses, for a search to refine."""
    scale, offsets, counts = _regress(errors, structure.scale, len(names.pairs))
    tags: tuple[TagModel, ...] = ()
    if structure.antennas:
        left = errors.error - scale * errors.distance - offsets[errors.link]
        errors, tags = _less_antenna_shifts(errors, left, names)
        scale, offsets, counts = _regress(errors, structure.scale, len(names.pairs))
    seen = np.flatnonzero(counts >= _FOR_OFFSET)
    spread = float(np.sqrt(np.mean(offsets[seen] ** 2))) if len(seen) else 0.0
    level = errors.error - scale * errors.distance
    white, bias, time = level - structure.offsets * offsets[errors.link], 0.0, 1.0
    if structure.persistence:
        # Whatever part of an offset is not trusted is left to the filter's states.
        white, bias, time = _less_persistent(errors, level - offsets[errors.link])
    links = []
    for link in seen if structure.offsets or structure.shapes or structure.persistence else ():
        anchor, tag = names.pairs[link]
        noise = _own_shape(white, errors.link == link) if structure.shapes else None
        offset = float(structure.offsets * offsets[link])
        links.append(LinkModel(anchor=anchor, tag=tag, offset=offset, noise=noise))
    model = RangeModel(
        noise=fit_noise(white).model,
        scale=scale,
        offset_deviation=spread * structure.persistence,
        bias_deviation=bias,
        bias_time=time,
        links=tuple(links),
        tags=tags,
    )
    return Split(model, white, spread)


def _regress(errors: RangeErrors, with_scale: bool, links: int) -> tuple[float, Array, Array]:
    """Return the scale and the links' offsets about their mean, by Huber's method, and counts."""
    link, distance = errors.link, errors.distance
    counts = np.bincount(link, minlength=links)
    residual, scale = errors.error - np.median(errors.error), 0.0
    for _ in range(6):
        weights = 1 / np.maximum(np.abs(residual) / (1.5 * deviation(residual)), 1.0) ** 2
        totals = np.maximum(np.bincount(link, weights, links), 1e-12)
        mean_distance = np.bincount(link, weights * distance, links) / totals
        mean_error = np.bincount(link, weights * errors.error, links) / totals
        if with_scale:
            run = distance - mean_distance[link]
            # The ridge leaves the scale at zero when the distances hardly vary.
            ridge = 0.1**2 * weights.sum()
            scale = float(
                np.clip(weights @ (run * errors.error) / (weights @ run**2 + ridge), -0.3, 0.3)
            )
        offsets = mean_error - scale * mean_distance
        residual = errors.error - scale * distance - offsets[link]
    offsets = (offsets - np.average(offsets, weights=totals)) * (counts >= _FOR_OFFSET)
    return scale, offsets * counts / (counts + _FOR_OFFSET / 4), counts


def _less_antenna_shifts(
    errors: RangeErrors, residual: Array, names: LinkNames
) -> tuple[RangeErrors, tuple[TagModel, ...]]:
    """Explain the errors that follow the bearing by moving each antenna within the body's plane."""
    residual = residual - np.median(residual)
    residual = np.clip(residual, -3 * deviation(residual), 3 * deviation(residual))
    tag_of, error, tags = np.array([tag for _, tag in names.pairs]), errors.error.copy(), []
    for tag in np.unique(tag_of).tolist():
        rows = (tag_of == tag)[errors.link]
        across = errors.bearing[rows, :2]
        shift = np.linalg.solve(
            across.T @ across + _FOR_OFFSET * np.eye(2), residual[rows] @ across
        )
        error[rows] -= across @ shift
        tags.append(TagModel(tag=tag, shift=(*shift.tolist(), 0.0)))
    return replace(errors, error=error), tuple(tags)


def _less_persistent(errors: RangeErrors, level: Array) -> tuple[Array, float, float]:
    """Take from each error what its neighbours in time predict of it, leaving itself out.

    For a Gauss-Markov bias in white noise, the best such prediction weights the neighbours by a
    two-sided exponential. Return the rest, and that bias's deviation and correlation time.
    """
    from scipy.signal import lfilter

    centred = level - np.median(level)
    clipped = np.clip(centred, -2.5 * deviation(centred), 2.5 * deviation(centred))
    clipped -= clipped.mean()
    series = [rows for rows in errors.series() if len(rows) > 1]
    best, least = np.zeros(len(level)), float(clipped @ clipped)
    for decay in (0.3, 0.6, 0.8, 0.9, 0.96):
        around = np.zeros(len(level))
        for rows in series:
            for order in (rows, rows[::-1]):
                around[order] += lfilter([0.0, 1.0], [1.0, -decay], clipped[order])
        around *= max(float(around @ clipped), 0.0) / max(float(around @ around), 1e-300)
        if (left := float(np.sum((clipped - around) ** 2))) < least:
            best, least = around, left
    if not series:
        return level, 0.0, 1.0

    lags = np.unique(np.geomspace(1, max(2, max(map(len, series)) // 4), 24).astype(int))
    covariances = [
        sum(clipped[rows[lag:]] @ clipped[rows[:-lag]] for rows in series) / len(level)
        for lag in lags
    ]
    faded = np.flatnonzero(np.array(covariances) < covariances[0] / np.e)
    interval = float(np.median([np.ptp(errors.time[rows]) / (len(rows) - 1) for rows in series]))
    time = max(interval * int(lags[faded[0] if len(faded) else -1]), 0.05)
    return level - best, float(np.sqrt(max(covariances[0], 0.0))), time


def _own_shape(white: Array, own: Array) -> NoiseModel | None:
    """Fit a link's errors with as many again from the pool, which lends it the rare outliers."""
    count = np.count_nonzero(own)
    if count < _FOR_SHAPE:
        return None
    pool = np.quantile(white, (np.arange(count // 2) + 0.5) / (count // 2))
    return fit_noise(np.concatenate([white[own], pool])).model
