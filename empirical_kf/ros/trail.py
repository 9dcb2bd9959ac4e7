"""Publish the recent track as a path of bounded length."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node

from empirical_kf.fields import set_pose

#: The shortest time between two poses, ns.
_STEP = 100_000_000
#: No line is drawn across a longer gap, ns.
_GAP = 60_000_000_000


class Trail:
    """Keeps poses as they are, and makes messages of them only once someone listens.

    Attributes:
        due: The first stamp that would extend the path, ns.
    """

    #: How often it is meant to be published, s.
    PERIOD = 0.5

    def __init__(self, node: Node, topic: str, frame: str, length: int) -> None:
        self._publisher = node.create_publisher(Path, topic, 1)
        self._frame = frame
        self._new: deque[tuple[int, Any, Any]] = deque(maxlen=length)
        self._poses: deque[PoseStamped] = deque(maxlen=length)
        self.due = -math.inf

    def add(self, stamp: int, position: Any, quaternion: Any) -> None:
        """Extend the path, unless its last pose is very recent. ``stamp`` is in nanoseconds."""
        if stamp >= self.due and position is not None:
            if stamp > self.due + _GAP:
                self.clear()
            self.due = stamp + _STEP
            self._new.append((stamp, position, quaternion))

    def clear(self) -> None:
        """Start a new path."""
        self._new.clear()
        self._poses.clear()
        self.due = -math.inf

    def publish(self) -> None:
        """Publish the path, if anyone listens."""
        if not self._publisher.get_subscription_count():
            return
        while self._new:
            (stamp, position, quaternion), pose = self._new.popleft(), PoseStamped()
            pose.header.frame_id = self._frame
            pose.header.stamp.sec, pose.header.stamp.nanosec = divmod(stamp, 10**9)
            set_pose(pose.pose, position, quaternion)
            self._poses.append(pose)
        if self._poses:
            self._publisher.publish(Path(header=self._poses[-1].header, poses=list(self._poses)))
