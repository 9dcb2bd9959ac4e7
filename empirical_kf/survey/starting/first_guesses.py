"""First guesses of the layout, from the ranges alone. Each fails somewhere, so all are tried."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from empirical_kf.arrays import Array
from empirical_kf.survey.geometry import Overlay, Spheres, factorised, scaling
from empirical_kf.survey.priors import ABOVE, EXACT, HEIGHT_SCATTER, Given, Layout
from empirical_kf.survey.starting.network import Network
from empirical_kf.survey.tracks import SPACING

#: How far a tag of unknown height is let leave its usual one while the layout is sought, m.
HEIGHT_VARIATION = 0.3
#: Odometry is taken to hold its shape for this long, s.
_VISIT = 40.0
#: Starts from perturbed distances, with a tag and without. A network of anchors alone folds more.
_PERTURBED, _PERTURBED_ALONE = 4, 40


def starts(network: Network, given: Given) -> Iterator[Layout]:
    """Yield candidates, in the frame of the reference track or of the given anchors."""
    generator = np.random.default_rng(0)
    if np.isfinite(network.reckoned).any():
        yield reckoned_start(network, given)
    for attempt, (heights, levels) in enumerate(_heights(network, given)):
        for plan in _plans(network, given, heights, levels, generator, attempt == 0):
            anchors = np.column_stack([plan, heights])
            track = tag_spheres(network, given, anchors, levels).locate() if len(levels) else None
            yield framed(Layout(anchors, anchors[:0] if track is None else track), network, given)
    if np.isfinite(network.reference).any():
        yield _along(network.reference[:, 0] + 1j * network.reference[:, 1], network, given)


def reckoned_start(network: Network, given: Given) -> Layout:
    """Return the track by odometry alone, with each anchor placed from one visit to it."""
    table = network.table.copy()
    for column in table.T:
        if len(in_range := np.flatnonzero(np.isfinite(column))):
            visit = np.cumsum(np.diff(in_range, prepend=0) * SPACING > _VISIT / 8)
            longest = in_range[visit == np.bincount(visit).argmax()]
            # The middle by instants, which leaves out a long wait at either end.
            keys = np.intersect1d(longest, network.keys)
            middle = np.median(keys if len(keys) else longest)
            outside = ~np.isin(in_range, longest) | (
                np.abs(in_range - middle) * SPACING > _VISIT / 2
            )
            column[in_range[outside]] = np.nan
    return _along(network.reckoned, replace(network, table=table), given)


def _along(track: Array, network: Network, given: Given) -> Layout:
    """Return the layout from a track of x + iy at the control points, whose gaps are bridged."""
    heights, levels = next(_heights(network, given))
    known = np.flatnonzero(np.isfinite(track))
    place = np.interp(network.keys, known, track[known])
    blank = Layout(
        np.column_stack([np.zeros((len(heights), 2)), heights]),
        np.column_stack([place.real, place.imag, levels[network.owner]]),
    )
    anchors = anchor_spheres(network, given, blank, with_pairs=False).locate()
    return framed(replace(blank, anchors=anchors), network, given)


def framed(layout: Layout, network: Network, given: Given) -> Layout:
    """Return the layout laid over the reference track or, with none, over the given anchors."""
    reference = network.reference[network.keys]
    if np.isfinite(reference[:, 0]).any():
        overlay = Overlay.between(layout.track, reference)
    elif np.isfinite(given.position[:, 0]).any():
        overlay = Overlay.between(layout.anchors, given.position)
    else:
        return layout
    return replace(layout, anchors=overlay(layout.anchors), track=overlay(layout.track))


def tag_spheres(network: Network, given: Given, anchors: Array, levels: Array) -> Spheres:
    """Return the spheres on which the tag lies at each of the network's instants."""
    key, anchor, distance = network.views
    freedom = np.where(np.isfinite(given.levels), EXACT, HEIGHT_VARIATION)
    return Spheres(key, anchors[anchor], distance, levels[network.owner], freedom[network.owner])


def anchor_spheres(
    network: Network, given: Given, layout: Layout, with_pairs: bool = True
) -> Spheres:
    """Return the spheres on which each anchor lies, about the track and the other anchors."""
    key, point, distance = network.views
    centre = layout.track[key]
    if with_pairs:
        point = np.append(point, network.pairs.ends.T)
        centre = np.vstack([centre, layout.anchors[network.pairs.ends.T[::-1].ravel()]])
        distance = np.append(distance, [network.pairs.distance] * 2)
    freedom = np.where(np.isfinite(given.position[:, 2]), EXACT, HEIGHT_SCATTER)
    return Spheres(point, centre, distance - layout.offset, layout.anchors[:, 2], freedom)


