"""Settle where the anchors are from what a kit or a topic reports, following those that move."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Ranges
from empirical_kf.estimation.site import MAX_COORDINATE

#: Reports within this of each other are of one place, m. It is about the error of a range.
SAME_PLACE = 0.1
#: An anchor must stay this long for a place to count, s. Anything shorter is a glitch.
_STAY = 1.0
#: A report that comes this soon after a range belongs to the same round, s.
_SAME_ROUND = 0.02
#: The share of the time that an anchor may spend between places, or in glitches.
_ADRIFT = 0.2
#: The most places of one anchor. Up to this many distinct reports are a kit's, and have no noise.
_MOST_PLACES = 64
#: A place is the median of its last reports, which bounds the work.
_REPORTS = 1000

Point = tuple[float, ...]


def settle(
    reports: Mapping[str, Array], ranges: Ranges, received: Array, notes: list[str]
) -> tuple[dict[str, Point], Ranges]:
    """Return the anchors, and the ranges with each one's anchor as it stood at the time.

    An anchor that changes place, as a slot of a kit does, becomes one anchor for each place.

    Args:
        reports: For each anchor, rows of time, x, y, z.
        ranges: Their anchors are spelt as in ``reports``.
        received: The ranges' times on the clock of the reports, shape (n,).
        notes: Is told of anchors that moved.
    """
    anchors: dict[str, Point] = {}
    moved = {}
    for name, rows in _usable(reports).items():
        places, stays = _places(name, rows, max(received.max(), rows[-1, 0]))
        anchors[name] = places[0]
        if stays.any():
            moved[name] = rows[:, 0], places, stays
    if not moved:
        return anchors, ranges
    links = {link: at for at, link in enumerate(ranges.links)}
    link = ranges.link.copy()
    for name, (time, places, stays) in moved.items():
        ids = [name, *(_id_of(place, name, anchors) for place in places[1:])]
        for at, (anchor, tag) in enumerate(ranges.links):
            if anchor == name:
                own = ranges.link == at
                lookup = [*(links.setdefault((new, tag), len(links)) for new in ids), -1]
                link[own] = np.array(lookup)[stays[_report_of(time, received[own])]]
    if names := [name for name, (_, places, _) in moved.items() if len(places) > 1]:
        notes.append(
            f'the position of anchor {", ".join(names):.200} changes, so each range was paired '
            'with the latest position'
        )
    if lost := np.count_nonzero(link < 0):
        notes.append(f'left out {lost:,} ranges: anchor {", ".join(moved):.200} was moving')
    kept = link >= 0
    return anchors, Ranges(ranges.time[kept], ranges.distance[kept], link[kept], tuple(links))


def _usable(reports: Mapping[str, Array]) -> dict[str, Array]:
    """Return each anchor's reports in order of time, without those that mean "not known"."""
    usable = {}
    for name in sorted(reports, key=lambda name: (len(name), name)):
        rows = reports[name][(np.abs(reports[name][:, 1:]) < MAX_COORDINATE).all(axis=1)]
        if len(rows):
            usable[name] = rows[np.argsort(rows[:, 0], kind='stable')]
    zeros = {name: np.abs(rows[:, 1:]).sum(axis=1) == 0 for name, rows in usable.items()}
    zeros = {name: zero for name, zero in zeros.items() if zero.any()}
    times = {name: usable[name][:, 0] for name in zeros}
    # One anchor may be at the origin. Two at once have not been given their positions yet.
    for name, zero in zeros.items():
        if not zero.all():
            count = np.sum([zeros[k][_report_of(times[k], times[name])] for k in zeros], axis=0)
            kept = ~zero | (count < 2)
            usable[name] = usable[name][kept]
    return usable


def _places(name: str, rows: Array, end: float) -> tuple[list[Point], Array]:
    """Return an anchor's places in order of time, and each report's index into them, or -1."""
    time, points = rows[:, 0], rows[:, 1:]
    held = np.diff(time, append=end) + 1e-9
    changes = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    exact = len(np.unique(changes[:5000], axis=0)) <= _MOST_PLACES
    noise = 0.0 if exact else float(np.median(np.linalg.norm(np.diff(changes, axis=0), axis=1)))
    reach = max(SAME_PLACE, 3 * noise)
    # Motion capture reports a lost body at the origin, and takes one body for another.
    left: Array = np.asarray(points.any(axis=1) | exact)
    shortest = _STAY if exact else max(_STAY, held.sum() * _ADRIFT / 2)
    total, stays = held[left].sum(), np.full(len(time), -1)
    centres: list[Point] = []
    while left.any() and len(centres) < _MOST_PLACES:
        _, first, cell = np.unique(np.round(points[left] / reach), True, True, axis=0)
        centre = points[left][first[np.bincount(cell.ravel(), held[left]).argmax()]]
        for _ in range(2):
            near = left & (np.linalg.norm(points - centre, axis=1) <= reach)
            centre = np.median(points[near][-_REPORTS:], axis=0) if near.any() else centre
        if not near.any() or (centres and held[near].sum() < shortest):
            break
        stays[near], left = len(centres), left & ~near
        centres.append(tuple(centre.tolist()))
    if held[left].sum() > _ADRIFT * total:
        raise EmpiricalKfError(
            f'anchor {name:.40} moves by {np.linalg.norm(np.ptp(points, axis=0)):.2f} m and does '
            'not come to rest, but anchors must stand still; leave it out, or give its position '
            'with anchors_file'
        )
    order = list(dict.fromkeys(stays[stays >= 0].tolist()))
    stays = np.append(np.argsort(order), -1)[stays]
    return [centres[at] for at in order], _without_glitches(stays, held, left)


def _without_glitches(stays: Array, held: Array, adrift: Array) -> Array:
    """Give the reports of a dropout or a short glitch the place that came before them."""
    spell = np.cumsum(np.append(True, adrift[1:] != adrift[:-1]))
    moving = adrift & (np.bincount(spell, held)[spell] >= _STAY)
    before = np.maximum.accumulate(np.where(stays >= 0, np.arange(len(stays)), 0))
    return np.where(moving, -1, np.maximum(stays[before], 0))


def _report_of(time: Array, received: Array) -> Array:
    """Return the latest report at each time of receipt, or the next if that is of its round."""
    latest = np.maximum(np.searchsorted(time, received, 'right') - 1, 0)
    following = np.minimum(latest + 1, len(time) - 1)
    wait = time[following] - received
    return np.where(wait < np.minimum(_SAME_ROUND, received - time[latest]), following, latest)


def _id_of(place: Point, name: str, anchors: dict[str, Point]) -> str:
    """Return the anchor at a place, which is added as AN0@2 or the like if there is none."""
    for known, point in anchors.items():
        if np.linalg.norm(np.subtract(point, place)) <= SAME_PLACE:
            return known
    new = f'{name}@{2 + sum(known.startswith(f"{name}@") for known in anchors)}'
    anchors[new] = place
    return new
