"""Read the declared sensors from a table."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import RADIANS, Quantity, Units, split_unit, squash, vector
from empirical_kf.estimation.recording import Series
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.request import Part, Request
from empirical_kf.files.tables import rows
from empirical_kf.files.tables.clocks import Clock, read_clocked, require_clock
from empirical_kf.files.tables.makers import Maker
from empirical_kf.files.tables.named import flag_column, passes, span, unit_of, with_parameter
from empirical_kf.files.tables.pose_sensors import own_columns, read_pose_sensor
from empirical_kf.files.tables.table import Column, Ids, Table
from empirical_kf.files.tables.times import spread
from empirical_kf.messages.settings import MessageSettings
from empirical_kf.sensors.catalogue import SENSORS, find, pose_sensors
from empirical_kf.sensors.declaration import Sensor

Found = dict[Sensor, list[Column]]

#: Cells may be headed so only when a parameter says how many there are.
_NUMBERED_CELL = r'(?:sun|sunsensor|ss|light|ldr|cell)(\d{1,4})'


def sensor_columns(table: Table, request: Request, own: str = '') -> Found:
    """Return the columns of each sensor in a table.

    The sensor ``own``, which the file is named after, may also have the columns x, y and z.
    """
    if own in pose_sensors():
        return {find(own): own_columns(table, find(own))}
    for sensor in SENSORS:
        if sensor.alone and sensor.name == own:
            return {sensor: _lone_columns(table, request, sensor)}
    shared = [sensor for sensor in SENSORS if not (sensor.pose or sensor.alone)]
    diodes = max(len(request.get(sensor.count) or ()) // 3 for sensor in shared)
    named = {sensor: _named(table, request, sensor, diodes) for sensor in shared}
    # Files that are named after their sensors may all have the same headings.
    for mine in [sensor for sensor in shared if sensor.name == own]:
        plain = [at for at in map(table.index_of, 'xyz') if at is not None]
        kept = {column.index for column in named[mine]} or set(plain)
        for other in [sensor for sensor in shared if sensor.field != mine.field]:
            if any(column.index in kept for column in named[other]):
                named[other] = []
    taken = {column.index for columns in named.values() for column in columns}
    fields = {sensor.field for sensor, columns in named.items() if columns}
    found = {}
    for sensor in shared:
        columns = named[sensor]
        if sensor.field not in fields:
            _forget_unknown_units(table, request, sensor, sensor.name == own)
            columns = _usual(table, sensor, sensor.name == own, diodes)
            columns = [] if any(column.index in taken for column in columns) else columns
        if columns:
            found[sensor] = columns
    return found


def read_sensors(
    table: Table, request: Request, clock: Clock, found: Found, maker: Maker
) -> list[Part]:
    """Return each sensor's readings."""
    if any(sensor.pose for sensor in found):
        return [read_pose_sensor(table, clock, *own) for own in found.items()]
    columns, units = [], {}
    lags = {k.name: at for k in found if (at := _lag_column(table, maker, k)) is not None}
    for sensor, group in found.items():
        implied = maker.units.get(sensor.name)
        scaled, units[sensor] = _scaled(table, request, sensor, group, implied)
        columns += [*scaled, *([Column(lags[sensor.name])] if sensor.name in lags else [])]
    labels = {
        item.valid: flag for item in found if (flag := flag_column(table, request, item.valid))
    }
    devices = [at for at, name in enumerate(table.header) if re.fullmatch(maker.device, name)]
    if maker.device and devices:
        labels['device'] = Column(devices[0])
    time, arrays, ids = read_clocked(table, clock, columns, list(labels.values()))
    marks = dict(zip(labels, ids))
    if 'device' in marks:
        own = _rows_of_device(table, request, marks.pop('device'))
        time, arrays = time[own], [array[own] for array in arrays]
    if maker.bursts:
        time = spread(time)
    parts = []
    for sensor, group in found.items():
        values = np.column_stack([arrays.pop(0) for _ in group])
        # Sensors that share a table at different rates leave their cells empty in others' rows.
        present = ~np.isnan(values).all(axis=1)
        values = _completed(values, sensor, request, group[0].scale or maker.units.get(sensor.name))
        if sensor.valid in marks:
            values[~passes(marks[sensor.valid], request.get(sensor.valid))] = 0.0
        series = Series(time, values)
        if sensor.name in lags:
            series = _lagged(series, arrays.pop(0), present)
        elif not present.all():
            series = series.select(present)
            empty = np.count_nonzero(~present)
            table.note(f'{sensor.name} has no value in {empty:,} of {len(time):,} rows')
        if len(series.time):
            parts.append(Part(sensor.name, series, table.path, span(table, group), units[sensor]))
    if not parts:
        names = ', '.join(sensor.name for sensor in found)
        raise table.error(f'the columns of {names} are empty; fill or remove them')
    return parts


