"""How each maker's tables differ from the usual one: a row of `_MAKERS` for each."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from empirical_kf.columns import TIME, split_unit, squash
from empirical_kf.files.request import Request
from empirical_kf.files.tables.clocks import Clock
from empirical_kf.files.tables.table import Column, Table
from empirical_kf.sensors.catalogue import SENSOR_COLUMNS

_DEGREE, _GRAVITY, _GAUSS = math.pi / 180, 9.80665, 1e-4
#: A field in arbitrary units is about 1 on the ground, where the Earth's is about this, T.
_EARTH = 50e-6
#: Forward, right and down.
_AIRCRAFT_AXES = dict.fromkeys(['imu_rotation', 'magnetometer_rotation'], (math.pi, 0.0, 0.0))


@dataclass(frozen=True)
class Maker:
    """What a maker's table means but does not say.

    Attributes:
        name: For the user.
        marks: A pattern that is found in the maker's header, with a comma around each heading.
        aliases: Patterns of whole headings, and the usual headings that they stand for.
        units: By sensor, the unit of a column whose heading names none.
        time_unit: That of a time in whole numbers since the device started.
        parameters: The settings that its axes imply.
        lags: By sensor, the column of microseconds to add to a row's time.
        device: A pattern for the heading of the devices' names, where several may share a table.
        valid: The test that a good range passes, unless `range_valid_field` is set.
        polled: Whether a range is repeated until the next, and is zero before the first.
        bursts: Whether rows are stamped as they arrive, several at a time.
        weightless: Whether its accelerometer may have had gravity taken out.
        barometer: Whether a height or a pressure beside its other sensors is a barometer's.
        clock: Replaces the table's own.
        adapt: Returns the maker as one table shows it to be, or None if it is not the maker's.
    """

    name: str = ''
    marks: str = ''
    aliases: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, float] = field(default_factory=dict)
    time_unit: str = ''
    parameters: Mapping[str, object] = field(default_factory=dict)
    lags: Mapping[str, str] = field(default_factory=dict)
    device: str = ''
    valid: str = ''
    polled: bool = False
    bursts: bool = False
    weightless: bool = False
    barometer: bool = False
    clock: Clock | None = None
    adapt: Callable[[Maker, Table, Request], Maker | None] | None = None


def _numbers(table: Table, heading: str) -> list[float]:
    """Return the first values of a column, or none if there is no such column."""
    index = table.index_of(heading)
    return [] if index is None else table.first_numbers(index)


def _size(table: Table, stem: str) -> float:
    """Return the usual length of the first vectors in the columns ``stem`` x, y, z; 0 if none."""
    vectors = list(zip(*(_numbers(table, stem + axis) for axis in 'xyz')))
    return float(np.median([math.hypot(*vector) for vector in vectors])) if vectors else 0.0


def _usual_step(values: list[float]) -> float:
    return float(np.median(np.diff(values))) if len(values) > 1 else 0.0


def _crazyflie(maker: Maker, table: Table, _: Request) -> Maker | None:
    """Anyone may write acc.x, so it must also be in g, or stand in the client's own layout."""
    if any(heading.lower().startswith('ranging.') for heading in table.header):
        return maker
    if force := _size(table, 'acc.'):
        return maker if force < 3 else None
    if all(heading.startswith('baro.') for heading in table.header[1:]):
        return maker
    times = _numbers(table, 'Timestamp')
    whole = table.header[0] == 'Timestamp' and all(time % 1 == 0 and time < 1e9 for time in times)
    return maker if whole and all('.' in heading for heading in table.header[1:]) else None


def _xsens(maker: Maker, table: Table, request: Request) -> Maker | None:
    """An MTi or MTw counts 10,000 ticks a second. A DOT counts a million, and gives degrees."""
    if table.find(TIME):
        return None
    if not 0.1 < _size(table, 'Mag_') < 10:
        maker = replace(maker, units={})
    step, index = _usual_step(_numbers(table, 'SampleTimeFine')), table.index_of('SampleTimeFine')
    # A DOT has at most 120 samples a second, and never 100; an MTi at 1 Hz is the only other fit.
    dot = step > 8000 and step != 10_000
    if dot:
        maker = replace(maker, name='Xsens DOT', units={**maker.units, 'gyro': _DEGREE})
    if step > 0 and index is not None and not request.get('sample_rate'):
        return replace(maker, clock=Clock((Column(index),), 1e6 if dot else 1e4))
    return maker


