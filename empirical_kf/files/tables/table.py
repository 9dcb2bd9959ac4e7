"""Read columns from a table, found by name and converted to SI units."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import Quantity, Units, is_unit, split_unit, squash
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.tables import cells, rows
from empirical_kf.files.tables.fast_text import parse_plain
from empirical_kf.files.tables.layout import Layout, find_layout, is_chatter, may_hold_remarks
from empirical_kf.files.text import PathLike, Remarks, TextFile
from empirical_kf.files.workbooks import is_workbook, sheets

#: The most anchors, or tags, in one file or recording.
MAX_IDS = 1024
MAX_COLUMNS = 4 * MAX_IDS


@dataclass(frozen=True)
class Column:
    """A column's place, the size of its unit if that is known, and whether it holds dates.

    ``item`` picks one number from a list in each cell.
    """

    index: int
    scale: float | None = None
    dates: bool = False
    item: int | None = None

    def or_scale(self, scale: float | None) -> Column:
        """Return the column with ``scale`` as its unit, unless it has one."""
        return replace(self, scale=self.scale or scale)

    def in_si(self, values: Array) -> Array:
        """Convert numbers that are in the column's unit. A power of ten rounds only once."""
        return values / 10.0**-self.power if self.power else values * (self.scale or 1.0)

    @property
    def power(self) -> int:
        """The unit as a power of ten; zero if it is not one."""
        power = round(math.log10(self.scale or 1.0))
        return power if self.scale == float(f'1e{power}') else 0


@dataclass(frozen=True, eq=False)
class Ids:
    """A column of ids: each row's index, shape (n,), into the distinct ``names``."""

    codes: Array
    names: list[str]


