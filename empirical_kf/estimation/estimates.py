"""What the Estimator returns. Quaternions are x, y, z, w and turn the body into the world."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from empirical_kf.arrays import Array


@dataclass(frozen=True, eq=False, slots=True)
class Estimate:
    """The estimate at one time. A part that is not estimated is None, and its covariance zero.

    Attributes:
        time: The newest measurement's time, s.
        position: Shape (3,), of the body's origin in the world frame, m.
        velocity: Shape (3,), in the world frame, m/s.
        quaternion: Shape (4,). Only a yaw, when odometry or tags alone give the heading.
        angular_rate: Shape (3,), in the body frame, rad/s.
        pose_covariance: Shape (6, 6): position, then rotation about the world's fixed axes.
            What is held fixed (z when planar; roll and pitch of a yaw) has zero variance.
        twist_covariance: Shape (6, 6): ``velocity``, then ``angular_rate``.
        gyro_bias: Shape (3,): what the gyro reads at rest, in the body frame, rad/s.
    """

    time: float
    position: Array | None
    velocity: Array | None
    quaternion: Array | None
    angular_rate: Array | None
    pose_covariance: Array
    twist_covariance: Array
    gyro_bias: Array | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row for each measurement time, with the frames and units of `Estimate`.

    A part that the recording cannot give is None. A part that starts after the other is NaN until
    then.

    Attributes:
        time: Shape (n,), strictly increasing.
        position: Shape (n, 3).
        position_covariance: Shape (n, 3, 3).
        velocity: Shape (n, 3).
        quaternion: Shape (n, 4).
        attitude_covariance: Shape (n, 3, 3), of the rotation about the world's axes.
        angular_rate: Shape (n, 3), where the attitude is estimated with no position.
        gyro_bias: Shape (n, 3), likewise. It is the filter's, even in a smoothed track.
    """

    time: Array
    position: Array | None = None
    position_covariance: Array | None = None
    velocity: Array | None = None
    quaternion: Array | None = None
    attitude_covariance: Array | None = None
    angular_rate: Array | None = None
    gyro_bias: Array | None = None

    def select(self, rows: Array | slice) -> Estimates:
        """Return the given rows."""
        parts = (getattr(self, item.name) for item in fields(self)[1:])
        return Estimates(self.time[rows], *(None if part is None else part[rows] for part in parts))

    @classmethod
    def concatenate(cls, blocks: Sequence[Estimates]) -> Estimates:
        """Join consecutive blocks that hold the same parts."""
        if not blocks:
            return cls(np.empty(0))
        columns = {
            item.name: np.concatenate([getattr(block, item.name) for block in blocks])
            for item in fields(cls)
            if getattr(blocks[0], item.name) is not None
        }
        return cls(**columns)