def _x_imu(maker: Maker, table: Table, request: Request) -> Maker:
    """Its packets of every kind share one count, which so shows no time unless it is unbroken."""
    broken = np.any(np.diff(_numbers(table, 'Packet number')) != 1)
    if broken and request.get('sample_rate') and not table.find(TIME):
        return replace(maker, clock=Clock((), request.take('sample_rate')))
    return maker


def _px4(maker: Maker, table: Table, _: Request) -> Maker | None:
    """Only its file's name shows that a table of device_id, x, y, z is PX4's."""
    known = re.search(r'_(rad|m_s2|ga)\[0\]|mac_dest|baro_alt', ','.join(table.header), re.I)
    known = known or re.search(r'sensor_(mag|baro)_\d', table.path.name)
    return maker if known and table.index_of('timestamp') is not None else None


def _witmotion(maker: Maker, table: Table, request: Request) -> Maker:
    """The older software's hx, hy, hz are counts, whose size depends on the chip."""
    if request.get('magnetometer_scale'):
        return replace(maker, aliases={**maker.aliases, r'h([xyz])': r'm\1'})
    return maker


_MAKERS = (
    Maker(
        'PX4',
        r'(?i),((gyro_rad|accelerometer_m_s2|magnetometer_ga)\[0\]|mac_dest|device_id|baro_alt_meter),',
        {
            **{rf'gyro_rad\[{at}\]': f'g{axis} [rad/s]' for at, axis in enumerate('xyz')},
            **{rf'accelerometer_m_s2\[{at}\]': f'a{axis} [m/s2]' for at, axis in enumerate('xyz')},
            **{rf'magnetometer_ga\[{at}\]': f'm{axis} [G]' for at, axis in enumerate('xyz')},
            'mac_dest': 'anchor',
            'mac': 'tag',
            'baro_alt_meter': 'height [m]',
            'baro_pressure_pa|rho': 'unused',
        },
        {'magnetometer': _GAUSS},
        'us',
        _AIRCRAFT_AXES,
        {name: f'{name}_timestamp_relative' for name in ('accelerometer', 'magnetometer')},
        valid='status=0',
        barometer=True,
        adapt=_px4,
    ),
    Maker(
        'ArduPilot',
        r',TimeUS,(I,(GyrX|MagX|Alt)|(I,)?Health,(Cnt,)?D0),',
        {r'D(\d)': r'range_\1', 'Alt': 'height [m]', 'I|Cnt': 'unused'},
        {'magnetometer': _GAUSS / 1000},
        parameters=_AIRCRAFT_AXES,
        device='I',
        valid='Health',
        polled=True,
        barometer=True,
    ),
    Maker(
        'Crazyflie',
        r'(?i),(ranging\.distance\d+|(acc|gyro|mag)\.x|baro\.(asl|pressure)),',
        {
            r'ranging\.distance(\d+)': r'range_\1',
            r'baro\.asl': 'height [m]',
            r'baro\.pressure': 'pressure []',
        },
        {'gyro': _DEGREE, 'accelerometer': _GRAVITY, 'magnetometer': _GAUSS},
        'ms',
        polled=True,
        barometer=True,
        adapt=_crazyflie,
    ),
    Maker(
        'Xsens',
        r'(?i)^(?=.*,((Packet ?)?Counter|Sample ?Time ?Fine),).*,(Acc|Gyr|Mag)[_ ]X,',
        {r'(UTC_)?(Second|Minute|Nano)': 'unused'},
        {'magnetometer': _EARTH},
        adapt=_xsens,
    ),
    Maker('x-IMU', r'(?i)^,Packet number,Gyroscope X \(deg/s\),', adapt=_x_imu),
    Maker(
        'x-IMU3',
        r'(?i)^,Timestamp \(us\),(Gyroscope X \(deg/s\)|X( Axis)? \(a\.u\.\)),',
        {r'([XYZ])(?: Axis)? \(a\.u\.\)': r'm\1'},
        {'magnetometer': _EARTH},
    ),
    Maker(
        'Sensor Logger',
        r'(?i)^,time,seconds_elapsed,([xyz],){3}',
        units={'magnetometer': 1e-6},
        weightless=True,
    ),
    Maker('phyphox', r'^,Time \(s\),Linear Acceleration x \(m/s\^2\),', weightless=True),
    Maker(
        'WitMotion',
        r'(?i),(AsX\(.{1,3}/s\)|az\(g\),wx\((deg|rad)/s\)|'
        r'(Angular velocity |角速度)X\(.{1,3}/s\)),',
        {
            # The degree and micro signs come in whichever code page the computer had.
            r'w([xyz])\(rad/s\)': r'g\1 [rad/s]',
            r'(?:As|w|Angular velocity |角速度)([XYZ])\((?!rad).{1,3}/s\)': r'g\1 [deg/s]',
            r'(?:Acceleration |加速度)([XYZ])\(g\)': r'a\1 [g]',
            r'(?:H|Magnetic field |磁场)([XYZ])\([^mn]{1,2}T\)': r'm\1 [uT]',
            '时间': 'time',
            r'片上时间\(\)': 'chip time',
        },
        device=r'(?i)device ?name.*|设备名称|address',
        bursts=True,
        adapt=_witmotion,
    ),
)
#: Further names of a sensor. They count only where all three axes have them.
_SYNONYMS = {
    'g': 'angularrate rotationrate rateofturn gyrouncalibrated',
    'a': 'acceleration totalacceleration specificforce',
    'm': 'magn magnetic magfield compass',
    '': 'axis',
}


