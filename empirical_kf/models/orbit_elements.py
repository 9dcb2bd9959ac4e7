"""Read and check one orbit's elements: a TLE, or an Orbit Mean-elements Message (OMM)."""

from __future__ import annotations

import csv
import json
import math
import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any
from xml.etree import ElementTree

from empirical_kf.errors import EmpiricalKfError

#: The two lines of a TLE, or an OMM's names and values.
Elements = tuple[Any, ...]

_ANGLE = r'[ \d]{3}\.\d{4}'
_EXPONENTIAL = r'[ +-][ \d]{5}[ +-]\d'
_LAYOUTS = (
    rf'1 [ \w]{{5}}. .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [ +0-]\.\d{{8}} {_EXPONENTIAL} {_EXPONENTIAL} '
    r'. [ \d]{4}\d',
    rf'2 [ \w]{{5}} {_ANGLE} {_ANGLE} [ \d]{{7}} {_ANGLE} {_ANGLE} [ \d]{{2}}\.\d{{8}}[ \d]{{5}}\d',
)
#: The numbers that SGP4 takes from an OMM, and their bounds.
_NUMBERS = {
    'MEAN_MOTION': (0.01, 20.0),
    'ECCENTRICITY': (0.0, 1.0),
    'INCLINATION': (0.0, 180.0),
    'RA_OF_ASC_NODE': (-360.0, 360.0),
    'ARG_OF_PERICENTER': (-360.0, 360.0),
    'MEAN_ANOMALY': (-360.0, 360.0),
    'BSTAR': (-100.0, 100.0),
}
#: What an OMM must say, where it says anything, for its elements to be SGP4's.
_CONVENTIONS = {
    'CENTER_NAME': ('EARTH',),
    'REF_FRAME': ('TEME',),
    'TIME_SYSTEM': ('UTC',),
    'MEAN_ELEMENT_THEORY': ('SGP4', 'SGP/SGP4'),
    'EPHEMERIS_TYPE': ('0', '2'),
}
#: sgp4 asks for these, though they do not move the satellite. It refuses a long catalogue number.
_UNUSED = {
    **{'CLASSIFICATION_TYPE': 'U', 'OBJECT_ID': '', 'NORAD_CAT_ID': 0, 'EPHEMERIS_TYPE': 0},
    **{'ELEMENT_SET_NO': 0, 'REV_AT_EPOCH': 0, 'MEAN_MOTION_DOT': 0, 'MEAN_MOTION_DDOT': 0},
}
#: Comments, and the fence around what was copied from a page.
_COMMENT = re.compile(r'^[ \t]*(#|//|```).*', re.M)
_EPOCH = re.compile(r'(\d{4})-(\d\d-\d\d|\d{3})[T ](\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?:Z|\+00:00)?')


def is_omm(text: str) -> bool:
    """Say whether text is meant as an OMM."""
    return 'MEAN_MOTION' in text.upper()


def read_elements(text: str) -> Elements:
    """Return the checked elements, or raise EmpiricalKfError with what is wrong."""
    if not is_omm(text):
        return _read_lines(text)
    return _read_omm(_COMMENT.sub('', text.replace('\ufeff', '')).strip())


def propagator(elements: Elements) -> Any:
    """Return sgp4's `Satrec` for some elements."""
    from sgp4 import omm
    from sgp4.api import Satrec

    if isinstance(elements[0], str):
        return Satrec.twoline2rv(*elements)
    satellite = Satrec()
    omm.initialize(satellite, {**_UNUSED, **dict(elements)})
    return satellite


def _read_lines(tle: str) -> tuple[str, str]:
    """Return the two checked lines. sgp4 itself reads a damaged line without complaint."""
    text = tle.replace('\ufeff', '').replace('\xa0', ' ').strip()
    # YAML and shells fold a line break into a space.
    text = re.sub(r'(?<=\d)[ \t]+(?=2 [ \w]{5} [ \d]{3}\.)', '\n', text)
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if len(lines) not in (2, 3):
        raise EmpiricalKfError(
            f'a TLE has two lines, or three with a name, and this has {len(lines)}; give the '
            'elements of one satellite at one epoch'
        )
    first, second = lines[-2:]
    for number, (line, layout) in enumerate(zip((first, second), _LAYOUTS), start=1):
        if not re.fullmatch(layout, line, re.ASCII):
            raise EmpiricalKfError(
                f'line {number} of the TLE is not 69 characters in the standard columns: '
                f'{line[:80]!r}; copy it again with its spaces unchanged'
            )
        total = sum(int(mark) for mark in line[:68] if mark.isdigit()) + line.count('-')
        if total % 10 != int(line[68]):
            raise EmpiricalKfError(
                f'line {number} of the TLE fails its checksum, which should be {total % 10} for '
                'these digits; copy it again'
            )
    if first[2:7] != second[2:7]:
        raise EmpiricalKfError(
            f'the lines of the TLE are for different satellites, {first[2:7]} and {second[2:7]}; '
            'copy both from one set'
        )
    return first, second


