"""Take poses out of pose, point, odometry and transform messages."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from empirical_kf.fields import xyz

Position = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

_UNKNOWN = (math.nan, math.nan, math.nan, math.nan)


class Pose(NamedTuple):
    """A position in metres and a unit quaternion x, y, z, w, which is NaN if there is none."""

    time: float
    position: Position
    quaternion: Quaternion


def read_pose(message: Any) -> tuple[Position, Quaternion]:
    """Return the position and unit quaternion of any Pose, Point, Odometry or Transform message.

    The quaternion is NaN for a point, and where the message leaves it zero.
    """
    while hasattr(message, 'pose'):
        message = message.pose
    message = getattr(message, 'transform', message)
    if hasattr(message, 'translation'):
        position, turn = message.translation, message.rotation
    elif hasattr(message, 'orientation'):
        position, turn = message.position, message.orientation
    else:
        return xyz(getattr(message, 'point', message)), _UNKNOWN
    length = math.hypot(turn.x, turn.y, turn.z, turn.w)
    if not 1e-6 < length < math.inf:
        return xyz(position), _UNKNOWN
    return xyz(position), (turn.x / length, turn.y / length, turn.z / length, turn.w / length)
