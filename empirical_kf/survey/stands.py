"""Find when the tag stood on known points, before there are anchors to tell its stops apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.known_points import Visit, find_stops, match_known_points
from empirical_kf.estimation.position.trilateration import trilaterate
from empirical_kf.estimation.recording import Points, Recording
from empirical_kf.survey.geometry import Overlay, principal_axes

#: A survey with no known points puts a stop within about this distance of its place, m.
_TOLERANCE = 0.7
#: Points that stray from one line by less than this (m) leave the mirror image open.
_OFF_LINE = 0.15


def find_visits(
    recordings: Sequence[Recording],
    tag_height: float | None,
    rough: Callable[[], Points],
    warnings: list[str],
) -> list[Visit]:
    """Return the visits, if they can fix a frame. ``rough`` surveys the anchors without them."""

    def among(anchors: Points) -> tuple[list[Visit], list[str]]:
        return match_known_points([replace(r, anchors=anchors) for r in recordings], tag_height)

    given = [item.known_points for item in recordings if item.known_points is not None]
    visits, missed = among({})
    if missed and all(points.intervals is None for points in given):
        points = np.vstack([points.position for points in given])
        visits, missed = among(_laid_over(rough(), recordings, points, tag_height))
    warnings += missed
    places = np.array([visit.position for visit in visits]).reshape(-1, 3)
    if len(visits) and principal_axes(places)[0][0] < _OFF_LINE:
        warnings.append(
            'the known points are not used, since a survey takes three that are not in line; '
            'stand the tag on more'
        )
        return []
    return visits


def _laid_over(
    anchors: Points, recordings: Sequence[Recording], points: Array, tag_height: float | None
) -> Points:
    """Return the anchors in the frame in which the tag's stops lie best on the points, or none."""
    places, labels, stops = np.array(list(anchors.values())), Labels(anchors), []
    for recording in recordings:
        if recording.known_points is None or recording.ranges is None:
            continue
        at = np.array([labels.find(link[0]) for link in recording.ranges.links], dtype=float)
        for stop in find_stops(recording):
            heard = np.isfinite(stop.medians + at)
            ends = places[at[heard].astype(int)]
            if fix := trilaterate(ends, stop.medians[heard], _TOLERANCE, tag_height):
                stops.append(fix.position)
    found = np.array(stops).reshape(-1, 3)

    def misfit(overlay: Overlay) -> float:
        apart = np.linalg.norm((overlay(found)[:, None] - points)[..., :2], axis=2)
        return float(np.minimum(apart.min(axis=0), _TOLERANCE).sum())

    def length(pair: Array) -> float:
        return float(np.linalg.norm(pair[0, :2] - pair[1, :2]))

    # Any two points that lie far apart, on two stops as far apart, give a frame to try.
    bases = sorted((points[list(at)] for at in combinations(range(len(points)), 2)), key=length)
    pairs = [found[list(at)] for at in combinations(range(len(found)), 2)]
    trials = [
        Overlay.between(pair, base, hand)
        for base in bases[-6:]
        for pair in pairs
        if abs(length(pair) - length(base)) < _TOLERANCE
        for hand in (1, -1)
    ]

    # A symmetric set of points fits its stops in several frames, of which one keeps their order.
    def in_order(overlay: Overlay) -> tuple[int, float]:
        moved = dict(zip(anchors, map(tuple, overlay(places))))
        visits = match_known_points([replace(r, anchors=moved) for r in recordings], tag_height)[0]
        return -len(visits), misfit(overlay)

    best = min(sorted(trials, key=misfit)[:16], key=in_order, default=None)
    return {} if best is None else dict(zip(anchors, map(tuple, best(places))))
