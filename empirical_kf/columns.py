"""The columns that tables may have: their names, and the units that a header may give."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

Units = Mapping[str, float]


def _units(spellings: Mapping[str, float]) -> Units:
    return {name: scale for names, scale in spellings.items() for name in names.split()}


# Units and names are spelt as `squash` leaves them, so m/s is 'ms'. The values are in SI units.
SECONDS = _units(
    {
        's sec secs second seconds': 1.0,
        'ms msec millis millisecond milliseconds': 1e-3,
        'us usec micros microsecond microseconds': 1e-6,
        'ns nsec nanos nanosec nanosecond nanoseconds': 1e-9,
        'min minutes': 60.0,
    }
)
METRES = _units(
    {
        'm meter meters metre metres': 1.0,
        'dm': 0.1,
        'cm centimeters centimetres': 1e-2,
        'mm millimeters millimetres': 1e-3,
        'km': 1e3,
        'ft feet': 0.3048,
        'in inch inches': 0.0254,
    }
)
TESLA = _units(
    {
        't tesla': 1.0,
        'mt millitesla': 1e-3,
        'ut microtesla': 1e-6,
        'nt nanotesla': 1e-9,
        'g gs ga gauss': 1e-4,
        'mg mgauss milligauss': 1e-7,
    }
)
PASCALS = _units(
    {
        'pa pascal pascals': 1.0,
        'hpa mbar mb millibar millibars': 1e2,
        'kpa': 1e3,
        'bar': 1e5,
        'mmhg': 133.322,
        'inhg': 3386.39,
        'psi': 6894.76,
    }
)
RADIANS = _units({'rad radians': 1.0, 'deg degrees': math.pi / 180})
RATE = _units({'rads radsec radps rads1': 1.0, 'degs degsec degps dps degs1': math.pi / 180})
ACCELERATION = _units({'ms2 mss mps2': 1.0, 'g': 9.80665, 'mg': 9.80665e-3})
_SPEED = _units({'ms mps ms1': 1.0, 'cms': 1e-2, 'mms': 1e-3, 'kmh': 1 / 3.6})
AREA = _units({'m2': 1.0, 'cm2': 1e-4, 'mm2': 1e-6})

#: A scale within this ratio of a heading's unit includes that unit, as advice does that multiplies
#: the scale in force. It covers a sensor whose full scale is set one step off, a factor of 2.
_GAIN_ERROR = 2.2

_BRACKETED = re.compile(r'(.*\S)\s*[\[(]([^\[\]()]*)[\])]\s*', re.DOTALL)


@functools.lru_cache(maxsize=8192)
def squash(text: str) -> str:
    """Return only the lower-case letters and digits of a name or a unit."""
    text = unicodedata.normalize('NFKC', text).casefold()
    return re.sub(r'[\W_]+', '', text.replace('μ', 'u').replace('°', 'deg'))


def split_unit(heading: str) -> tuple[str, str]:
    """Return a heading's name, and the unit in brackets after it if there is one."""
    match = _BRACKETED.fullmatch(heading) if len(heading) < 200 else None
    return (match[1], match[2]) if match else (heading, '')


def is_factor(scale: float, units: Units) -> bool:
    """Say whether a scale converts one of ``units`` to SI, as 9.81 does g."""
    return any(size != 1 and math.isclose(scale, size, rel_tol=1e-3) for size in units.values())


def scale_advice(parameter: str, factor: float) -> str:
    """Return the remedy for values that need a ``factor``, for a caller that sees them scaled."""
    return f'set {parameter}:={factor:g} or, if it is set already, multiply it by that'


def combined_unit(stated: float | None, scale: float | None, units: Units) -> float | None:
    """Return the size in SI of a column's unit, from its heading's and a positive scale parameter.

    A scale corrects the heading's unit, but no reading is converted from ``units`` twice.
    """
    if not (stated and scale):
        return stated or scale
    if stated != 1 and is_factor(scale, units):
        return stated
    return scale if 1 / _GAIN_ERROR < scale / stated < _GAIN_ERROR else stated * scale


@dataclass(frozen=True)
class Quantity:
    """What a column can hold.

    Attributes:
        name: Its heading in a clean table.
        others: Further headings, in order of preference.
        units: The units it may be given in. None for ids and pure numbers.
        raw: What a sensor's own table may give in its place.
    """

    name: str
    others: str = ''
    units: Units | None = None
    raw: Raw | None = None

    @functools.cached_property
    def spellings(self) -> dict[str, tuple[int, str]]:
        """For each squashed heading: its rank in the order of preference, and its unit."""
        names = list(enumerate([squash(self.name), *self.others.split()]))
        with_unit = {
            name + joint + unit: (rank, unit)
            for rank, name in reversed(names)
            for unit in self.units or ()
            for joint in ('', 'in')
        }
        return with_unit | {name: (rank, '') for rank, name in names}


class Raw(NamedTuple):
    """A quantity from which another follows, as a height does from a pressure.

    Attributes:
        quantity: Its column.
        unit: The symbol of its SI unit.
        usual: Its size in that unit, to within a factor of three. That shows an unnamed unit.
        convert: From a value in that unit to the other quantity.
    """

    quantity: Quantity
    unit: str
    usual: float
    convert: Callable[[float], float]


def vector(name: str, others: str, units: Units | None, axes: str = 'xyz') -> tuple[Quantity, ...]:
    """Return a quantity for each axis, with the axis after ``name`` and each of ``others``."""
    return tuple(
        Quantity(name + axis, ' '.join(other + axis for other in others.split()), units)
        for axis in axes
    )


def _symmetric(name: str, units: Units | None) -> tuple[Quantity, ...]:
    return tuple(
        Quantity(f'{name}_{pair}', '', units) for pair in ['xx', 'xy', 'xz', 'yy', 'yz', 'zz']
    )


TIME = Quantity('time', 'timestamp stamp t datetime timeutc utc unixtime epoch date', SECONDS)
ANCHOR = Quantity('anchor', 'anchorid anchorname beacon beaconid id name frameid')
TAG = Quantity('tag', 'tagid tagname')
TAG_ID = Quantity('tag', 'tagid tagname id name')
RANGE = Quantity('range', 'distance dist ranges', METRES)
POSITION = vector('', 'p pos position t', METRES)
HEIGHT = Quantity('z', 'pz posz positionz tz height h altitude alt elevation up', METRES)
DEVIATION = tuple(Quantity(f'{axis}_deviation', f'{axis}std {axis}sigma', METRES) for axis in 'xyz')
QUATERNION = vector('q', 'quat quaternion orientation', None, 'xyzw')
YAW = Quantity('yaw', '', RADIANS)
VELOCITY = vector('v', 'vel velocity', _SPEED)
ANGULAR_RATE = vector('rate_', '', None)
GYRO_BIAS = vector('gyro_bias_', '', None)
POSITION_COVARIANCE = _symmetric('cov', AREA)
ATTITUDE_COVARIANCE = _symmetric('att_cov', None)
INTERVAL = (Quantity('start', 'begin', SECONDS), Quantity('end', 'stop', SECONDS))
RESIDUAL = Quantity('residual', 'residuals rangeresidual rangeerror error errors', METRES)


def is_unit(cell: str) -> bool:
    """Say whether a cell names a known unit."""
    return any(squash(cell) in units for units in (SECONDS, METRES, TESLA, RATE, ACCELERATION))
