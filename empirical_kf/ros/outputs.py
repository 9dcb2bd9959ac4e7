"""Publish an estimate as pose, odometry and attitude."""

from __future__ import annotations

from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos_overriding_options import QoSOverridingOptions
from sensor_msgs.msg import Imu

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimate
from empirical_kf.models import rotation
from empirical_kf.ros.fill import ORIGIN, set_pose, set_stamp, set_vector

#: The variance of what is not estimated, which consumers take as "do not use".
UNKNOWN = 1e6
#: The variance of what is held fixed. Zero would make a consumer's matrices singular.
FIXED = 1e-6
_DEPTH = 100


class Outputs:
    """Fills the same three messages again and again, since building one costs more than a range."""

    def __init__(self, node: Node, map_frame: str, base_frame: str) -> None:
        self._pose, self._odometry, self._attitude = PoseWithCovarianceStamped(), Odometry(), Imu()
        self._pose_out = _publisher(node, PoseWithCovarianceStamped, 'pose')
        self._odometry_out = _publisher(node, Odometry, 'odometry')
        self._attitude_out = _publisher(node, Imu, 'attitude')
        self._pose.header.frame_id = map_frame
        self._odometry.header, self._odometry.pose = self._pose.header, self._pose.pose
        self._odometry.child_frame_id = self._attitude.header.frame_id = base_frame
        self._attitude.header.stamp = self._pose.header.stamp
        self._attitude.orientation = self._pose.pose.pose.orientation
        self._attitude.angular_velocity = self._odometry.twist.twist.angular
        self._attitude.linear_acceleration_covariance[0] = -1.0

    def publish(self, estimate: Estimate, stamp: tuple[int, int] | None) -> None:
        """Publish to whoever listens. ``stamp`` is the estimate's time to the nanosecond."""
        header, pose = self._pose.header, self._pose.pose
        if stamp is None:
            set_stamp(header.stamp, estimate.time)
        else:
            header.stamp.sec, header.stamp.nanosec = stamp
        set_pose(pose.pose, estimate.position, estimate.quaternion)
        pose.covariance[:] = estimate.pose_covariance.ravel()
        _complete(pose.covariance, estimate.position, estimate.quaternion)
        if self._pose_out.get_subscription_count():
            self._pose_out.publish(self._pose)

        turn = estimate.quaternion
        wants_odometry = self._odometry_out.get_subscription_count()
        wants_attitude = turn is not None and self._attitude_out.get_subscription_count()
        if not (wants_odometry or wants_attitude):
            return
        to_body = None if turn is None else rotation.matrix(turn).T
        self._set_twist(estimate, to_body)
        if wants_odometry:
            self._odometry_out.publish(self._odometry)
        if wants_attitude and to_body is not None:
            self._set_attitude(estimate, to_body)
            self._attitude_out.publish(self._attitude)

    def _set_twist(self, estimate: Estimate, to_body: Array | None) -> None:
        twist = self._odometry.twist
        covariance = twist.covariance.reshape(6, 6)
        covariance[:] = estimate.twist_covariance
        velocity, rate = estimate.velocity, estimate.angular_rate
        if velocity is not None and to_body is not None:
            velocity = to_body @ velocity
            covariance[:3] = to_body @ covariance[:3]
            covariance[:, :3] = covariance[:, :3] @ to_body.T
        set_vector(twist.twist.linear, ORIGIN if velocity is None else velocity)
        set_vector(twist.twist.angular, ORIGIN if rate is None else rate)
        _complete(twist.covariance, velocity, rate)

    def _set_attitude(self, estimate: Estimate, to_body: Array) -> None:
        # A pose's covariance is about the world's axes, but an Imu's are all about its own frame's.
        about_world = self._pose.pose.covariance.reshape(6, 6)[3:, 3:]
        self._attitude.orientation_covariance[:] = (to_body @ about_world @ to_body.T).ravel()
        rate = self._attitude.angular_velocity_covariance
        rate[:] = self._odometry.twist.covariance.reshape(6, 6)[3:, 3:].ravel()
        if estimate.angular_rate is None:
            rate[:], rate[0] = 0.0, -1.0


def _publisher(node: Node, kind: type, topic: str) -> Any:
    options = QoSOverridingOptions.with_default_policies()
    try:
        return node.create_publisher(kind, topic, _DEPTH, qos_overriding_options=options)
    except (RuntimeError, ValueError, TypeError, AttributeError, AssertionError) as error:
        raise EmpiricalKfError(
            f'cannot publish {topic}; check its qos_overrides: {error}'
        ) from None


def _complete(covariance: Array, linear: Array | None, angular: Array | None) -> None:
    """Give a flat 6 by 6 covariance a variance for each axis that has none."""
    diagonal = covariance[::7]
    diagonal[diagonal <= 0] = FIXED
    if linear is None:
        diagonal[:3] = UNKNOWN
    if angular is None:
        diagonal[3:] = UNKNOWN
