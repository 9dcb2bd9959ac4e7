"""Match the columns of a table that has one for each anchor, or for each pair of radios."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from empirical_kf.columns import METRES, split_unit, squash
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.files.request import Request
from empirical_kf.files.tables.cells import is_value, parse_label
from empirical_kf.files.tables.layout import is_heading
from empirical_kf.files.tables.table import Column, Table

_UNIT_SUFFIX = re.compile(r'(.+?)[ _/]+(?:in )?([^\W_]+)')
_RANGE_WORD = re.compile(
    r'^(?:range|distance|dist)(?:[ _-]*to)?[ _-]*|[ _-]+(?:range|dist\w*)$', re.I
)
_ANCHOR_WORD = re.compile(r'^(?:anchor|beacon|anc|an)[ _-]*|^[adr][ _-]*(?=\d)', re.I)
_RADIO = r'(anchor|beacon|anc|an|a|tag|t)[ _]?(0x[0-9a-f]+|\d[0-9a-f]*?|(?<=[ _])[0-9a-f]{4})'
_PAIR = re.compile(rf'{_RADIO}(?:[ _]?(?:[-–:/>]+|to)[ _]?|[ _.])?{_RADIO}', re.I)


class Radio(NamedTuple):
    """One end of a range, as a heading names it: ``written`` as A0, with the ``id`` 0."""

    written: str
    id: str
    is_tag: bool

    def among(self, known: Labels) -> str:
        """Return the id under which it is known, or else its own."""
        found = (
            known.find(name) for name in (self.written, self.id, f'{self.written[0]}{self.id}')
        )
        return next((known.names[at] for at in found if at is not None), self.id)


def pair_columns(table: Table) -> dict[tuple[Radio, Radio], Column]:
    """Return the columns that are headed by two radios, such as a0-t1 or range_T1_A0 [mm]."""
    found = {}
    for index, heading in enumerate(table.headings()):
        name, unit = split_unit(parse_label(heading[:200]))
        if (suffixed := _UNIT_SUFFIX.fullmatch(name)) and squash(suffixed[2]) in METRES:
            name, unit = suffixed[1], unit or suffixed[2]
        if match := _PAIR.fullmatch(re.sub(r'(?i)^[dr][ _]', '', _RANGE_WORD.sub('', name))):
            first, second = (
                Radio(
                    match.string[match.start(at) : match.end(at + 1)],
                    match[at + 1],
                    match[at][0] in 'tT',
                )
                for at in (1, 3)
            )
            if (first, second) in found:
                raise table.error(f'two columns are for {match[0]}; remove one')
            found[first, second] = table.column(index, unit, METRES)
    return found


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
    timed = any(map(is_value, table.first_cells(0)))
    if not (padded and timed) or any(_holds_ids(cells, anchors) for cells in columns[spare:]):
        raise table.error(
            f'it has no header, and its {width} columns are not a time and a range for each of '
            f'{count} anchors; add a header such as time,anchor,range, or give one as '
            'table_columns; for lines of text, set line_format'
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


def anchor_columns(table: Table, request: Request, guess: bool) -> dict[str, Column]:
    """Return the columns headed by an anchor's id, such as A0, range_A0 or d0 [mm].

    With ``guess``, and no anchors known, any heading that is written so gives an id.
    """
    found: dict[str, Column] = {}
    anchors = request.labels
    for index, heading in enumerate(table.headings()):
        name, unit = split_unit(parse_label(heading[:200]))
        suffixed = _UNIT_SUFFIX.fullmatch(name)
        if suffixed and squash(suffixed[2]) in METRES and anchors.find(name) is None:
            name, unit = suffixed[1], unit or suffixed[2]
        bare = _RANGE_WORD.sub('', name)
        number = _ANCHOR_WORD.sub('', bare)
        spellings = (name, bare, number, f'A{number}', f'AN{number}', f'anchor{number}')
        matches = (anchors.find(spelling) for spelling in spellings[: 6 if number.isdigit() else 3])
        at = next((match for match in matches if match is not None), None)
        new = (
            guess
            and not anchors.names
            and re.search(r'\d', bare)
            and (number != name or name.isdigit())
        )
        if (at is None and not (new and number)) or is_heading(heading):
            continue
        anchor = anchors.names[at] if at is not None else bare if bare[0] in 'Aa' else number
        if anchor in found:
            raise table.error(f'two columns are for anchor {anchor}; remove one')
        found[anchor] = table.column(index, unit, METRES)
    return found if anchors.names or len(found) > 2 else {}


def check_unmatched(table: Table, wide: dict[str, Column], anchors: Labels) -> None:
    """Report columns that are headed like those of anchors, but match none."""

    def shape(index: int) -> str:
        return re.sub(r'\d+', '0', squash(table.header[index]))

    used = {column.index for column in wide.values()}
    shapes = set(map(shape, used))
    others = [
        name for at, name in enumerate(table.header) if at not in used and shape(at) in shapes
    ]
    silent = [name for name in anchors.names if name not in wide]
    table.used |= {at for at in range(len(table.header)) if shape(at) in shapes}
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
