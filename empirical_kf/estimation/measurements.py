"""Single time-stamped measurements, as the Estimator takes them one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

#: What `Reading.values` holds for each sensor, in the sensor's own frame.
SENSORS = {
    'field_reference': 'the true magnetic field in the world frame: x, y, z in T',
    'sun_reference': 'the true direction to the Sun in the world frame: x, y, z; zero in eclipse',
    'gyro': 'angular rate: x, y, z in rad/s',
    'odometry': 'velocity in the body frame: vx, vy in m/s and wz in rad/s',
    'accelerometer': 'specific force, +9.8 up at rest: x, y, z in m/s^2',
    'magnetometer': 'magnetic field: x, y, z in T',
    'sun': 'direction to the Sun: x, y, z',
    'photodiodes': 'one reading for each of photodiode_normals',
}


@dataclass(frozen=True, slots=True)
class Range:
    """A distance in metres from a tag to an anchor, at a time in seconds."""

    time: float
    anchor: str | int
    distance: float
    tag: str | int = ''


@dataclass(frozen=True, slots=True)
class Difference:
    """A tag's distance to an anchor less that to a reference anchor, in metres."""

    time: float
    anchor: str | int
    reference: str | int
    difference: float
    tag: str | int = ''


@dataclass(frozen=True, slots=True)
class Reading:
    """The values of one of `SENSORS`, at a time in seconds."""

    time: float
    sensor: str
    values: Sequence[float]
