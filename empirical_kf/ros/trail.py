"""Publish the recent track as a path of bounded length."""

from __future__ import annotations

import math
from collections import deque

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node

from empirical_kf.estimation import Estimate
from empirical_kf.ros.fill import set_pose, set_stamp

_STEP = 0.1


class Trail:
    """Keeps estimates as they are, and makes messages of them only once someone listens."""

    def __init__(self, node: Node, frame: str, length: int) -> None:
        self._publisher = node.create_publisher(Path, 'path', 1)
        self._frame = frame
        self._new: deque[Estimate] = deque(maxlen=length)
        self._poses: deque[PoseStamped] = deque(maxlen=length)
        self._last = -math.inf

    def add(self, estimate: Estimate) -> None:
        """Extend the path, unless its last pose is very recent."""
        if estimate.time >= self._last + _STEP and estimate.position is not None:
            self._last = estimate.time
            self._new.append(estimate)

    def clear(self) -> None:
        """Start a new path."""
        self._new.clear()
        self._poses.clear()
        self._last = -math.inf

    def publish(self) -> None:
        """Publish the path, if anyone listens."""
        if not self._publisher.get_subscription_count():
            return
        while self._new:
            estimate, pose = self._new.popleft(), PoseStamped()
            pose.header.frame_id = self._frame
            set_stamp(pose.header.stamp, estimate.time)
            set_pose(pose.pose, estimate.position, estimate.quaternion)
            self._poses.append(pose)
        if self._poses:
            self._publisher.publish(Path(header=self._poses[-1].header, poses=list(self._poses)))
