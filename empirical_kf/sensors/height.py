"""A barometer and a downward rangefinder, which both read the position's z."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from empirical_kf.columns import METRES, PASCALS, Quantity, Raw
from empirical_kf.models.builtin import HEAVY_TAILED
from empirical_kf.models.parameters import SensorModel
from empirical_kf.models.tuning import Offset, PoseSensor
from empirical_kf.sensors.declaration import Sensor, Source

_UP = (0.0, 0.0, 1.0)
#: The standard atmosphere: ``height = _TOP (1 - (pressure / _SEA_LEVEL) ^ _POWER)``, m and Pa.
_SEA_LEVEL, _TOP, _POWER = 101325.0, 44330.8, 0.190263
#: The least and the greatest size of a height, m. That formula holds up to 11 km.
_SIZES = (0.0, 11e3)


def _height_at(pressure: float) -> float:
    return _TOP * (1 - (pressure / _SEA_LEVEL) ** _POWER) if pressure > 0 else math.nan


def _read_pressure(message: Any) -> tuple[float]:
    return (_height_at(message.fluid_pressure),)


def _write_pressure(message: Any, values: Sequence[float]) -> None:
    share = 1 - values[0] / _TOP
    message.fluid_pressure = _SEA_LEVEL * share ** (1 / _POWER) if 0 < share < 2 else math.nan


def _read_range(message: Any) -> tuple[float]:
    """Return the range, or NaN at or past its limits. Many drivers leave both of those zero."""
    low, high = getattr(message, 'min_range', 0.0), getattr(message, 'max_range', 0.0)
    valid = low <= message.range < high if high > low else message.range > 0
    return (float(message.range) if valid else math.nan,)


def _write_range(message: Any, values: Sequence[float]) -> None:
    message.range = values[0] if abs(values[0]) <= _SIZES[1] else math.nan
    message.min_range, message.max_range = -_SIZES[1], _SIZES[1]


_PRESSURE = Quantity('pressure', 'fluidpressure airpressure baropressure press p', PASCALS)
BAROMETER = Sensor(
    name='barometer',
    meaning='one height in m, with any offset',
    source=Source(
        'barometer',
        'barometer',
        'sensor_msgs/msg/FluidPressure',
        'Set barometer_topic to a topic of sensor_msgs/FluidPressure, or to none',
        hint='baro|pressure',
        read=_read_pressure,
        write=_write_pressure,
    ),
    quantities=(
        Quantity(
            'height',
            'altitude alt relativealtitude asl baroasl z',
            METRES,
            Raw(_PRESSURE, 'Pa', 7e4, _height_at),
        ),
    ),
    unit='m',
    sizes=_SIZES,
    advice='a message must hold pascals, and a table metres or a column of pressure',
    pose=PoseSensor(
        # Draughts and rotors move the pressure for seconds, and the weather for good. The chips
        # low-pass their readings, which delays them.
        SensorModel(
            name='barometer',
            noise=(HEAVY_TAILED.transformed(0.15),),
            bias_deviation=(0.15,),
            bias_time=3.0,
            offset_noise=5e-3,
            delay=0.1,
        ),
        jacobian=_UP,
        offset=Offset.DRIFTING,
    ),
)
HEIGHT = Sensor(
    name='height',
    meaning="one height in the anchors' frame, in m",
    source=Source(
        'height',
        'height',
        'sensor_msgs/msg/Range',
        'Set height_topic to a topic of sensor_msgs/Range, or to none',
        hint='height|altim|lidar|sonar|tof',
        read=_read_range,
        write=_write_range,
    ),
    quantities=(Quantity('height', 'range distance altitude alt z', METRES),),
    unit='m',
    sizes=_SIZES,
    pose=PoseSensor(
        # The bias stands for an uneven floor, the mounting and the body's tilt.
        SensorModel(
            name='height',
            noise=(HEAVY_TAILED.transformed(0.02),),
            bias_deviation=(0.04,),
            bias_time=10.0,
        ),
        jacobian=_UP,
        offset=Offset.SURFACE,
    ),
)