def _read_omm(text: str) -> Elements:
    try:
        records = _records(text)
    except (ValueError, csv.Error, ElementTree.ParseError, RecursionError) as error:
        raise EmpiricalKfError(
            f'the OMM is cut short or damaged ({error!s:.100}); download it again'
        ) from None
    if len(records) != 1:
        raise EmpiricalKfError(
            f'the OMM holds {len(records)} orbits; give the elements of one satellite at one epoch'
        )
    fields = {name.strip().upper(): str(value).strip() for name, value in records[0] if value != ''}
    for name, allowed in _CONVENTIONS.items():
        if fields.get(name, allowed[0]).upper().removesuffix('.0') not in allowed:
            raise EmpiricalKfError(
                f'the OMM has {name} {fields[name]!r:.40}, and SGP4 needs {allowed[0]}; give the '
                'general perturbations (GP) elements'
            )
    if missing := [name for name in ('EPOCH', *_NUMBERS) if name not in fields]:
        raise EmpiricalKfError(f'the OMM lacks {", ".join(missing)}; download it again')
    numbers = [(name, _number(name, fields[name])) for name in _NUMBERS]
    return (('EPOCH', _epoch(fields['EPOCH'])), *numbers)


def _records(text: str) -> list[list[tuple[str, Any]]]:
    """Return the names and values of each orbit."""
    if text.startswith(('{', '[')):
        document = json.loads(text)
        items = document if isinstance(document, list) else [document]
        if not all(isinstance(item, dict) for item in items):
            raise ValueError('it is no list of objects')
        return [[pair for pair in item.items() if pair[1] is not None] for item in items]
    if text.startswith('<'):
        if '<!ENTITY' in text:
            raise ValueError('it defines entities')
        # sgp4's own reader misses elements that have a namespace.
        segments = ElementTree.fromstring(text).iterfind('.//{*}segment')
        return [
            [(item.tag.rpartition('}')[2], item.text or '') for item in segment.iter()]
            for segment in segments
        ]
    if re.search(r'^\s*MEAN_MOTION\s*=', text, re.M):
        pairs = re.findall(r'^[ \t]*(\w+)[ \t]*=([^[\n]*)', text, re.M)
        return [pairs] * sum(name == 'MEAN_MOTION' for name, _ in pairs)
    lines = [line for line in text.splitlines() if line.strip(',;\t ')]
    lines = lines[next((at for at, line in enumerate(lines) if is_omm(line)), 0) :] or ['']
    header, *rows = csv.reader(lines, delimiter=max(',;\t', key=lines[0].count))
    if any(len(row) < len(header) or any(row[len(header) :]) for row in rows):
        raise ValueError('a row is not as long as the header')
    return [list(zip(header, row)) for row in rows]


def _number(name: str, text: str) -> float:
    try:
        value = float(text.replace(',', '.').replace('\u2212', '-'))
    except ValueError:
        value = math.nan
    low, high = _NUMBERS[name]
    if not low <= value <= high:
        raise EmpiricalKfError(
            f'the OMM has {name} {text!r:.40}, which must be a number from {low:g} to {high:g}; '
            'download it again'
        )
    return value


def _epoch(text: str) -> str:
    """Return an epoch, which may count the days of the year, in the one form that sgp4 reads."""
    if found := _EPOCH.fullmatch(text):
        year, day, *clock = found.groups()
        hours, minutes, seconds = (float(part.replace(',', '.')) for part in clock)
        with suppress(ValueError, OverflowError):
            moment = datetime.strptime(f'{year}-{day}', '%Y-%j' if len(day) == 3 else '%Y-%m-%d')
            moment += timedelta(hours=hours, minutes=minutes, seconds=seconds)
            return moment.isoformat(timespec='microseconds')
    raise EmpiricalKfError(
        f'the OMM has EPOCH {text!r:.40}, where UTC is needed as 2026-07-01T12:00:00.000; a '
        'spreadsheet may have rewritten it, so download it again'
    )
