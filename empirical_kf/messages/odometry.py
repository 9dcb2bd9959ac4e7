"""Tell wheel odometry from a lidar or visual odometry that fills only the pose of its messages."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from empirical_kf.fields import read_pose
from empirical_kf.sensors import pose_messages
from empirical_kf.sensors.declaration import Reader
from empirical_kf.sensors.measurements import Reading

#: A pose that changes so many times, and never with a twist, is all that a topic fills.
_CHANGES = 3


class OdometryReader:
    """Reads the twist of nav_msgs/Odometry or, while that is zero though the pose moves, the pose.

    Args:
        read_twist: The reader of wheel odometry.
        takes_pose: Is called with each such message, and says whether its pose may be used.
    """

    def __init__(self, read_twist: Reader, takes_pose: Callable[[Any], bool]) -> None:
        self._read_twist, self._takes_pose = read_twist, takes_pose
        self._has_twist, self._changes = False, 0
        self._last: Any = None
        self._held: list[Reading] = []

    def __call__(self, message: Any, time: float) -> list[Reading]:
        """Return the readings that a message settles: its own, and any that were held back."""
        twist = self._read_twist(message, time)
        self._has_twist = self._has_twist or any(twist[0].values)
        if not self._has_twist:
            position, last = read_pose(message)[0], self._last
            self._last = position
            self._changes += last not in (None, position)
            if self._changes >= _CHANGES:
                self._held = []
                takes = self._takes_pose(message)
                return [pose_messages.odometry_pose(message, time)] if takes else []
            if position != last:
                self._held += twist
                return []
        held, self._held = self._held, []
        return held + twist
