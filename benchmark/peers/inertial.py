"""A textbook inertial EKF: the IMU drives the prediction, and each range corrects it.

Its 15 error states are the position, the velocity, a rotation about the world's axes, and the
biases of the accelerometer and the gyro.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from benchmark.peers.tracks import PROCESS_NOISES, Track, Tuning, robust_tunings
from empirical_kf.arrays import Array
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.truth import attitude_at, position_at

GRAVITY = np.array([0.0, 0.0, -9.81])  # m/s^2
POSITION, VELOCITY, TURN, FORCE_BIAS, RATE_BIAS = (slice(at, at + 3) for at in range(0, 15, 3))
#: Of each block of the state at the start: m, m/s, rad, m/s^2, rad/s.
START_DEVIATIONS = (0.1, 0.3, 0.05, 0.5, 0.01)
#: Random walks of the two biases: m^2/s^5, rad^2/s^3.
BIAS_WALKS = (1e-4, 1e-8)
#: The IMU's noises are tuned, as random walks of the velocity (m^2/s^3) and the rotation (rad^2/s).
FORCE_NOISES, TURN_NOISES = (1e-4, 1e-3, 1e-2, 1e-1), (1e-5, 1e-3)
#: Multiples of the residuals' standard deviation. Correlated errors count for less than white ones.
WIDENINGS = (1.0, 2.0)
CAUCHY_WIDTH = 1.0  # standard deviations
#: The first velocity is the ground truth's over this span, s.
_START_SPAN = 0.1


@dataclass(frozen=True)
class InertialTuning(Tuning):
    """A `Tuning` with the gyro's noise (rad^2/s), and a Cauchy width (standard deviations)."""

    turn_noise: float = TURN_NOISES[0]
    width: float = math.inf


def _cross_matrices(vectors: Array) -> Array:
    """Return, for shape (n, 3), the matrices that take each vector's cross product."""
    matrices = np.zeros((len(vectors), 3, 3))
    matrices[:, (2, 0, 1), (1, 2, 0)] = vectors
    return matrices - matrices.transpose(0, 2, 1)


class InertialFilters:
    """One filter for each tuning, along the first axis of every array."""

    def __init__(self, track: Track, tunings: Sequence[InertialTuning]) -> None:
        count, start = len(tunings), track.time[:1]
        self.lever = track.lever
        self.deviation, self.gate, self.width = np.array(
            [(tuning.deviation, tuning.gate, tuning.width) for tuning in tunings]
        ).T
        walks = [(0.0, tuning.process_noise, tuning.turn_noise, *BIAS_WALKS) for tuning in tunings]
        self.noise = np.repeat(walks, 3, axis=1)[:, None] * np.eye(15)
        here, next_ = position_at(track.truth, start + [0.0, _START_SPAN])
        #: The rotation's block stays zero: it is held in ``attitude``.
        self.state = np.zeros((count, 15))
        self.state[:, POSITION] = here
        self.state[:, VELOCITY] = np.nan_to_num((next_ - here) / _START_SPAN)
        attitude = Rotation.from_quat(attitude_at(track.truth, start)).as_matrix()
        self.attitude = np.repeat(attitude, count, axis=0)
        self.covariance = np.tile(np.diag(np.repeat(START_DEVIATIONS, 3) ** 2), (count, 1, 1))
        self.transition = np.tile(np.eye(15), (count, 1, 1))

    def predict(self, step: float, rate: Array, force: Array) -> None:
        state, transition = self.state, self.transition
        force = (self.attitude @ (force - state[:, FORCE_BIAS])[:, :, None])[:, :, 0]
        transition[:, POSITION, VELOCITY] = step * np.eye(3)
        transition[:, VELOCITY, TURN] = -step * _cross_matrices(force)
        transition[:, VELOCITY, FORCE_BIAS] = transition[:, TURN, RATE_BIAS] = -step * self.attitude
        covariance = transition @ self.covariance @ transition.transpose(0, 2, 1)
        self.covariance = (covariance + covariance.transpose(0, 2, 1)) / 2 + step * self.noise
        gained = step * (force + GRAVITY)
        state[:, POSITION] += step * (state[:, VELOCITY] + gained / 2)
        state[:, VELOCITY] += gained
        turned = Rotation.from_rotvec(step * (rate - state[:, RATE_BIAS])).as_matrix()
        self.attitude = self.attitude @ turned

    def update(self, anchors: Array, ranges: Array) -> None:
        """Apply the ranges of one time, of shape (k, tunings), to anchors of shape (k, 3)."""
        arm = self.attitude @ self.lever
        antenna, about_arm = self.state[:, POSITION] + arm, _cross_matrices(arm)
        correction, jacobian = np.zeros((2, *self.state.shape))
        for anchor, measured in zip(anchors, ranges):
            apart = antenna - anchor
            predicted = np.sqrt((apart**2).sum(axis=1))
            jacobian[:, POSITION] = apart / predicted[:, None]
            jacobian[:, TURN] = (about_arm @ jacobian[:, POSITION, None])[:, :, 0]
            cross = (self.covariance @ jacobian[:, :, None])[:, :, 0]
            predicted_variance = (cross * jacobian).sum(axis=1)
            innovation = measured - predicted - (jacobian * correction).sum(axis=1)
            nis = innovation**2 / (predicted_variance + self.deviation**2)
            variance = predicted_variance + self.deviation**2 * (1 + nis / self.width**2)
            gain = cross * ((nis <= self.gate**2) / variance)[:, None]
            correction += gain * innovation[:, None]
            self.covariance -= gain[:, :, None] * cross[:, None]
        self.attitude = Rotation.from_rotvec(correction[:, TURN]).as_matrix() @ self.attitude
        correction[:, TURN] = 0.0
        self.state += correction


