"""A star tracker, which measures the whole attitude."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import Quantity
from empirical_kf.filtering.local import LocalMeasurement, linear_measurement
from empirical_kf.models import rotation
from empirical_kf.models.interface import Measurement
from empirical_kf.models.process.attitude import angular_rate
from empirical_kf.models.state import Kind, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.directions import AttitudeSensor


class StarTracker(AttitudeSensor):
    """``reading = attitude exp(f(e))``. Its errors are about the body's axes, where its own lie."""

    kind, size = Kind.STAR_TRACKER, 4

    def residual(self, state: State, tuning: Tuning, measurement: Measurement) -> LocalMeasurement:
        measured = self.attitude(state, tuning, measurement.values)
        error = rotation.logarithm(rotation.multiply(rotation.inverse(state.quaternion), measured))
        jacobian = np.zeros((3, state.layout.size))
        jacobian[:, state.layout['attitude']] = rotation.matrix(state.quaternion).T
        return linear_measurement(error, jacobian, tuning.star_tracker.noise)

    @staticmethod
    def attitude(state: State, tuning: Tuning, quaternion: Array) -> Array:
        """Return a reading as a unit quaternion, carried on from when it was taken to its stamp."""
        rate = angular_rate(state) if state.layout.configuration.attitude else np.zeros(3)
        return rotation.multiply(quaternion, rotation.exponential(rate * tuning.star_tracker.delay))


STAR_TRACKER = Sensor(
    name='star_tracker',
    meaning='a unit quaternion from the body to the world: qx, qy, qz, qw',
    source=Source(
        'star_tracker',
        'star_tracker',
        'geometry_msgs/msg/QuaternionStamped',
        'Publish it as geometry_msgs/QuaternionStamped',
        hint='star_?tracker',
        fields=tuple(f'quaternion.{part}' for part in 'xyzw'),
        starts=True,
    ),
    quantities=tuple(Quantity(f'q{part}', '', None) for part in 'xyzw'),
    sizes=(0.9, 1.1),
    measurement=StarTracker(),
    alone=True,
    model='star_tracker',
    files='star_tracker',
)
