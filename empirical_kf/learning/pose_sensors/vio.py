"""Learn a visual or lidar odometry's jitter, drift, scale and delay.

The drift is the one under which the reference track is most probable, given the odometry's steps.
That track has a Gauss-Markov error of its own, which stays bounded where a drift grows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Series
from empirical_kf.estimation.truth import position_at
from empirical_kf.learning.pose_sensors import references
from empirical_kf.learning.pose_sensors.errors import end_to_end, learn_delay
from empirical_kf.learning.pose_sensors.references import Learned, Run, Session
from empirical_kf.learning.result import Residuals
from empirical_kf.learning.shape import fit_shape
from empirical_kf.models import SensorModel
from empirical_kf.noise.model import about_median
from empirical_kf.sensors.vio.measurement import PARAMETERS, body_pose

#: The time between the samples that are compared (s), and the most samples of a run.
_INTERVAL, _MAX_SAMPLES = 1.0, 600
#: The prior of the reference's error, with a ground truth and with none (m), and of its time (s).
_TRUTH_ERROR, _TRACK_ERROR, _ERROR_TIME = 0.02, 0.1, 5.0
#: The standard deviation of the prior on the log of each of `_Sizes`.
_LOG_STDS = np.array([1.0, 1.0, 1.5, 1.0])
#: The least jitter, as a share of the built-in one, which also covers an uneven delay.
_LEAST_JITTER = 0.3


class _Sizes(NamedTuple):
    """The walks of the position and the yaw in a metre, and the reference's error with its time."""

    drift: float
    yaw_drift: float
    error: float
    error_time: float


class _Samples(NamedTuple):
    """The odometry's and the reference's x + iy, at the same times."""

    time: Array
    own: Array
    reference: Array


def learn(session: Session) -> Learned:
    """Return the sensor's model."""
    from scipy.optimize import minimize

    prior = session.mounted.model
    true = bool(runs := _usable(session, session.against_truth()))
    if not (runs := runs or _usable(session, session.against_others())):
        raise EmpiricalKfError(references.TOO_FEW)
    delay = learn_delay(lambda late: [_speed_errors(_sample(run, late)) for run in runs], 0.0, true)
    samples = [_sample(run, delay) for run in runs]
    walks = np.sqrt([prior.drift_noise, prior.yaw_drift_noise])
    usual = np.array([*walks, _TRUTH_ERROR if true else _TRACK_ERROR, _ERROR_TIME])

    def cost(scores: Array) -> float:
        sizes = _Sizes(*(usual * np.exp(_LOG_STDS * scores)).tolist())
        return float(scores @ scores) / 2 - sum(_follow(one, sizes)[0] for one in samples)

    best = minimize(cost, np.zeros(4), method='L-BFGS-B', bounds=[(-4, 4)] * 4, tol=1e-4).x
    sizes = _Sizes(*(usual * np.exp(_LOG_STDS * best)).tolist())
    model = replace(prior, drift_noise=sizes.drift**2, yaw_drift_noise=sizes.yaw_drift**2)
    if true:  # The scale of a track from ranges is no surer than an odometry's.
        model = _with_scale(model, [_follow(one, sizes)[1:] for one in samples])
    model, residuals = _with_jitter(session, replace(model, delay=delay), runs)
    summary = (
        f'a jitter of {max(axis.spread for axis in model.noise[:3]):.2g} m, a drift of '
        f'{sizes.drift:.2g} m and {sizes.yaw_drift:.2g} rad in the first metre, a scale error of '
        f'{-model.scale + 0.0:.1%} give or take {model.scale_deviation:.1%}, and a delay of '
        f'{delay:.2f} s'
    )
    return Learned(model, true, summary, residuals)


def _usable(session: Session, runs: Sequence[Run]) -> list[Run]:
    """Return the body's positions, for the runs that have enough of them on their track."""
    assert session.sensor.measurement
    found = []
    for readings, track in runs:
        values = session.sensor.measurement.pack(readings.values, np.empty(0))[0]
        places = Series(readings.time, body_pose(session.mounted, values)[0])
        places = places.select(np.abs(places.values).max(axis=1) < session.sensor.sizes[1])
        run = Run(places, track)
        if len(places.time) >= references.LEAST_ERRORS and len(_sample(run, 0.0).time) > 10:
            found.append(run)
    return found


