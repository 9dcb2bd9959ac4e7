"""A smooth drive around a room, and what odometry and an IMU would read on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

FIELD = (0.0, 20e-6, -44e-6)  # T, east, north, up: a mid-latitude field
GRAVITY = 9.81
_STEP = 1e-3  # s, for central differences


@dataclass(frozen=True, eq=False)
class Drive:
    """A figure of eight that changes shape each lap, from rest, with the body's x axis ahead.

    Attributes:
        centre: Shape (3,), m.
        extent: Shape (3,): the furthest it goes from the centre along each axis, m.
        phases: Shape (7,), rad: they select one drive of the family.
        tilt: The largest roll and pitch, rad.
    """

    centre: Array
    extent: Array
    phases: Array
    tilt: float

    def position(self, time: Array) -> Array:
        """Return shape (n, 3), in the world frame."""
        return self._path(self._progress(time))

    def attitude(self, time: Array) -> Rotation:
        """Return the n rotations from the body to the world."""
        from scipy.spatial.transform import Rotation

        progress = self._progress(time)
        yaw = self._yaw(progress)
        pitch = self.tilt * np.sin(4.3 * progress + self.phases[5])
        roll = self.tilt * np.sin(6.1 * progress + self.phases[6])
        zero = np.zeros_like(yaw)
        return (
            Rotation.from_rotvec(np.column_stack([zero, zero, yaw]))
            * Rotation.from_rotvec(np.column_stack([zero, pitch, zero]))
            * Rotation.from_rotvec(np.column_stack([roll, zero, zero]))
        )

    def odometry(self, time: Array, generator: np.random.Generator) -> Series:
        """Return vx, vy and wz in the body frame, with noise that grows with the speed."""
        velocity = (self.position(time + _STEP) - self.position(time - _STEP)) / (2 * _STEP)
        forward = self.attitude(time).apply(velocity, inverse=True)[:, :2]
        values = np.column_stack([forward, self._rate(time)[:, 2]])
        deviation = 0.005 + 0.03 * np.abs(values)
        return Series(time, values + deviation * generator.standard_normal(values.shape))

    def imu(self, time: Array, generator: np.random.Generator) -> dict[str, Series]:
        """Return a biased gyro, an accelerometer, and a heavy-tailed magnetometer at half rate."""
        attitude = self.attitude(time)
        before, now, after = (self.position(time + step) for step in (-_STEP, 0.0, _STEP))
        force = (before - 2 * now + after) / _STEP**2 + (0.0, 0.0, GRAVITY)
        shape = force.shape
        gyro = self._rate(time) + generator.normal(0, 0.003, 3) + generator.normal(0, 0.003, shape)
        accelerometer = attitude.apply(force, inverse=True) + generator.normal(0, 0.03, shape)
        field = attitude.apply(FIELD, inverse=True) + 0.4e-6 * generator.standard_t(4, shape)
        return {
            'gyro': Series(time, gyro),
            'accelerometer': Series(time, accelerometer),
            'magnetometer': Series(time[::2], field[::2]),
        }

    def _yaw(self, progress: Array) -> Array:
        ahead = self._path(progress + 1e-4) - self._path(progress - 1e-4)
        return np.arctan2(ahead[:, 1], ahead[:, 0])

    def _rate(self, time: Array) -> Array:
        turn = self.attitude(time - _STEP).inv() * self.attitude(time + _STEP)
        return turn.as_rotvec() / (2 * _STEP)

    def _progress(self, time: Array) -> Array:
        """Return the angle along the figure, paced for about 0.8 m/s."""
        moving = time - np.tanh(time)
        pace = 1 / max(math.hypot(self.extent[0], 2 * self.extent[1]) * 0.7, 2.0)
        return self.phases[0] + pace * (moving + 0.6 * np.sin(0.5 * moving + self.phases[1]))

    def _path(self, progress: Array) -> Array:
        x = np.sin(progress) * (0.85 + 0.15 * np.sin(0.37 * progress + self.phases[2]))
        y = np.sin(2 * progress) * (0.75 + 0.25 * np.sin(0.29 * progress + self.phases[3]))
        z = np.sin(1.7 * progress + self.phases[4])
        return self.centre + self.extent * np.column_stack([x, y, z])
