"""Take the readings out of messages: as their sensor declares, or in the known drivers' ways."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from empirical_kf.estimation.measurements import Reading
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.messages.fields import Getter, getter, has, is_list, validity
from empirical_kf.files.messages.settings import MessageSettings, source_named
from empirical_kf.files.settings import InputSettings
from empirical_kf.sensors.catalogue import declared

Reader = Callable[[Any, float], list[Reading]]

_GAUSS = 1e-4
# Where a vector is looked for when no path is given. The empty path is the message itself.
_FIELD_PATHS = ('magnetic_field', 'magnetometer_ga', 'tam_s', 'tam_b', 'vector', 'data', '')
_SUN_PATHS = ('vector', 'vehsunpntbdy', 'cosvalue', 'data', '')
#: The rate and the specific force in PX4's SensorCombined, and in Basilisk's three messages.
_IMU_PATHS = (
    ('gyro_rad', 'accelerometer_m_s2'),
    ('angvelplatform', 'accelplatform'),
    ('angvelbody', 'accelbody'),
    ('gyro_b', 'accel_b'),
)
#: PX4's `accelerometer_timestamp_relative` when there is no reading.
_PX4_INVALID = 0x7FFFFFFF


def reader(
    name: str, first: Any, topics: MessageSettings, inputs: InputSettings, settings: Settings
) -> Reader:
    """Return a reader of the source of this name, for messages laid out like ``first``."""
    source, scale = source_named(name), inputs.magnetometer_scale
    # These come in many layouts, which are told apart by their fields.
    flexible: dict[str, Callable[[], Reader]] = {
        'imu': lambda: imu_reader(first),
        'magnetometer': lambda: field_reader(name, first, topics.magnetometer_field, scale),
        'field_reference': lambda: field_reader(name, first, (), abs(scale or 0)),
        'sun': lambda: sun_reader(first, topics, len(settings.photodiode_normals or ()) // 3),
        'sun_reference': lambda: sun_reference_reader(first),
    }
    if name in flexible:
        return flexible[name]()
    values, count = source.read or _values(first, source.fields), len(declared()[name].quantities)
    return lambda message, time: [Reading(time, name, _exactly(count, tuple(values(message))))]


def is_forward_right_down(message: Any) -> bool:
    """Say whether a message is one of PX4's, which have those axes and name no frame."""
    return has(message, 'gyro_rad') or has(message, 'magnetometer_ga')


def imu_reader(first: Any) -> Reader:
    """Return a reader of rates and specific forces."""
    paths = next((pair for pair in _IMU_PATHS if has(first, pair[0])), None)
    if paths is None:
        return _read_imu
    rate, force = (_values(first, (path,)) for path in paths)

    def read(message: Any, time: float) -> list[Reading]:
        readings = [Reading(time, 'gyro', _exactly(3, rate(message)))]
        if getattr(message, 'accelerometer_timestamp_relative', 0) != _PX4_INVALID:
            readings.append(Reading(time, 'accelerometer', _exactly(3, force(message))))
        return readings

    return read


def _read_imu(message: Any, time: float) -> list[Reading]:
    """Return a sensor_msgs/Imu's rate and specific force, but not a part it marks as absent."""
    readings = []
    if message.angular_velocity_covariance[0] != -1:
        readings.append(Reading(time, 'gyro', xyz(message.angular_velocity)))
    if message.linear_acceleration_covariance[0] != -1:
        readings.append(Reading(time, 'accelerometer', xyz(message.linear_acceleration)))
    return readings


def field_reader(sensor: str, first: Any, paths: tuple[str, ...], scale: float | None) -> Reader:
    """Return a reader of magnetic fields. ``scale`` is tesla per unit; None is the driver's."""
    paths = paths or _find_path(first, _FIELD_PATHS)
    factor = scale or (_GAUSS if paths == ('magnetometer_ga',) else 1.0)
    values = _values(first, paths)

    def read(message: Any, time: float) -> list[Reading]:
        x, y, z = _exactly(3, values(message))
        return [Reading(time, sensor, (x * factor, y * factor, z * factor))]

    return read


def sun_reference_reader(first: Any) -> Reader:
    """Return a reader of the true direction to the Sun."""
    values = _values(first, _find_path(first, _SUN_PATHS))
    return lambda message, time: [Reading(time, 'sun_reference', _exactly(3, values(message)))]


def sun_reader(first: Any, settings: MessageSettings, diodes: int) -> Reader:
    """Return a reader of a sun vector, of two angles, or of ``diodes`` photodiodes."""
    paths = settings.sun_field or _find_path(first, _SUN_PATHS)
    values = _values(first, paths)
    size = len(values(first))
    is_vector = paths == ('vehsunpntbdy',) or has(getter(paths[0])(first), 'x')
    sensor, length = ('photodiodes', diodes) if diodes and not is_vector else ('sun', 3)
    if sensor == 'sun' and size not in (2, 3):
        raise ValueError(f'it has {size} values, so set photodiode_normals if they are photodiodes')
    angles = sensor == 'sun' and size == 2
    flag_path, is_valid = validity(settings.sun_valid_field)
    flag = getter(flag_path) if flag_path else None

    def read(message: Any, time: float) -> list[Reading]:
        if flag and not is_valid(flag(message)):
            return [Reading(time, sensor, (0.0,) * length)]
        found = values(message)
        if angles:
            found = _direction(_exactly(2, found), settings)
        elif sensor == 'photodiodes':
            found = found[:length]  # Basilisk pads its array to 32.
        return [Reading(time, sensor, _exactly(length, found))]

    return read


def xyz(vector: Any) -> tuple[float, float, float]:
    """Return the components of a Vector3 or a Point."""
    return vector.x, vector.y, vector.z


def _find_path(message: Any, paths: tuple[str, ...]) -> tuple[str]:
    for path in paths:
        if has(message, path):
            value = getter(path)(message)
            if is_list(value) or has(value, 'z'):
                return (path,)
    raise ValueError('it holds no vector that is known')


def _values(first: Any, paths: tuple[str, ...]) -> Getter:
    """Return a function that gives the numbers at ``paths`` as a tuple."""
    getters = [getter(path) for path in paths]
    get = getters[0]
    if len(paths) == 1 and is_list(get(first)):
        return lambda message: tuple(map(float, get(message)))
    if len(paths) == 1 and has(get(first), 'z'):
        return lambda message: tuple(map(float, xyz(get(message))))
    return lambda message: tuple(float(get(message)) for get in getters)


def _exactly(length: int, values: tuple[float, ...]) -> tuple[float, ...]:
    if len(values) != length:
        raise ValueError(f'it has {len(values)} values where {length} are needed')
    return values


def _direction(angles: tuple[float, ...], settings: MessageSettings) -> tuple[float, ...]:
    if not all(map(math.isfinite, angles)):
        return (math.nan,) * 3
    first, second = map(math.radians, angles) if settings.sun_angle_unit == 'deg' else angles
    if settings.sun_angles == 'spherical':
        level = math.cos(second)
        return level * math.cos(first), level * math.sin(first), math.sin(second)
    x, y = math.tan(first), math.tan(second)
    length = math.hypot(x, y, 1.0)
    return x / length, y / length, 1.0 / length
