"""The messages of wheel odometry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from empirical_kf.fields import frame_of, set_pose, set_vector
from empirical_kf.sensors.declaration import NOT_A_SENSOR, Candidate


def is_wheels(topic: Candidate) -> bool:
    """Say whether a topic is the wheels' own odometry."""
    if topic.kind != 'Odometry' or NOT_A_SENSOR.search(topic.name):
        return False
    return topic.says('odom|wheels?') or frame_of(topic.first()).endswith('odom')


def read(message: Any) -> tuple[float, float, float]:
    """Return the planar twist of an Odometry or of any Twist message."""
    while hasattr(message, 'twist'):
        message = message.twist
    return message.linear.x, message.linear.y, message.angular.z


def writer(base_frame: str) -> Callable[[Any, float, Sequence[float]], None]:
    """Return a function that fills each Odometry in turn, and reckons its pose as a driver does."""
    place, yaw, last = 0j, 0.0, None

    def write(message: Any, time: float, values: Sequence[float]) -> None:
        nonlocal place, yaw, last
        forward, left, turn = values
        if last is not None and math.isfinite(forward + left + turn):
            middle = yaw + turn * (time - last) / 2
            heading = complex(math.cos(middle), math.sin(middle))
            place += heading * complex(forward, left) * (time - last)
            yaw += turn * (time - last)
        last, message.header.frame_id, message.child_frame_id = time, 'odom', base_frame
        quaternion = (0, 0, math.sin(yaw / 2), math.cos(yaw / 2))
        set_pose(message.pose.pose, (place.real, place.imag, 0), quaternion)
        set_vector(message.twist.twist.linear, (forward, left, 0))
        set_vector(message.twist.twist.angular, (0, 0, turn))

    return write
