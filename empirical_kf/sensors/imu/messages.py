"""The messages of IMUs: ROS's own, PX4's and Basilisk's."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from empirical_kf.fields import exactly, has, numbers, xyz
from empirical_kf.sensors.declaration import Candidate, Reader
from empirical_kf.sensors.measurements import Reading

_KINDS = re.compile(r'Imu|SensorCombined|(IMUSensor(Body)?|AccPktData)MsgPayload')
#: The rate and the specific force in PX4's SensorCombined, and in Basilisk's three messages.
_PATHS = (
    ('gyro_rad', 'accelerometer_m_s2'),
    ('angvelplatform', 'accelplatform'),
    ('angvelbody', 'accelbody'),
    ('gyro_b', 'accel_b'),
)
#: PX4's `accelerometer_timestamp_relative` when there is no reading.
_PX4_INVALID = 0x7FFFFFFF


def is_imu(topic: Candidate) -> bool:
    """Say whether a topic is an IMU's, and not a filter's attitude."""
    return bool(_KINDS.fullmatch(topic.kind)) and not topic.name.endswith('/attitude')


def reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return a reader of rates and specific forces."""
    paths = next((pair for pair in _PATHS if has(first, pair[0])), None)
    if paths is None:
        return _read_imu
    rate, force = (numbers(first, (path,)) for path in paths)

    def read(message: Any, time: float) -> list[Reading]:
        readings = [Reading(time, 'gyro', exactly(3, rate(message)))]
        if getattr(message, 'accelerometer_timestamp_relative', 0) != _PX4_INVALID:
            readings.append(Reading(time, 'accelerometer', exactly(3, force(message))))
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
