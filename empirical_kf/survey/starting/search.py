"""Find the basins: solve the small network from many starts, and flip what might be flipped."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.priors import Given, Layout
from empirical_kf.survey.starting.basins import Basin, alike, distinct, is_level, tolerance
from empirical_kf.survey.starting.first_guesses import (
    HEIGHT_VARIATION,
    anchor_spheres,
    framed,
    starts,
    tag_spheres,
)
from empirical_kf.survey.starting.network import Network
from empirical_kf.survey.starting.sketch import sketch

#: The built-in noise is widened by these in turn, so that a start is drawn in from afar.
_WIDENINGS = (8.0, 8.0, 3.0, 3.0)
#: The most flips that are solved for at a time, and the most times.
_FLIPS, _PASSES = 8, 6
#: Where less than this share of the anchors is in range, a layout is also grown from a seed.
_PATCHY = 0.7
#: The fewest instants that place an anchor while a layout grows.
_FOOTHOLD = 8


def search(network: Network, given: Given, progress: Callable[[float], None]) -> list[Basin]:
    """Return the distinct basins that were found, the best first."""
    # Measured anchors are held loosely, since a start may be far from them.
    deviation = np.maximum(given.deviation, [HEIGHT_VARIATION, HEIGHT_VARIATION, 0.0])
    deviation[:, :2] += np.inf if given.referenced else 0.0
    given = replace(given, deviation=deviation)
    basins = _from_starts(network, given, lambda share: progress(0.4 * share))
    in_range = np.isfinite(network.table[network.keys])
    if (
        in_range.size
        and in_range.mean() < _PATCHY
        and (grown := _grown(network, given)) is not None
    ):
        basins = distinct([*basins, sketch(network, given, grown, (3.0,))], given)
    progress(0.7)
    return _with_flips(network, given, basins, lambda share: progress(0.7 + 0.3 * share))


def _from_starts(network: Network, given: Given, progress: Callable[[float], None]) -> list[Basin]:
    candidates, drawn = list(starts(network, given)), []
    for index, start in enumerate(candidates):
        drawn.append(sketch(network, given, start, _WIDENINGS, 1))
        progress((index + 1) / len(candidates))
    drawn = distinct(drawn, given)[: max(4, len(candidates) // 3)]
    return distinct([sketch(network, given, item.layout) for item in drawn], given)


def _with_flips(
    network: Network, given: Given, basins: list[Basin], progress: Callable[[float], None]
) -> list[Basin]:
    for turn in range(_PASSES):
        best = basins[0]
        moved = [sketch(network, given, item, (3.0,)) for item in _moves(network, given, best)]
        basins = distinct([*basins, *moved], given)
        progress((turn + 1) / _PASSES)
        if alike(basins[0].layout, best.layout, given):
            break
    return basins


def _grown(network: Network, given: Given) -> Layout | None:
    """Solve the anchors that are in range together, and add the others as the track reaches them.

    A start for the whole of a large site has folds, which no step and no single flip undoes.
    """
    in_range = np.isfinite(network.table[network.keys])
    counts = in_range.sum(axis=1)
    placed = in_range[np.argsort(counts)[len(counts) * 9 // 10]].copy()
    anchors, offset = np.zeros((len(placed), 3)), 0.0
    free = replace(
        given, position=given.position * [np.nan, np.nan, 1.0], referenced=False, levelled=False
    )
    unframed = replace(network, reference=np.full_like(network.reference, np.nan))
    basin, levels = None, np.zeros(len(given.levels))
    while True:
        seen = in_range[:, placed].sum(axis=1) >= 3
        if seen.sum() < _FOOTHOLD:
            return None
        part = unframed.part(placed, seen)
        own = replace(free, position=free.position[placed], deviation=free.deviation[placed])
        if basin is None:
            seeds = _from_starts(part, own, lambda share: None)
            basin = _with_flips(part, own, seeds, lambda share: None)[0]
        else:
            basin = _extended(part, own, Layout(anchors[placed], anchors[:0], offset), levels)
        anchors[placed], offset = basin.layout.anchors, basin.layout.offset
        levels = basin.layout.levels(part.owner, len(levels))
        if placed.all():
            track = tag_spheres(network, given, anchors, levels).locate()
            return framed(Layout(anchors, track, offset), network, given)
        views = np.where(placed, 0, in_range[seen].sum(axis=0))
        if not views.any():
            return None
        # Those that are best seen go first, so that each is placed from a track that is sure.
        new = views >= 0.7 * views.max()
        heights = np.where(
            np.isnan(free.position[:, 2]), anchors[placed, 2].mean(), free.position[:, 2]
        )
        anchors[new, 2] = heights[new]
        layout = replace(basin.layout, anchors=anchors[new])
        outer = replace(free, position=free.position[new])
        anchors[new] = anchor_spheres(unframed.part(new, seen), outer, layout, False).locate()
        placed |= new


def _extended(network: Network, given: Given, layout: Layout, levels: Array) -> Basin:
    """Solve with the tag found anew, and then with any anchor that fits better flipped."""
    spheres = tag_spheres(network, given, layout.anchors, levels)
    track = replace(spheres, radius=spheres.radius - layout.offset).locate()
    basin = sketch(network, given, replace(layout, track=track), (3.0,), 3)
    moved = next(_moves(network, given, basin))
    if np.array_equal(moved.anchors, basin.layout.anchors):
        return basin
    return min(basin, sketch(network, given, moved, (3.0,), 3), key=lambda item: item.cost)


def _moves(network: Network, given: Given, basin: Basin) -> Iterator[Layout]:
    """Yield the layout with the tag found anew, and with the likeliest anchors flipped."""
    layout = basin.layout

    def moved(anchors: Array) -> Layout:
        if not len(layout.track):
            return replace(layout, anchors=anchors)
        levels = layout.levels(network.owner, len(given.levels))
        spheres = tag_spheres(network, given, anchors, levels)
        spheres = replace(spheres, radius=spheres.radius - layout.offset)
        (kept, cost), anew = spheres.refine(layout.track), spheres.locate()
        track = np.where((spheres.cost(anew) < cost - 0.1)[:, None], anew, kept)
        return replace(layout, anchors=anchors, track=track)

    spheres = anchor_spheres(network, given, layout)
    places, costs = spheres.sides()
    if np.isnan(given.position[:, 2]).any() and not is_level(layout.track):
        level = np.median(layout.track[:, 2])
        below = np.where(np.isnan(given.position[:, 2]), 2 * level - spheres.height, spheres.height)
        under = np.column_stack([layout.anchors[:, :2], below])
        place, cost = replace(spheres, height=below).refine(under)
        places, costs = np.append(places, [place], axis=0), np.append(costs, [cost], axis=0)
    costs = costs - spheres.cost(layout.anchors)
    costs[np.linalg.norm(places - layout.anchors, axis=2) < 2 * tolerance(layout)] = np.inf
    other, rise = places[costs.argmin(axis=0), np.arange(costs.shape[1])], costs.min(axis=0)
    yield moved(np.where((rise < 0)[:, None], other, layout.anchors))
    # A flip that costs each range more than this is wrong, however the rest may give way.
    hopeful = rise < 10 + 1.5 * np.bincount(spheres.point, minlength=len(rise))
    for anchor in [index for index in np.argsort(rise) if hopeful[index]][:_FLIPS]:
        yield moved(np.where(np.arange(len(rise))[:, None] == anchor, other, layout.anchors))