def run_inertial(track: Track, tunings: Sequence[InertialTuning]) -> list[Estimates]:
    """Run a filter for each tuning, side by side. Each IMU reading holds until the next."""
    gyro, accelerometer = track.readings['gyro'], track.readings['accelerometer']
    if track.size != 3 or not np.array_equal(gyro.time, accelerometer.time):
        raise ValueError('the inertial EKF needs a 3D track, and an IMU with one stamp for both')
    filters = InertialFilters(track, tunings)
    measured = np.column_stack([track.corrected(tuning) for tuning in tunings])
    now = track.time[0]
    held = max(int(np.searchsorted(gyro.time, now, side='right')) - 1, 0)
    positions, covariances = [], []
    for _, rows in track.epochs():
        while now < track.time[rows[0]]:
            change = gyro.time[held + 1] if held + 1 < len(gyro.time) else math.inf
            until = min(change, track.time[rows[0]])
            filters.predict(until - now, gyro.values[held], accelerometer.values[held])
            now, held = until, held + int(until == change)
        filters.update(track.place[rows], measured[rows])
        positions.append(filters.state[:, POSITION].copy())
        covariances.append(filters.covariance[:, POSITION, POSITION].copy())
    return list(map(track.estimates, np.stack(positions, axis=1), np.stack(covariances, axis=1)))


def tune_inertial(tracks: Sequence[Track]) -> InertialTuning:
    """Return the best of the gated EKF's range models, with its gate or with Cauchy weights."""
    bases = [item for item in robust_tunings(tracks) if item.process_noise == PROCESS_NOISES[0]]
    gated = [
        InertialTuning(force, wider * base.deviation, base.offset, base.offsets, base.gate, turn)
        for base, force, turn, wider in product(bases, FORCE_NOISES, TURN_NOISES, WIDENINGS)
    ]
    tunings = gated + [replace(tuning, gate=math.inf, width=CAUCHY_WIDTH) for tuning in gated]
    errors = [list(map(track.mean_error, run_inertial(track, tunings))) for track in tracks]
    return tunings[int(np.argmin(np.mean(errors, axis=0)))]