def _heights(network: Network, given: Given) -> Iterator[tuple[Array, Array]]:
    """Yield the anchors' and the bodies' heights: the tag below the anchors, and then above."""
    heights, levels = given.position[:, 2], given.levels.copy()
    for body in np.flatnonzero(np.isnan(levels)):
        track = network.reference[network.keys[network.owner == body], 2]
        if np.isfinite(track).any():
            levels[body] = np.nanmedian(track)
    if not given.has_heights:
        level = np.nanmean(levels) if np.isfinite(levels).any() else 0.0
        level -= 0.0 if len(levels) else ABOVE
        # Anchors that are exactly level would be a saddle too.
        uneven = np.sin(2.4 * np.arange(len(heights)) + 1)
        levels = np.where(np.isnan(levels), level, levels)
        yield level + ABOVE + 0.1 * uneven, levels
        if np.isnan(given.levels).any():
            yield from ((level + side * HEIGHT_SCATTER * uneven, levels) for side in (1, 0.2))
        return
    heights = np.where(np.isnan(heights), np.nanmedian(heights), heights)
    yield heights, np.where(np.isnan(levels), heights.mean() - ABOVE, levels)
    if np.isnan(levels).any() and np.ptp(heights) > 10 * EXACT:
        yield heights, np.where(np.isnan(levels), heights.mean() + ABOVE / 2, levels)


def _plans(
    network: Network,
    given: Given,
    heights: Array,
    levels: Array,
    generator: np.random.Generator,
    thorough: bool,
) -> Iterator[Array]:
    """Yield the anchors' x and y."""
    if np.isfinite(given.position[:, 0]).all():
        yield given.position[:, :2]
    if len(heights) < 2:
        return
    table = network.table[network.keys]
    flat = _level(table, levels[network.owner, None] - heights)
    upper, lower = _bounds(network, flat, heights)
    longest = _completed(upper)
    yield scaling(longest)
    if len(flat):
        yield scaling(_completed(np.sqrt(upper * lower)))
    if len(flat) >= 6 and len(heights) >= 3:
        # An anchor that is out of range is about as far as the way to it past one in range.
        indirect = [np.min(np.where(np.isnan(row), np.inf, row) + longest, axis=1) for row in flat]
        filled = np.where(np.isnan(flat), indirect, flat)
        yield factorised(filled[np.isfinite(filled).all(axis=1)] ** 2)
    for _ in range((_PERTURBED if len(flat) else _PERTURBED_ALONE) if thorough else 0):
        perturbation = np.triu(np.exp(0.3 * generator.standard_normal(upper.shape)))
        middle = lower + generator.random() * (upper - lower)
        yield scaling(_completed(middle * (perturbation + perturbation.T)))


def _level(distance: Array, rise: Array) -> Array:
    """Return the horizontal part of distances. A wrong rise cannot take all of it."""
    return np.sqrt(np.maximum(distance**2 - rise**2, distance**2 / 10))


def _bounds(network: Network, flat: Array, heights: Array) -> tuple[Array, Array]:
    """Return the triangle inequality's bounds on the distances between anchors, or NaN."""
    upper = np.full((len(heights),) * 2, np.nan)
    lower = upper.copy()
    for anchor, column in enumerate(flat.T):
        if len(rows := flat[np.isfinite(column)]):
            own = rows[:, anchor, None]
            upper[anchor] = np.fmin.reduce(rows + own)
            # NLOS ranges make the largest differences too large.
            gaps = np.sort(np.abs(rows - own), axis=0)
            rank = (0.9 * (np.isfinite(gaps).sum(axis=0) - 1)).astype(int)
            lower[anchor] = gaps[rank, np.arange(len(heights))]
    first, second = network.pairs.ends.T
    measured = _level(network.pairs.distance, heights[first] - heights[second])
    for bound in (upper, lower):
        bound[first, second] = bound[second, first] = measured
    return upper, np.clip(lower, 0.05 * upper, upper)


def _completed(distance: Array) -> Array:
    """Fill in what is unknown with the shortest path."""
    paths = shortest_path(np.nan_to_num(distance), directed=False)
    return np.minimum(paths, 1.5 * paths[np.isfinite(paths)].max() + 1)