def recognise(table: Table, request: Request) -> Maker:
    """Return the maker of a table, which has no name if it is unknown, and set the aliases."""
    header = f',{",".join(table.header)},'[:20_000]
    candidates = (maker for maker in _MAKERS if re.search(maker.marks, header))
    adapted = (item.adapt(item, table, request) if item.adapt else item for item in candidates)
    maker = next(filter(None, adapted), Maker())
    for index, heading in enumerate(table.header):
        for pattern, alias in maker.aliases.items():
            if match := re.fullmatch(pattern, heading, re.I):
                table.aliases.setdefault(index, match.expand(alias))
    _alias_synonyms(table)
    column = table.find(TIME) if maker.time_unit and not request.get('time_unit') else None
    if column and column.scale is None:
        times = _numbers(table, table.header[column.index])
        # A user's own script may have put seconds, or Unix time, in place of the device's clock.
        limit = 1e14 if maker.time_unit == 'us' else 1e9
        if 2 * sum(time % 1 == 0 and time < limit for time in times) > len(times):
            table.aliases[column.index] = f'time [{maker.time_unit}]'
    return maker


def _has(table: Table, name: str) -> bool:
    """Say whether a table has the quantity whose heading in a clean table is ``name``."""
    quantities = [item for group in SENSOR_COLUMNS.values() for item in group if item.name == name]
    spellings = quantities[0].spellings if quantities else (name,)
    return any(squash(split_unit(heading)[0]) in spellings for heading in table.headings())


def _alias_synonyms(table: Table) -> None:
    split = [split_unit(heading) for heading in table.headings()]
    names = [squash(name) for name, _ in split]
    for usual, words in _SYNONYMS.items():
        for word in words.split():
            for form in (f'{word}{{}}', f'{{}}{word}'):
                wanted = [form.format(axis) for axis in 'xyz']
                if set(wanted) <= set(names) and not _has(table, f'{usual}x'):
                    for name, axis in zip(wanted, 'xyz'):
                        unit = split[names.index(name)][1]
                        table.aliases[names.index(name)] = f'{usual}{axis} [{unit}]'
