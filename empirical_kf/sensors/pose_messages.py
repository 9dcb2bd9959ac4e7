"""Poses in pose, point, odometry and transform messages."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.fields import frame_of, has, read_pose, set_pose, stamp_of
from empirical_kf.sensors.declaration import Reader
from empirical_kf.sensors.measurements import Reading

#: RTAB-Map gives a pose this variance while it is lost.
_LOST = 9999.0


def map_pose_reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return the reader of poses in the map, with their covariance if they have one."""
    declares = has(first, 'pose.covariance')

    def read(message: Any, time: float) -> list[Reading]:
        position, quaternion = read_pose(message)
        covariance = np.reshape(message.pose.covariance, (6, 6)).tolist() if declares else None
        return [Reading(time, 'map_pose', (*position, *quaternion), covariance)]

    return read


def odometry_reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return the reader of an odometry's poses."""

    def read(message: Any, time: float) -> list[Reading]:
        poses = odometry_poses(message, settings['vio_frame'])
        return [odometry_pose(pose, stamp_of(pose) or time) for pose in poses]

    return read


def odometry_poses(message: Any, frame: str) -> list[Any]:
    """Return a message itself or, of transforms, those from the odometry's own frame."""
    if not hasattr(message, 'transforms'):
        return [message]
    return [pose for pose in message.transforms if frame_of(pose) == frame.lstrip('/')]


def odometry_pose(message: Any, time: float) -> Reading:
    """Return the pose in one message of an odometry. It is NaN while that says it is lost."""
    position, quaternion = read_pose(message)
    lost = has(message, 'pose.covariance') and message.pose.covariance[0] == _LOST
    return Reading(time, 'vio', (math.nan,) * 7 if lost else (*position, *quaternion))


def write_pose(message: Any, values: Sequence[float]) -> None:
    """Fill in a pose in the map. What is absent is zero."""
    z, *quaternion = np.nan_to_num(values[2:])
    set_pose(message.pose.pose, (*values[:2], z), quaternion)


def write_odometry(message: Any, values: Sequence[float]) -> None:
    """Fill in the pose of an Odometry, in a frame of its own."""
    set_pose(message.pose.pose, values[:3], values[3:])
    message.header.frame_id, message.child_frame_id = 'vio', message.header.frame_id


def write_covariance(message: Any, covariance: Array) -> None:
    """Fill in the covariance of a pose, or of its position alone."""
    message.pose.covariance = np.pad(covariance, (0, 6 - len(covariance))).ravel().tolist()
