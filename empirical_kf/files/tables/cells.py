"""Read one cell of a table: a number, a date or an id."""

from __future__ import annotations

import datetime
import functools
import math
import re
import unicodedata

_MISSING = re.compile(r'|-+|[–—?]|n/?a|null|none|#[a-z/0]+[!?]?|-?nan\(\w*\)', re.IGNORECASE)
_PLAIN = re.compile(r'([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eE]([+-]?\d{1,4}))?')
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
#: 1,234 and 1.234 are a little over one in some countries and over a thousand in others.
_AMBIGUOUS = re.compile(r'[+-]?[1-9]\d{0,2}([.,])\d{3}')
_FRACTION = re.compile(r"[+-]?[\d.,' ]*([.,])\d+(?:[eE][+-]?\d+)?")
_ADDRESS = re.compile(r'([12]\d\d\.){3}[12]\d\d')
#: WitMotion pads no part with zeros, and puts whole milliseconds after a third colon.
_CLOCK = r'(\d\d?):(\d\d?)(?::(\d\d?)(?:[.,](\d{1,18})|:(\d{1,3}))?)?'
DATE = re.compile(
    rf'(\d{{4}})[-/](\d\d?)[-/](\d\d?)[Tt _]{_CLOCK} ?(?:[Zz]|UTC|([+-])(\d\d)(?::?(\d\d))?)?'
)
TIME_OF_DAY = re.compile(r'\d\d?:\d\d?:\d\d?(?:[.,]\d{1,18}|:\d{1,3})?')
_EPOCH = datetime.datetime(1970, 1, 1)
_UNPRINTABLE = re.compile(r'\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b]')


def tidy(cell: str) -> str:
    """Return a cell with plain digits, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize('NFKC', cell).replace('\u2212', '-')
    return cell.strip()


def parse_number(cell: str, mark: str = '.', power: int = 0) -> float:
    """Return the float nearest to a cell times ``10 ** power``, or NaN if it marks a gap.

    Shifting the decimal point in the text rounds once, so that 3230 mm and 3.23 m are equal.

    Args:
        cell: The text.
        mark: The decimal mark that the rest of the table shows, or '' if it shows none.
        power: Converts the cell's unit.

    Raises:
        ValueError: With the cause and the remedy, to follow the cell's text in a message.
    """
    text = tidy(cell)
    if match := _AMBIGUOUS.fullmatch(text):
        if match[1] != mark:
            raise ValueError(
                'may have a decimal mark or a thousands separator; save the table with decimal '
                'points and no thousands separators'
            )
    elif match := _GROUPED.fullmatch(text):
        text = text.replace(match[1], '')
    if match := _PLAIN.fullmatch(text.replace(',', '.')):
        return float(f'{match[1]}e{int(match[2] or 0) + power}')
    if _MISSING.fullmatch(text):
        return math.nan
    if text.lower().lstrip('+-') in ('nan', 'inf', 'infinity'):
        return float(text.lstrip('+-')) * (-1 if text[0] == '-' else 1)
    raise ValueError('is not a number; correct it, or leave the cell empty')


def decimal_mark(cell: str) -> str:
    """Return the decimal mark that a cell proves its table to have, or ''."""
    text = tidy(cell)
    match = _FRACTION.fullmatch(text) if len(text) < 64 else None
    if not match or _AMBIGUOUS.fullmatch(text):
        return ''
    if text.count(match[1]) == 1:
        return match[1]
    # A sign that a number has twice separates thousands, so the other is the decimal mark.
    grouped = _GROUPED.fullmatch(text) and not _ADDRESS.fullmatch(text)
    return '.,'.replace(match[1], '') if grouped else ''


def is_date(cell: str) -> bool:
    """Say whether a cell is an ISO 8601 date and time, or a time of day."""
    return ':' in cell and bool(DATE.fullmatch(tidy(cell)) or TIME_OF_DAY.fullmatch(tidy(cell)))


def is_value(cell: str) -> bool:
    """Say whether a cell is a number or a date, and so is unlikely to be a heading."""
    text = tidy(cell)
    return bool(_PLAIN.fullmatch(text.replace(',', '.')) or _GROUPED.fullmatch(text)) or is_date(
        text
    )


def is_missing(cell: str) -> bool:
    """Say whether a cell marks a gap."""
    return bool(_MISSING.fullmatch(cell.strip())) or cell.strip().lower() == 'nan'


def parse_date(cell: str) -> float:
    """Return the Unix time of an ISO 8601 date and time, which is UTC unless it has an offset.

    A time of day gives the seconds since midnight.
    """
    text = tidy(cell)
    match = DATE.fullmatch(text) or (
        DATE.fullmatch(f'1970-01-01T{text}') if TIME_OF_DAY.fullmatch(text) else None
    )
    if not match:
        if is_missing(cell):
            return math.nan
        raise ValueError('is not a date like the others; write it as 2024-03-01T12:30:00.25Z')
    seconds = _whole_seconds(*match.groups()[:6])
    if match[9]:
        seconds -= int(f'{match[9]}1') * (3600 * int(match[10]) + 60 * int(match[11] or 0))
    fraction = match[7] or (match[8] or '').zfill(3)
    scale = 10 ** len(fraction)
    return (seconds * scale + int(fraction)) / scale


@functools.lru_cache(maxsize=64)
def _whole_seconds(*parts: str | None) -> int:
    year, month, day, hour, minute, second = (int(part or 0) for part in parts)
    try:
        # Unix time counts a leap second, :60, as the first of the next minute.
        moment = datetime.datetime(year, month, day, hour, minute, second - (second == 60))
    except ValueError as error:
        raise ValueError(f'is not a date ({error}); correct it') from None
    return (moment - _EPOCH) // datetime.timedelta(seconds=1) + (second == 60)


def parse_label(cell: str) -> str:
    """Return an id without the spaces and invisible characters that tools leave in it."""
    label = ' '.join(unicodedata.normalize('NFC', _UNPRINTABLE.sub('', cell)).split())
    return label[1:] if re.match(r"'[=+\-@#]", label) else label


def ungrouped(label: str) -> str:
    """Return an id without the thousands separators that a spreadsheet may have added."""
    match = _GROUPED.fullmatch(label)
    return label.replace(match[1], '') if match else label


def quote_label(label: str) -> str:
    """Return an id as a CSV cell that a spreadsheet shows as text, and `parse_label` restores."""
    if label.startswith(tuple('=+-@#')) and not _PLAIN.fullmatch(label):
        label = "'" + label
    return '"' + label.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', label) else label
