"""Find the basins: solve the small network from many starts, and flip what might be flipped."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.factors import Distances, linear
from empirical_kf.survey.geometry import Overlay
from empirical_kf.survey.losses import Student, built_in
from empirical_kf.survey.network import Network
from empirical_kf.survey.priors import EXACT, FREEDOM, Given, Layout, Shared
from empirical_kf.survey.problem import Problem
from empirical_kf.survey.starts import BOBBING, anchor_spheres, starts, tag_spheres
from empirical_kf.survey.tracks import SPACING

#: The built-in noise is widened by these in turn, so that a start is drawn in from afar.
_WIDENINGS = (8.0, 8.0, 3.0, 3.0)
#: A layout stays a rival while its cost is within this of the best one's: odds of 1 in 50 ...
_ODDS = 4.0
#: ... and within this many standard errors of the difference.
_STANDARD_ERRORS = 2.0
#: Layouts are one if no anchor differs by this share of the site's size, plus this many metres.
_SAME_SHARE, _SAME_METRES = 0.03, 0.1
#: The most flips that are solved for at a time, and the most times.
_FLIPS, _PASSES = 8, 6
#: Odometry is trusted for the length of a chord that takes up to this long, s.
_CHORD_TIME = 15.0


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

    def rivals(self, best: Basin) -> bool:
        """Say whether the data leaves this in the running, by Vuong's test on the shares."""
        error = (
            np.std(self.shares - best.shares) * len(self.shares) ** 0.5 if self.shares.size else 0
        )
        return self.cost - best.cost < _ODDS + _STANDARD_ERRORS * error


