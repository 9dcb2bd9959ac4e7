"""Publish the estimate as PX4's VehicleOdometry, whose axes are north or forward, right, down."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.type_support import check_for_type_support

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimate
from empirical_kf.estimation.live.status import Tracking, TrackingStatus
from empirical_kf.messages.own_outputs import FIXED
from empirical_kf.models import rotation
from empirical_kf.models.geodesy import Datum

try:
    from px4_msgs.msg import VehicleOdometry

    check_for_type_support(VehicleOdometry)
except Exception:  # A workspace that is half sourced must not stop a robot that has no autopilot.
    VehicleOdometry = None

DEFAULT_TOPIC = 'vehicle_visual_odometry'
#: PX4's numbers for the frames, which are the same for the pose and for the velocity.
_FRAMES = {'ned': 1, 'frd': 2}
#: Half turns: about x between left-up and right-down, and about x = y between ENU and NED.
_FLU_FRD = np.array([1.0, 0.0, 0.0, 0.0])
_ENU_NED = np.array([0.5**0.5, 0.5**0.5, 0.0, 0.0])
_UNKNOWN = np.full(3, np.nan)


def is_installed() -> bool:
    """Say whether px4_msgs is there, from release 1.14 on."""
    return hasattr(VehicleOdometry, 'pose_frame')


class Px4Output:
    """Publishes while someone listens.

    Args:
        node: Publishes.
        topic: Where.
        frame: 'ned', or 'frd' for a map with any heading.
        datum: Gives the map's place on the Earth, if that is known. If not, its y axis is north.
    """

    def __init__(
        self, node: Node, topic: str, frame: str, datum: Callable[[], Datum | None]
    ) -> None:
        if not is_installed():
            raise EmpiricalKfError(
                'px4_topic is set, but px4_msgs is not installed or is older than 1.14; build the '
                "branch of your autopilot's release, and source its workspace"
            )
        try:
            self._publisher = node.create_publisher(VehicleOdometry, topic, qos_profile_sensor_data)
        except (RuntimeError, ValueError) as error:
            raise EmpiricalKfError(f'cannot publish px4_topic {topic!r:.100}: {error}') from None
        self._frame, self._datum = frame, datum

    def publish(self, estimate: Estimate, stamp: int, status: TrackingStatus) -> None:
        """Publish an estimate, with NaN for what is not known. ``stamp`` is in nanoseconds."""
        if not self._publisher.get_subscription_count():
            return
        message = VehicleOdometry(reset_counter=status.jumps % 256)
        message.timestamp = message.timestamp_sample = max(stamp, 0) // 1000
        message.pose_frame = message.velocity_frame = _FRAMES[self._frame]
        for name, values in self._vectors(estimate, status).items():
            setattr(message, name, values.astype(np.float32))
        self._publisher.publish(message)

    def _from_map(self) -> Array:
        """Return the quaternion from the map's frame to PX4's."""
        if self._frame == 'frd':
            return _FLU_FRD
        yaw = datum.yaw if (datum := self._datum()) else 0.0
        return rotation.multiply(_ENU_NED, rotation.exponential([0.0, 0.0, yaw]))

    def _vectors(self, estimate: Estimate, status: TrackingStatus) -> dict[str, Array]:
        pose, twist = estimate.pose_covariance, estimate.twist_covariance
        axes = rotation.matrix(from_map := self._from_map())
        names = ('position', 'velocity', 'position_variance', 'velocity_variance')
        found = dict.fromkeys((*names, 'angular_velocity', 'orientation_variance'), _UNKNOWN)
        found['q'] = np.full(4, math.nan)
        is_found = status.state is not Tracking.LOST
        # PX4 needs the orientation to turn a frame with any heading into its own.
        if is_found and (status.heading_known or self._frame == 'ned'):
            for name, value, covariance in (
                ('position', estimate.position, pose[:3, :3]),
                ('velocity', estimate.velocity, twist[:3, :3]),
            ):
                if value is not None:
                    found[name] = axes @ value
                    found[f'{name}_variance'] = _variances(axes, covariance)
        if is_found and status.heading_known and estimate.quaternion is not None:
            turn = rotation.multiply(from_map, estimate.quaternion)
            found['q'] = np.roll(rotation.multiply(turn, _FLU_FRD), 1)
            to_body = rotation.matrix(estimate.quaternion).T
            found['orientation_variance'] = _variances(to_body, pose[3:, 3:])
        if estimate.angular_rate is not None:
            is_estimated = twist.diagonal()[3:] > 0
            rate = estimate.angular_rate * [1.0, -1.0, -1.0]
            found['angular_velocity'] = np.where(is_estimated, rate, math.nan)
        return found


def _variances(axes: Array, covariance: Array) -> Array:
    return np.maximum((axes @ covariance @ axes.T).diagonal(), FIXED)
