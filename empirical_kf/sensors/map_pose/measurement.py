"""A pose in the map's frame, as from AMCL, SLAM or fiducials."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import linear_measurement
from empirical_kf.models import rotation
from empirical_kf.models.interface import Measurement, Place
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.state import FAULTY, Kind, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors import fixes, frames

#: The rows of x, y, z and the yaw in the covariance of a pose.
_ROWS = [0, 1, 2, 5]


class MapPose(fixes.FixModel):
    """Reads x, y, z and a quaternion, of which the yaw counts. Its events hold those four."""

    kind, size, parts = Kind.MAP_POSE, 4, 3
    bias, deviations = 'map_pose_bias', (0.1, 0.1, 0.1, 0.05)
    needs_heading = True
    fault_modes = ("it is lost, or its map's frame is not that of the other sensors",)

    def pack(self, values: Array, covariance: Array) -> tuple[Array, Array]:
        covariance = covariance[:, _ROWS][:, :, _ROWS]
        length = np.linalg.norm(values[:, 3:], axis=1, keepdims=True)
        quaternion = values[:, 3:] / np.where(length > 1e-6, length, np.nan)
        values = np.column_stack([values[:, :3], frames.yaw_of(rotation.matrix(quaternion))])
        # A planar localiser leaves z and its variance zero, and one of positions the yaw too.
        unfilled = (values == 0) & (np.einsum('nii->ni', covariance) == 0)
        values[:, 2:][unfilled[:, 2:]] = np.nan
        return self.completed(values, covariance)

    def initialise(self, state: State, tuning: Tuning, measurement: Measurement) -> Place | None:
        if self.is_absent(measurement, fixes.HORIZONTAL):
            return None
        covariance = self.error_covariance(tuning, measurement)
        return Place(
            measurement.values[:3], covariance, not self.is_absent(measurement, fixes.VERTICAL)
        )

    def miss(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> tuple[Array, Array, float] | None:
        part, delay = fixes.PARTS[measurement.source], tuning.mounted[self.kind].model.delay
        if part == fixes.VERTICAL and tuning.height is not None:
            return None
        if part != fixes.YAW:
            jacobian = fixes.position_jacobian(state, delay)[part]
            return measurement.values[part] - jacobian @ state.mean, jacobian, 0.0
        pair, jacobian = frames.level_axis(state, measurement.values[3], delay)
        tangent = np.array([-pair[1], pair[0]]) / (pair @ pair)
        return np.array([-math.atan2(pair[1], pair[0])]), (tangent @ jacobian)[None], 0.0

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        yaw = fixes.PARTS[measurement.source] == fixes.YAW
        if yaw and 'heading' in step.state.layout and not frames.is_found(step.state, 'heading'):
            self._find_heading(step, measurement)
        else:
            super().apply(step, measurement)

    def _find_heading(self, step: KalmanStep, measurement: Measurement) -> None:
        """Read the yaw as a cosine and a sine, since there is no angle to linearise about yet."""
        assert measurement.covariance is not None
        if self.fault_mode(step.state) == FAULTY or self.is_absent(measurement, fixes.YAW):
            return
        model = step.tuning.mounted[self.kind].model
        pair, jacobian = frames.level_axis(step.state, measurement.values[3], model.delay)
        variance = measurement.covariance[3, 3] * (model.bias_deviation[3] ** 2 + 1)
        noise = [NoiseModel.gaussian(max(variance**0.5, fixes.PARAMETERS.least_deviation))] * 2
        step.commit(step.solve(linear_measurement([1.0, 0.0] - pair, jacobian, noise)))
