"""Match measured places to the times at which the tag stood on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import KnownPoints, Recording

#: A shorter pause is a turn or a hesitation, s.
MIN_STOP = 3.0
#: A tag whose ranges change by less than this stands still, as nearly as a tape can tell, m.
_STILL = 0.04
#: Stops whose ranges are this alike are one, which a passer-by broke in two, m.
_SAME_PLACE = 0.15
#: Ranges that miss a point by more than this, beyond their common offset, were taken elsewhere, m.
_ELSEWHERE = 0.6
#: A tag that passes a point is on it, on average, for this long either side of the time, s.
_PASSING = 0.5


@dataclass(frozen=True, eq=False)
class Visit:
    """A span of time in which the tag was on a known point.

    Attributes:
        recording: The index of the recording.
        start: On that recording's clock, s.
        end: Likewise.
        position: Shape (3,), in the world frame, m. z is NaN where it is not known.
    """

    recording: int
    start: float
    end: float
    position: Array


@dataclass(frozen=True, eq=False)
class Stop:
    """A span in which the tag stood still, with each link's median, shape (links,), or NaN."""

    recording: int
    start: float
    end: float
    medians: Array


def match_known_points(
    recordings: Sequence[Recording], tag_height: float | None = None
) -> tuple[list[Visit], list[str]]:
    """Return when the tag was on each of the recordings' known points, and warnings.

    A point with ``start`` and ``end`` keeps them. One with a ``time`` gets the stop around that
    time, or a second if the tag did not stop. Points with neither go to the tag's stops in order,
    and the anchors, if there are any, tell which stops were on no point. Recordings that have the
    same file of points share them, in the order given. ``tag_height`` fills a missing z.
    """
    groups: dict[str, list[int]] = {}
    for index, recording in enumerate(recordings):
        if recording.known_points is not None:
            groups.setdefault(recording.known_points.name or str(index), []).append(index)
    visits: list[Visit] = []
    warnings = []
    for members in groups.values():
        points = recordings[members[0]].known_points
        assert points is not None
        position = points.position.copy()
        if tag_height is not None:
            position[np.isnan(position[:, 2]), 2] = tag_height
        stops = [stop for index in members for stop in find_stops(recordings[index], index)]
        if points.intervals is None:
            found = _in_order(position, stops, recordings)
            remedy = (
                f'it made {len(stops)} stops of {MIN_STOP:g} s or more. Check the points and their '
                'order, or add the columns start and end'
            )
        else:
            found = _by_time(points, position, stops, {at: recordings[at] for at in members})
            remedy = "check that the times are on the ranges' clock, and fit one recording alone"
        visits += found.values()
        if missed := [str(row + 1) for row in range(len(position)) if row not in found]:
            warnings.append(
                f'{points.name or "known points"}: the tag was not found on point '
                f'{", ".join(missed):.200}, which is not used; {remedy}'
            )
    return visits, warnings


def find_stops(recording: Recording, index: int = 0) -> list[Stop]:
    """Return the spans in which a recording's ranges or time differences stay the same."""
    time, values, link, count = _radio(recording)
    if len(time) < 2:
        return []
    # Each bin has about three values of a link, so that its median passes over an outlier.
    steps = np.concatenate([np.diff(time[link == at]) for at in np.unique(link)])
    width = max(0.5, 3 * float(np.median(steps))) if len(steps) else np.inf
    bins, which = np.unique((time - time[0]) // width, return_inverse=True)
    table = _medians(which * count + link, values, len(bins) * count).reshape(-1, count)
    # The third difference is blind to smooth motion, so it shows the noise.
    noise = _typical(np.diff(table, 3, axis=0).ravel()) / 20**0.5
    tolerance = max(_STILL, 3 * noise) if np.isfinite(noise) else _STILL
    edges = np.searchsorted(which, np.arange(len(bins) + 1))
    stops: list[Stop] = []
    for first, last in _steady_runs(table, bins, tolerance):
        # The tag may still be settling in the outermost bins, unless the recording ends there.
        inner = first + (first > 0), last - (last < len(bins))
        if (bins[last - 1] - bins[first] + 1) * width < MIN_STOP or inner[1] <= inner[0]:
            continue
        rows = slice(edges[inner[0]], edges[inner[1]])
        start, end = float(time[rows][0]), float(time[rows][-1])
        medians = _medians(link[rows], values[rows], count)
        follows = stops and start - stops[-1].end < MIN_STOP + 2 * width
        if follows and _typical(medians - stops[-1].medians) < _SAME_PLACE:
            start = stops.pop().start
        stops.append(Stop(index, start, end, medians))
    return stops


def _radio(recording: Recording) -> tuple[Array, Array, Array, int]:
    """Return the finite times, values and links in order of time, and the number of links."""
    if ranges := recording.ranges:
        time, values, link, count = ranges.time, ranges.distance, ranges.link, len(ranges.links)
    elif pairs := recording.differences:
        time, values, link, count = pairs.time, pairs.difference, pairs.link, len(pairs.links)
    else:
        return np.empty(0), np.empty(0), np.empty(0, int), 0
    rows = np.flatnonzero(np.isfinite(time) & np.isfinite(values))
    rows = rows[np.argsort(time[rows], kind='stable')]
    return time[rows], values[rows], link[rows], count


def _medians(group: Array, values: Array, count: int) -> Array:
    """Return shape (count,): the median of each group's values, or NaN."""
    ordered = np.append(values[np.lexsort((values, group))], np.nan)
    sizes = np.bincount(group, minlength=count)
    first = np.cumsum(sizes) - sizes
    middle = (ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2]) / 2
    return np.where(sizes > 0, middle, np.nan)


