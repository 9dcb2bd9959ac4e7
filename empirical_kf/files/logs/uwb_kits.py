"""The lines that UWB kits print: a row of `KITS` for each."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple


class KitRange(NamedTuple):
    """A range in metres, which is NaN if the kit marks it as failed, and the anchor's x, y, z."""

    anchor: str
    distance: float
    place: tuple[float, ...] = ()


@dataclass(frozen=True)
class Round:
    """What one whole line holds: ranges, and the kit's own count of its rounds if it has one."""

    ranges: list[KitRange] = field(default_factory=list)
    counter: int | None = None


@dataclass(frozen=True)
class Kit:
    """One format of lines.

    Attributes:
        name: For the user.
        start: Finds where the kit's own text begins, after any stamp that a terminal added.
        parse: Takes the text from there on; returns None unless it is whole.
        unit: In which it prints ranges.
        steps: What `sample_rate` counts, with the kit's default.
        period: Finds the milliseconds between rounds in what the kit says as it starts.
        goes_on: Finds the start of a line that continues the one above.
    """

    name: str
    start: re.Pattern[str]
    parse: Callable[[str], Round | None]
    unit: str
    steps: str
    period: re.Pattern[str] | None = None
    goes_on: re.Pattern[str] | None = None


_NUMBER = r'-?\d{1,9}\.\d{2,9}'
_PLACE = r'(-?\d{1,9}(?:\.\d{1,9})?)'
_ID = r'([0-9A-Fa-f]{4})'
_LES_RANGE = re.compile(rf'{_ID}\[{_PLACE},{_PLACE},{_PLACE}\]=({_NUMBER})')
_LES = re.compile(rf'(?:{_LES_RANGE.pattern}(?:\s+|$))+(?:le_us=\d+(?:\s+|$))?(?:est\[[-.,\w]*\])?')
_LEC_RANGE = re.compile(rf',AN\d+,{_ID},{_PLACE},{_PLACE},{_PLACE},({_NUMBER})')
_LEC = re.compile(rf'DIST,(\d\d?)(?:{_LEC_RANGE.pattern})*(?:,POS(?:,[-.\w]+){{4}})?,*')
_ARDUINO = re.compile(
    r'from: *((?:0x)?[0-9a-f]{1,5})\s+(?:range|distance): *(-?\d{1,9}(?:\.\d{1,9})?|nan|inf|ovf) ?m'
    r'(?:\s+RX power: *(?:-?[\d.]+|nan|-?inf|ovf)(?: ?dBm)?)?',
    re.I,
)
_NOTICE = re.compile(
    r'SESSION_INFO_NTF: \{[^\[]*block_index=(\d{1,10}), n_measurements=(\d\d?).*\}'
)
_NOTICE_RANGE = re.compile(
    r'\[mac_address=(0x[0-9a-fA-F]{4}), status="(\w+)"(?:, distance\[cm\]=(-?\d{1,9}))?[,\]]'
)


def _placed(found: list[tuple[str, ...]]) -> Round | None:
    ranges = [KitRange(name, float(size), tuple(map(float, at))) for name, *at, size in found]
    # An id that comes twice shows two lines that ran together.
    return Round(ranges) if len({item.anchor for item in ranges}) == len(ranges) else None


def _les(text: str) -> Round | None:
    return _placed(_LES_RANGE.findall(text)) if _LES.fullmatch(text) else None


def _lec(text: str) -> Round | None:
    if not text.startswith('DIST,') or ' ' in text or '"' in text:
        # A spreadsheet saved it, perhaps with decimal commas.
        cells = re.split(r'[;\t]' if re.search(r'[;\t]', text) else ',', text)
        text = ','.join(cell.strip('" ').replace(',', '.') for cell in cells)
    match, found = _LEC.fullmatch(text), _LEC_RANGE.findall(text)
    return _placed(found) if match and int(match[1]) == len(found) else None


def _arduino(text: str) -> Round | None:
    match = _ARDUINO.fullmatch(text)
    return match and Round([KitRange(match[1], math.nan if match[2] == 'ovf' else float(match[2]))])


def _json(text: str) -> Round | None:
    try:
        line = json.loads(text)
        ranges = [
            KitRange(
                item['Addr'].strip(), item['D_cm'] / 100 if item['Status'] == 'Ok' else math.nan
            )
            for item in line['results']
        ]
        whole = all(re.fullmatch(r'(0x)?[0-9a-fA-F]{4}', item.anchor) for item in ranges)
        return Round(ranges, int(line['Block']) % 2**32) if whole else None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        return None


def _notice(text: str) -> Round | None:
    match = _NOTICE.fullmatch(text)
    ranges = [
        KitRange(name, int(size) / 100 if size and status == 'SUCCESS' else math.nan)
        for name, status, size in _NOTICE_RANGE.findall(text)
    ]
    return Round(ranges, int(match[1])) if match and int(match[2]) == len(ranges) else None


_PANS_STEPS = "the lines a second: the tag's update rate, which is 10 unless it was changed"
_BLOCK_STEPS = 'the blocks a second: 1000 over the block duration in ms, so 5 unless it was changed'
_BLOCK_PERIOD = re.compile(
    r'(?:RANGING_DURATION \[ms\]: *|-BLOCK=|(?:initf|respf) \d+ \d+ )([1-9]\d{0,5})\b', re.I
)

KITS = (
    Kit('DWM1001 les', re.compile(r'[0-9A-Fa-f]{4}\[-?\d'), _les, 'm', _PANS_STEPS),
    Kit('DWM1001 lec', re.compile(r'DIST"?[,;\t][ "]*\d'), _lec, 'm', _PANS_STEPS),
    Kit(
        'DWM3001',
        re.compile(r'\{(?=[^{]{0,200}"Block" ?:)'),
        _json,
        'cm',
        _BLOCK_STEPS,
        _BLOCK_PERIOD,
    ),
    Kit(
        'DWM3001',
        re.compile(r'SESSION_INFO_NTF:'),
        _notice,
        'cm',
        _BLOCK_STEPS,
        _BLOCK_PERIOD,
        re.compile(r'\[mac_address='),
    ),
    Kit(
        'Arduino DW1000',
        re.compile(r'from:', re.I),
        _arduino,
        'm',
        "the lines a second, or record again with the Serial Monitor's timestamps on",
    ),
)
