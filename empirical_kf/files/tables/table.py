"""Read columns from a table, found by name and converted to SI units."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.tables import cells
from empirical_kf.files.tables.columns import Quantity, Units, split_unit, squash
from empirical_kf.files.tables.fast_text import parse_plain
from empirical_kf.files.tables.layout import find_layout, may_hold_remarks, split_rows
from empirical_kf.files.text import PathLike, TextFile

#: The most anchors, or tags, in one file or recording.
MAX_IDS = 1024
MAX_COLUMNS = 4 * MAX_IDS


@dataclass(frozen=True)
class Column:
    """A column's place, the size of its unit if that is known, and whether it holds dates."""

    index: int
    scale: float | None = None
    dates: bool = False

    def or_scale(self, scale: float | None) -> Column:
        """Return the column with ``scale`` as its unit, unless it has one."""
        return replace(self, scale=self.scale or scale)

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


class Table:
    """A table in a text file.

    Attributes:
        path: Where it is.
        layout: How it is arranged.
        header: The headings; empty if it has none, in which case the caller may supply them.
        notes: What the user should know about how it was read.
    """

    def __init__(self, path: PathLike, progress: Callable[[float], None] | None = None) -> None:
        self._file = TextFile(path)
        self._progress = progress
        self.path = self._file.path
        self.layout = find_layout(next(self._file.pieces(), ''))
        self.header = self.layout.header or []
        self.notes: list[str] = []
        if not self.header and not self.layout.sample:
            raise self.error('it is empty, or holds no table; check that it is the right file')
        if self.layout.width > MAX_COLUMNS:
            raise self.error(
                f'it has {self.layout.width:,} columns, where the limit is {MAX_COLUMNS:,}; give '
                'each measurement its own line'
            )

    def error(self, cause: str) -> EmpiricalKfError:
        """Return an error that names the file."""
        return EmpiricalKfError(f'{self.path}: {cause}')

    def note(self, remark: str) -> None:
        """Keep a remark for the user."""
        self.notes.append(f'{self.path}: {remark}')

    def find(self, quantity: Quantity) -> Column | None:
        """Return the column that holds ``quantity``, if there is one."""
        matches = []
        for index, heading in enumerate(self.header):
            name, unit = split_unit(heading)
            if found := quantity.spellings.get(squash(name)):
                matches.append((found[0], index, unit or found[1]))
        if not matches:
            return None
        (rank, index, unit), *others = sorted(matches)
        if others and others[0][0] == rank:
            raise self.error(
                f'the columns {self.header[index]!r} and {self.header[others[0][1]]!r} both give '
                f'{quantity.name}; remove or rename one'
            )
        if any(map(cells.is_date, self.first_cells(index))):
            return Column(index, 1.0, dates=True)
        return self.column(index, unit, quantity.units)

    def column(self, index: int, unit: str, units: Units | None) -> Column:
        """Return the column at ``index``, whose heading gives ``unit``."""
        if units is None or not squash(unit):
            return Column(index)
        if squash(unit) not in units:
            usual = {scale: name for name, scale in reversed(list(units.items()))}
            raise self.error(
                f'the unit of the column {self.header[index]!r:.60} is not known; use one of '
                + ', '.join(reversed(usual.values()))
            )
        return Column(index, units[squash(unit)])

    def require(self, quantities: Sequence[Quantity]) -> list[Column]:
        """Return the column of each quantity, or raise with those that are missing."""
        found = [self.find(quantity) for quantity in quantities]
        if None in found:
            missing = [item.name for item, column in zip(quantities, found) if column is None]
            raise self.lacks(f'no column {", ".join(missing)}', [item.name for item in quantities])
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
            f'name the columns {", ".join(example)}'
        )

    def first_cells(self, index: int) -> list[str]:
        """Return a column's first cells that are not gaps."""
        first = (row[index] for row in self.layout.sample[:50] if index < len(row))
        return [cell for cell in first if not cells.is_missing(cell)]

    def read(
        self, numbers: Sequence[Column], labels: Sequence[Column] = ()
    ) -> tuple[list[Array], list[Ids]]:
        """Return the values, shape (n,), of each column of numbers, and each column of ids.

        An empty cell is NaN, or the id ''.
        """
        values: list[list[Array]] = [[] for _ in numbers]
        codes: list[list[Array]] = [[] for _ in labels]
        known: list[dict[str, int]] = [{} for _ in labels]
        line = 0
        for text in self._file.pieces():
            if line == 0:
                *above, text = text.split('\n', self.layout.start)
                line = len(above)
            new_values, new_codes, names = self._parse(text, line, numbers, labels)
            for parts, part in zip(values, new_values):
                parts.append(part.copy())
            for parts, part, ids in zip(codes, new_codes, known):
                parts.append(self._renumber(part, names, ids))
            line += text.count('\n')
            if self._progress:
                self._progress(self._file.share)
        if not any(map(len, (values + codes)[0])):
            raise self.error('it has a header but no rows; check that it was saved completely')
        if self._file.legacy and not all(name.isascii() for ids in known for name in ids):
            self.note('it is not UTF-8, so its ids were read as Windows-1252; save it as UTF-8')
        arrays = [_joined(parts) for parts in values]
        for array, column in zip(arrays, numbers):
            if column.scale not in (None, 1.0) and not column.power:
                array *= column.scale
        return arrays, [Ids(_joined(parts), list(ids)) for parts, ids in zip(codes, known)]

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
        self, text: str, line: int, numbers: Sequence[Column], labels: Sequence[Column]
    ) -> tuple[Array, Array, list[str]]:
        """Parse the piece that begins after ``line`` lines. See `parse_plain` for the result."""
        layout, width = self.layout, len(self.header)
        if text and not may_hold_remarks(text) and not any(column.dates for column in numbers):
            powers = {column.index: column.power for column in numbers}
            indices = [column.index for column in labels]
            if plain := parse_plain(text, layout.delimiter, layout.mark, width, powers, indices):
                return plain
        lines, rows = self._rows(text, line)
        values = np.empty((len(numbers), len(rows)))
        for at, column in enumerate(numbers):
            values[at] = self._numbers([row[column.index] for row in rows], lines, column)
        names: dict[str, int] = {}
        codes = [[names.setdefault(row[c.index], len(names)) for row in rows] for c in labels]
        return values, np.array(codes, np.intc).reshape(len(labels), len(rows)), list(names)

    def _rows(self, text: str, line: int) -> tuple[list[int], list[list[str]]]:
        """Return the line number and the cells of each row, padded to the header's width."""
        width, repeat = len(self.header), self.layout.header_row
        lines, rows = [], []
        try:
            for index, row in split_rows(text.split('\n'), self.layout.delimiter):
                if repeat and row[0].strip() == repeat[0] and [c.strip() for c in row] == repeat:
                    continue
                if len(row) > width:
                    raise self.error(
                        f'line {line + index + 1} has {len(row)} cells, where the table has '
                        f'{width} columns; correct the line or, if its numbers have decimal '
                        'commas, save the table with semicolons'
                    )
                lines.append(line + index + 1)
                rows.append(row + [''] * (width - len(row)))
        except csv.Error as error:
            raise self.error(
                f'line {line + error.args[0] + 1} has a stray or unclosed quote; remove it'
            ) from None
        return lines, rows

    def _numbers(self, texts: list[str], lines: list[int], column: Column) -> list[float]:
        mark, power = self.layout.mark, column.power
        if mark == '.' and not column.dates and '_' not in ''.join(texts):
            with suppress(ValueError):
                return list(map(float, [f'{text}e{power}' for text in texts] if power else texts))
        numbers = []
        for text, line in zip(texts, lines):
            try:
                numbers.append(
                    cells.parse_date(text)
                    if column.dates
                    else cells.parse_number(text, mark, power)
                )
            except ValueError as error:
                heading = self.header[column.index]
                raise self.error(
                    f'line {line}, column {heading:.40}: {text!r:.60} {error}'
                ) from None
        return numbers


def _joined(parts: list[Array]) -> Array:
    """Concatenate and release the parts, so that only one column is ever held twice."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole
