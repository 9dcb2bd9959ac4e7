"""Publish an estimate as pose, odometry and attitude."""

from __future__ import annotations

import math
from array import array
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos_overriding_options import QoSOverridingOptions
from sensor_msgs.msg import Imu

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimate
from empirical_kf.fields import IDENTITY, ORIGIN
from empirical_kf.messages.own_outputs import FIXED, UNKNOWN
from empirical_kf.models import rotation
from empirical_kf.ros.filter.serialising import doubles, serialiser

#: With a larger variance, rad², the heading does not say which way the body faces.
_LOST_HEADING = 1.0
#: How an Imu marks a part that it lacks.
_ABSENT = doubles(*ORIGIN, -1.0, *[0.0] * 8)
_ORIGIN, _IDENTITY = doubles(*ORIGIN), doubles(*IDENTITY)
#: How often the middleware is asked who listens, s.
_LISTENER_PERIOD = 0.05
_DEPTH = 100


class Outputs:
    """Publishes the pose always, and the other two while someone listens.

    With a ``prefix`` the topics are one tag's of a fleet. They have no attitude, and no
    ``qos_overrides``, whose parameters would outlive them.
    """

    def __init__(self, node: Node, map_frame: str, base_frame: str, prefix: str = '') -> None:
        kinds = {'pose': PoseWithCovarianceStamped, 'odometry': Odometry}
        kinds |= {} if prefix else {'attitude': Imu}
        self.publishers = [
            _publisher(node, kind, prefix + topic, not prefix) for topic, kind in kinds.items()
        ]
        # A handle's wrapper only guards against use after `destroy_node`.
        handles: list[Any] = [*(publisher.handle for publisher in self.publishers), None]
        self._pose_out, self._odometry_out, self._attitude_out = handles[:3]
        self._pose = serialiser((map_frame,))
        self._odometry = serialiser((map_frame, base_frame))
        self._attitude = serialiser((base_frame,))
        self._wants_odometry = self._wants_attitude = False
        self._next_count = -math.inf

    def count_listeners(self, now: float) -> None:
        """Look who listens, unless that was just done. ``now`` is monotonic."""
        if now >= self._next_count:
            self._next_count, attitude = now + _LISTENER_PERIOD, self._attitude_out
            self._wants_odometry = self._odometry_out.get_subscription_count()
            self._wants_attitude = attitude and attitude.get_subscription_count()

    def publish_pose(self, estimate: Estimate, stamp: int) -> None:
        """Publish the pose and the odometry. ``stamp`` is the estimate's time in nanoseconds."""
        position, turn = estimate.position, estimate.quaternion
        pose = (
            (_ORIGIN if position is None else position.tobytes())
            + (_IDENTITY if turn is None else turn.tobytes())
            + _completed(estimate.pose_covariance, position, turn)
        )
        self._pose_out.publish_raw(self._pose(stamp, pose))
        if self._wants_odometry:
            self._odometry_out.publish_raw(self._odometry(stamp, pose + _twist(estimate)))

    def publish_attitude(self, estimate: Estimate, stamp: int) -> None:
        """Publish the attitude, if there is one."""
        if self._wants_attitude and (turn := estimate.quaternion) is not None:
            self._attitude_out.publish_raw(self._attitude(stamp, _attitude(estimate, turn)))


def _twist(estimate: Estimate) -> bytes:
    """Return the velocity, the rate and their covariance, in the body frame."""
    velocity, rate, turn = estimate.velocity, estimate.angular_rate, estimate.quaternion
    covariance = estimate.twist_covariance.copy()
    if velocity is not None and (turn is None or estimate.pose_covariance[5, 5] > _LOST_HEADING):
        # A consumer takes these for forward and left, so it must not fuse them.
        covariance[:2] = covariance[:, :2] = 0.0
        covariance[0, 0] = covariance[1, 1] = UNKNOWN
    if velocity is not None and turn is not None:
        to_body = rotation.matrix(turn).T
        velocity = to_body @ velocity
        covariance[:3] = to_body @ covariance[:3]
        covariance[:, :3] = covariance[:, :3] @ to_body.T
    return (
        (_ORIGIN if velocity is None else velocity.tobytes())
        + (_ORIGIN if rate is None else rate.tobytes())
        + _completed(covariance, velocity, rate)
    )


def _attitude(estimate: Estimate, turn: Array) -> bytes:
    """Return the numbers of an Imu, whose covariances are all about its own frame's axes."""
    to_world, rate = rotation.matrix(turn), estimate.angular_rate
    attitude = to_world.T @ _angular(estimate.pose_covariance) @ to_world
    gyro = (
        _ABSENT if rate is None else rate.tobytes() + _angular(estimate.twist_covariance).tobytes()
    )
    return turn.tobytes() + attitude.tobytes() + gyro + _ABSENT


def _angular(covariance: Array) -> Array:
    block = covariance[3:, 3:].copy()
    for axis in range(3):
        block[axis, axis] = block[axis, axis] or FIXED
    return block


def _completed(covariance: Array, linear: Array | None, angular: Array | None) -> bytes:
    """Return a 6 by 6 covariance, with a variance for each axis that has none."""
    flat = array('d', covariance.tobytes())
    for part, diagonal in ((linear, (0, 7, 14)), (angular, (21, 28, 35))):
        for index in diagonal:
            if part is None:
                flat[index] = UNKNOWN
            elif flat[index] <= 0:
                flat[index] = FIXED
    return flat.tobytes()


def _publisher(node: Node, kind: type, topic: str, overridable: bool) -> Any:
    options = QoSOverridingOptions.with_default_policies() if overridable else None
    try:
        return node.create_publisher(kind, topic, _DEPTH, qos_overriding_options=options)
    except (RuntimeError, ValueError, TypeError, AttributeError, AssertionError) as error:
        raise EmpiricalKfError(
            f'cannot publish {topic}; check its qos_overrides: {error}'
        ) from None
