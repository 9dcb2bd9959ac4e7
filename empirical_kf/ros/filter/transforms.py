"""Broadcast the transform that REP 105 asks of a localiser."""

from __future__ import annotations

import bisect
import math
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimate
from empirical_kf.fields import IDENTITY, ORIGIN, nanoseconds, stamp_of
from empirical_kf.messages import read_pose
from empirical_kf.models import rotation
from empirical_kf.ros.base import BaseNode
from empirical_kf.ros.deserialising import deserialiser
from empirical_kf.ros.filter.serialising import doubles, serialiser
from empirical_kf.ros.inbox import Inbox
from empirical_kf.ros.mountings import Mountings, TFMessage
from empirical_kf.ros.settings import FilterNodeSettings

#: How far past its last message the odometry's motion is continued, s.
_EXTRAPOLATION = 0.2
#: Another node's transform counts as ended after this long a silence, s.
_SILENCE = 5.0
_MAX_LINKS = 8
_REMEMBERED = 1000

Pose = tuple[Array, Array]
#: The pose of a frame in itself.
_SAME: Pose = (np.array(ORIGIN), np.array(IDENTITY))


class _Sample(NamedTuple):
    time: float
    position: tuple[float, ...]
    quaternion: tuple[float, ...]


class _Link:
    """A moving transform above the body, and its recent past."""

    def __init__(self) -> None:
        self.parent = self.child = ''
        self.last_received = -math.inf
        self._samples: deque[_Sample] = deque(maxlen=500)

    def add(self, parent: str, child: str, sample: _Sample) -> None:
        self.last_received = time.monotonic()
        newest = self._samples[-1].time if self._samples else -math.inf
        if (parent, child) != (self.parent, self.child) or sample.time < newest - 1.0:
            self._samples.clear()
        elif sample.time <= newest:
            return
        self.parent, self.child = parent, child
        self._samples.append(sample)

    def at(self, stamp: float) -> Pose:
        samples = self._samples
        index = bisect.bisect_left(samples, stamp, key=lambda sample: sample.time)
        if index == 0 or len(samples) == 1:
            return np.array(samples[0].position), np.array(samples[0].quaternion)
        index = min(index, len(samples) - 1)
        before, after = samples[index - 1], samples[index]
        step = after.time - before.time
        # The noise of two samples that came close together must not be drawn out far.
        share = (min(stamp, after.time + min(_EXTRAPOLATION, 3 * step)) - before.time) / step
        first, second = np.array(before.quaternion), np.array(after.quaternion)
        quaternion = (1 - share) * first + math.copysign(share, first @ second) * second
        position = (1 - share) * np.array(before.position) + share * np.array(after.position)
        return position, quaternion / math.sqrt(quaternion @ quaternion)


