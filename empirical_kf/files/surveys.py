"""Read what a survey is given, and write the anchors that it finds."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from empirical_kf.columns import ANCHOR, DEVIATION, HEIGHT, POSITION
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Recording, Surveyed
from empirical_kf.estimation.site import MAX_COORDINATE
from empirical_kf.files.anchor_ranges import (
    Between,
    holds_anchor_ranges,
    read_anchor_ranges,
    read_bag_links,
)
from empirical_kf.files.atomic import write_text
from empirical_kf.files.bags import is_bag
from empirical_kf.files.logs.archives import is_archive, unpacked
from empirical_kf.files.points import YAML_SUFFIXES, is_flat, read_anchors
from empirical_kf.files.recordings import read_requested
from empirical_kf.files.request import RANGES, Progress, Request
from empirical_kf.files.settings import column_names
from empirical_kf.files.tables.anchor_columns import anchor_columns
from empirical_kf.files.tables.cells import quote_label
from empirical_kf.files.tables.table import Table
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.files.tracks.file_names import (
    TABLE_SUFFIXES,
    find_file,
    may_hold_measurements,
    sort_files,
)
from empirical_kf.survey import Known

_HEADER = ','.join(['anchor', *(quantity.name for quantity in (*POSITION, *DEVIATION))])
_WRITTEN = re.compile(rf'{_HEADER}\n(.*(,-?\d+\.\d{{4}}){{6}}\n)+')
_GIVING = ('anchors_file', 'anchor_ids', 'anchor_positions')


@dataclass
class Source:
    """What one path holds for a survey, and what the user should know of how it was read."""

    recording: Recording | None = None
    between: Between = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def find_anchors_file(path: PathLike) -> Path | None:
    """Return the anchors file in a track folder, or beside a table. A bag has none."""
    path = as_path(path)
    if not path.exists() or is_bag(path):
        return None
    folder = path if path.is_dir() else path.parent
    return find_file(folder, 'anchors', (*TABLE_SUFFIXES, *YAML_SUFFIXES))


def read_known(parameters: Mapping[str, Any], notes: list[str]) -> Known:
    """Return the anchors that the parameters give, of which a table may give only some heights."""
    path = parameters.get('anchors_file')
    partial = None
    if path and as_path(path).suffix.lower() not in YAML_SUFFIXES:
        partial = _read_partial(Table(path).renamed(column_names(parameters)), notes)
    positions = read_anchors({**parameters, 'anchors_file': ''} if partial else parameters)
    if partial:
        return Known({**partial.positions, **positions}, partial.heights)
    return Known(positions, flat=is_flat(positions))


def _read_partial(table: Table, notes: list[str]) -> Known | None:
    """Return a table in which some anchors, or all, have no x and y. None if it is not one."""
    if not table.header or not table.find(HEIGHT):
        return None
    label, *axes = table.require([ANCHOR, HEIGHT])
    axes += table.find_all(POSITION[:2])
    (z, *plan), (ids,) = table.read(axes, [label])
    x, y = plan or np.full((2, len(z)), np.nan)
    unplaced = np.isnan(x) & np.isnan(y)
    if not unplaced.any():
        return None
    notes += table.notes
    rows: dict[str, tuple[float, ...]] = {}
    for code, place, height_only in zip(ids.codes, np.column_stack([x, y, z]).tolist(), unplaced):
        name, numbers = ids.names[code], tuple(place[2:] if height_only else place)
        if height_only and np.isnan(numbers[0]):
            continue
        if not name or not all(abs(number) < MAX_COORDINATE for number in numbers):
            raise table.error(
                f'the row of anchor {name!r:.60} is incomplete; give an id and z, or x, y and z'
            )
        if rows.setdefault(name, numbers) != numbers:
            raise table.error(f'anchor {name!r:.60} is given twice, differently; keep one')
    try:
        Labels(rows)
    except EmpiricalKfError as error:
        raise table.error(str(error)) from None
    return Known(
        {name: numbers for name, numbers in rows.items() if len(numbers) == 3},
        {name: numbers[0] for name, numbers in rows.items() if len(numbers) == 1},
    )


def read_source(
    path: PathLike, parameters: Mapping[str, Any], known: Known, truth: bool, progress: Progress
) -> Source:
    """Read a recording, its ranges between anchors, or a table of only those."""
    place, source = as_path(path), Source()
    ids, overrides = [*known.positions, *known.heights], {}
    labels, has_tag = Labels(ids), True
    if place.exists() and is_bag(place):
        links = read_bag_links(place, parameters, labels, source.notes)
        source.between, has_tag = links.between, bool(links.others or not links.between)
        ids += [name for name in links.anchors if labels.find(name) is None]
        if links.between and links.one_family and not parameters.get('range_topics'):
            overrides['range_topics'] = links.others
    elif place.is_dir():
        has_tag = _read_folder(place, parameters, labels, source)
    elif place.is_file() and is_archive(place):
        with unpacked(place) as (folder, restore):
            has_tag = _read_folder(folder, parameters, labels, source)
        source.notes = list(map(restore, source.notes))
    elif place.is_file() and holds_anchor_ranges(place, parameters):
        source.between, has_tag = read_anchor_ranges(place, parameters, labels, source.notes), False
    if not has_tag:
        return source
    ids += _other_columns(place, ids)
    given = {k: v for k, v in parameters.items() if k not in _GIVING} | overrides
    if ids:
        # The readers need the ids, to tell anchors from tags and to name bare columns.
        places = [known.positions.get(name, (0.0, 0.0, 0.0)) for name in ids]
        given |= {'anchor_ids': ids, 'anchor_positions': np.ravel(places).tolist()}
    request, notes = Request(given, truth, need_anchors=False), source.notes
    recording = read_requested(
        path, request, progress, lambda text: notes.append(f'{path}: {text}')
    )
    unused = ', only time differences, which a survey cannot use' if recording.differences else ''
    if recording.ranges is None and not source.between:
        raise EmpiricalKfError(
            f'{path} holds no ranges{unused}; give a recording of two-way ranges from a tag to '
            'the anchors, or between the anchors'
        )
    if unused:
        notes.append(f'{path}: its time differences are not used, since a survey needs ranges')
    source.recording = recording
    source.notes += recording.notes
    return source


def _other_columns(place: Path, ids: list[str]) -> list[str]:
    """Return the further anchors of a table that has a column for each, of which some are known."""
    file = find_file(place, RANGES, TABLE_SUFFIXES) if place.is_dir() else place
    if not ids or file is None or file.suffix.lower() not in TABLE_SUFFIXES:
        return []
    request = Request({})
    try:
        table = Table(file)
        every = anchor_columns(table, request, guess=True)
        request.set_points(dict.fromkeys(ids, ()), {})
        matched = anchor_columns(table, request, guess=False)
    except EmpiricalKfError:
        return []  # The reader says what is wrong.
    taken = {column.index for column in matched.values()}
    # If a known anchor has no column, the columns may be counted differently: the reader says so.
    whole = len(matched) == len(ids)
    return [name for name, column in every.items() if whole and column.index not in taken]


def _read_folder(folder: Path, parameters: Mapping[str, Any], ids: Labels, source: Source) -> bool:
    """Read a folder's ranges between anchors, and say whether there is more to read."""
    file = find_file(folder, 'anchor_ranges', TABLE_SUFFIXES) if folder.is_dir() else None
    if file is None:
        return True
    source.between = read_anchor_ranges(file, parameters, ids, source.notes)
    own, makers, rest = sort_files(folder)
    return bool(own or makers or any(map(may_hold_measurements, rest)))


def write_anchors(path: PathLike, anchors: Mapping[str, Surveyed]) -> None:
    """Write the anchors and their standard deviations, atomically."""
    lines = [_HEADER]
    for name, point in anchors.items():
        numbers = (f'{round(number, 4) + 0.0:.4f}' for number in (*point, *point.deviation))
        lines.append(','.join([quote_label(name), *numbers]))
    write_text(path, '\n'.join(lines) + '\n')


def is_a_survey(path: Path) -> bool:
    """Say whether a file is just as `write_anchors` leaves one, and so holds nobody's measuring."""
    with path.open('rb') as file:
        return bool(_WRITTEN.fullmatch(file.read(1 << 20).decode(errors='replace')))
