"""Lay the recordings along one spline, and thin their ranges.

Every rigid body, and every stretch of it between silences, has control points of its own on one
uniform cubic B-spline. A time is then a position ``at`` along it: control point ``k`` is at ``k``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Ranges, Recording
from empirical_kf.survey.inputs import Names, usable

#: Time between control points (s): short enough to follow a hand-held tag to about a centimetre.
SPACING = 0.4
#: One link's ranges within this time (s) share most of their error, so their median stands for all.
_BIN = 0.2
#: After a silence this long (s), nothing joins the track to where it was.
_SILENCE = 10.0
#: An anchor or a stretch with fewer ranges is a stray message.
FEWEST_RANGES = 10


@dataclass(frozen=True, eq=False)
class Body:
    """One rigid body in one recording.

    Attributes:
        recording: Its sensors and reference track.
        source: The index of the recording that it is from.
        knots: The numbers of its control points.
        time: Their times, s.
    """

    recording: Recording
    source: int
    knots: Array
    time: Array


@dataclass(frozen=True, eq=False)
class Tracks:
    """All the tags' ranges, one row each, in order of anchor, tag and time.

    Attributes:
        bodies: What carried the tags.
        stretch: Shape (knots,): the number of the unbroken stretch of each control point.
        owner: Shape (knots,): the index of its body.
        at: Where along the spline each range was taken.
        anchor: Its anchor's number.
        tag: Its tag's number.
        distance: The range, m.
        lever: Shape (m, 3): the tag in the body frame, m.
    """

    bodies: tuple[Body, ...]
    stretch: Array
    owner: Array
    at: Array
    anchor: Array
    tag: Array
    distance: Array
    lever: Array

    def runs(self, length: int) -> Array:
        """Return shape (r, length): every run of control points within one stretch."""
        first = np.arange(len(self.stretch) - length + 1)
        first = first[self.stretch[first] == self.stretch[first + length - 1]]
        return first[:, None] + np.arange(length)


def basis(at: Array) -> tuple[Array, Array]:
    """Return the four control points that make the spline at each position, and their shares."""
    first = np.floor(at).astype(int)
    share = (at - first)[:, None] ** np.arange(4)
    matrix = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
    return first[:, None] + np.arange(-1, 3), share @ matrix


def gather_tracks(recordings: Sequence[Recording], names: Names, notes: list[str]) -> Tracks:
    """Return the usable ranges of all recordings on one spline."""
    bodies: list[Body] = []
    lengths: list[int] = []
    tags: dict[str, int] = {}
    rows = [np.empty((0, 7))]
    parts = [(at, body) for at, item in enumerate(recordings) for body in _bodies(item, notes)]
    for source, recording in parts:
        assert recording.ranges is not None
        ranges, labels = _thinned(recording.ranges), Labels(recording.tags)
        starts = np.flatnonzero(np.diff(ranges.time) > _SILENCE) + 1
        first, times = sum(lengths), []
        for part in np.split(np.arange(len(ranges.time)), starts):
            if len(part) < FEWEST_RANGES:
                notes.append(f'{recording.name}: left out a few ranges far in time from the rest')
                continue
            origin = ranges.time[part[0]] - SPACING
            at = np.maximum((ranges.time[part] - origin) / SPACING, 1.0)
            links = np.zeros((len(ranges.links), 5))
            for link in np.unique(ranges.link[part]):
                anchor, tag = ranges.links[link]
                lever = np.zeros(3)
                if recording.tags:
                    lever[:] = list(recording.tags.values())[labels.find(tag) or 0]
                links[link] = names.number(anchor), tags.setdefault(tag, len(tags)), *lever
            table = [sum(lengths) + at, ranges.distance[part], links[ranges.link[part]]]
            rows.append(np.column_stack(table))
            lengths.append(int(at[-1]) + 3)
            times.append(origin + SPACING * np.arange(lengths[-1]))
        if times:
            bodies.append(
                Body(recording, source, np.arange(first, sum(lengths)), np.concatenate(times))
            )
    every = np.concatenate(rows)
    every = every[np.lexsort(every.T[[0, 3, 2]])]
    return Tracks(
        bodies=tuple(bodies),
        stretch=np.repeat(np.arange(len(lengths)), lengths),
        owner=np.repeat(np.arange(len(bodies)), [len(body.knots) for body in bodies]),
        at=every[:, 0],
        distance=every[:, 1],
        anchor=every[:, 2].astype(int),
        tag=every[:, 3].astype(int),
        lever=every[:, 4:],
    )


def _bodies(recording: Recording, notes: list[str]) -> list[Recording]:
    """Split a recording into bodies: the tags whose places are given, and each other tag alone."""
    ranges = recording.ranges
    if ranges is None:
        return []
    good = usable(ranges.distance) & np.isfinite(ranges.time)
    if not good.all():
        notes.append(f'{recording.name}: left out {np.sum(~good)} ranges that hold no distance')
    ranges = ranges.select(good)
    counts = np.bincount(ranges.link, minlength=len(ranges.links))
    if stray := [
        ranges.links[i][0] for i in np.flatnonzero((counts > 0) & (counts < FEWEST_RANGES))
    ]:
        notes.append(
            f'{recording.name}: left out the links to {", ".join(stray):.200}, which have fewer '
            f'than {FEWEST_RANGES} ranges each'
        )
    tag_of = {link: ranges.links[link][1] for link in np.flatnonzero(counts >= FEWEST_RANGES)}
    labels, tags = Labels(recording.tags), sorted(set(tag_of.values()))
    placed = [tag for tag in tags if labels.find(tag) is not None]
    if len(tags) == 1 and len(recording.tags) <= 1:
        placed = tags
    loose = [tag for tag in tags if tag not in placed]
    if loose:
        notes.append(
            f'{recording.name}: tags {", ".join(loose):.200} have no place on the body, so each is '
            'taken to move alone, with no odometry, IMU or reference track; give tags_file, or '
            'choose one with the parameter tag'
        )

    def carrying(group: list[str]) -> Ranges:
        links = [link for link, tag in tag_of.items() if tag in group]
        return ranges.select(np.isin(ranges.link, links))

    alone = replace(recording, tags={}, readings={}, truth=None, known_points=None)
    bodies = [replace(recording, ranges=carrying(placed))] if placed else []
    return bodies + [replace(alone, ranges=carrying([tag])) for tag in loose]


def _thinned(ranges: Ranges) -> Ranges:
    """Return, in order of time, the median time and range of each link in each bin."""
    slot = np.floor((ranges.time - np.median(ranges.time)) / _BIN + 0.013)
    by_distance = np.lexsort((ranges.distance, slot, ranges.link))
    by_time = np.lexsort((ranges.time, slot, ranges.link))
    link, slot = ranges.link[by_time], slot[by_time]
    first = np.flatnonzero(np.append(True, (np.diff(link) != 0) | (np.diff(slot) != 0)))
    last = np.append(first[1:], len(link)) - 1
    middle = np.array([(first + last) // 2, (first + last + 1) // 2])
    time = ranges.time[by_time[middle]].mean(axis=0)
    thinned = Ranges(
        time, ranges.distance[by_distance[middle]].mean(axis=0), link[first], ranges.links
    )
    return thinned.select(np.argsort(time, kind='stable'))
