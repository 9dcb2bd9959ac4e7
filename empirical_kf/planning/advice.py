"""Find the one anchor to move, and the one to add, that improve a site most."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.planning.accuracy import Geometry, Kit
from empirical_kf.planning.area import Area, grid

#: Heights above the floor at which an anchor is easily mounted, m.
_LOW, _HIGH = 0.3, 2.4
#: How many cells stand for the site, how many places on its edge and among its worst cells are
#: tried, and how many of the least useful anchors are tried at each.
_CELLS, _EDGE_PLACES, _WORST_PLACES, _SPARE_ANCHORS = 200, 16, 3, 6
#: What a place with no fix counts as, m.
_NO_FIX = 10.0
#: The chance that the filter takes a mirror image at which a tag might well be.
_MIRROR_CHANCE = 0.2
#: Raising or lowering an anchor is easier than moving it, which must leave this share of the error.
_EASIER = 0.85


@dataclass(frozen=True, eq=False)
class Change:
    """A kit with one anchor, by its index, at a new place. An added one is the last."""

    anchor: int
    kit: Kit


def best_changes(kit: Kit, area: Area, height: float, floor: float) -> tuple[Change, Change]:
    """Return the best move and the best addition, of those to the site's edge or its ceiling."""
    cells = grid(area.bounds, _CELLS, height)[2]
    cells = cells[area.holds(cells)]
    low, top = floor + _LOW, max(float(kit.anchors[:, 2].max()), floor + _HIGH)
    if kit.planar and np.all(kit.anchors[:, 2] == height):
        low = top = height  # a flat site stays flat

    def losses(trial: Kit) -> Array:
        """Return each cell's mean square error."""
        geometry = Geometry(trial, cells)
        errors = np.hypot(*geometry.errors(geometry.in_reach, np.ones(len(cells), bool)).T)
        images = geometry.mirror_images(geometry.in_reach)
        # The filter knows that a tag is seldom over the ceiling or under the floor.
        likely = trial.planar | ((images[:, 2] > floor) & (images[:, 2] < top))
        mistaken = np.nan_to_num(np.linalg.norm(images - cells, axis=1)) * likely
        return np.minimum(errors**2 + _MIRROR_CHANCE * mistaken**2, _NO_FIX**2)

    def best(changes: list[Change]) -> Change:
        return min(changes, key=lambda change: losses(change.kit).mean())

    worst = cells[np.argsort(-losses(kit))[:_WORST_PLACES]]
    spots = [(x, y, z) for x, y in area.outline(_EDGE_PLACES) for z in (low, top)]
    spots += [(x, y, top) for x, y, _ in (*worst, cells.mean(axis=0))]
    count = len(kit.anchors)
    # Removal is tried only for the anchors that crowd another most, or large sites take minutes.
    apart = np.linalg.norm(kit.anchors[:, None] - kit.anchors, axis=2)
    crowded = np.argsort(np.sort(apart, axis=1)[:, 1], kind='stable')[: 4 * _SPARE_ANCHORS].tolist()
    spare = sorted(crowded, key=lambda anchor: losses(_without(kit, anchor)).mean())
    moves = [_placed(kit, anchor, spot) for anchor in spare[:_SPARE_ANCHORS] for spot in spots]
    lifts = [
        _placed(kit, anchor, (*kit.anchors[anchor, :2], z)) for anchor in spare for z in (low, top)
    ]
    move, lift = best(moves), best(lifts)
    if losses(move.kit).mean() > _EASIER**2 * losses(lift.kit).mean():
        move = lift
    return move, best([_placed(kit, count, spot) for spot in spots])


def _without(kit: Kit, anchor: int) -> Kit:
    kept = np.arange(len(kit.anchors)) != anchor
    return replace(kit, anchors=kit.anchors[kept], offset_deviation=kit.offset_deviation[kept])


def _placed(kit: Kit, anchor: int, spot: tuple[float, ...]) -> Change:
    anchors, deviations = kit.anchors.copy(), kit.offset_deviation
    if anchor == len(anchors):
        anchors = np.vstack([anchors, spot])
        deviations = np.append(deviations, np.median(deviations))
    anchors[anchor] = np.round(spot, 1)
    return Change(anchor, replace(kit, anchors=anchors, offset_deviation=deviations))
