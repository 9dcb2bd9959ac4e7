"""Read ranges from a table with a row for each range, or with a column for each anchor."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.labels import Labels
from empirical_kf.estimation.recording import Ranges
from empirical_kf.files.tables.cells import is_value, parse_label, ungrouped
from empirical_kf.files.tables.columns import (
    ANCHOR,
    METRES,
    RANGE,
    TAG,
    TIME,
    is_heading,
    split_unit,
    squash,
)
from empirical_kf.files.tables.table import Column, Ids, Table
from empirical_kf.files.tables.times import read_timed

_UNIT_SUFFIX = re.compile(r'(.+?)[ _/]+(?:in )?([^\W_]+)')
_RANGE_WORD = re.compile(
    r'^(?:range|distance|dist)(?:[ _-]*to)?[ _-]*|[ _-]+(?:range|dist\w*)$', re.I
)
_ANCHOR_WORD = re.compile(r'^(?:anchor|beacon|anc|an)[ _-]*|^[adr][ _-]*(?=\d)', re.I)


def has_ranges(table: Table, anchors: Labels) -> bool:
    """Say whether a table has a column of ranges."""
    found = table.find(RANGE) and table.find(ANCHOR)
    return bool(found or _anchor_columns(table, anchors))


def read_ranges(
    table: Table, anchors: Labels, time_unit: str, scale: float | None, chosen: str
) -> Ranges:
    """Return a table's ranges, or only those of the tag ``chosen``.

    ``scale`` is the unit of those whose heading names none.
    """
    tag = [column] if (column := table.find(TAG)) else []
    wide = {} if table.find(RANGE) and table.find(ANCHOR) else _anchor_columns(table, anchors)
    if wide:
        _check_unmatched(table, wide, anchors)
        columns = [column.or_scale(scale) for column in wide.values()]
        time, values, tags = read_timed(table, time_unit, columns, tag)
        grid = np.column_stack(values)
        row, which = np.nonzero(~np.isnan(grid))
        time, distance = time[row], grid[row, which]
        ids = Ids(which, list(wide))
        tags = [Ids(item.codes[row], item.names) for item in tags]
    else:
        if not (table.find(RANGE) or table.find(ANCHOR)):
            raise table.lacks(
                f'no column range, nor one for any of the anchors {", ".join(anchors.names):.80}',
                ['time', 'anchor', 'range'],
            )
        _, anchor, column = table.require([TIME, ANCHOR, RANGE])
        time, (distance,), (ids, *tags) = read_timed(
            table, time_unit, [column.or_scale(scale)], [anchor, *tag]
        )
    if np.isnan(distance).all():
        raise table.error('its ranges are all empty; check that it was saved completely')
    if chosen and tags:
        rows = _rows_of_tag(table, tags[0], chosen)
        time, distance = time[rows], distance[rows]
        ids, *tags = (Ids(item.codes[rows], item.names) for item in (ids, *tags))
    return Ranges(time, distance, *_links(ids, tags[0] if tags else None, anchors))


def _rows_of_tag(table: Table, tags: Ids, chosen: str) -> Array:
    wanted = Labels([chosen])
    rows = np.array([not name or wanted.find(name) is not None for name in tags.names])[tags.codes]
    if not rows.any():
        raise table.error(
            f'it has no range of tag {chosen:.40}; set tag to one of {", ".join(tags.names):.200}'
        )
    return rows


def guess_header(table: Table, anchors: Labels) -> list[str]:
    """Return the header of a log with none: a time, unused zeros, and a range for each anchor."""
    width, count = table.layout.width, len(anchors.names)
    columns = [table.first_cells(index) for index in range(1, width)]
    spare = len(columns) - count
    padded = (
        count >= 3
        and spare >= 0
        and not any(cell.strip('0.,') for cells in columns[:spare] for cell in cells)
    )
    if not padded or any(_holds_ids(cells, anchors) for cells in columns[spare:]):
        raise table.error(
            f'it has no header, and its {width} columns are not a time and a range for each of '
            f'{count} anchors; add a header such as time,anchor,range, or give one as table_columns'
        )
    table.note(
        'it has no header, so it was read as a time, then the ranges to the anchors '
        f'{", ".join(anchors.names):.200}; set table_columns if that is wrong'
    )
    return ['time', *['unused'] * spare, *anchors.names]


def _holds_ids(cells: Sequence[str], anchors: Labels) -> bool:
    if not all(map(is_value, cells)):
        return True
    return len(set(cells)) > 1 and all(anchors.find(cell) is not None for cell in cells)


def _anchor_columns(table: Table, anchors: Labels) -> dict[str, Column]:
    """Return the columns headed by an anchor's id, such as A0, range_A0 or d0 [mm]."""
    found: dict[str, Column] = {}
    for index, heading in enumerate(table.header):
        name, unit = split_unit(parse_label(heading[:200]))
        suffixed = _UNIT_SUFFIX.fullmatch(name)
        if suffixed and squash(suffixed[2]) in METRES and anchors.find(name) is None:
            name, unit = suffixed[1], unit or suffixed[2]
        bare = _RANGE_WORD.sub('', name)
        number = _ANCHOR_WORD.sub('', bare)
        spellings = (name, bare, number, f'A{number}', f'AN{number}', f'anchor{number}')
        matches = (anchors.find(spelling) for spelling in spellings[: 6 if number.isdigit() else 3])
        at = next((match for match in matches if match is not None), None)
        if at is None or is_heading(heading):
            continue
        if anchors.names[at] in found:
            raise table.error(f'two columns are for anchor {anchors.names[at]}; remove one')
        found[anchors.names[at]] = table.column(index, unit, METRES)
    return found


