"""Constant-velocity Kalman filters on ranges: an EKF, and FilterPy's UKF to check it against."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from benchmark.peers.tracks import Track, Tuning, motion
from empirical_kf.arrays import Array
from empirical_kf.estimation.estimates import Estimates


def run_ekfs(track: Track, tunings: Sequence[Tuning]) -> list[Estimates]:
    """Run an EKF for each tuning. They run side by side, which costs little more than one."""
    size = track.size
    noise, deviation, gate = np.array(
        [(tuning.process_noise, tuning.deviation, tuning.gate) for tuning in tunings]
    ).T
    measured = np.column_stack([track.corrected(tuning) for tuning in tunings])
    mean = np.tile(track.start, (len(tunings), 1))
    covariance = np.tile(track.start_covariance, (len(tunings), 1, 1))
    means, covariances = [], []
    for step, rows in track.epochs():
        transition, unit_noise = motion(round(step, 6), size)
        mean = mean @ transition.T
        covariance = transition @ covariance @ transition.T + noise[:, None, None] * unit_noise
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        for row in rows:
            apart = mean[:, :size] - track.place[row]
            predicted = np.sqrt((apart**2).sum(axis=1) + track.lift[row])
            jacobian = apart / predicted[:, None]
            cross = (jacobian[:, None] @ covariance[:, :size])[:, 0]
            variance = (cross[:, :size] * jacobian).sum(axis=1) + deviation**2
            innovation = measured[row] - predicted
            gain = cross * ((innovation**2 <= gate**2 * variance) / variance)[:, None]
            mean = mean + gain * innovation[:, None]
            covariance = covariance - gain[:, :, None] * cross[:, None]
        means.append(mean)
        covariances.append(covariance)
    return list(map(track.estimates, np.stack(means, axis=1), np.stack(covariances, axis=1)))


def rank_tunings(tracks: Sequence[Track], tunings: Sequence[Tuning]) -> list[Tuning]:
    """Return the tunings in order of the EKF's mean error on ``tracks``, lowest first."""
    errors = [list(map(track.mean_error, run_ekfs(track, tunings))) for track in tracks]
    return [tunings[index] for index in np.argsort(np.mean(errors, axis=0))]


def run_ukf(track: Track, tuning: Tuning) -> Estimates:
    """Run FilterPy's UKF. It has no gate, so a gated update is undone afterwards."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    size = track.size

    def move(state: Array, step: float) -> Array:
        return motion(step, size)[0] @ state

    def measure(state: Array, row: int) -> list[float]:
        apart = state[:size] - track.place[row]
        return [math.sqrt(apart @ apart + track.lift[row])]

    points = MerweScaledSigmaPoints(2 * size, alpha=0.1, beta=2.0, kappa=0.0)
    ukf = UnscentedKalmanFilter(2 * size, 1, 0.0, measure, move, points)
    ukf.x, ukf.P, ukf.R = track.start, track.start_covariance, np.array([[tuning.deviation**2]])
    measured = track.corrected(tuning)
    means, covariances = [], []
    for step, rows in track.epochs():
        for row in rows:
            # Only a prediction draws new sigma points, so each range gets one, of no time.
            span = round(step, 6) if row == rows[0] else 0.0
            ukf.Q = tuning.process_noise * motion(span, size)[1]
            ukf.predict(span)
            ukf.update(measured[row : row + 1], row=row)
            if ukf.y[0] ** 2 > tuning.gate**2 * ukf.S[0, 0]:
                ukf.x, ukf.P = ukf.x_prior, ukf.P_prior
        means.append(ukf.x)
        covariances.append(ukf.P)
    return track.estimates(means, covariances)
