"""Broadcast the transform that REP 105 asks of a localiser."""

from __future__ import annotations

import math
import time

import numpy as np

from empirical_kf.estimation import Estimate
from empirical_kf.fields import IDENTITY, nanoseconds
from empirical_kf.models import rotation
from empirical_kf.ros.filter.estimating import EstimatingNode
from empirical_kf.ros.filter.odometry_frames import SAME, SILENCE, OdometryFrames, Pose
from empirical_kf.ros.filter.serialising import doubles, transform_list
from empirical_kf.ros.mountings import TFMessage
from empirical_kf.sensors.frames import yaw_of
from empirical_kf.sensors.vio import measurement as vio

#: The shortest time between two transforms, s. Every tf2 listener pays for each.
_PERIOD = 0.01
#: Once the odometry is this far ahead of the last estimate, the last transform is dated anew, s.
_STALE = 0.2
_REMEMBERED = 1000


class Broadcaster:
    """Sends map to the top of the tree that holds the body: to odom, if the robot has odometry.

    Attributes:
        due: When `catch_up` next has something to send, on the monotonic clock.
    """

    def __init__(self, node: EstimatingNode, frames: OdometryFrames) -> None:
        self.due = math.inf
        self._node, self._frames, self._map = node, frames, node.map_frame
        self._offset = nanoseconds(node.output.transform_time_offset)
        self._unsent: tuple[Estimate, int] | None = None
        self._last_sent = self._last_conflict = -math.inf
        #: The last transform's numbers, the time of its offer (s), and its last stamp (ns).
        self._values, self._time, self._stamp = b'', -math.inf, -math.inf
        self._sent: dict[bytes, None] = {}
        self._child = ''
        self._publisher = node.create_publisher(TFMessage, '/tf', 100)
        frames.own, frames.on_move, frames.on_rival = self._sent, self._renew, self._note_rival

    def offer(self, estimate: Estimate, stamp: int) -> None:
        """Broadcast, now or soon, what puts the body at ``estimate``. It is dated ``stamp`` ns."""
        self._unsent, self.due = (estimate, stamp), self._last_sent + _PERIOD
        self.catch_up()

    def catch_up(self) -> None:
        """Send what was offered, if the last transform is old enough."""
        if self._unsent and (now := time.monotonic()) >= self.due:
            unsent, self._unsent, self._last_sent, self.due = self._unsent, None, now, math.inf
            self._send(*unsent)

    def withdraw(self) -> None:
        """Send nothing more until the next offer."""
        self._values, self._unsent, self.due, self._stamp = b'', None, math.inf, -math.inf

    def _send(self, estimate: Estimate, stamp: int) -> None:
        child, body = self._frames.body_at(estimate.time)
        if self._frames.is_fixed_to_map(child):
            self._complain(f'{child} on /tf_static, so this node broadcasts nothing')
            self.withdraw()
            return
        if time.monotonic() - self._last_conflict > SILENCE:
            self._node.notices.resolved('conflicting transform')
        if child == self._map:
            return
        position, quaternion = _correction(estimate, body)
        if self._frames.links and not estimate.pose_covariance[2, 2]:
            # The tag's height must not lift the robot, and all that it senses, off the floor.
            position[2] = 0.0
        self._values = doubles(*position.tolist(), *quaternion.tolist())
        self._child, self._time = child, stamp * 1e-9
        # One that was dated anew may be ahead. The next then carries this correction.
        if not 0 <= self._stamp - stamp < nanoseconds(SILENCE):
            self._publish(stamp)

    def _renew(self, moved: float) -> None:
        """Keep the robot on the map by its odometry, while no estimate comes."""
        if self._values and not self._unsent and moved - self._time > _STALE:
            is_due = nanoseconds(moved - _PERIOD) >= self._stamp
            if is_due and self._child == self._frames.body_at(moved)[0]:
                self._publish(nanoseconds(moved))

    def _publish(self, stamp: int) -> None:
        data = transform_list(self._map, [(self._child, stamp + self._offset, self._values)])
        self._sent[data], self._stamp = None, stamp
        if len(self._sent) > _REMEMBERED:
            del self._sent[next(iter(self._sent))]
        self._publisher.publish(data)

    def _note_rival(self, child: str, is_in_tree: bool) -> None:
        if is_in_tree or child == self._child:
            self._complain(f'{child}, so the robot will jump')

    def _complain(self, what: str) -> None:
        self._last_conflict = time.monotonic()
        self._node.notices.problem(
            'conflicting transform',
            f'another node also broadcasts {self._map} to {what}; stop it, or set '
            'publish_transform to false here',
        )


def _correction(estimate: Estimate, body: Pose) -> Pose:
    """Return the pose in the world of the frame in which the body is at ``body``.

    What is not estimated is left as that frame has it.
    """
    position, quaternion = body
    if body is SAME:
        return (
            position if estimate.position is None else estimate.position,
            quaternion if estimate.quaternion is None else estimate.quaternion,
        )
    if estimate.quaternion is None:
        turn = np.array(IDENTITY)
    else:
        turn = rotation.multiply(estimate.quaternion, rotation.inverse(quaternion))
        if not 0 < estimate.pose_covariance[3, 3] < vio.PARAMETERS.tilt_std**2:
            # The tilt is known no better than the odometry knows it, and must not tilt the world.
            ours, theirs = (yaw_of(rotation.matrix(q)) for q in (estimate.quaternion, quaternion))
            turn = rotation.exponential([0.0, 0.0, float(ours - theirs)])
    target = position if estimate.position is None else estimate.position
    return target - rotation.matrix(turn) @ position, turn
