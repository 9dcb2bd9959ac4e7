"""Make a Recording of what was read, with its anchors settled."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Differences, Points, Ranges, Recording, Series
from empirical_kf.files.links import joined, spelling
from empirical_kf.files.logs.anchor_places import SAME_PLACE, settle
from empirical_kf.files.points import is_flat
from empirical_kf.files.request import Contents, Request

#: Light crosses 3 km in this time, s. As a length in metres, no radio resolves it.
_FLIGHT_TIME = 1e-5


def assemble(name: str, contents: Contents, request: Request) -> Recording:
    """Return the recording, or raise if its ranges have no anchors."""
    parts = [part.rows for part in contents.parts if isinstance(part.rows, Ranges)]
    anchors, ranges = request.anchors, joined(parts) if parts else None
    notes, parameters = list(contents.notes), dict(contents.parameters)
    if ranges is not None:
        try:
            anchors, ranges = _with_anchors(ranges, contents, request, notes)
        except EmpiricalKfError as error:
            raise EmpiricalKfError(f'{name}: {error}') from None
    pairs = next((part.rows for part in contents.parts if isinstance(part.rows, Differences)), None)
    if pairs and not anchors and request.need_anchors:
        raise EmpiricalKfError(f'{name}: {_anchors_needed(link[0] for link in pairs.links)}')
    if pairs and 0 < (largest := np.fmax.reduce(np.abs(pairs.difference))) < _FLIGHT_TIME:
        raise EmpiricalKfError(
            f'{name}: no time difference exceeds {largest:.2g}, so they look like seconds; '
            'give them in metres, or head their column "difference [s]"'
        )
    if (ranges or pairs) and is_flat(anchors):
        parameters.setdefault('tag_height', 0.0)
        height = request.given.get('tag_height', parameters['tag_height'])
        notes.append(
            f'the anchors have no z, so the site is flat: they are at 0, and tag_height is '
            f'{height:g}'
        )
    return Recording(
        name=name,
        anchors=anchors,
        tags={**contents.tags, **request.tags},
        ranges=ranges,
        differences=pairs,
        readings={part.name: part.rows for part in contents.parts if isinstance(part.rows, Series)},
        truth=contents.truth,
        parameters=parameters,
        notes=tuple(dict.fromkeys(notes)),
    )


def _anchors_needed(anchors: Iterable[str]) -> str:
    ids = ', '.join(list(dict.fromkeys(anchors))[:12])
    return (
        f'the positions of the anchors ({ids:.200}) are needed. Give them as anchors.csv, a '
        'table of anchor,x,y,z, with -p anchors_file:=anchors.csv'
    )


def _with_anchors(
    ranges: Ranges, contents: Contents, request: Request, notes: list[str]
) -> tuple[Points, Ranges]:
    given = request.anchors
    reports = {spelling(name, request.labels): rows for name, rows in contents.places.items()}
    # A kit that was never told where its anchors are puts them all at the origin.
    if (
        not given
        and len({tuple(rows[len(rows) // 2, 1:]) for rows in reports.values() if len(rows)}) < 2
    ):
        if not request.need_anchors:
            return {}, ranges
        advice = ', or with anchor_topics' if contents.kind == 'bag' else ''
        raise EmpiricalKfError(_anchors_needed(link[0] for link in ranges.links) + advice)
    differing = [
        name
        for name, rows in reports.items()
        if name in given
        and rows[:, 1:].any()
        and np.linalg.norm(np.median(rows[:, 1:], axis=0) - given[name]) > SAME_PLACE
    ]
    if differing:
        notes.append(
            f'the kit has anchor {", ".join(differing):.200} at another position than the one '
            'given, which is used'
        )
    wanted = {
        k: v for k, v in reports.items() if not given or (k not in given and contents.adds_anchors)
    }
    received = ranges.time if contents.received is None else contents.received
    found, ranges = settle(wanted, ranges, received, notes)
    if found:
        notes.append(f'the positions of {len(found)} anchors come from the {contents.kind}')
    return found | dict(given), ranges
