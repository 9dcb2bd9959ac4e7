"""Split a table's text into whole rows: set damaged lines aside, and take lists apart."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from empirical_kf.files.tables.cells import is_missing, is_value
from empirical_kf.files.tables.layout import Layout, is_chatter, split_rows

#: Stands between the items of a list, so that no delimiter divides it.
_JOINT = '~'
_LIST = re.compile(
    r"""(?<![^,;\t| "\n])(?:array\((?:'\w', )?)?[\[(]"""
    r"""(?= *(?:[-+.\d']|""|nan|None|True|False))([^\[\]()\n]*)[\])]\)?(?![^,;\t| "\n])"""
)
_BETWEEN = re.compile(rf'[,;\s{_JOINT}]+')
#: How many whole lines must agree before a last one that is shorter counts as cut off.
_WITNESSES = 10


@dataclass
class Damage:
    """The lines of a log that were skipped.

    Attributes:
        lines: Their numbers.
        expected: Whether a device wrote the file, so that a faulty line is no slip to correct.
    """

    expected: bool = False
    lines: set[int] = field(default_factory=set)

    def remark(self) -> str:
        """Return what to tell the user."""
        return skipped_lines(len(self.lines), min(self.lines))

    def without_cut_line(self, before: str, text: str, line: int, layout: Layout) -> str:
        """Return ``text`` without its last line, which has no line end, if that is cut off."""
        whole, _, last = text[:-1].rpartition('\n')
        earlier = (before + whole)[-50_000:].split('\n')[1:][-200:]
        found = [row for _, row in _by_line([*earlier, last], layout.delimiter) if row]
        # A table with gaps may well end in one.
        gap = last.endswith(layout.delimiter) and any('' in row for row in found[:-1])
        if (
            gap
            or not last.strip()
            or not _is_cut(found[:-1], found[-1] if found else [], self.expected)
        ):
            return text
        self.lines.add(line + text.count('\n'))
        return whole and whole + '\n'


def skipped_lines(count: int, first: int) -> str:
    """Return the note on lines that were skipped."""
    if count == 1:
        return f'skipped 1 line that is cut off or holds no measurement: line {first}'
    return f'skipped {count:,} lines that are cut off or hold no measurement, from line {first} on'


def _is_cut(earlier: list[list[str]], last: list[str], by_device: bool) -> bool:
    earlier = [row for row in earlier if not is_chatter(row)]
    if len(earlier) < (1 if by_device else _WITNESSES):
        return False
    numeric = [all(map(is_value, column)) for column in zip(*earlier[-_WITNESSES:])]
    pairs = zip(last[:-1], numeric)
    if any(wanted and not (is_value(cell) or is_missing(cell)) for cell, wanted in pairs):
        return False  # It has some other fault.
    alike = [row[-1].strip() for row in earlier if len(row) == len(last)]
    if not alike:
        return True
    end = last[-1].strip()
    if not all(map(is_value, alike)):
        return all(cell.endswith(']') for cell in alike) and not end.endswith(']')
    if not is_value(end):
        return not is_missing(end) or end == '-'
    if all('e' in cell.lower() for cell in alike):
        return len(end.lower().partition('e')[2]) < min(len(c.lower().split('e')[1]) for c in alike)
    places = [len(re.sub(r'^[^.,]*', '', cell)) for cell in (*alike, end)]
    # Where the count of decimals varies, a few lines do not show how low it can be.
    sure = len(set(places[:-1])) == 1 or len(alike) >= _WITNESSES**2
    return sure and len(alike) >= _WITNESSES and places[-1] < min(places[:-1])


def _by_line(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield what `split_rows` does, but no cells for a line whose quotes do not pair up."""
    for index, line in enumerate(lines):
        try:
            yield from ((index, row) for _, row in split_rows([line], delimiter))
        except csv.Error:
            yield index, []


def numbered_rows(
    text: str, line: int, layout: Layout, damage: Damage | None
) -> list[tuple[int, list[str]]]:
    """Return the number and the cells of each line of a piece that follows ``line`` lines.

    Raises:
        ValueError: With the line and its fault.
    """
    lines, repeat = text.split('\n'), layout.header_row
    try:
        found = list(split_rows(lines, layout.delimiter))
    except csv.Error as error:
        if not (damage and damage.expected):
            raise ValueError(
                f'line {line + error.args[0] + 1} has a stray or unclosed quote; remove it'
            ) from None
        found = list(_by_line(lines, layout.delimiter))
        damage.lines |= {line + index + 1 for index, row in found if not row}
    return [
        (line + index + 1, row)
        for index, row in found
        if row and not (repeat and row[0].strip() == repeat[0] and [*map(str.strip, row)] == repeat)
    ]


def whole_rows(
    text: str, line: int, layout: Layout, width: int, damage: Damage | None
) -> tuple[list[int], list[list[str]]]:
    """Return the lines and rows of `numbered_rows`, each padded to ``width`` cells."""
    lines, rows = [], []
    widths = [len(row) for row in layout.sample]
    # Two lines run together now and then. Decimal commas would widen most lines.
    rare = 20 * sum(count > width for count in widths) < len(widths) > 2 * _WITNESSES
    full = 20 * sum(count < width for count in widths) < len(widths)
    for number, row in numbered_rows(text, line, layout, damage):
        if len(row) > width:
            if not (damage and (rare or is_chatter(row))):
                raise ValueError(
                    f'line {number} has {len(row)} cells, where the table has {width} columns; '
                    'correct the line or, if its numbers have decimal commas, save the table with '
                    'semicolons'
                )
            damage.lines.add(number)
        elif len(row) < width and full and damage and damage.expected:
            damage.lines.add(number)
        else:
            lines.append(number)
            rows.append(row + [''] * (width - len(row)))
    return lines, rows


def has_lists(text: str) -> bool:
    """Say whether most of the last lines of ``text`` hold a list in brackets."""
    lines = text[-20_000:].split('\n')[-12:-1]
    return 2 * sum(bool(_LIST.search(line)) for line in lines) > len(lines) - 2 > -2 and any(
        _BETWEEN.search(match[1].strip()) for match in _LIST.finditer(text[-20_000:])
    )


def join_lists(text: str) -> str:
    """Return ``text`` with each list in brackets as one word."""
    return _LIST.sub(lambda match: f'[{_JOINT.join(items(match[1]))}]', text)


def is_list(cell: str) -> bool:
    """Say whether a cell is a list: in brackets, or of three numbers or more."""
    if cell.strip().startswith('['):
        return True
    found = items(cell)
    return len(found) > 2 and not is_value(cell) and all(map(is_value, found))


def items(cell: str) -> list[str]:
    """Return the items of a list."""
    return [item.strip('\'"') for item in _BETWEEN.split(cell.strip('[] ')) if item]


def unlisted(
    lines: list[int], rows: list[list[str]], listed: Sequence[int], damage: Damage | None
) -> tuple[list[int], list[list[str]]]:
    """Return a row for each item of the lists in the columns ``listed``, ended by its index."""
    new_lines, new_rows = [], []
    for line, row in zip(lines, rows):
        lists = [items(row[index]) for index in listed]
        cut = any(row[index].count('[') != row[index].count(']') for index in listed)
        if cut or len(set(map(len, lists))) > 1 or not any(row[index] for index in listed):
            if damage is None:
                raise ValueError(f'line {line} has lists of different lengths; correct it')
            damage.lines.add(line)
            continue
        for slot, values in enumerate(zip(*lists)):
            new_rows.append([*row, str(slot)])
            new_lines.append(line)
            for index, value in zip(listed, values):
                new_rows[-1][index] = value
    return new_lines, new_rows
