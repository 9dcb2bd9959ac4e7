"""What a gyro's own readings show: its noise, that it clips, and that the body is at rest."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind, Layout, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise.model import about_median

#: A sensor that gives cause is reviewed for this long (s).
WATCH_TIME = 2.0
#: No gyro measures a faster turn (rad/s) for seconds on end: 2,000°/s is the usual limit.
FASTEST = 40.0
#: The noise is averaged over this long (s), and at least ten readings.
NOISE_TIME = 1.0
#: The body is steady while the means of its rate (rad/s) and of its specific force (m/s^2) over
#: these two times (s) differ by less than this. It is still once that has lasted (s).
BRIEF_TIME, MEAN_TIME = 0.15, 1.0
STEADY_RATE, STEADY_FORCE = 0.008, 0.08
STILL_TIME = 1.5
#: A steady turn about the vertical can pass for a bias up to this rate (rad/s), and by this factor
#: more than the gyro reads about the level axes, where gravity rules a turn out.
REST_RATE, REST_FACTOR = 0.01, 2.5
#: The bias may have changed by this much (rad/s) more than its variance says.
REST_SLACK = 5e-4
#: A working compass must first find the bias to within this (rad/s), which shows any faster turn.
#: It is not working while its disturbance exceeds this (T).
COMPASS_RATE, COMPASS_DISTURBANCE = 1e-3, 2e-6
#: No gyro's range is less (rad/s). A clipped reading holds to within this share of itself.
LEAST_RANGE, CLIP_FLATNESS = 2.0, 1e-4
#: Clipping that may have hidden this turn (rad) is reported.
CLIP_NOTICED = 0.05


def watch(state: State, kind: int) -> None:
    """Have policy review a sensor."""
    until = state.held['watch_until']
    until[kind] = max(until[kind], state.held['time'] + WATCH_TIME)


def is_still(state: State) -> bool:
    """Say whether the rate and the force are steady: at rest, on a turntable, or cruising."""
    return state.layout.inertial and state.held['time'] - state.held['habits']['moved'] > STILL_TIME


def is_heeded(layout: Layout, tuning: Tuning) -> bool:
    """Say whether the noise that the readings show may exceed the model's.

    A satellite is sampled so seldom that its nutation looks like noise, and a fit knows better.
    """
    return 'sway' in layout or not tuning.inertial_learned


def unsteadiness(state: State, sensor: str, values: Array, span: float, limit: float) -> float:
    """Follow the two means of the ``gyro`` or the ``force``. Return the square of their gap."""
    habits = state.held['habits']
    brief, mean = habits[f'{sensor}_brief'], habits[f'{sensor}_mean']
    brief += (values - brief) * (span / (span + BRIEF_TIME))
    mean += (values - mean) * (span / (span + MEAN_TIME))
    square = float((brief - mean) @ (brief - mean))
    if square > limit**2:
        habits['moved'], mean[:] = state.held['time'], brief
    return square


def follow(state: State, rate: Array, interval: float) -> None:
    """Take in a reading in the body frame, while the one before is still held."""
    habits, step = state.held['habits'], rate - state.held['gyro']
    # Smooth motion drops out of second differences, in which white noise has six times its
    # variance. The limit keeps a jolt from counting as noise.
    bend = step - habits['gyro_step']
    white = min(bend @ bend * interval / 18, 4 * habits['gyro_white'] + 1e-7)
    habits['gyro_white'] += (white - habits['gyro_white']) * min(interval / NOISE_TIME, 0.1)
    habits['gyro_step'] = step
    square = min(unsteadiness(state, 'gyro', rate, interval, STEADY_RATE), STEADY_RATE**2 / 4)
    habits['wobble'] += (square - habits['wobble']) * interval / (interval + MEAN_TIME)
    if rate @ rate > FASTEST**2:
        watch(state, Kind.ACCELEROMETER)


def follow_clipping(state: State, tuning: Tuning, values: Array, interval: float) -> None:
    """Widen the attitude while an axis stays at its peak, by what its last slope would add."""
    habits = state.held['habits']
    if np.array_equal(values, habits['gyro_raw']):
        return
    slope, rate, angle = habits['clip_slope'], habits['clip_rate'], habits['clip_angle']
    for i, value in enumerate(values):
        size, step = abs(value), abs(value - habits['gyro_raw'][i])
        habits['gyro_raw'][i], habits['gyro_peak'] = value, max(habits['gyro_peak'], size)
        if size < max(LEAST_RANGE, 0.95 * habits['gyro_peak']) or step > CLIP_FLATNESS * size:
            slope[i], rate[i], angle[i] = max(step / interval, slope[i] / 2), 0.0, 0.0
            continue
        rate[i] = min(rate[i] + slope[i] * interval / 2, size)
        missed = min(angle[i] + rate[i] * interval, 1.0)
        axis = rotation.matrix(state.held['quaternion']) @ tuning.gyro_to_body[:, i]
        shape = np.outer(axis, axis) + 0.1 * np.eye(3)
        state.block_covariance('attitude')[:] += shape * (missed**2 - angle[i] ** 2)
        angle[i] = missed
        if missed > CLIP_NOTICED:
            habits['clipped'] = size
            watch(state, Kind.ACCELEROMETER)
            watch(state, Kind.MAGNETOMETER)


def rest_measurement(state: State, tuning: Tuning) -> LocalMeasurement | None:
    """Return ``0 = rate about the vertical + f(e)``, if a still body is likelier at rest than not.

    Gravity gives the bias about the level axes, whether the body rests or turns.
    """
    held, habits = state.held, state.held['habits']
    if not is_still(state) or held['time'] - habits['rest_time'] < MEAN_TIME:
        return None
    habits['rest_time'] = held['time']
    up, mean = rotation.matrix(held['quaternion'])[2], habits['gyro_mean']
    rate, variance = mean - state['gyro_bias'], up @ state.block_covariance('gyro_bias') @ up
    turn, read, noise = up @ rate, up @ mean, habits['wobble'] / 6 + 1e-10
    compass = (
        held['time'] - max(habits['field_time'], held['heard'][Kind.SUN]) < WATCH_TIME
        and habits['field_now'] < COMPASS_DISTURBANCE**2
    )
    if rate @ rate - turn**2 > STEADY_RATE**2 or (compass and variance > COMPASS_RATE**2):
        return None
    across = math.sqrt(max(mean @ mean - read**2, 0.0))
    likely = min(REST_RATE + REST_FACTOR * across, 3 * math.sqrt(variance + noise + REST_SLACK**2))
    # A reading much nearer zero than the bias means that an earlier turn was taken for rest.
    if abs(turn) > likely and (compass or abs(read) > abs(read - turn) / 2):
        return None
    if turn**2 > 9 * (variance + noise):
        state.block_covariance('gyro_bias')[:] += turn**2 * np.outer(up, up)
    linear, shape = np.zeros((1, state.layout.size)), tuning.inertial.sway[0]
    linear[0, state.layout['gyro_bias']] = up
    return LocalMeasurement(
        measured=np.array([turn + shape.median]),
        function=lambda points: np.zeros((len(points), 1)),
        curved=linear[:0],
        linear=linear,
        noise=[about_median(shape, math.sqrt(noise) / shape.spread)],
    )