def _lone_columns(table: Table, request: Request, sensor: Sensor) -> list[Column]:
    """Return the columns of a sensor's own table. With no set headings, all but the clock's."""
    if sensor.quantities:
        return table.require(sensor.quantities, ['time'])
    if names := request.take(sensor.field):
        return table.require([Quantity(name, '', None) for name in names], ['time'])
    clock = {column.index for column in require_clock(table, request).columns}
    numeric = [at for at in range(len(table.header)) if table.first_numbers(at)]
    if not (columns := [Column(at) for at in numeric if at not in clock]):
        raise table.error(f'it has no column but the time; add one for each of the {sensor.name}')
    return columns


def _lag_column(table: Table, maker: Maker, sensor: Sensor) -> int | None:
    return table.index_of(maker.lags[sensor.name]) if sensor.name in maker.lags else None


def _lagged(series: Series, lag: Array, present: Array) -> Series:
    """Return each reading once, at its own time: a row repeats it until there is a new one."""
    time = np.where(lag == 0, series.time, np.round(series.time * 1e6 + lag) / 1e6)
    # PX4 marks a sensor that has no reading by the largest 32-bit number.
    series = Series(time, series.values).select(present & (np.abs(lag) < 2**31 - 1))
    return series.select(np.diff(series.time, prepend=-np.inf) != 0)


def _rows_of_device(table: Table, request: Request, devices: Ids) -> Array:
    names = [name for name in devices.names if name]
    if len(names) < 2:
        return np.ones(len(devices.codes), bool)
    chosen = [name for name in names if (request.take('imu_topic') or '\0') in name]
    if len(chosen) != 1:
        raise table.error(
            f'it holds several devices: {", ".join(names):.200}; choose one by setting imu_topic '
            'to a part of its name'
        )
    return devices.codes == devices.names.index(chosen[0])


def _scaled(
    table: Table, request: Request, sensor: Sensor, group: list[Column], implied: float | None
) -> tuple[list[Column], str]:
    """Return the columns in the unit that headings, maker and scale give, and that unit's name."""
    scale, units = request.get(sensor.scale), sensor.units()
    is_deferred = sensor.scale in Settings.declarations()
    if is_deferred or not scale:
        group = [column.or_scale(implied) for column in group]
    if not scale:
        return group, unit_of(group[0].scale, units, sensor.unit)
    if sensor.scale == f'{sensor.name}_scale':
        scaled = with_parameter(table, request, sensor.scale, group, units or {})
    else:
        # A reference shares its sensor's unit, but needs no correction.
        scaled = [column.or_scale(abs(scale)) for column in group]
        if scaled != group:
            request.take(sensor.scale)
    unit = unit_of(scaled[0].scale, units, sensor.unit)
    if is_deferred:
        # The Estimator applies this scale. See `_completed`.
        return [new if old.scale else old for old, new in zip(group, scaled)], unit
    return scaled, unit


def _completed(values: Array, sensor: Sensor, request: Request, unit: float | None) -> Array:
    """Return the components that the Estimator takes, from the columns that were read."""
    scale = request.get(sensor.scale)
    if scale and sensor.scale in Settings.declarations():
        # Columns with a unit have been read in SI, and the Estimator will apply the scale again.
        return values / abs(scale) if unit else values
    if scale and scale < 0 and sensor.scale == f'{sensor.name}_scale':
        return -values
    if sensor.angles and values.shape[1] == 2:
        request.used |= {'sun_angles', 'sun_angle_unit'}
        settings = vars(MessageSettings.from_parameters(request.parameters))
        # A column whose heading names a unit has been read in radians.
        if unit is not None and settings['sun_angle_unit'] == 'deg':
            values = np.degrees(values)
        return np.array([sensor.angles(row, settings) for row in values.tolist()])
    if values.shape[1] < len(sensor.quantities):
        return np.insert(values, sensor.optional, 0.0, axis=1)
    return values