class Broadcaster:
    """Sends map to the top of the tree that holds the body: to odom, if the robot has odometry.

    The odometry's pose comes from /tf where that has it, since a local filter there may differ
    from the wheels' topic, and listeners compose our transform with those on /tf.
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
        self._map = settings.map_frame.lstrip('/')
        self._offset = nanoseconds(settings.transform_time_offset)
        #: From the body upward. A legged robot has one between its body and its footprint.
        self._links: list[_Link] = []
        self._from_tf = False
        self._last_conflict = -math.inf
        #: What tells our own transforms, when they come back, from another node's.
        self._sent: dict[bytes, None] = {}
        self._child, self._write = '', serialiser(())
        self._read = deserialiser(TFMessage)
        self._publisher = node.create_publisher(TFMessage, '/tf', 100)
        inbox.subscribe(TFMessage, '/tf', self._receive_transforms)

    def receive_odometry(self, message: Any, stamp: float) -> None:
        """Note the pose in a message of the odometry topic, if it has one."""
        if not self._from_tf and hasattr(message, 'child_frame_id') and hasattr(message, 'pose'):
            parent = message.header.frame_id.lstrip('/') or 'odom'
            if parent != self._map and (sample := _sample(stamp, message)):
                self._links = self._links or [_Link()]
                self._links[0].add(parent, message.child_frame_id.lstrip('/'), sample)

    def send(self, estimate: Estimate, stamp: int) -> None:
        """Broadcast the transform that puts the body where ``estimate`` has it at ``stamp`` ns."""
        frame, body = self._base, _SAME
        for link in self._links:
            body = _compose(self._static(link.child, frame), body)
            frame, body = link.parent, _compose(link.at(estimate.time), body)
        child = self._top(frame)
        if self._mountings.parents.get(child) == self._map:
            self._complain(f'{child} on /tf_static, so this node broadcasts nothing')
            return
        if time.monotonic() - self._last_conflict > _SILENCE:
            self._node.notices.resolved('conflicting transform')
        if child == self._map:
            return
        position, quaternion = _correction(estimate, _compose(self._static(child, frame), body))
        if self._links and not estimate.pose_covariance[2, 2]:
            # The tag's height must not lift the robot, and all that it senses, off the floor.
            position[2] = 0.0
        if child != self._child:
            self._child, self._write = child, serialiser((self._map, child), in_list=True)
        data = self._write(stamp + self._offset, doubles(*position.tolist(), *quaternion.tolist()))
        self._sent[data] = None
        if len(self._sent) > _REMEMBERED:
            del self._sent[next(iter(self._sent))]
        self._publisher.publish(data)

    def _receive_transforms(self, data: bytes, arrived: float) -> None:
        if data in self._sent:
            return
        try:
            message = self._read(data)
        except ValueError:
            self._node.warn_once('/tf: a message is cut short or damaged; such ones are skipped')
            return
        links = self._links if self._from_tf else []
        tops = self._tops(links)
        for item in message.transforms:
            parent, child = item.header.frame_id.lstrip('/'), item.child_frame_id.lstrip('/')
            if parent == self._map:
                if child in tops or child == self._child:
                    self._complain(f'{child}, so the robot will jump')
            elif child in tops and (sample := _sample(stamp_of(item) or arrived, item)):
                index = tops.index(child)
                if index == len(links):
                    links.append(_Link())
                links[index].add(parent, child, sample)
                if links[index].last_received - links[-1].last_received > _SILENCE:
                    links.pop()
                self._links, self._from_tf, tops = links, True, self._tops(links)

    def _tops(self, links: list[_Link]) -> list[str]:
        """Return the child of each link, and the frame that a further link would have."""
        frames = [self._base, *(link.parent for link in links)]
        return [self._top(frame) for frame in frames[:_MAX_LINKS]]

    def _complain(self, what: str) -> None:
        self._last_conflict = time.monotonic()
        self._node.notices.problem(
            'conflicting transform',
            f'another node also broadcasts {self._map} to {what}; stop it, or set '
            'publish_transform to false here',
        )

    def _top(self, frame: str) -> str:
        """Return the top of the static tree that holds ``frame``, short of the world frame."""
        parents = self._mountings.parents
        for _ in parents:
            if parents.get(frame, self._map) == self._map:
                break
            frame = parents[frame]
        return frame

    def _static(self, parent: str, child: str) -> Pose:
        """Return ``child`` in ``parent``. Frames that no static chain joins are taken as one."""
        transforms = self._mountings.transforms
        found = transforms.lookup(parent, child) if transforms and parent != child else None
        return found or _SAME


def _sample(stamp: float, message: Any) -> _Sample | None:
    position, quaternion = read_pose(message)
    is_finite = math.isfinite(sum(position) + sum(quaternion))
    return _Sample(stamp, position, quaternion) if is_finite else None


def _compose(first: Pose, second: Pose) -> Pose:
    if first is _SAME or second is _SAME:
        return second if first is _SAME else first
    return first[0] + rotation.matrix(first[1]) @ second[0], rotation.multiply(first[1], second[1])


def _correction(estimate: Estimate, body: Pose) -> Pose:
    """Return the pose in the world of the frame in which the body is at ``body``.

    What is not estimated is left as that frame has it.
    """
    position, quaternion = body
    if body is _SAME:
        return (
            position if estimate.position is None else estimate.position,
            quaternion if estimate.quaternion is None else estimate.quaternion,
        )
    if estimate.quaternion is None:
        turn = np.array(IDENTITY)
    else:
        if not estimate.pose_covariance[3, 3]:
            # Only the heading is known, and the odometry's slope must not tilt the world.
            axes = rotation.matrix(quaternion)
            quaternion = rotation.exponential([0.0, 0.0, math.atan2(axes[1, 0], axes[0, 0])])
        turn = rotation.multiply(estimate.quaternion, rotation.inverse(quaternion))
    target = position if estimate.position is None else estimate.position
    return target - rotation.matrix(turn) @ position, turn