def _sample(run: Run, delay: float) -> _Samples:
    time = run.readings.time
    interval = max(_INTERVAL, float(np.ptp(time)) / _MAX_SAMPLES)
    places = run.readings.select(np.unique((time - time[0]) // interval, return_index=True)[1])
    reference = position_at(run.track, places.time - delay)[:, :2] @ [1, 1j]
    known = np.isfinite(reference)
    return _Samples(places.time[known], places.values[known, :2] @ [1, 1j], reference[known])


def _speed_errors(samples: _Samples) -> Series:
    """Return how much longer each of the odometry's steps is, which no yaw changes."""
    lengths = np.abs(np.diff(samples.own)) - np.abs(np.diff(samples.reference))
    return Series(samples.time[1:], lengths[:, None])


def _follow(samples: _Samples, sizes: _Sizes) -> tuple[float, float, float]:
    """Return the reference's log-likelihood, and the scale with its variance, by a Kalman filter.

    Its complex states are the reckoned place, the yaw's pair, and the reference's error.
    """
    error, seen = 2 * sizes.error**2, np.array([1.0, 0.0, 1.0])
    first = np.array([[error, 0, -error], [0, 1, 0], [-error, 0, error]], dtype=complex)
    mean, covariance = np.array([samples.reference[0], 0, 0]), first
    total, information, weighted = 0.0, 0.0, 0.0
    for span, step, place in zip(
        np.diff(samples.time), np.diff(samples.own), samples.reference[1:]
    ):
        kept, distance = math.exp(-span / sizes.error_time), abs(step)
        transition = np.array([[1, step, 0], [0, 1, 0], [0, 0, kept]])
        noise = [
            2 * sizes.drift**2 * distance,
            sizes.yaw_drift**2 * distance,
            error * (1 - kept**2),
        ]
        mean = transition @ mean
        covariance = transition @ covariance @ transition.conj().T + np.diag(noise)
        cross, miss = covariance @ seen, place - seen @ mean
        variance = float((seen @ cross).real) + 1e-12
        nis = 2 * abs(miss) ** 2 / variance
        total -= math.log(variance) + min(nis, PARAMETERS.jump_gate**2) / 2
        if nis > PARAMETERS.jump_gate**2:
            mean, covariance = np.array([place, 0, 0]), first
            continue
        mean, covariance = (
            mean + cross * miss / variance,
            covariance - np.outer(cross, cross.conj()) / variance,
        )
        weight = distance / float(covariance[1, 1].real + 1e-12)
        information, weighted = information + weight, weighted + weight * (abs(mean[1]) - 1)
    length = float(np.abs(np.diff(samples.reference)).sum())
    return total, weighted / max(information, 1e-12), (sizes.drift**2 + error) / max(length, 1e-12)


def _with_scale(model: SensorModel, runs: Sequence[tuple[float, float]]) -> SensorModel:
    """Shrink the runs' scales. Half of the prior's variance is the sensor's, and half a run's."""
    half = model.scale_deviation**2 / 2
    weights = np.array([1 / (half + variance) for _, variance in runs])
    variance = 1 / (1 / half + weights.sum())
    scale = variance * float(weights @ [scale for scale, _ in runs])
    return replace(model, scale=scale, scale_deviation=math.sqrt(half + variance))


def _with_jitter(
    session: Session, model: SensorModel, runs: Sequence[Run]
) -> tuple[SensorModel, list[Residuals]]:
    """Fit each axis's PCHIP to what a cubic through the four nearest readings leaves."""
    noise, residuals = list(model.noise), []
    for axis, label in enumerate(session.sensor.labels[:3]):
        time, white = end_to_end([_roughness(run.readings, axis) for run in runs])
        least = _LEAST_JITTER * noise[axis].spread
        shape = fit_shape(white, np.zeros(len(white)), noise[axis])
        shape = shape.transformed(shift=-shape.median)
        noise[axis] = about_median(shape, max(least / shape.spread, 1.0))
        source = np.zeros(len(white), int)
        residuals.append(Residuals(label, 'm', noise[axis], white, time, white, source, (label,)))
    return replace(model, noise=tuple(noise)), residuals


def _roughness(places: Series, axis: int) -> tuple[Array, Array]:
    """Return the fourth divided differences, scaled so that white noise keeps its variance."""
    times, values = (
        np.lib.stride_tricks.sliding_window_view(part, 5)
        for part in (places.time, places.values[:, axis])
    )
    weights = 1 / np.prod(times[:, :, None] - times[:, None] + np.eye(5), axis=2)
    return times[:, 2], np.sum(weights * (values - values[:, 2:3]), 1) / np.linalg.norm(
        weights, axis=1
    )
