"""Write plain numbers into messages, whose fields take only Python's own floats."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

IDENTITY = (0.0, 0.0, 0.0, 1.0)
ORIGIN = (0.0, 0.0, 0.0)


def nanoseconds(time: float) -> int:
    """Return seconds as whole nanoseconds, without the error of one large product."""
    whole = math.floor(time)
    return whole * 10**9 + round((time - whole) * 1e9)


def set_stamp(stamp: Any, time: float) -> None:
    """Write seconds into a Time or a Duration."""
    stamp.sec, stamp.nanosec = divmod(nanoseconds(time), 10**9)


def set_vector(vector: Any, values: Iterable[float]) -> None:
    """Write x, y, z into a Point or a Vector3."""
    vector.x, vector.y, vector.z = map(float, values)


def set_quaternion(quaternion: Any, values: Iterable[float]) -> None:
    """Write x, y, z, w into a Quaternion."""
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = map(float, values)


def set_pose(
    pose: Any, position: Iterable[float] | None, quaternion: Iterable[float] | None
) -> None:
    """Write a Pose. A part that is None is that of the world frame itself."""
    set_vector(pose.position, ORIGIN if position is None else position)
    set_quaternion(pose.orientation, IDENTITY if quaternion is None else quaternion)