def search(network: Network, given: Given, progress: Callable[[float], None]) -> list[Basin]:
    """Return the distinct basins that were found, the best first."""
    # Measured anchors are held loosely, since a start may be far from them.
    deviation = np.maximum(given.deviation, [BOBBING, BOBBING, 0.0])
    deviation[:, :2] += np.inf if given.referenced else 0.0
    given = replace(given, deviation=deviation)
    candidates, drawn = list(starts(network, given)), []
    for index, start in enumerate(candidates):
        drawn.append(_solve(network, given, start, _WIDENINGS, 1))
        progress(0.5 * (index + 1) / len(candidates))
    drawn = distinct(drawn, given)[: max(4, len(candidates) // 3)]
    basins = distinct([_solve(network, given, item.layout) for item in drawn], given)
    for turn in range(_PASSES):
        best = basins[0]
        moved = [_solve(network, given, item, (3.0,)) for item in _moves(network, given, best)]
        basins = distinct([*basins, *moved], given)
        progress(0.6 + 0.4 * (turn + 1) / _PASSES)
        if alike(basins[0].layout, best.layout, given):
            break
    return basins


def distinct(basins: Sequence[Basin], given: Given) -> list[Basin]:
    """Return the best of each group of like basins, in order of cost."""
    kept: list[Basin] = []
    for basin in sorted(basins, key=lambda item: item.cost):
        if not any(alike(basin.layout, other.layout, given) for other in kept):
            kept.append(basin)
    return kept


def laid_over(layout: Layout, best: Layout, given: Given) -> Array:
    """Return a layout's anchors in the frame of the best one."""
    if given.referenced:
        return layout.anchors
    return Overlay.between(layout.anchors, best.anchors)(layout.anchors)


def tolerance(layout: Layout) -> float:
    """Return the distance (m) within which two places of an anchor are the same."""
    return _SAME_METRES + _SAME_SHARE * float(np.linalg.norm(layout.anchors[:, :2].std(axis=0)))


def alike(one: Layout, other: Layout, given: Given) -> bool:
    """Say whether two layouts are one, but for their frames."""
    apart = np.linalg.norm(laid_over(one, other, given) - other.anchors, axis=1).max()
    if len(one.track):
        apart = max(apart, abs(np.median(one.track[:, 2] - other.track[:, 2])) / 3)
    return bool(apart < tolerance(other))


def _moves(network: Network, given: Given, basin: Basin) -> Iterator[Layout]:
    """Yield the layout with the tag found anew, and with the likeliest anchors flipped."""
    layout = basin.layout

    def moved(anchors: Array) -> Layout:
        if not len(layout.track):
            return replace(layout, anchors=anchors)
        bodies = range(len(given.levels))
        levels = np.array([np.median(layout.track[network.owner == i, 2]) for i in bodies])
        spheres = tag_spheres(network, given, anchors, levels)
        spheres = replace(spheres, radius=spheres.radius - layout.offset)
        (kept, cost), anew = spheres.refine(layout.track), spheres.locate()
        track = np.where((spheres.cost(anew) < cost - 0.1)[:, None], anew, kept)
        return replace(layout, anchors=anchors, track=track)

    spheres = anchor_spheres(network, given, layout)
    places, costs = spheres.sides()
    if len(layout.track) and np.isnan(given.position[:, 2]).any():
        level = np.median(layout.track[:, 2])
        below = np.where(np.isnan(given.position[:, 2]), 2 * level - spheres.height, spheres.height)
        under = np.column_stack([layout.anchors[:, :2], below])
        place, cost = replace(spheres, height=below).refine(under)
        # Over a level track the two sides are equal, and the convention decides.
        cost[cost > spheres.cost(layout.anchors) + 2] = np.inf
        places, costs = np.append(places, [place], axis=0), np.append(costs, [cost], axis=0)
    costs = costs - spheres.cost(layout.anchors)
    costs[np.linalg.norm(places - layout.anchors, axis=2) < 2 * tolerance(layout)] = np.inf
    other, rise = places[costs.argmin(axis=0), np.arange(costs.shape[1])], costs.min(axis=0)
    yield moved(np.where((rise < 0)[:, None], other, layout.anchors))
    # A flip that costs each range more than this is wrong, however the rest may give way.
    hopeful = rise < 10 + 1.5 * np.bincount(spheres.point, minlength=len(rise))
    for anchor in [index for index in np.argsort(rise) if hopeful[index]][:_FLIPS]:
        yield moved(np.where(np.arange(len(rise))[:, None] == anchor, other, layout.anchors))


def _solve(
    network: Network,
    given: Given,
    start: Layout,
    widenings: Sequence[float] = (),
    rounds: int = 12,
) -> Basin:
    problem = Problem(start.track)
    shared = Shared(problem, given, start, network.owner)
    points = 3 * np.arange(len(network.keys))
    key, anchor, distance = network.views
    views = Distances(
        loss=built_in(1.0),
        distance=distance,
        points=np.column_stack([points[key], shared.anchors[anchor, 0]]),
        shares=np.tile([1.0, -1.0], (len(key), 1)),
        offsets=np.column_stack([shared.own_offsets[anchor], np.full(len(key), shared.offset)]),
    )
    pairs = shared.between_anchors(network.pairs, built_in(1.0))
    bobbing = np.where(np.isfinite(given.levels), EXACT, BOBBING)[network.owner]
    reference = network.reference[network.keys]
    known = np.isfinite(reference) & [True, True, not given.has_heights]
    columns = (points[:, None] + np.arange(3))[known]
    problem.add(
        views,
        pairs,
        _chords(network, points),
        linear(Student(bobbing, FREEDOM), (points + 2, 1), (shared.levels[network.owner], -1)),
        shared.true_length(Student(0.1, FREEDOM), columns, reference[known]),
    )
    for widening in widenings:
        views.loss = pairs.loss = built_in(widening)
        problem.settle(1, 0.0)
    views.loss = pairs.loss = built_in(1.0)
    problem.settle(rounds, 0.05)
    state = problem.state
    layout = Layout(
        state[shared.anchors], state[: problem.track].reshape(-1, 3), state[shared.offset]
    )
    shares = np.bincount(key, views.loss.cost(views.errors(state)), len(points))
    return Basin(layout, problem.cost(), shares)


def _chords(network: Network, points: Array) -> Distances:
    """Return the odometry's distances between neighbouring instants, which no mirror changes."""
    keys = network.keys
    length = np.abs(np.diff(network.reckoned[keys]))
    unbroken = np.diff(np.cumsum(np.isnan(network.reckoned))[keys] + network.stretch[keys]) == 0
    rows = np.flatnonzero(unbroken & (SPACING * np.diff(keys) < _CHORD_TIME) & (length > 0.1))
    return Distances(
        loss=Student(0.05 + 0.1 * length[rows], FREEDOM),
        distance=length[rows],
        points=np.column_stack([points[rows], points[rows + 1]]),
        shares=np.tile([1.0, -1.0], (len(rows), 1)),
        offsets=np.empty((len(rows), 0), dtype=int),
    )
