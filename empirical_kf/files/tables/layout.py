"""Work out from a table's first lines how it was saved."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from empirical_kf import columns
from empirical_kf.columns import is_unit, split_unit, squash
from empirical_kf.files.tables.cells import decimal_mark, is_missing, is_value
from empirical_kf.sensors.catalogue import SENSOR_COLUMNS

#: The header must be within this many lines of the top.
MAX_PREAMBLE = 100

_SAMPLE_LINES = 400
_QUOTED = re.compile(r'"[^"]*"')
_COMMENT = re.compile(r'\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)')
_SUMMARY = re.compile(r'\W*(grand )?(totals?|sum|average|mean)\W*', re.IGNORECASE)
# A unit in brackets belongs to the heading before it, even where spaces separate the columns.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]{0,20}[\])])?)')
_HEADINGS = frozenset(
    spelling
    for group in (
        (columns.TIME, columns.ANCHOR, columns.TAG, columns.RANGE, columns.RESIDUAL, columns.YAW),
        columns.POSITION,
        columns.QUATERNION,
        columns.INTERVAL,
        *SENSOR_COLUMNS.values(),
    )
    for quantity in group
    for spelling in quantity.spellings
)


def is_heading(cell: str) -> bool:
    """Say whether a cell names a known column."""
    return squash(split_unit(cell)[0]) in _HEADINGS


@dataclass(frozen=True)
class Layout:
    """How a table is arranged.

    Attributes:
        delimiter: Between cells: a space is any run of blanks, and '' means a single column.
        header: The headings, with any row of units folded in; None if there are none.
        header_row: The header as it stands in the file, to know it when it is repeated.
        start: How many lines come before the data.
        mark: The decimal mark, or '' if the table shows both.
        sample: The first rows of data.
    """

    delimiter: str
    header: list[str] | None
    header_row: list[str]
    start: int
    mark: str
    sample: list[list[str]]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.header) if self.header else _usual_width(self.sample)


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the index and the cells of each line that holds data, less empty cells at its end.

    Raises:
        csv.Error: With the index of a line whose quotes do not pair up.
    """
    lines = ('' if _COMMENT.match(line) else line for line in lines)
    rows: Iterable[tuple[int, list[str]]]
    if delimiter in ('', ' '):
        rows = enumerate(_split(line, delimiter) for line in lines)
    else:
        rows = _csv_rows(lines, delimiter)
    for index, row in rows:
        row = _trimmed(row)
        if row and not _SUMMARY.fullmatch(row[0]):
            yield index, row


def is_comment(line: str) -> bool:
    """Say whether a line is a comment, or a spreadsheet's hint of its separator."""
    return bool(_COMMENT.match(line)) or line.startswith('sep=')


def may_hold_remarks(text: str) -> bool:
    """Say whether `split_rows` might take some line of ``text`` for other than plain cells."""
    if any(sign in text for sign in '"#%`') or ('/' in text and '//' in text):
        return True
    return bool(re.search(r'total|sum|average|mean', text[-2000:].lower()))


