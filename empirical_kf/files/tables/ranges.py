"""Read ranges from a table: a row for each, a column for each link, or lists in its cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import ANCHOR, METRES, RANGE, TAG, Quantity, split_unit, squash, vector
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.files.links import anchor_of_file, linked
from empirical_kf.files.request import RANGES, Contents, Part, Request
from empirical_kf.files.tables.anchor_columns import anchor_columns, check_unmatched, pair_columns
from empirical_kf.files.tables.clocks import Clock, read_clocked
from empirical_kf.files.tables.makers import Maker
from empirical_kf.files.tables.named import (
    flag_column,
    named_index,
    passes,
    span,
    unit_of,
    with_parameter,
)
from empirical_kf.files.tables.table import Column, Ids, Table
from empirical_kf.files.text import Remarks

#: Headings that mean an anchor's id beside a range, though not surely enough to mark a header.
OTHER_ANCHORS = Quantity(
    'anchor',
    'ids anchors anchorids beacons address addresses addr anchoraddress shortaddress macaddress '
    'macdest responder responderid toid from source node nodeid device deviceid',
)
#: The words of a heading that holds a range, and those that show it to be something else.
_RANGE_WORD = re.compile(r'range|dist|^dis(arr)?$')
_NOT_MEASURED = re.compile(r'true|truth|gt|ref|err|std|sigma|var|cov|min|max|rate|valid|state')
_SLOT_ID = re.compile(r'(?:anchor|anchorid|an|id|addr|address|beacon)(\d{1,3})(?:id)?')
#: The share of repeated ranges above which a column was logged faster than it was measured.
_OFTEN = 0.1
_PLACE = vector('anchor', 'beacon', METRES)


@dataclass(frozen=True)
class Slot:
    """A column of ranges, and the id of their anchor or the column that holds it.

    ``tag`` is the id of their tag, where the heading names one.
    """

    distance: Column
    anchor: Column | str
    tag: str = ''


def may_be_range(name: str) -> bool:
    """Say whether a heading or a field may hold measured ranges."""
    name = squash(split_unit(name)[0])
    return bool(_RANGE_WORD.search(name)) and not _NOT_MEASURED.search(name)


def range_slots(table: Table, request: Request, guess: bool = True) -> list[Slot]:
    """Return where a table has its ranges. Unless ``guess``, only the usual headings count."""
    distance = _named_distance(table, request)
    named = named_index(table, request, 'range_anchor_field')
    anchor = table.find(ANCHOR) if named is None else Column(named)
    if not distance and not (anchor and table.find(RANGE)):
        if pairs := _pairs(table) or _links(table, request):
            return pairs
        if wide := anchor_columns(table, request, guess):
            return [Slot(column, name) for name, column in wide.items()]
    distance = distance or table.find(RANGE)
    if guess:
        others = [at for at, name in enumerate(table.headings()) if may_be_range(name)]
        if not distance and len(others) == 1:
            distance = table.column_at(others[0], METRES)
        anchor = distance and (anchor or table.find(OTHER_ANCHORS))
    if distance and anchor:
        return [Slot(distance, anchor)]
    if distance and guess and table.is_list(distance.index):
        return [Slot(distance, Column(len(table.header)))]
    own = anchor_of_file(table.path, request.labels)
    return [Slot(distance, own)] if distance and guess and own else []


def missing_columns(table: Table, request: Request) -> str:
    """Say what a table that seems meant for ranges lacks, and how to give it; else ''."""
    header = f'its header is {", ".join(table.header)!r:.200}'
    likely = [name for name in table.header if may_be_range(name)]
    if table.find(RANGE) or _named_distance(table, request):
        return f'it has no column anchor: {header}; set range_anchor_field to the column of ids'
    if table.find(ANCHOR) or (likely and table.find(OTHER_ANCHORS)):
        example = f', such as {likely[0]!r:.40}' if likely else ''
        return f'it has no column range: {header}; set range_field to the column of ranges{example}'
    return ''


def read_ranges(
    table: Table, request: Request, clock: Clock, slots: list[Slot], maker: Maker
) -> Contents:
    """Return a table's ranges, and the anchors' positions if they stand beside them."""
    if all(isinstance(slot.anchor, str) and not slot.tag for slot in slots) and not table.find(
        RANGE
    ):
        check_unmatched(table, {str(slot.anchor): slot.distance for slot in slots}, request.labels)
    distances = [slot.distance for slot in slots]
    distances = with_parameter(table, request, 'range_scale', distances, METRES)
    named = named_index(table, request, 'range_tag_field')
    rule, flag = request.get('range_valid_field'), flag_column(table, request, 'range_valid_field')
    if maker.valid and not rule and (at := table.index_of(maker.valid.partition('=')[0])):
        rule, flag = maker.valid, Column(at)
    extras = {
        'tag': table.find(TAG) if named is None else Column(named),
        'flag': flag,
    }
    labels = {name: column for name, column in extras.items() if column}
    id_columns = [slot.anchor for slot in slots if isinstance(slot.anchor, Column)]
    placed = len(id_columns) == 1 and not request.anchors and all(map(table.find, _PLACE))
    numbers = [*distances, *(table.require(_PLACE) if placed else ())]
    unlist = table.is_list(distances[0].index)
    time, values, ids = read_clocked(table, clock, numbers, [*labels.values(), *id_columns], unlist)
    marks, anchors = dict(zip(labels, ids)), ids[len(labels) :]
    if id_columns and id_columns[0].index == len(table.header):
        anchors = [_by_position(table, anchors[0], request.labels)]
    contents = Contents()
    if placed:
        reports = np.column_stack([time, *values[1:]])
        contents.places = {
            k: reports[anchors[0].codes == at] for at, k in enumerate(anchors[0].names)
        }
    if maker.polled:
        _drop_stale(table, values[: len(slots)])
    row, which, distance, anchor = _stacked(slots, values[: len(slots)], anchors)
    if np.isnan(distance).all():
        raise table.error('its ranges are all empty; check that it was saved completely')
    marks = {name: Ids(item.codes[row], item.names) for name, item in marks.items()}
    if slots[0].tag:
        names, codes = np.unique([slot.tag for slot in slots], return_inverse=True)
        marks['tag'] = Ids(codes[which], names.tolist())
    kept = np.ones(len(distance), bool)
    if 'tag' in marks and request.get('tag'):
        kept = rows_of_tag(table, marks['tag'], request.take('tag'))
    if 'flag' in marks:
        kept = _valid_rows(table, marks['flag'], rule, kept)
    rows: Array | slice = slice(None) if kept.all() else kept
    anchor, *tag = (Ids(ids.codes[rows], ids.names) for ids in (anchor, marks.get('tag')) if ids)
    ranges = linked(time[row][rows], distance[rows], anchor, next(iter(tag), None), request.labels)
    unit = unit_of(distances[0].scale, METRES, 'm')
    contents.parts.append(Part(RANGES, ranges, table.path, span(table, distances), unit))
    return contents


def _named_distance(table: Table, request: Request) -> Column | None:
    index = named_index(table, request, 'range_field')
    index = named_index(table, request, 'range_list_field') if index is None else index
    for at, heading in enumerate(table.header if request.get('range_scale') else ()):
        # The scale stands for a unit that is not known, such as ticks.
        name, unit = split_unit(heading)
        if (at == index or may_be_range(name)) and unit and squash(unit) not in METRES:
            table.aliases[at] = name
    return None if index is None else table.column_at(index, METRES)


def _pairs(table: Table) -> list[Slot]:
    """Return the slots of a table headed id0, range0, id1, range1 and so on."""
    names = [squash(split_unit(heading)[0]) for heading in table.header]
    ids = {match[1]: at for at, name in enumerate(names) if (match := _SLOT_ID.fullmatch(name))}
    numbered = {re.sub(r'\D', '', name): at for at, name in enumerate(names) if may_be_range(name)}
    whole = all('.' not in cell for at in ids.values() for cell in table.first_cells(at))
    if len(ids) < 2 or ids.keys() != numbered.keys() or not whole:
        return []
    return [Slot(table.column_at(numbered[key], METRES), Column(at)) for key, at in ids.items()]


def _links(table: Table, request: Request) -> list[Slot]:
    """Return the slots of a table that has a column for each pair of an anchor and a tag."""
    slots = []
    for radios, column in pair_columns(table).items():
        anchor, tag = sorted(radios, key=lambda radio: radio.is_tag)
        if tag.is_tag and not anchor.is_tag:
            chosen = Labels(request.tags or filter(None, [request.get('tag')]))
            slots.append(Slot(column, anchor.among(request.labels), tag.among(chosen)))
    return slots


def _drop_stale(table: Table, columns: Sequence[Array]) -> None:
    """Make gaps of the zeros and the repeats that polling leaves in columns of ranges."""
    count = 0
    for values in columns:
        repeats = np.append(False, values[1:] == values[:-1])
        # Rounding gives a fresh range the last one's value now and then, but not this often.
        stale = (values == 0) | (repeats & (len(values) > 20 and repeats.mean() > _OFTEN))
        values[stale] = np.nan
        count += int(stale.sum())
    if count:
        table.note(f'left out {count:,} ranges that are zero, or repeat the one before')


def _stacked(
    slots: list[Slot], values: Sequence[Array], ids: Sequence[Ids]
) -> tuple[Array | slice, Array | int, Array, Ids]:
    """Return the row, the slot, the distance and the anchor of each range."""
    if len(slots) == 1 and ids:
        return slice(None), 0, values[0], ids[0]
    grid = np.column_stack(values)
    row, which = np.nonzero(~np.isnan(grid))
    if not ids:
        return row, which, grid[row, which], Ids(which, [str(slot.anchor) for slot in slots])
    names = list(dict.fromkeys(name for item in ids for name in item.names))
    index = {name: at for at, name in enumerate(names)}
    codes = np.column_stack([np.array([index[k] for k in item.names])[item.codes] for item in ids])
    return row, which, grid[row, which], Ids(codes[row, which], names)


def _by_position(table: Table, slots: Ids, anchors: Labels) -> Ids:
    """Return the anchors of lists with no ids: their indices, else the anchors in their order."""
    if not anchors.names or all(anchors.find(name) is not None for name in slots.names):
        return slots
    if len(slots.names) == len(anchors.names):
        table.note(f'its lists have no ids, so they were read as {", ".join(anchors.names):.200}')
        return Ids(slots.codes, [anchors.names[int(name)] for name in slots.names])
    if all(Labels(slots.names).find(name) is not None for name in anchors.names):
        return slots
    raise table.error(
        f'its lists have {len(slots.names)} ranges and no ids, but there are {len(anchors.names)} '
        'anchors; set range_anchor_field, or number the anchors by their place in a list, from 0'
    )


def rows_of_tag(table: Remarks, tags: Ids, chosen: str) -> Array:
    """Return which rows are of the chosen tag, or of none."""
    wanted = Labels([chosen])
    rows = np.array([not name or wanted.find(name) is not None for name in tags.names])[tags.codes]
    if not rows.any():
        raise table.error(
            f'it has no range of tag {chosen:.40}; set tag to one of {", ".join(tags.names):.200}'
        )
    return rows


def _valid_rows(table: Table, flags: Ids, rule: str, rows: Array) -> Array:
    valid = rows & passes(flags, rule)
    if not valid.any():
        raise table.error(
            f'no range passes range_valid_field, {rule!r:.40}; its column holds '
            f'{", ".join(flags.names):.100}, so give the good value after ='
        )
    if count := np.count_nonzero(rows & ~valid):
        table.note(f'left out {count:,} ranges: marked invalid')
    return valid