def _named(table: Table, request: Request, sensor: Sensor, diodes: int) -> list[Column]:
    """Return the columns that a sensor's parameter names, if the table has them all."""
    names = request.get(sensor.field) or ()
    # One parameter names either the cells, if there are any, or a sun vector.
    if not names or (sensor.field == 'sun_field' and bool(diodes) == bool(sensor.quantities)):
        return []
    count = len(sensor.quantities) or diodes
    found = [table.index_of(name) for name in names]
    if len(names) == 1 and found[0] is not None and table.is_list(found[0]):
        request.take(sensor.field)
        return _items(table, found[0], sensor, count)
    if len(names) == 1 and found[0] is None:
        stems = ([f'{names[0]}{end}' for end in ends] for ends in ('xyz', range(count)))
        found = next(
            (at for stem in stems if None not in (at := [*map(table.index_of, stem)])), found
        )
    indices = [index for index in found if index is not None]
    if len(indices) < len(found):
        return []
    request.take(sensor.field)
    if sensor.angles and len(indices) == 2:
        return [table.column_at(index, RADIANS) for index in indices]
    components = [at for at in range(count) if len(indices) == count or at not in sensor.optional]
    if len(indices) != len(components):
        raise table.error(f'{sensor.field} names {len(indices)} columns, where {count} are needed')
    for index, component in zip(indices, components):
        _forget_unknown_unit(table, request, sensor, index, sensor.units(component))
    return [table.column_at(at, sensor.units(part)) for at, part in zip(indices, components)]


def _items(table: Table, index: int, sensor: Sensor, count: int) -> list[Column]:
    length = len(rows.items(table.first_cells(index)[0]))
    if length != count:
        raise table.error(
            f'the lists in {table.header[index]!r:.40} have {length} numbers, where the '
            f'{sensor.name} needs {count}'
        )
    return [replace(table.column_at(index, sensor.units(at)), item=at) for at in range(count)]


def _forget_unknown_units(table: Table, request: Request, sensor: Sensor, own: bool) -> None:
    if request.get(sensor.scale):
        for index, heading in enumerate(table.headings()):
            name = squash(split_unit(heading)[0])
            if any(name in item.spellings for item in sensor.quantities) or (own and name in 'xyz'):
                _forget_unknown_unit(table, request, sensor, index, sensor.units())


def _forget_unknown_unit(
    table: Table, request: Request, sensor: Sensor, index: int, units: Units | None
) -> None:
    """Let a sensor's scale stand for a unit such as LSB."""
    name, unit = split_unit(table.headings()[index])
    if request.get(sensor.scale) and squash(unit) not in (units or ()):
        table.aliases[index] = name


def _usual(table: Table, sensor: Sensor, own: bool, diodes: int) -> list[Column]:
    """Return a sensor's columns under their usual headings."""
    if sensor.pattern:
        cells = _matching(table, _NUMBERED_CELL)
        return _matching(table, sensor.pattern) or (cells if len(cells) == diodes else [])
    if sensor.optional:
        needed = [item for at, item in enumerate(sensor.quantities) if at not in sensor.optional]
        if not (own or all(map(table.find, needed))):
            return []
        return table.require([q for q in sensor.quantities if q in needed or table.find(q)])
    if found := table.find_all(sensor.quantities):
        return found
    words = {name[:-1] for name in sensor.quantities[0].spellings if name.endswith('x')}
    for index, heading in enumerate(table.header):
        if squash(split_unit(heading)[0]) in words and table.is_list(index):
            return _items(table, index, sensor, 3)
    if not own:
        return []
    return table.find_all(vector('', '', sensor.units())) or table.require(sensor.quantities)


def _matching(table: Table, pattern: str) -> list[Column]:
    """Return the columns in order of the numbers in their headings or, with none, as they stand."""
    matches = (re.fullmatch(pattern, squash(split_unit(name)[0])) for name in table.header)
    order = sorted((int(match[1] or 0), index) for index, match in enumerate(matches) if match)
    return [Column(index) for _, index in order]