def _typical(values: Array) -> float:
    """Return the median size of the values that are numbers, or infinity."""
    sizes = np.abs(values[~np.isnan(values)])
    return float(np.median(sizes)) if len(sizes) else np.inf


def _steady_runs(table: Array, bins: Array, tolerance: float) -> list[tuple[int, int]]:
    """Split rows, shape (n, links), where they leave the mean of their run or there is a gap."""
    runs, first = [], 0
    total, count = np.zeros(table.shape[1]), np.zeros(table.shape[1])
    for row, values in enumerate(table):
        if row > first:
            mean = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
            if _typical(values - mean) > tolerance or bins[row] - bins[row - 1] > 2:
                runs.append((first, row))
                first, total[:], count[:] = row, 0, 0
        total += np.nan_to_num(values)
        count += ~np.isnan(values)
    return [*runs, (first, len(table))]


def _by_time(
    points: KnownPoints, position: Array, stops: list[Stop], recordings: dict[int, Recording]
) -> dict[int, Visit]:
    """Return the visit of each row whose times lie in one recording."""
    assert points.intervals is not None
    times = {index: time for index, item in recordings.items() if len(time := _radio(item)[0])}
    found = {}
    for row, (start, end) in enumerate(points.intervals.tolist()):
        margin = _PASSING if start == end else 0.0
        owners = [
            index
            for index, time in times.items()
            if np.any((time >= start - margin) & (time <= end + margin))
        ]
        if len(owners) == 1:
            around = [(start - margin, end + margin)] + [
                (stop.start, stop.end)
                for stop in stops
                if margin and stop.recording == owners[0]
                if stop.start - margin <= start <= stop.end + margin
            ]
            found[row] = Visit(owners[0], *around[-1], position[row])
    return found


def _in_order(
    position: Array, stops: list[Stop], recordings: Sequence[Recording]
) -> dict[int, Visit]:
    """Return the visit of each row, by the order-keeping match with the least misfit."""
    misfit = np.array([_misfit(position, stop, recordings[stop.recording]) for stop in stops])
    misfit = misfit.reshape(len(stops), len(position))
    if np.isnan(misfit).any() and len(stops) != len(position):
        return {}
    # Of two stops on one point, the longer is the one that was meant.
    lengths = np.array([stop.end - stop.start for stop in stops])
    gain = (_ELSEWHERE - np.nan_to_num(misfit)) * (1 + 0.1 * np.log1p(lengths))[:, None]
    best = np.zeros((len(stops) + 1, len(position) + 1))
    for at, gains in enumerate(gain):
        best[at + 1, 1:] = np.maximum.accumulate(np.maximum(best[at, 1:], best[at, :-1] + gains))
    found, at, row = {}, len(stops), len(position)
    while at and row:
        if best[at, row] == best[at - 1, row]:
            at -= 1
        elif best[at, row] == best[at, row - 1]:
            row -= 1
        else:
            at, row = at - 1, row - 1
            found[row] = Visit(stops[at].recording, stops[at].start, stops[at].end, position[row])
    return dict(sorted(found.items()))


def _misfit(position: Array, stop: Stop, recording: Recording) -> Array:
    """Return shape (points,): how far a stop's values are from each point's, m, or NaN."""
    radio = recording.ranges or recording.differences
    assert radio is not None
    labels = Labels(recording.anchors)
    anchors = np.array([*recording.anchors.values(), (np.nan,) * 3])
    ends = [[labels.find(name) for name in link[:-1]] for link in radio.links]
    places = anchors[np.array([[-1 if at is None else at for at in link] for link in ends])]
    used = np.isfinite(stop.medians + places.sum(axis=(1, 2)))
    if used.sum() < 3:
        return np.full(len(position), np.nan)
    # A point of unknown height may be at any, from below the anchors to their top.
    heights = np.linspace(np.nanmin(anchors[:, 2]) - 3, np.nanmax(anchors[:, 2]), 25)
    trials = np.repeat(position[:, None], len(heights), axis=1)
    trials[..., 2] = np.where(np.isnan(trials[..., 2]), heights, trials[..., 2])
    distances = np.linalg.norm(trials[:, :, None, None] - places[used], axis=-1)
    expected = distances[..., 0] if recording.ranges else distances[..., 0] - distances[..., 1]
    errors = stop.medians[used] - expected
    if recording.ranges:
        errors -= np.median(errors, axis=-1, keepdims=True)
    # The cap keeps one NLOS link from ruling a point out.
    return np.minimum(np.abs(errors), 2 * _ELSEWHERE).mean(axis=-1).min(axis=-1)
