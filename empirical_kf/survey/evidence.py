"""Gather everything that a survey has into arrays, and refuse what cannot be one site."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings
from empirical_kf.estimation.known_points import Visit
from empirical_kf.survey.aids import Aids, gather_aids
from empirical_kf.survey.inputs import MAX_RANGE, AnchorRanges, Known, Names, gather_pairs, usable
from empirical_kf.survey.priors import EXACT, TAPE, Given
from empirical_kf.survey.starting.network import Network, build_network
from empirical_kf.survey.tracks import SPACING, Body, Tracks, gather_tracks

#: The most anchors in one survey, and the most hours of track times anchors: about 4 GB.
MAX_ANCHORS, MAX_ANCHOR_HOURS = 256, 200.0
#: A site whose median range is longer (m) is likelier to be in another unit.
_LONGEST_MEDIAN = 150.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that a survey is made from.

    Attributes:
        names: The ids of the anchors that have ranges, in the order of their numbers.
        measured: Whether the given places count as measured only because they are of some anchors.
    """

    names: tuple[str, ...]
    tracks: Tracks
    aids: tuple[Aids, ...]
    network: Network
    given: Given
    measured: bool


def gather(
    recordings: Sequence[Recording],
    anchor_ranges: Sequence[AnchorRanges],
    known: Known,
    settings: Settings,
    visits: Sequence[Visit],
    notes: list[str],
) -> Evidence:
    """Return the evidence, and add to ``notes`` what is left out."""
    _check_unit(recordings, anchor_ranges)
    names = Names(known, MAX_ANCHORS)
    tracks, pairs = gather_tracks(recordings, names, notes), gather_pairs(anchor_ranges, names)
    if not names.names:
        raise EmpiricalKfError(
            'there are too few ranges to survey from; give a recording of a tag that moves among '
            'the anchors, or the ranges between them as anchor_ranges.csv'
        )
    hours = len(tracks.stretch) * SPACING / 3600
    if hours * max(len(names.names), 16) > MAX_ANCHOR_HOURS:
        raise EmpiricalKfError(
            f'{hours:.1f} hours among {len(names.names)} anchors are too much for one survey; '
            f'give at most {MAX_ANCHOR_HOURS / max(len(names.names), 16):.1f} hours'
        )
    aids = tuple(
        replace(gather_aids(body, settings, notes), visits=_during(body, visits))
        for body in tracks.bodies
    )
    levels = [
        body.recording.parameters.get('tag_height', 0.0 if known.flat else None)
        if settings.tag_height is None
        else settings.tag_height
        for body in tracks.bodies
    ]
    given, measured = _given(known, names.names, aids, levels)
    network = build_network(tracks, aids, pairs, len(names.names), given.origin)
    evidence = Evidence(tuple(names.names), tracks, aids, network, given, measured)
    _check_joined(evidence)
    return evidence


def _during(body: Body, visits: Sequence[Visit]) -> tuple[Visit, ...]:
    """Return a body's visits, cut to its track. Those of a tag that moves alone are not known."""
    first, last = body.time[1], body.time[-3]
    own = (visit for visit in visits if visit.recording == body.source)
    cut = (replace(item, start=max(item.start, first), end=min(item.end, last)) for item in own)
    return tuple(item for item in cut if item.start <= item.end and body.recording.known_points)


def _check_unit(recordings: Sequence[Recording], anchor_ranges: Sequence[AnchorRanges]) -> None:
    sources = [item.ranges.distance for item in recordings if item.ranges is not None]
    sources += [np.concatenate([[], *source.values()]) for source in anchor_ranges]
    for distance in sources:
        # One number that is repeated, such as 65535, marks failures however often it comes.
        distinct = np.unique(distance[np.isfinite(distance) & (distance > 0)])
        if len(distinct) > 2 and (median := np.median(distinct)) > _LONGEST_MEDIAN:
            unit = 'millimetres' if median > MAX_RANGE or not usable(distinct).all() else None
            raise EmpiricalKfError(
                f'the ranges are about {median:.0f}, too long to be metres; set range_scale to '
                + ('0.001 if they are millimetres' if unit else '0.01 or 0.001 for cm or mm')
            )


def _given(
    known: Known, names: Sequence[str], aids: Sequence[Aids], levels: Sequence[object]
) -> tuple[Given, bool]:
    position, deviation = np.full((2, len(names), 3), np.nan)
    measured = not all(name in known.positions for name in names)
    for index, name in enumerate(names):
        if name in known.positions:
            position[index] = point = known.positions[name]
            stated = getattr(point, 'deviation', None)
            if stated is not None or measured:
                deviation[index] = np.maximum(stated or TAPE, 2 * EXACT)
        if name in known.heights or known.flat:
            position[index, 2], deviation[index, 2] = known.heights.get(name, 0.0), TAPE
    references = [aid.reference for aid in aids if aid.reference is not None]
    references += [visit.position[None] for aid in aids for visit in aid.visits]
    if references:
        # A guess need not be in the reference track's frame.
        deviation[:, :2] = np.where(np.isnan(deviation[:, :2]), np.inf, deviation[:, :2])
    heights = np.array(levels, dtype=float)
    # Map coordinates are large, and the scale must not act on their distance from zero.
    origin = np.zeros(3)
    for axis in range(3):
        along = [position[:, axis], *(track[:, axis] for track in references)]
        sources = [along[0], heights, *along[1:]] if axis == 2 else along[::-1]
        if seen := [values for values in sources if np.isfinite(values).any()]:
            origin[axis] = np.nanmean(seen[0])
    levelled = any(np.isfinite(track[:, 2]).any() for track in references)
    given = Given(
        origin, position - origin, deviation, heights - origin[2], bool(references), levelled
    )
    plain = any(not hasattr(point, 'deviation') for point in known.positions.values())
    return given, measured and plain and bool(np.isfinite(position[:, 0]).any())


def _check_joined(evidence: Evidence) -> None:
    """Raise unless ranges, or a shared frame, tie every anchor to the others."""
    tracks, count = evidence.tracks, len(evidence.names)
    stretch = count + 1 + tracks.stretch
    placed = np.flatnonzero(np.isfinite(evidence.given.position[:, 0]))
    framed = np.append(placed, stretch[np.isfinite(evidence.network.reference[:, 0])])
    links = np.vstack(
        [
            evidence.network.pairs.ends,
            np.column_stack([tracks.anchor, stretch[tracks.at.astype(int)]]),
            np.column_stack([framed, np.full(len(framed), count)]),
        ]
    )
    size = max(links.max(), count) + 1
    graph = sparse.coo_matrix((np.ones(len(links)), links.T), shape=(size, size))
    group = connected_components(graph, directed=False)[1][:count]
    if len(set(group)) > 1:
        apart = np.flatnonzero(group != np.bincount(group).argmax())
        raise EmpiricalKfError(
            f'no range ties anchors {", ".join(evidence.names[i] for i in apart):.200} to the '
            'others; drive from them to the others in one recording, or survey them apart'
        )
    aided = evidence.given.referenced or any(aid.reckoned is not None for aid in evidence.aids)
    if count < 3 and not aided:
        raise EmpiricalKfError(
            f'no anchor has ranges but {" and ".join(evidence.names)}; a layout takes three, or '
            'odometry, or a reference track'
        )