class Table(Remarks):
    """A table in a text file.

    Attributes:
        path: Where it is.
        layout: How it is arranged.
        header: The headings; empty if it has none, in which case the caller may supply them.
        aliases: For a heading of a maker's, by its index, the usual one that it stands for.
        damage: Counts the lines that are skipped. If it is None, such a line is refused.
        used: The indices of the columns that have been read.
        notes: What the user should know about how it was read.
    """

    def __init__(self, path: PathLike, progress: Callable[[float], None] | None = None) -> None:
        self._file = TextFile(path)
        self._progress = progress
        start = next(self._file.pieces(), '')
        self._lists = rows.has_lists(start)
        self._begin(self._file.path, find_layout(rows.join_lists(start) if self._lists else start))
        self.preamble = start.split('\n', self.layout.start)[: self.layout.start]
        if is_workbook(self.path) and (others := list(sheets(self.path))[1:]):
            self.note(f'read its first sheet, but not {", ".join(others):.200}')

    def _begin(self, path: Path, layout: Layout) -> None:
        self.path, self.layout = path, layout
        self.header = layout.header or []
        self.aliases: dict[int, str] = {}
        self.damage: rows.Damage | None = None
        self.used: set[int] = set()
        self.notes = []
        if not self.header and not self.layout.sample:
            raise self.error('it is empty, or holds no table; check that it is the right file')
        if self.layout.width > MAX_COLUMNS:
            raise self.error(
                f'it has {self.layout.width:,} columns, where the limit is {MAX_COLUMNS:,}; give '
                'each measurement its own line'
            )

    def renamed(self, pairs: Sequence[str] | None) -> Table:
        """Return the table under ``column_names``, whose items are as in ``range=Raw distance``.

        A heading that the table lacks is another table's. A column keeps its unit unless given one.
        """
        split = [pair.partition('=') for pair in pairs or () if pair]
        found = {at: new.strip() for new, _, old in split if (at := self.index_of(old)) is not None}
        taken = {squash(split_unit(new)[0]) for new in found.values()}
        header = list(self.header)
        for at, heading in enumerate(self.header):
            if at in found:
                self.note(f'read the column {heading!r:.40} as {found[at]:.40}')
                unit = '' if _unit_in(found[at]) else _unit_in(heading)
                header[at] = f'{found[at]} [{unit}]' if unit else found[at]
            elif squash(split_unit(heading)[0]) in taken:
                header[at] = 'unused'
        self.header = header
        return self

    def headings(self) -> list[str]:
        """Return the headings, with the aliases in place."""
        return [self.aliases.get(index, heading) for index, heading in enumerate(self.header)]

    def find(self, quantity: Quantity) -> Column | None:
        """Return the column that holds ``quantity``, if there is one."""
        matches = []
        for index, heading in enumerate(self.headings()):
            name, unit = split_unit(heading)
            if found := quantity.spellings.get(squash(name)):
                matches.append((found[0], index, unit or found[1]))
        if not matches:
            return None
        (rank, index, unit), *others = sorted(matches)
        if others and others[0][0] == rank:
            raise self.error(
                f'the columns {self.header[index]!r} and {self.header[others[0][1]]!r} both give '
                f'{quantity.name}; remove one, or name the right one with a _field parameter'
            )
        if any(map(cells.is_date, self.first_cells(index))):
            return Column(index, 1.0, dates=True)
        return self.column(index, unit, quantity.units)

    def index_of(self, name: str) -> int | None:
        """Return the column that a user names, whatever the case, the punctuation and the unit."""
        for spelt in (str.strip, squash, lambda text: squash(split_unit(text)[0])):
            found = [at for at, heading in enumerate(self.header) if spelt(heading) == spelt(name)]
            if len(found) == 1:
                return found[0]
        return None

    def column_at(self, index: int, units: Units | None) -> Column:
        """Return a column of any name, in the unit that is in brackets or ends its heading."""
        if any(map(cells.is_date, self.first_cells(index))):
            return Column(index, 1.0, dates=True)
        name, unit = split_unit(self.aliases.get(index, self.header[index]))
        words = re.split(r'[\W_]+', name)
        endings = (''.join(words[at:]) for at in range(max(len(words) - 3, 1), len(words)))
        if not unit or unit.isdigit():
            unit = next((ending for ending in endings if squash(ending) in (units or ())), '')
        return self.column(index, unit, units)

    def column(self, index: int, unit: str, units: Units | None) -> Column:
        """Return the column at ``index``, whose heading gives ``unit``."""
        if units is None or not squash(unit):
            return Column(index)
        if squash(unit) not in units:
            usual = {scale: name for name, scale in reversed(list(units.items()))}
            raise self.error(
                f'the unit of the column {self.header[index]!r:.60} is not known; use one of '
                + ', '.join(reversed(usual.values()))
                + ', or set its scale as a parameter'
            )
        return Column(index, units[squash(unit)])

    def require(self, quantities: Sequence[Quantity], beside: Sequence[str] = ()) -> list[Column]:
        """Return the column of each quantity, or raise. The table should also have ``beside``."""
        found = [self.find(quantity) for quantity in quantities]
        if None in found:
            missing = [item.name for item, column in zip(quantities, found) if column is None]
            example = [*beside, *(item.name for item in quantities)]
            raise self.lacks(f'no column {", ".join(missing)}', example)
        return [column for column in found if column]

    def find_all(self, quantities: Sequence[Quantity]) -> list[Column]:
        """Return the columns of a vector; none if it is absent, but raise if only a part is."""
        return self.require(quantities) if any(map(self.find, quantities)) else []

    def lacks(self, what: str, example: Sequence[str]) -> EmpiricalKfError:
        """Return the error for a header that does not name what is needed."""
        if not self.header:
            return self.error(f'it has no header; add a first line such as {",".join(example)}')
        return self.error(
            f'it has {what}: its header is {", ".join(self.header)!r:.200}; '
            f'name the columns {", ".join(example)}, or set column_names'
        )

    def first_cells(self, index: int) -> list[str]:
        """Return a column's first cells that are not gaps."""
        first = (row[index] for row in self.layout.sample[:50] if index < len(row))
        return [cell for cell in first if not cells.is_missing(cell)]

    def first_numbers(self, index: int) -> list[float]:
        """Return those of a column's first cells that are finite numbers."""
        numbers = []
        for cell in self.first_cells(index):
            with suppress(ValueError):
                numbers.append(cells.parse_number(cell, self.layout.mark))
        return list(filter(math.isfinite, numbers))

    def is_list(self, index: int) -> bool:
        """Say whether a column's cells hold lists."""
        return any(rows.is_list(cell) for cell in self.first_cells(index))

    def read(
        self, numbers: Sequence[Column], labels: Sequence[Column] = (), unlist: bool = False
    ) -> tuple[list[Array], list[Ids]]:
        """Return the values, shape (n,), of each column of numbers, and each column of ids.

        An empty cell is NaN, or the id ''. With ``unlist``, a row of lists becomes a row for each
        item, and a column just past the last holds the item's index.
        """
        self.used |= {column.index for column in (*numbers, *labels)}
        values: list[list[Array]] = [[np.empty(0)] for _ in numbers]
        codes: list[list[Array]] = [[np.empty(0, np.int16)] for _ in labels]
        known: list[dict[str, int]] = [{} for _ in labels]
        for line, text in self.pieces():
            new_values, new_codes, names = self._parse(text, line, numbers, labels, unlist)
            for parts, part in zip(values, new_values):
                parts.append(part.copy())
            for parts, part, ids in zip(codes, new_codes, known):
                parts.append(self._renumber(part, names, ids))
        if not any(map(len, (values + codes)[0])):
            raise self.error('it has a header but no rows; check that it was saved completely')
        if self._file.legacy and not all(name.isascii() for ids in known for name in ids):
            self.note('it is not UTF-8, so its ids were read as Windows-1252; save it as UTF-8')
        arrays = [_joined(parts) for parts in values]
        for array, column in zip(arrays, numbers):
            if column.scale not in (None, 1.0) and not column.power:
                array *= column.scale
        return arrays, [Ids(_joined(parts), list(ids)) for parts, ids in zip(codes, known)]

    def pieces(self) -> Iterator[tuple[int, str]]:
        """Yield the lines below the header in pieces, each with the count of lines above it."""
        line, before = 0, ''
        for text in self._file.pieces():
            if line == 0:
                *above, text = text.split('\n', self.layout.start)
                line = len(above)
            if self._file.unended and self.damage:
                text = self.damage.without_cut_line(before, text, line, self.layout)
            yield line, rows.join_lists(text) if self._lists else text
            line, before = line + text.count('\n'), text
            if self._progress:
                self._progress(self._file.share)

    def _renumber(self, codes: Array, names: list[str], known: dict[str, int]) -> Array:
        """Turn indices into one piece's ``names`` into indices into ``known``, which grows."""
        numbers = np.zeros(len(names), np.int16)
        for code in np.flatnonzero(np.bincount(codes)):
            numbers[code] = known.setdefault(cells.parse_label(names[code]), len(known))
            if len(known) - ('' in known) > MAX_IDS:
                raise self.error(
                    f'it has too many ids: the limit is {MAX_IDS} anchors or tags; check that the '
                    'right column holds them'
                )
        return numbers[codes]

    def _parse(
        self,
        text: str,
        line: int,
        numbers: Sequence[Column],
        labels: Sequence[Column],
        unlist: bool,
    ) -> tuple[Array, Array, list[str]]:
        """Parse the piece that begins after ``line`` lines. See `parse_plain` for the result."""
        layout, width = self.layout, len(self.header)
        indices = [column.index for column in (*numbers, *labels)]
        simple = not any(column.dates or column.item is not None for column in numbers)
        simple = simple and not unlist and len(set(indices)) == len(indices)
        if text and simple and not may_hold_remarks(text):
            powers = {column.index: column.power for column in numbers}
            ids = indices[len(numbers) :]
            if plain := parse_plain(text, layout.delimiter, layout.mark, width, powers, ids):
                return plain
        try:
            lines, found = rows.whole_rows(text, line, layout, width, self.damage)
            if unlist:
                listed = [index for index in indices if index < width and self.is_list(index)]
                lines, found = rows.unlisted(lines, found, listed, self.damage)
        except ValueError as error:
            raise self.error(str(error)) from None
        values = np.empty((len(numbers), len(found)))
        faults: dict[int, str] = {}
        for at, column in enumerate(numbers):
            values[at] = self._numbers([row[column.index] for row in found], column, faults)
        if faults:
            self._skip(faults, lines, found, values)
            found = [row for at, row in enumerate(found) if at not in faults]
            values = np.delete(values, list(faults), axis=1)
        names: dict[str, int] = {}
        codes = [[names.setdefault(row[c.index], len(names)) for row in found] for c in labels]
        return values, np.array(codes, np.intc).reshape(len(labels), len(found)), list(names)

    def _skip(
        self, faults: dict[int, str], lines: list[int], found: list[list[str]], values: Array
    ) -> None:
        """Count the rows in which a number could not be read, or raise if one may be a slip."""
        words = {at for at in faults if np.isnan(values[:, at]).all()}
        if self.damage and any(is_chatter([cell for cell in found[at] if cell]) for at in words):
            self.damage.expected = True
        # Damage is rare. What is wrong with many lines is the way that the table was saved.
        rare = len(faults) - len(words) <= max(2, len(found) / 10)
        for at, fault in faults.items():
            if not (self.damage and ((self.damage.expected and rare) or at in words)):
                raise self.error(f'line {lines[at]}, {fault}')
            self.damage.lines.add(lines[at])

    def _numbers(self, texts: list[str], column: Column, faults: dict[int, str]) -> list[float]:
        mark, power = self.layout.mark, column.power
        if column.item is not None:
            texts = [''.join(rows.items(text)[column.item : column.item + 1]) for text in texts]
        if mark == '.' and not column.dates and '_' not in ''.join(texts):
            with suppress(ValueError):
                return list(map(float, [f'{text}e{power}' for text in texts] if power else texts))
        numbers = []
        for at, text in enumerate(texts):
            try:
                numbers.append(
                    cells.parse_date(text)
                    if column.dates
                    else cells.parse_number(text, mark, power)
                )
            except ValueError as error:
                numbers.append(math.nan)
                faults.setdefault(
                    at, f'column {self.header[column.index]:.40}: {text!r:.60} {error}'
                )
        return numbers


def _unit_in(heading: str) -> str:
    """Return the unit in a heading's brackets, or the known one that is its last word."""
    name, unit = split_unit(heading)
    first, *others = re.split(r'[ _]+', name)
    return unit or (others[-1] if others and is_unit(others[-1]) else '')


def _joined(parts: list[Array]) -> Array:
    """Concatenate and release the parts, so that only one column is ever held twice."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole
