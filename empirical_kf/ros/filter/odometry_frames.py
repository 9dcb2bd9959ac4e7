"""Follow the moving frames above the body, such as odom, on /tf or on the odometry's topic."""

from __future__ import annotations

import bisect
import math
import time
from collections import deque
from collections.abc import Callable, Container
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import Reading
from empirical_kf.fields import IDENTITY, ORIGIN, stamp_of
from empirical_kf.messages import read_pose
from empirical_kf.models import rotation
from empirical_kf.ros.deserialising import deserialiser
from empirical_kf.ros.mountings import Mountings, TFMessage
from empirical_kf.ros.subscriptions import Feed

if TYPE_CHECKING:
    from empirical_kf.ros.filter.estimating import EstimatingNode

#: How far past its last message the odometry's motion is continued, s.
_EXTRAPOLATION = 0.2
#: Another node's transform counts as ended after this long a silence, s.
SILENCE = 5.0
#: Transforms are differenced over at least this long, and at most, s. A shorter span is all noise.
_SPANS = (0.02, 1.0)
_MAX_LINKS = 8

Pose = tuple[Array, Array]
#: The pose of a frame in itself.
SAME: Pose = (np.array(ORIGIN), np.array(IDENTITY))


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


class OdometryFrames:
    """The chain from the body up to the top of its tree, short of the world frame.

    The odometry's pose comes from /tf where that has it, since a local filter there may differ
    from the wheels' topic, and listeners compose our transform with those on /tf.

    Attributes:
        links: From the body upward. A legged robot has one between its body and its footprint.
        feeds: /tf, if it serves as the odometry.
        own: The messages that this node broadcast, which come back.
        on_move: Is given the stamp of each transform of the topmost link.
        on_rival: Is given each frame that another node joins to the world, and whether it is ours.
    """

    def __init__(self, node: EstimatingNode, mountings: Mountings, base_frame: str) -> None:
        self.links: list[_Link] = []
        self.feeds: list[Feed] = []
        self.own: Container[bytes] = ()
        self.on_move: Callable[[float], None] | None = None
        self.on_rival: Callable[[str, bool], None] | None = None
        self._node, self._mountings, self._base = node, mountings, base_frame
        self._map, self._from_tf = node.map_frame, False
        self._fuse: Callable[[Feed, Reading], None] | None = None
        self._last_odometry = -math.inf
        self._last_pose: tuple[float, str, Pose] = (-math.inf, '', SAME)
        self._read = deserialiser(TFMessage)
        node.inbox.subscribe(TFMessage, '/tf', self._receive_transforms)

    def measure(self, fuse: Callable[[Feed, Reading], None]) -> None:
        """Make readings of odometry from /tf, while the odometry's own topic is silent."""
        self._fuse = fuse
        self.feeds.append(Feed('odometry', '/tf', self._node.resolve_topic_name('/tf')))

    def receive_odometry(self, message: Any, stamp: float) -> None:
        """Note a message of the odometry topic, and its pose if it has one."""
        self._last_odometry = stamp
        has_pose = hasattr(message, 'pose') or hasattr(message, 'transform')
        if not self._from_tf and has_pose and hasattr(message, 'header'):
            parent = message.header.frame_id.lstrip('/') or 'odom'
            if parent != self._map and (sample := _sample(stamp, message)):
                self.links = self.links or [_Link()]
                self.links[0].add(
                    parent, getattr(message, 'child_frame_id', '').lstrip('/'), sample
                )

    def body_at(self, stamp: float) -> tuple[str, Pose]:
        """Return the top frame, and the body's pose in it at a time."""
        frame, body = self._base, SAME
        for link in self.links:
            body = compose(self._static(link.child, frame), body)
            frame, body = link.parent, compose(link.at(stamp), body)
        top = self._top(frame)
        return top, compose(self._static(top, frame), body)

    def is_fixed_to_map(self, frame: str) -> bool:
        """Say whether the world frame is a frame's parent on /tf_static."""
        return self._mountings.parents.get(frame) == self._map

    def _receive_transforms(self, data: bytes, arrived: float) -> None:
        if data in self.own:
            return
        try:
            message = self._read(data)
        except ValueError:
            self._node.warn_once('/tf: a message is cut short or damaged; such ones are skipped')
            return
        links = self.links if self._from_tf else []
        tops, moved = self._tops(links), None
        for item in message.transforms:
            parent, child = item.header.frame_id.lstrip('/'), item.child_frame_id.lstrip('/')
            if parent == self._map:
                if self.on_rival:
                    self.on_rival(child, child in tops)
            elif child in tops and (sample := _sample(stamp_of(item) or arrived, item)):
                index = tops.index(child)
                if index == len(links):
                    links.append(_Link())
                links[index].add(parent, child, sample)
                if links[index].last_received - links[-1].last_received > SILENCE:
                    links.pop()
                self.links, self._from_tf, tops = links, True, self._tops(links)
                moved = sample.time if index == len(links) - 1 else moved
        if moved is not None and self._fuse and abs(moved - self._last_odometry) > _SPANS[1]:
            self._differentiate(self._fuse, moved)
        if moved is not None and self.on_move:
            self.on_move(moved)

    def _differentiate(self, fuse: Callable[[Feed, Reading], None], stamp: float) -> None:
        """Give the mean velocity since the last pose, which holds half-way between the two."""
        before, frame, (position, quaternion) = self._last_pose
        span = stamp - before
        if -_SPANS[1] < span < _SPANS[0]:
            return
        self._last_pose = _, top, (new_position, new_quaternion) = stamp, *self.body_at(stamp)
        if top == frame and 0 < span <= _SPANS[1]:
            turn = rotation.logarithm(
                rotation.multiply(rotation.inverse(quaternion), new_quaternion)
            )
            halfway = rotation.multiply(quaternion, rotation.exponential(turn / 2))
            forward, left, _ = (new_position - position) @ rotation.matrix(halfway) / span
            self.feeds[0].last_received = time.monotonic()
            reading = Reading(stamp - span / 2, 'odometry', (forward, left, turn[2] / span))
            fuse(self.feeds[0], reading)

    def _tops(self, links: list[_Link]) -> list[str]:
        """Return the child of each link, and the frame that a further link would have."""
        frames = [self._base, *(link.parent for link in links)]
        return [self._top(frame) for frame in frames[:_MAX_LINKS]]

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
        return found or SAME


def _sample(stamp: float, message: Any) -> _Sample | None:
    position, quaternion = read_pose(message)
    is_finite = math.isfinite(sum(position) + sum(quaternion))
    return _Sample(stamp, position, quaternion) if is_finite else None


def compose(first: Pose, second: Pose) -> Pose:
    if first is SAME or second is SAME:
        return second if first is SAME else first
    return first[0] + rotation.matrix(first[1]) @ second[0], rotation.multiply(first[1], second[1])
