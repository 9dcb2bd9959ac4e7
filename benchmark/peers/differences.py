"""The textbook inertial EKF, corrected by time differences of arrival."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmark.peers.inertial import (
    FORCE_NOISES,
    POSITION,
    TURN,
    TURN_NOISES,
    InertialFilters,
    InertialTuning,
)
from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Recording
from empirical_kf.estimation.truth import attitude_at, position_at

DEVIATIONS = (0.1, 0.2, 0.4, 0.8)  # m
#: Each is a gate and a width of Cauchy weights, in standard deviations.
GATES, CAUCHY = ((3.0, math.inf), (5.0, math.inf)), ((math.inf, 1.0), (math.inf, 2.4))


def tunings(losses: Sequence[tuple[float, float]]) -> list[InertialTuning]:
    """Return the grid of tunings with these losses."""
    return [
        InertialTuning(force, deviation, 0.0, {}, gate, turn, width)
        for force, turn, deviation, (gate, width) in product(
            FORCE_NOISES, TURN_NOISES, DEVIATIONS, losses
        )
    ]


class DifferenceFilters(InertialFilters):
    """The inertial EKFs, corrected by differences of distance."""

    def correct(self, anchor: Array, reference: Array, measured: float) -> None:
        """Apply one difference."""
        arm = self.attitude @ self.lever
        apart = (self.state[:, POSITION] + arm)[:, None] - [anchor, reference]
        lengths, jacobian = np.linalg.norm(apart, axis=2), np.zeros(self.state.shape)
        jacobian[:, POSITION] = -np.diff(apart / lengths[..., None], axis=1)[:, 0]
        jacobian[:, TURN] = np.cross(arm, jacobian[:, POSITION])
        cross = (self.covariance @ jacobian[:, :, None])[:, :, 0]
        predicted_variance = (cross * jacobian).sum(axis=1)
        innovation = measured + np.diff(lengths)[:, 0]
        nis = innovation**2 / (predicted_variance + self.deviation**2)
        variance = predicted_variance + self.deviation**2 * (1 + nis / self.width**2)
        gain = cross * ((nis <= self.gate**2) / variance)[:, None]
        self.covariance -= gain[:, :, None] * cross[:, None]
        correction = gain * innovation[:, None]
        self.attitude = Rotation.from_rotvec(correction[:, TURN]).as_matrix() @ self.attitude
        correction[:, TURN] = 0.0
        self.state += correction


def run_differences(recording: Recording, tunings: Sequence[InertialTuning]) -> list[Estimates]:
    """Run a filter for each tuning, side by side, with an estimate at each reading of the IMU."""
    differences, truth = recording.differences, recording.truth
    gyro, force = recording.readings['gyro'], recording.readings['accelerometer']
    known = np.isfinite(position_at(truth, gyro.time)[:, 0] + attitude_at(truth, gyro.time)[:, 0])
    first = int(np.argmax(known))
    lever = np.array(next(iter(recording.tags.values()), (0.0, 0.0, 0.0)))
    start = SimpleNamespace(time=gyro.time[first:], lever=lever, truth=truth)
    filters, positions, covariances = DifferenceFilters(start, tunings), [], []
    places = np.array([[recording.anchors[name] for name in ids[:2]] for ids in differences.links])
    ends = np.searchsorted(differences.time, gyro.time, side='right')
    for at in range(first + 1, len(gyro.time)):
        filters.predict(
            gyro.time[at] - gyro.time[at - 1], gyro.values[at - 1], force.values[at - 1]
        )
        for row in range(ends[at - 1], ends[at]):
            filters.correct(*places[differences.link[row]], differences.difference[row])
        positions.append(filters.state[:, POSITION].copy())
        covariances.append(filters.covariance[:, POSITION, POSITION].copy())
    pairs = zip(np.stack(positions, axis=1), np.stack(covariances, axis=1))
    return [Estimates(gyro.time[first + 1 :], *pair) for pair in pairs]
