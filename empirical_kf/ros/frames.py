"""Broadcast the transform that REP 105 asks of a localiser."""

from __future__ import annotations

import bisect
import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import TransformStamped

from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimate
from empirical_kf.files.messages import read_pose
from empirical_kf.files.messages.fields import stamp_of
from empirical_kf.models import rotation
from empirical_kf.ros.base import BaseNode
from empirical_kf.ros.fill import IDENTITY, ORIGIN, set_quaternion, set_stamp, set_vector
from empirical_kf.ros.inbox import Inbox
from empirical_kf.ros.mountings import Mountings, TFMessage
from empirical_kf.ros.settings import FilterNodeSettings

#: How far past its last message the odometry's motion is continued, s.
_EXTRAPOLATION = 0.2
_CONJUGATE = np.array([-1.0, -1.0, -1.0, 1.0])

Pose = tuple[Array, Array]


class _Sample(NamedTuple):
    time: float
    position: tuple[float, ...]
    quaternion: tuple[float, ...]


class Broadcaster:
    """Sends map to odom if the robot has odometry, and else map to the top of its static tree.

    The odometry's pose comes from /tf where that has it, since a local filter there may differ
    from the wheels' topic, and listeners compose our transform with the one on /tf.
    """

    def __init__(
        self,
        node: BaseNode,
        inbox: Inbox,
        mountings: Mountings,
        settings: FilterNodeSettings,
        base_frame: str,
    ) -> None:
        self._node, self._mountings, self._base = node, mountings, base_frame
        self._map, self._offset = settings.map_frame.lstrip('/'), settings.transform_time_offset
        self._odom = self._body = ''
        self._from_tf = False
        self._samples: deque[_Sample] = deque(maxlen=500)
        self._sent: deque[tuple[int, int]] = deque(maxlen=1000)
        self._transform = TransformStamped()
        self._transform.header.frame_id = self._map
        self._message = TFMessage(transforms=[self._transform])
        self._publisher = node.create_publisher(TFMessage, '/tf', 100)
        inbox.subscribe(TFMessage, '/tf', self._hear_transforms)

    def hear_odometry(self, message: Any, time: float) -> None:
        """Note the pose in a message of the odometry topic, if it has one."""
        if not self._from_tf and hasattr(message, 'child_frame_id') and hasattr(message, 'pose'):
            parent = message.header.frame_id.lstrip('/') or 'odom'
            self._record(parent, message.child_frame_id.lstrip('/'), time, message)

    def send(self, estimate: Estimate) -> None:
        """Broadcast the transform that puts the body where ``estimate`` has it."""
        child = self._mountings.root(self._odom or self._base)
        if child == self._map:
            return
        if self._odom:
            body = _compose(self._odometry_at(estimate.time), self._static(self._body, self._base))
            body = _compose(self._static(child, self._odom), body)
        else:
            body = self._static(child, self._base)
        position, quaternion = _correction(estimate, body)
        if self._odom and not estimate.pose_covariance[2, 2]:
            # The tag's height must not lift the robot, and all that it senses, off the floor.
            position[2] = 0.0
        transform = self._transform
        transform.child_frame_id = child
        set_stamp(transform.header.stamp, estimate.time + self._offset)
        set_vector(transform.transform.translation, position)
        set_quaternion(transform.transform.rotation, quaternion)
        self._sent.append((transform.header.stamp.sec, transform.header.stamp.nanosec))
        self._publisher.publish(self._message)

    def _hear_transforms(self, message: Any, arrived: float) -> None:
        top = self._mountings.root(self._base)
        for item in message.transforms:
            parent, child = item.header.frame_id.lstrip('/'), item.child_frame_id.lstrip('/')
            stamp = item.header.stamp
            if child == top and parent != self._map:
                if not self._from_tf:
                    self._from_tf = True
                    self._samples.clear()
                self._record(parent, child, stamp_of(item) or arrived, item)
            elif child == self._transform.child_frame_id and not any(
                sent == (stamp.sec, stamp.nanosec) for sent in reversed(self._sent)
            ):
                self._node.notices.problem(
                    'rival transform',
                    f'another node also broadcasts {parent} to {child}, so that frame will jump; '
                    'stop it, or set publish_transform to false here',
                )

    def _record(self, parent: str, child: str, time: float, message: Any) -> None:
        position, quaternion = read_pose(message)
        if parent == self._map or not math.isfinite(sum(position) + sum(quaternion)):
            return
        newest = self._samples[-1].time if self._samples else -math.inf
        if (parent, child) != (self._odom, self._body) or time < newest - 1.0:
            self._samples.clear()
        elif time <= newest:
            return
        self._odom, self._body = parent, child
        self._samples.append(_Sample(time, position, quaternion))

    def _odometry_at(self, time: float) -> Pose:
        samples = self._samples
        index = bisect.bisect_left(samples, time, key=lambda sample: sample.time)
        if index == 0 or len(samples) == 1:
            return np.array(samples[0].position), np.array(samples[0].quaternion)
        index = min(index, len(samples) - 1)
        before, after = samples[index - 1], samples[index]
        step = after.time - before.time
        # The noise of two samples that came close together must not be drawn out far.
        share = (min(time, after.time + min(_EXTRAPOLATION, 3 * step)) - before.time) / step
        first, second = np.array(before.quaternion), np.array(after.quaternion)
        quaternion = (1 - share) * first + math.copysign(share, first @ second) * second
        position = (1 - share) * np.array(before.position) + share * np.array(after.position)
        return position, quaternion / math.sqrt(quaternion @ quaternion)

    def _static(self, parent: str, child: str) -> Pose:
        """Return ``child`` in ``parent``. Frames that no static chain joins are taken as one."""
        transforms = self._mountings.transforms
        found = transforms.lookup(parent, child) if transforms and parent != child else None
        return found or (np.array(ORIGIN), np.array(IDENTITY))


def _compose(first: Pose, second: Pose) -> Pose:
    if second[1][3] == 1 and not second[0].any():
        return first
    return first[0] + rotation.matrix(first[1]) @ second[0], rotation.multiply(first[1], second[1])


def _correction(estimate: Estimate, body: Pose) -> Pose:
    """Return the pose in the world of the frame in which the body is at ``body``.

    What is not estimated is left as that frame has it.
    """
    position, quaternion = body
    if estimate.quaternion is None:
        turn = np.array(IDENTITY)
    else:
        if not estimate.pose_covariance[3, 3]:
            # Only the heading is known, and the odometry's slope must not tilt the world.
            axes = rotation.matrix(quaternion)
            quaternion = rotation.exponential([0.0, 0.0, math.atan2(axes[1, 0], axes[0, 0])])
        turn = rotation.multiply(estimate.quaternion, quaternion * _CONJUGATE)
    target = position if estimate.position is None else estimate.position
    return target - rotation.matrix(turn) @ position, turn
