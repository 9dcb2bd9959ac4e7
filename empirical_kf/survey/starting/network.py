"""The recordings boiled down to a network: the anchors, and the tag at a few telling instants."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from empirical_kf.arrays import Array
from empirical_kf.survey.aids import Aids
from empirical_kf.survey.inputs import Pairs
from empirical_kf.survey.tracks import SPACING, Tracks

#: The instants are so many that an anchor is in range at this many on average, and at the least.
_USUAL_VIEWS, _FEWEST_VIEWS = 80, 12
#: Ranges are smoothed over the first time (s), and interpolated over gaps of up to the second.
_WINDOW, _BRIDGE = 1.0, 2.5


@dataclass(frozen=True, eq=False)
class Network:
    """Distances between points.

    Attributes:
        table: Shape (knots, n): the smoothed range to each anchor, NaN where it is out of range.
        keys: Shape (k,): the control points that stand for the track.
        owner: Shape (k,): their bodies.
        reference: Shape (knots, 3): the reference track or a known point, about the survey's
            origin, or NaN.
        reckoned: Shape (knots,): the place by odometry, x + iy, or NaN.
        stretch: Shape (knots,): as in `Tracks`.
        pairs: The ranges between anchors.
    """

    table: Array
    keys: Array
    owner: Array
    reference: Array
    reckoned: Array
    stretch: Array
    pairs: Pairs

    @property
    def views(self) -> tuple[Array, Array, Array]:
        """The index into ``keys``, the anchor and the distance of each range at those instants."""
        table = self.table[self.keys]
        key, anchor = np.nonzero(np.isfinite(table))
        return key, anchor, table[key, anchor]

    def part(self, anchors: Array, instants: Array) -> Network:
        """Return the network of the anchors and the instants that two masks choose."""
        kept = anchors[self.pairs.ends].all(axis=1)
        pairs = Pairs((np.cumsum(anchors) - 1)[self.pairs.ends[kept]], self.pairs.distance[kept])
        keys, owner = self.keys[instants], self.owner[instants]
        return replace(self, table=self.table[:, anchors], keys=keys, owner=owner, pairs=pairs)


def build_network(
    tracks: Tracks, aids: Sequence[Aids], pairs: Pairs, anchors: int, origin: Array
) -> Network:
    """Return the network of all recordings."""
    count = len(tracks.stretch)
    reference, reckoned = np.full((count, 3), np.nan), np.full(count, np.nan, dtype=complex)
    for body, aid in zip(tracks.bodies, aids):
        reference[body.knots] = aid.places(body.time) - origin
        if aid.reckoned is not None:
            reckoned[body.knots] = aid.reckoned
    table = _tabulate(tracks, anchors)
    keys = _choose(table, tracks.owner) if count else np.empty(0, dtype=int)
    for body, aid in zip(tracks.bodies, aids):
        middles = [(visit.start + visit.end) / 2 for visit in aid.visits]
        keys = np.union1d(keys, body.knots[np.abs(body.time[:, None] - middles).argmin(axis=0)])
    return Network(table, keys, tracks.owner[keys], reference, reckoned, tracks.stretch, pairs)


def _tabulate(tracks: Tracks, anchors: int) -> Array:
    knots = np.arange(len(tracks.stretch))
    table = np.full((len(knots), anchors), np.nan)
    bounds = np.searchsorted(tracks.anchor, np.arange(anchors + 1))
    for anchor in np.flatnonzero(np.diff(bounds) > 1):
        rows = slice(bounds[anchor], bounds[anchor + 1])
        order = np.argsort(tracks.at[rows])
        at, distance = tracks.at[rows][order], tracks.distance[rows][order]
        interval = SPACING * float(np.quantile(np.diff(at), 0.8))
        width = 2 * int(_WINDOW / max(interval, 0.04) / 2) + 1
        smooth = np.interp(knots, at, median_filter(distance, width, mode='nearest'))
        after = np.clip(np.searchsorted(at, knots), 1, len(at) - 1)
        stretch = tracks.stretch[at.astype(int)]
        in_range = (knots >= at[0]) & (knots <= at[-1]) & (stretch[after] == stretch[after - 1])
        in_range &= SPACING * (at[after] - at[after - 1]) <= max(_BRIDGE, 2 * interval)
        table[in_range, anchor] = smooth[in_range]
    return table


def _choose(table: Array, owner: Array) -> Array:
    """Return control points at even steps of travel, so that a long stop counts once."""
    in_range = np.isfinite(table)
    lag = min(round(2 * _WINDOW / SPACING), len(table) - 1)
    change = np.ma.masked_invalid(np.abs(table[lag:] - table[:-lag]))
    # The median is not moved by one NLOS anchor.
    travel = np.pad(np.ma.median(change, axis=1).filled(0), (lag // 2, lag - lag // 2)) + 1e-3
    travel = np.minimum(travel, np.quantile(travel, 0.99)) * in_range.any(axis=1)

    def spread(among: Array, count: int) -> Array:
        rows = np.flatnonzero(among)
        total = np.cumsum(travel[rows])
        steps = (np.arange(count) + 0.5) / count
        return rows[np.searchsorted(total, total[-1] * steps)] if len(rows) else rows

    share = np.average(in_range.sum(axis=1), weights=travel + 1e-9) / max(
        in_range.any(axis=0).sum(), 1
    )
    keys = np.unique(spread(in_range.sum(axis=1) > 0, round(_USUAL_VIEWS / max(share, 0.02))))
    for among in [*in_range.T, *(owner == body for body in np.unique(owner))]:
        if among[keys].sum() < _FEWEST_VIEWS:
            keys = np.union1d(keys, spread(among, _FEWEST_VIEWS))
    return keys