def _check_unmatched(table: Table, wide: dict[str, Column], anchors: Labels) -> None:
    """Report columns that are headed like those of anchors, but match none."""

    def shape(index: int) -> str:
        return re.sub(r'\d+', '0', squash(table.header[index]))

    used = {column.index for column in wide.values()}
    shapes = set(map(shape, used))
    others = [
        name for at, name in enumerate(table.header) if at not in used and shape(at) in shapes
    ]
    silent = [name for name in anchors.names if name not in wide]
    if others and silent:
        # Columns counted from one and anchors from zero would otherwise all be off by one.
        raise table.error(
            f'the column {others[0]!r:.40} matches no anchor, and anchor {silent[0]!r:.40} has no '
            "column; head each column with its anchor's id"
        )
    if others:
        table.note(f'ignored the columns {", ".join(others):.200}, which match no anchor')
    if silent:
        table.note(f'it has no column for the anchors {", ".join(silent):.200}')


def _links(
    ids: Ids, tags: Ids | None, anchors: Labels
) -> tuple[Array, tuple[tuple[str, str], ...]]:
    """Return each row's link, and the links in an order that does not depend on the rows'."""
    spellings = (name if anchors.find(name) is not None else ungrouped(name) for name in ids.names)
    places = [anchors.find(name) for name in spellings]
    names = [name if at is None else anchors.names[at] for name, at in zip(ids.names, places)]
    tag_names = tags.names if tags else ['']
    pair = ids.codes.astype(np.intp) * len(tag_names) + tags.codes if tags else ids.codes
    heard = np.zeros(len(names) * len(tag_names), bool)
    heard[pair] = True
    spelt = {
        code: (names[code // len(tag_names)], tag_names[code % len(tag_names)])
        for code in np.flatnonzero(heard).tolist()
    }
    order = {link: at for at, link in enumerate(sorted(set(spelt.values())))}
    lookup = np.zeros(len(heard), np.intp)
    lookup[list(spelt)] = [order[link] for link in spelt.values()]
    return lookup[pair], tuple(order)
