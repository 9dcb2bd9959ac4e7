"""Split range errors into a scale, a delay, offsets, a persistent bias and white noise."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges import persistence
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.robust import deviation
from empirical_kf.models import LinkModel, RangeModel, TagModel, builtin
from empirical_kf.noise import NoiseModel, fit_noise

#: A link needs this many errors for an offset, and this many for a shape of its own.
_FOR_OFFSET, _FOR_SHAPE = 20, 300
#: The largest scale error, and the largest delay (s). More is a fault to warn of, not to learn.
_LARGEST = 0.3


@dataclass(frozen=True)
class Structure:
    """Which parts a model has. ``offsets`` is the share of each anchor's offset that is trusted."""

    scale: bool = False
    delay: bool = False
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
    """Fit a model with the given parts. Its deviations are first guesses for a search."""
    scale, delay, offsets, counts = _regress(errors, structure, len(names.pairs))
    tags: tuple[TagModel, ...] = ()
    if structure.antennas:
        left = errors.error - scale * errors.distance + delay * errors.rate - offsets[errors.link]
        errors, tags = _less_antenna_shifts(errors, left, names)
        scale, delay, offsets, counts = _regress(errors, structure, len(names.pairs))
    seen = np.flatnonzero(counts >= _FOR_OFFSET)
    spread = float(np.sqrt(np.mean(offsets[seen] ** 2))) if len(seen) else 0.0
    level = errors.error - scale * errors.distance + delay * errors.rate
    white = level - structure.offsets * offsets[errors.link]
    slow: dict[str, float] = {}
    if structure.persistence:
        # Whatever part of an offset is not trusted is left to the filter's states.
        white, slow = persistence.separate(errors, level - offsets[errors.link])
        unknown_delay = math.hypot(builtin.RANGES.delay_deviation, delay / 2)
        slow.update(offset_deviation=spread, delay_deviation=unknown_delay)
    links = []
    for link in seen if structure.offsets or structure.shapes or structure.persistence else ():
        anchor, tag = names.pairs[link]
        noise = _own_shape(white, errors.link == link) if structure.shapes else None
        offset = float(structure.offsets * offsets[link])
        links.append(LinkModel(anchor=anchor, tag=tag, offset=offset, noise=noise))
    noise = fit_noise(white).model
    model = RangeModel(noise=noise, scale=scale, delay=delay, links=tuple(links), tags=tags, **slow)
    return Split(model, white, spread)


def _regress(
    errors: RangeErrors, structure: Structure, links: int
) -> tuple[float, float, Array, Array]:
    """Return the scale, the delay, the links' offsets about their mean, and the links' counts."""
    link, counts = errors.link, np.bincount(errors.link, minlength=links)
    table = np.array(
        [errors.distance * structure.scale, -errors.rate * structure.delay, errors.error]
    )
    residual = errors.error - np.median(errors.error)
    for _ in range(6):
        weights = 1 / np.maximum(np.abs(residual) / (1.5 * deviation(residual)), 1.0) ** 2
        totals = np.maximum(np.bincount(link, weights, links), 1e-12)
        means = np.array([np.bincount(link, weights * row, links) for row in table]) / totals
        centred = table - means[:, link]
        moments = (centred * weights) @ centred.T / weights.sum()
        # The ridge leaves them at zero when the distance hardly varies, or the tag hardly moves.
        slopes = np.linalg.solve(moments[:2, :2] + np.diag([0.1**2, 0.03**2]), moments[:2, 2])
        slopes = np.clip(slopes, -_LARGEST, _LARGEST)
        offsets, residual = means[2] - slopes @ means[:2], centred[2] - slopes @ centred[:2]
    offsets = (offsets - np.average(offsets, weights=totals)) * (counts >= _FOR_OFFSET)
    return float(slopes[0]), float(slopes[1]), offsets * counts / (counts + _FOR_OFFSET / 4), counts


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


def _own_shape(white: Array, own: Array) -> NoiseModel | None:
    """Fit a link's errors with as many again from the pool, which lends it the rare outliers."""
    count = np.count_nonzero(own)
    if count < _FOR_SHAPE:
        return None
    pool = np.quantile(white, (np.arange(count // 2) + 0.5) / (count // 2))
    return fit_noise(np.concatenate([white[own], pool])).model