def _csv_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    ended = (line.rstrip() + '\n' for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    index = 0
    try:
        for row in reader:
            yield index, row
            index = reader.line_num
    except csv.Error:
        raise csv.Error(index) from None


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, whatever its quotes."""
    if delimiter == ' ':
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if not delimiter:
        return [line.strip().strip('"')]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return line.split(delimiter)


def _trimmed(row: list[str]) -> list[str]:
    while row and not row[-1].strip():
        row.pop()
    return row


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def find_layout(text: str) -> Layout:
    """Return the layout of the table that begins with ``text``."""
    lines = text.split('\n', _SAMPLE_LINES)[:_SAMPLE_LINES]
    layouts = []
    # Commas may be decimal marks, so the delimiter is the first under which the header fits.
    for delimiter in _delimiters(lines):
        layout = _layout(lines, delimiter)
        layouts.append(layout)
        header = layout.header or []
        if any(map(is_heading, header)) and len(header) >= _usual_width(layout.sample):
            return layout
    return layouts[0]


def _delimiters(lines: list[str]) -> list[str]:
    """Return the delimiters that the data may have, likeliest first."""
    data = [line for _, line in _records(lines) if not _COMMENT.match(line)]
    data = [_QUOTED.sub('_', line.strip()) for line in data]
    data = [line for line in data if re.search(r'\w', line)]
    # A title and notes come first, so the last lines with digits are the surest to be data.
    data = ([line for line in data if re.search(r'[\d_]', line)] or data)[-20:]
    data = [re.sub(r'(?<=[,;])\t+', '', line) for line in data[len(data) // 2 :]]
    found = [sign for sign in '\t;,| ' if 2 * sum(sign in line for line in data) >= len(data) > 0]
    if not found:
        found = [sign for sign in '\t;,' if any(sign in line for line in lines)]
        return ['', *found] if not any(line.endswith(tuple(found)) for line in lines) else found
    return [*found, ''] if found == [','] else found


def _layout(lines: list[str], delimiter: str) -> Layout:
    rows = {}
    for index, line in _records(lines):
        comment = _COMMENT.match(line)
        row = _trimmed(_split(line[comment.end() :] if comment else line, delimiter))
        # Many tools write the header as a comment. Any other comment is ignored.
        if row and not (comment and (index > MAX_PREAMBLE or not _is_commented_header(row))):
            rows[index] = [cell.strip() for cell in row]
    at = _header_index(rows)
    header = None if at is None else rows[at]
    below = [index for index in rows if at is None or index > at]
    if header is None:
        start = next((index for index in below if _is_data(rows[index])), len(lines))
    elif below and _is_units(rows[below[0]]):
        header, start = _with_units(header, rows[below[0]]), below[0] + 1
    else:
        start = below[0] if below else len(lines)
    header_row = [] if at is None else rows[at]
    sample = [row for index, row in rows.items() if index >= start and row != header_row]
    # What a device says as it starts is no sample of its rows.
    sample = [row for row in sample if not is_chatter(row)] or sample
    return Layout(delimiter, header, header_row, start, _mark(sample, delimiter), sample)


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each line and its index, joined to the next few if a quoted cell goes on there."""
    index = 0
    while index < len(lines):
        count = 1
        if lines[index].count('"') % 2 and re.search(r'(^|[,;\t|] *)"[^"]*$', lines[index]):
            following = enumerate(lines[index + 1 : index + 5], 2)
            count = next((length for length, line in following if line.count('"') % 2), 1)
        yield index, '\n'.join(lines[index : index + count])
        index += count


def _is_commented_header(row: list[str]) -> bool:
    known = sum(map(is_heading, row))
    return 2 * known > len(row) or (is_heading(row[0]) and not any(':' in cell for cell in row))


def _is_data(row: list[str]) -> bool:
    return 2 * sum(map(is_value, row)) >= sum(not is_missing(cell) for cell in row) > 0


def is_chatter(row: list[str]) -> bool:
    """Say whether a row is words alone, with no number, date or gap."""
    return not any(is_value(cell) or is_missing(cell) or cell.endswith(']') for cell in row)


def _header_index(rows: dict[int, list[str]]) -> int | None:
    """Choose the row with most known headings, or else a row of words just above the data."""
    top = [index for index in rows if index <= MAX_PREAMBLE]
    width = _usual_width([row for row in rows.values() if _is_data(row)])

    def merit(index: int) -> tuple[bool, int, int]:
        known = sum(map(is_heading, rows[index]))
        return known > 0 and len(rows[index]) >= width, known, len(rows[index])

    best = max(top, key=merit, default=None)
    # A row of numbers is no header for holding a frame that is called `tag` or `range`.
    if best is not None and merit(best)[1] and not re.fullmatch(r'\d{9,}', rows[best][0]):
        return best
    first = next((at for at, index in enumerate(top) if _is_data(rows[index])), len(top))
    return top[first - 1] if first and len(rows[top[first - 1]]) >= width else None


def _is_units(row: list[str]) -> bool:
    has_digits = any(is_value(cell) or re.search(r'\d.*\d', cell) for cell in row)
    return (
        not has_digits
        and any(is_unit(cell) or cell.startswith(tuple('-[(')) for cell in row)
        and '-inf' not in row
    )


def _with_units(header: list[str], units: list[str]) -> list[str]:
    units = [unit.strip('[]() ') for unit in units] + [''] * len(header)
    return [
        name if is_missing(unit) or split_unit(name)[1] else f'{name} [{unit}]'
        for name, unit in zip(header, units)
    ]


def _mark(sample: list[list[str]], delimiter: str) -> str:
    cells = [cell for row in sample[:100] for cell in row[:100]]
    marks = set(map(decimal_mark, cells)) - {''}
    if marks:
        return marks.pop() if len(marks) == 1 else ''
    # Spreadsheets choose semicolons exactly where the comma is the decimal mark.
    return ',' if delimiter == ';' and any(',' in cell for cell in cells) else '.'
