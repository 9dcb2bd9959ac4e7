"""The messages that hold a magnetic field."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from empirical_kf.fields import exactly, find_vector, numbers
from empirical_kf.sensors.declaration import Candidate, Reader
from empirical_kf.sensors.measurements import Reading

_GAUSS = 1e-4
#: Where the vector is looked for when no path is given. The empty path is the message itself.
_PATHS = ('magnetic_field', 'magnetometer_ga', 'tam_s', 'tam_b', 'vector', 'data', '')
_CURRENT_PATHS = ('data', 'axes', 'vector')


def is_field(topic: Candidate) -> bool:
    """Say whether a topic holds a field, measured or true."""
    if re.fullmatch(r'MagneticField|VehicleMagnetometer|TAMSensor(Body)?MsgPayload', topic.kind):
        return True
    return topic.kind.startswith('Vector3') and topic.says('mag|magnetometer|magnetic|field')


def reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return a reader of the measured field."""
    paths, scale = settings['magnetometer_field'], settings['magnetometer_scale']
    return _reader('magnetometer', first, paths, scale)


def reference_reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return a reader of the true field, which shares the magnetometer's unit but not its sign."""
    return _reader('field_reference', first, (), abs(settings['magnetometer_scale'] or 0))


def currents_reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return a reader of an array or a vector of currents."""
    values = numbers(first, settings['currents_field'] or find_vector(first, _CURRENT_PATHS))
    return lambda message, time: [Reading(time, 'currents', tuple(values(message)))]


def _reader(sensor: str, first: Any, paths: tuple[str, ...], scale: float | None) -> Reader:
    """Return a reader of magnetic fields. ``scale`` is tesla per unit; None is the driver's."""
    paths = paths or find_vector(first, _PATHS)
    factor = scale or (_GAUSS if paths == ('magnetometer_ga',) else 1.0)
    values = numbers(first, paths)

    def read(message: Any, time: float) -> list[Reading]:
        x, y, z = exactly(3, values(message))
        return [Reading(time, sensor, (x * factor, y * factor, z * factor))]

    return read
