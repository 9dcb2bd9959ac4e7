"""Read every measurement that a table holds, and name the columns that are left."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from empirical_kf.columns import RANGE, squash
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Series
from empirical_kf.files.request import RANGES, Contents, Part, Request
from empirical_kf.files.tables.anchor_columns import guess_header
from empirical_kf.files.tables.cells import is_value
from empirical_kf.files.tables.clocks import require_clock
from empirical_kf.files.tables.differences import difference_columns, read_differences
from empirical_kf.files.tables.layout import is_comment
from empirical_kf.files.tables.makers import Maker
from empirical_kf.files.tables.poses import name_tum
from empirical_kf.files.tables.ranges import missing_columns, range_slots, read_ranges
from empirical_kf.files.tables.rows import Damage
from empirical_kf.files.tables.sensors import Found, read_sensors, sensor_columns
from empirical_kf.files.tables.table import Table
from empirical_kf.sensors.catalogue import pose_sensors
from empirical_kf.sensors.height import BAROMETER
from empirical_kf.sensors.uwb import TDOA

#: Headings, as `squash` leaves them, of what nobody would expect a filter to use.
_HOUSEKEEPING = re.compile(
    r'time|stamp|date|elapsed|sec(ond)?s?$|^t$|year|month|day|hour|minute|nano|seq|^index|'
    r'^block|packet|rssi|power|firstpath|snr|temp|batt|cov|variance|absolute|^unused|^unnamed|'
    r'^count(er)?$|samplecount|calibrationcount|errorcount|clipping|integraldt|deviceid|address|^$'
)


class NoMeasurementsError(EmpiricalKfError):
    """A file holds nothing that is known as a measurement."""


def supply_header(table: Table, request: Request, own: str) -> None:
    """Give a table that has no header the only one that can fit it."""
    if own == TDOA.name or own in pose_sensors():
        name_tum(table)
        return  # Its reader says which header it needs.
    try:
        if not (request.anchors and own in ('', RANGES)):
            raise table.error(
                'it has no header; add one, give it as table_columns or, if its columns are a time '
                'and a range for each anchor, set anchors_file; for lines of text, set line_format'
            )
        table.header = guess_header(table, request.labels)
    except EmpiricalKfError as error:
        raise NoMeasurementsError(str(error)) from None


def rename(table: Table, request: Request) -> None:
    """Give a table the header ``table_columns``."""
    names = request.take('table_columns')
    if len(names) < table.layout.width:
        raise table.error(
            f'it has {table.layout.width} columns, but table_columns names {len(names)}; name '
            'each, the unused ones as you like'
        )
    table.header = list(names)


def read_table(table: Table, request: Request, own: str, maker: Maker) -> Contents:
    """Return a table's measurements. ``own`` is the sensor that its file is named after."""
    table.damage = Damage(expected=bool(maker.name))
    sensors = sensor_columns(table, request, own)
    barometer = {} if own in pose_sensors() else _barometer_columns(table, request, maker)
    named = request.get('range_field') and table.index_of(request.get('range_field')) is not None
    alone = own in pose_sensors()
    ranging = own == RANGES and (named or table.find(RANGE))
    pairs = [] if alone or ranging else difference_columns(table, request, own == TDOA.name)
    guess = bool(own == RANGES or not sensors or named or maker.polled)
    slots = [] if alone or pairs else range_slots(table, request, guess)
    if not (slots or pairs) and (own == RANGES or not (sensors or barometer)):
        raise NoMeasurementsError(str(_lacking(table, request, own)))
    clock = maker.clock if maker.clock and not request.get('time_field') else None
    clock = clock or require_clock(table, request)
    contents = read_ranges(table, request, clock, slots, maker) if slots else Contents()
    if pairs:
        contents.parts.append(read_differences(table, request, clock, pairs))
    if sensors:
        contents.parts += read_sensors(table, request, clock, sensors, maker)
        wanted = {name for sensor in sensors for name in sensor.settings.split()}
        contents.parameters = {k: v for k, v in maker.parameters.items() if k in wanted}
    if barometer:
        contents.parts += map(
            _without_repeats, read_sensors(table, request, clock, barometer, maker)
        )
    if unread := _unread_columns(table):
        table.note(f'did not read the columns {", ".join(unread):.300}')
    contents.notes = table_notes(table)
    return contents


def _barometer_columns(table: Table, request: Request, maker: Maker) -> Found:
    """Return the barometer that a maker logs beside other sensors, if the table has it."""
    named = any(name.startswith(('height [', 'pressure [')) for name in table.aliases.values())
    return sensor_columns(table, request, BAROMETER.name) if maker.barometer and named else {}


def _without_repeats(part: Part) -> Part:
    """Return each reading once: a slow sensor's is logged again in every row of a fast one's."""
    assert isinstance(part.rows, Series)
    fresh = np.diff(part.rows.values[:, 0], prepend=np.nan) != 0
    return replace(part, rows=part.rows.select(fresh))


def table_notes(table: Table) -> list[str]:
    """Return the notes on a table that has been read, with a count of the lines skipped."""
    if table.damage is not None:
        above = [at for at, line in enumerate(table.preamble, 1) if line.strip()]
        if table.layout.header:
            # The last of them is the header or its units, and a title may be a comment.
            first = table.layout.header_row[0]
            above = above[
                : max(
                    (k for k, at in enumerate(above) if first in table.preamble[at - 1]), default=0
                )
            ]
        table.damage.lines |= {at for at in above if not is_comment(table.preamble[at - 1])}
        if table.damage.lines:
            table.note(table.damage.remark())
    return table.notes


def _lacking(table: Table, request: Request, own: str) -> EmpiricalKfError:
    absent = [
        f'{name} names {", ".join(value) if isinstance(value, tuple) else value:.80}'
        for name, value in request.given.items()
        if name.endswith('_field') and name not in request.used and name != 'time_field'
    ]
    hint = f' ({absent[0]}, which it does not have)' if absent else ''
    if (names := request.get('table_columns')) and len(names) != len(table.header):
        hint = f' (table_columns names {len(names)} columns, where it has {len(table.header)})'
    if missing := missing_columns(table, request):
        return table.error(missing + hint)
    header = f'its header is {", ".join(table.header)!r:.200}'
    if own == RANGES and request.anchors:
        return table.error(
            f'it has no column range, nor one for any of the anchors '
            f'{", ".join(request.labels.names):.80}: {header}; set range_field and '
            f'range_anchor_field, or table_columns{hint}'
        )
    return table.error(
        f'it has no measurements: {header}; name their columns with range_field, gyro_field, '
        f'magnetometer_field and the like, or all of them with table_columns; for lines of text, '
        f'set line_format{hint}'
    )


def _unread_columns(table: Table) -> list[str]:
    """Return the headings of the columns of numbers or flags that were not read."""
    unread = []
    for index, heading in enumerate(table.header):
        if index in table.used or _HOUSEKEEPING.search(squash(table.aliases.get(index, heading))):
            continue
        cells = table.first_cells(index)
        flags = all(cell.lower() in ('true', 'false') for cell in cells)
        if flags or any(map(is_value, cells)) or table.is_list(index):
            unread.append(heading)
    return unread
