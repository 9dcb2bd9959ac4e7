"""Boil the recent ranges down to one distance from each anchor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import MAX_SPAN
from empirical_kf.estimation.position import recent_differences, trilateration
from empirical_kf.estimation.position.trilateration import Fix
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import Tuning

#: Policy looks back over at most this many events.
LOOKBACK_EVENTS = 4096
#: And over this many to judge a link.
EVENTS = 1024
#: Returns at most so many of the newest events, shape (n, 6). The last is the one under review.
Lookback = Callable[[int], Array]
#: With rounds of ranging slower than this (s), a median of three would be too stale to use.
_SLOW_ROUND = 0.6


@dataclass(frozen=True, eq=False)
class Round:
    """The recent ranges, less their known offsets, with one row for each anchor.

    Attributes:
        anchors: Shape (k, 3).
        typical: Shape (k,): each anchor's typical range, to make a fix from.
        ages: Shape (k,): how long ago those held, s.
        count: Shape (k,): how many rounds each anchor answered, up to three.
        links: How many pairs of an anchor and a tag were received.
        tolerance: The error past which a distance counts as an outlier, m.
        strict: The same, if the ranges' scale is right.
        relative: Whether the distances come from differences alone, and so share an unknown part.
    """

    anchors: Array
    typical: Array
    ages: Array
    count: Array
    links: int
    tolerance: float
    strict: float
    relative: bool = False

    def fix_at(
        self, tuning: Tuning, height: float, used: Array | slice = slice(None)
    ) -> Fix | None:
        """Return the fix that some anchors give at a height, with the errors and cost of all."""
        anchors, distances = self.anchors[used], self.typical
        if len(anchors) < 3:
            return None
        if self.relative:
            distances = distances + recent_differences.shared_part(
                tuning, anchors, distances[used], height
            )
        fix = trilateration.trilaterate(anchors, distances[used], self.tolerance, height)
        if fix is None:
            return None
        errors = distances - np.linalg.norm(self.anchors - fix.position, axis=1)
        return replace(fix, errors=errors, cost=float(trilateration.cost(errors, self.tolerance)))


def last_round(
    tuning: Tuning, lookback: Lookback, since: float | None = None, without: float = -1
) -> Round | None:
    """Return the last three rounds of ranging, if there are any, ``without`` one anchor's.

    The range under review is left out, since it may open a new round after a silence. With
    ``since``, the time at which a silence ended, it is not, and all before that time are.
    """
    events = _recent_ranges(lookback)
    time, events = events[-1, 0], events[:-1] if since is None else events[events[:, 0] >= since]
    events = events[events[:, 2] // tuning.tags != without]
    if not len(events):
        return None
    if events[:, 4].any():
        return _round_of_differences(tuning, events, time)
    model, links, tags = tuning.ranges, tuning.links, tuning.tags
    events = events[np.argsort(events[:, 2] // tags, kind='stable')]
    link = events[:, 2].astype(int)
    anchor = link // tags
    last = np.searchsorted(anchor, np.unique(anchor), side='right') - 1
    rows = np.maximum(last[:, None] - np.arange(3 * tags), -1)
    own = (rows >= 0) & (anchor[rows] == anchor[last, None])
    ages = np.where(own, time - events[rows, 0], np.inf)

    # The length of a round tells a slow sensor from a silence, before which nothing is kept.
    again = own[:, -1] if own[:, -1].any() else own[:, tags]
    earlier = ages[again, tags::tags] - ages[again, :1]
    period = MAX_SPAN
    if len(earlier):
        period = float(median(np.min(earlier / [1, 2], axis=1)))
    kept = ages <= max(1.0, 3.2 * period)
    if period > _SLOW_ROUND:
        kept &= ages[:, :1] <= 1.5 * period
    count = kept.sum(axis=1)
    if not count.any():
        return None
    rows, ages, kept, count = (part[count > 0] for part in (rows, ages, kept, count))

    distances = events[rows, 3] - links.offset[link[rows]] - model.noise.median
    distances /= 1 + model.scale
    each, used = np.arange(len(rows)), np.minimum(count, tags) if period > _SLOW_ROUND else count
    ranked = np.sort(np.where(np.arange(3 * tags) < used[:, None], distances, np.inf), axis=1)
    middle = (used - 1) // 2  # the lower median, since an NLOS range reads long
    typical, ages = ranked[each, middle], ages[each, middle]

    slow = [model.bias_deviation, model.offset_deviation, model.common_deviation]
    tolerance = max(0.3, 3 * (model.noise.spread**2 + sum(part**2 for part in slow)) ** 0.5)
    tolerance += float(np.square(links.lever[:tags]).sum(axis=1).max()) ** 0.5
    # The tag moves on while the anchors are received in turn.
    tolerance += 0.5 * float(ages.max() - ages.min())
    anchors = links.anchor[link[rows[:, 0]]]
    # From afar, a wrong scale only moves the fix.
    reach = min(median(typical), float(np.linalg.norm(np.ptp(anchors, axis=0))))
    return Round(
        anchors=anchors,
        typical=typical,
        ages=ages,
        count=count // tags,
        links=len(set(link[rows[kept]].tolist())),
        tolerance=float(np.hypot(tolerance, 3 * model.scale_deviation * reach)),
        strict=tolerance,
    )


def _round_of_differences(tuning: Tuning, events: Array, time: float) -> Round | None:
    events = events[events[:, 0] >= events[-1, 0] - _SLOW_ROUND]
    anchors, distances, counts = recent_differences.distances(tuning, events)
    if not len(anchors):
        return None
    tolerance = recent_differences.TOLERANCE + float(
        np.linalg.norm(tuning.links.lever, axis=1).max()
    )
    return Round(
        anchors=tuning.links.anchor[anchors * tuning.tags],
        typical=distances,
        ages=np.full(len(anchors), time - events[:, 0].mean()),
        count=np.minimum(counts // tuning.tags, 3).astype(int),
        links=len(anchors) * tuning.tags,
        tolerance=tolerance,
        strict=tolerance,
        relative=bool(events[:, 4].all()),
    )


def median(values: Array) -> float:
    """Return the lower median of a few values, far sooner than NumPy does."""
    return sorted(values.tolist())[(len(values) - 1) // 2]


def _recent_ranges(lookback: Lookback) -> Array:
    """Return enough of the newest ranges to hold several rounds."""
    wanted = 64
    while True:
        events = lookback(wanted)
        ranges = events[events[:, 1] == Kind.RANGE]
        if (
            len(events) < wanted
            or wanted >= LOOKBACK_EVENTS
            or len(ranges) >= 24 + 4 * len(set(ranges[:, 2].tolist()))
        ):
            return ranges[ranges[:, 0] >= ranges[-1, 0] - MAX_SPAN]
        wanted *= 4
