"""The messages that hold a direction to the Sun: a vector, two angles, or photodiodes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from empirical_kf.fields import exactly, find_vector, getter, has, numbers, validity
from empirical_kf.sensors.declaration import Candidate, Reader
from empirical_kf.sensors.measurements import Reading

#: What the names of their topics tend to hold.
WORDS = 'sun|sunsensor|css|photodiodes?'
#: Where the numbers are looked for when no path is given. The empty path is the message itself.
_PATHS = ('vector', 'vehsunpntbdy', 'cosvalue', 'data', '')


def is_sun(topic: Candidate) -> bool:
    """Say whether a topic holds the Sun's direction, measured or true."""
    known = re.match(r'Vector3|Float\d+MultiArray|NavAtt|CSSArraySensor', topic.kind)
    return topic.says(WORDS) and bool(known or topic.parameters['sun_field'])


def reference_reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return a reader of the true direction to the Sun."""
    values = numbers(first, find_vector(first, _PATHS))
    return lambda message, time: [Reading(time, 'sun_reference', exactly(3, values(message)))]


def reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return a reader of a sun vector, of two angles, or of photodiodes."""
    diodes = len(settings['photodiode_normals'] or ()) // 3
    paths = settings['sun_field'] or find_vector(first, _PATHS)
    values = numbers(first, paths)
    size = len(values(first))
    is_vector = paths == ('vehsunpntbdy',) or has(getter(paths[0])(first), 'x')
    sensor, length = ('photodiodes', diodes) if diodes and not is_vector else ('sun', 3)
    if sensor == 'sun' and size not in (2, 3):
        raise ValueError(f'it has {size} values, so set photodiode_normals if they are photodiodes')
    angles = sensor == 'sun' and size == 2
    flag_path, is_valid = validity(settings['sun_valid_field'])
    flag = getter(flag_path) if flag_path else None

    def read(message: Any, time: float) -> list[Reading]:
        if flag and not is_valid(flag(message)):
            return [Reading(time, sensor, (0.0,) * length)]
        found = values(message)
        if angles:
            found = direction(exactly(2, found), settings)
        elif sensor == 'photodiodes':
            found = found[:length]  # Basilisk pads its array to 32.
        return [Reading(time, sensor, exactly(length, found))]

    return read


def direction(angles: Sequence[float], settings: Mapping[str, Any]) -> tuple[float, ...]:
    """Return the unit vector of two angles, as ``sun_angles`` and ``sun_angle_unit`` mean them."""
    if not all(map(math.isfinite, angles)):
        return (math.nan,) * 3
    first, second = map(math.radians, angles) if settings['sun_angle_unit'] == 'deg' else angles
    if settings['sun_angles'] == 'spherical':
        level = math.cos(second)
        return level * math.cos(first), level * math.sin(first), math.sin(second)
    x, y = math.tan(first), math.tan(second)
    length = math.hypot(x, y, 1.0)
    return x / length, y / length, 1.0 / length
