"""Local minima, and how they are compared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.geometry import Overlay
from empirical_kf.survey.priors import Given, Layout

#: A layout is an alternative while its cost is within this of the best one's: odds of 1 in 50 ...
_ODDS = 4.0
#: ... and within this many standard errors of the difference.
_STANDARD_ERRORS = 2.0
#: Layouts are one if no anchor differs by this share of the site's size, plus this many metres.
_SAME_SHARE, _SAME_METRES = 0.03, 0.1
#: A track is level if its height has a smaller standard deviation, m.
_LEVEL = 0.08


@dataclass(frozen=True, eq=False)
class Basin:
    """A local minimum.

    Attributes:
        layout: Where it is.
        cost: The negative logarithm of its density.
        shares: The part of that cost which falls to each instant or span of the track.
    """

    layout: Layout
    cost: float
    shares: Array

    def competes_with(self, best: Basin) -> bool:
        """Say whether the data leaves this in the running, by Vuong's test on the shares."""
        error = (
            np.std(self.shares - best.shares) * len(self.shares) ** 0.5 if self.shares.size else 0
        )
        return self.cost - best.cost < _ODDS + _STANDARD_ERRORS * error


def distinct(basins: Sequence[Basin], given: Given) -> list[Basin]:
    """Return the best of each group of like basins, in order of cost."""
    kept: list[Basin] = []
    for basin in sorted(basins, key=lambda item: item.cost):
        if not any(alike(basin.layout, other.layout, given) for other in kept):
            kept.append(basin)
    return kept


def is_level(track: Array) -> bool:
    """Say whether a track is too flat to tell an anchor above it from one below."""
    return not len(track) or bool(np.std(track[:, 2]) < _LEVEL)


def raised(layout: Layout, given: Given) -> Layout:
    """Return the layout with the anchors of unknown height above a level track, by convention."""
    if not len(layout.track) or not is_level(layout.track):
        return layout
    anchors, level = layout.anchors.copy(), layout.track[:, 2].mean()
    free = np.isnan(given.position[:, 2])
    anchors[free, 2] = level + np.abs(anchors[free, 2] - level)
    return replace(layout, anchors=anchors)


def laid_over(layout: Layout, best: Layout, given: Given) -> Array:
    """Return a layout's anchors in the frame of the best one."""
    if given.referenced:
        return layout.anchors
    return Overlay.of_most(layout.anchors, best.anchors)(layout.anchors)


def tolerance(layout: Layout) -> float:
    """Return the distance (m) within which two places of an anchor are the same."""
    return _SAME_METRES + _SAME_SHARE * float(np.linalg.norm(layout.anchors[:, :2].std(axis=0)))


def alike(one: Layout, other: Layout, given: Given) -> bool:
    """Say whether two layouts are one, but for their frames."""
    anchors = one.anchors
    if not given.referenced:
        anchors = Overlay.between(anchors, other.anchors)(anchors)
    apart = np.linalg.norm(anchors - other.anchors, axis=1).max()
    if len(one.track):
        apart = max(apart, abs(np.median(one.track[:, 2] - other.track[:, 2])) / 3)
    return bool(apart < tolerance(other))
