"""The gyro and the accelerometer, and how the attitude moves between measurements.

Gravity is not read from single accelerometer samples. They are integrated in the world frame into
a horizontal velocity, the sway, which is then measured to be near zero. A real acceleration
averages out of that velocity, and a tilt error does not. How near zero follows from how large the
sway has lately been, so one model serves a desk, a hand and a car.

The sway's error is taken in the estimated world frame, as in an invariant filter. Its Jacobian then
holds only gravity, and accelerations cannot lend the heading false certainty.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models import motion, rotation
from empirical_kf.models.state import Kind, State, Transition
from empirical_kf.models.tuning import GRAVITY, SWAY_TIME, Tuning
from empirical_kf.noise.model import about_median
from empirical_kf.sensors.declaration import Seen, Steps
from empirical_kf.sensors.imu import gyro

#: Time between measurements of the sway, s.
SWAY_INTERVAL = 0.1
#: With no gyro, horizontal accelerations of this size (m/s^2) double the sway's variance. They are
#: averaged over this long (s).
SWAY_ACCELERATION, AGITATION_TIME = 0.7, 1.0
#: With a gyro, the variance follows the surge: the sway averaged over this long (s).
SURGE_TIME = 0.4
#: The surge's square is held for this long (s), and averaged over up to this long (s).
NOW_TIME, USUAL_TIME = 2.5, 24.0
#: The surge before any is seen (m/s), and what that guess is worth (s).
FIRST_SURGE, FIRST_TIME = 2.0, 2.2
#: A square counts toward the usual one up to this multiple of it, or of this surge's (m/s).
USUAL_LIMIT, LEAST_SURGE = 10.0, 0.1
#: The measurements of the sway that one surge lasts for, which all count as one.
LEVEL_WEIGHT = 20.0
#: A sway that outlasts this time (s) or this much tilting (rad) is a lean: an error of the tilt.
#: So is one that stays while the force has been steady for this long (s).
LEAN_TIME, LEAN_ANGLE, STEADY_TIME = 8.5, 8.0, 10.0
#: The lean (m/s), and the share of the surge's square, that motion alone leaves.
LEAST_LEAN, LEAN_SHARE = 0.2, 0.2
#: The shares of a further lean's squared angle that go to the tilt, and to the bias (1/s^2).
LEAN_TILT, LEAN_BIAS = 0.06, 4e-5
#: Policy is asked about a larger surge (m/s), and an upward force that lacks more (m/s^2).
GROSS_SURGE, GROSS_SAG = 6.0, 4.0
#: The errors of a gyro's scale and axes act as a bias that walks (rad^2/s^3) at 1 rad/s or more.
TURNING_BIAS_NOISE = 1.5e-8
#: Readings further apart than this (s) say nothing of the motion between them.
MAX_INTERVAL = 2.0

_TILT_TO_ACCELERATION = GRAVITY * np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0]])


def angular_rate(state: State) -> Array:
    """Return the body's estimated rate, in its own frame."""
    if 'rate' in state.layout:
        return state['rate']
    return state.held['gyro'] - state['gyro_bias']


def attitude_before(state: State, delay: float) -> Array:
    """Return the matrix from body to world as it was ``delay`` seconds ago."""
    back = rotation.exponential(-delay * angular_rate(state))
    return rotation.matrix(rotation.multiply(state.held['quaternion'], back))


def unseen_variances(state: State, tuning: Tuning) -> Array:
    """Return the variance about each axis (rad^2) that is reported but cannot be filtered out."""
    model, rate, habits = tuning.inertial, angular_rate(state), state.held['habits']
    variance = model.alignment_deviation**2 + model.timing_deviation**2 * float(rate @ rate)
    return variance + habits['doubt'] + [0.0, 0.0, habits['north_variance']]


def move_attitude(state: State, tuning: Tuning, span: float, step: Transition) -> None:
    """Turn at the estimated rate for the ``span`` seconds that end at the state's time."""
    layout, held, model = state.layout, state.held, tuning.inertial
    at, rate = layout['attitude'], angular_rate(state)
    before = rotation.matrix(held['quaternion'])
    held['quaternion'] = rotation.multiply(held['quaternion'], rotation.exponential(rate * span))
    held['habits']['turned'] += rate * span
    average = (before + rotation.matrix(held['quaternion'])) / 2
    if 'rate' in layout:
        step.integrate(at, layout['rate'], average, np.full(3, model.rate_noise), span)
        return
    bias = layout['gyro_bias']
    step.matrix[at, bias] = -average * span
    turning = TURNING_BIAS_NOISE * min(float(rate @ rate), 1.0) if 'sway' in layout else 0.0
    step.noise[bias, bias] += np.eye(3) * (model.gyro_bias_noise + turning) * span
    white = max(model.gyro_noise, held['habits']['gyro_white'] * gyro.is_heeded(layout, tuning))
    variance = (white + model.gyro_scale_noise * rate @ rate) * span
    # Once the next reading is overdue, the true rate walks away from the one held.
    overdue = held['time'] - held['heard'][Kind.GYRO] - 2 * held['gyro_interval']
    if overdue > 0:
        variance += min(model.rate_noise * (overdue**3 - max(overdue - span, 0.0) ** 3) / 3, span)
    step.noise[at, at] += np.eye(3) * variance


def read_gyro(state: State, tuning: Tuning, source: int, values: Array, interval: float) -> Steps:
    """Hold a new rate, and correct the turn made at the old one to the trapezoid rule."""
    held = state.held
    old, new = held['gyro'].copy(), tuning.gyro_to_body @ (values - tuning.inertial.gyro_offset)
    if 'gyro_bias' in state.layout and 0 < interval <= MAX_INTERVAL:
        lead = interval / 2 + tuning.inertial.gyro_delay
        # Coning, less what making the turn in two parts already adds.
        coning = interval * (interval / 12 - lead / 2) * np.cross(old, new)
        turn = rotation.exponential((new - old) * lead + coning)
        held['quaternion'] = rotation.multiply(held['quaternion'], turn)
        gyro.follow(state, new, interval)
        gyro.follow_clipping(state, tuning, values, interval)
    else:
        held['habits']['moved'] = held['time']
    held['gyro'], held['gyro_interval'] = new, min(interval, MAX_INTERVAL)
    yield gyro.rest_measurement(state, tuning)


def accelerate(state: State, tuning: Tuning, source: int, values: Array, interval: float) -> Steps:
    """Integrate a specific force into the sway, and into the velocity if the IMU drives it."""
    layout, model, step = state.layout, tuning.inertial, Transition(state.layout)
    span = interval if interval <= MAX_INTERVAL else 0.0
    turn = attitude_before(state, model.accelerometer_delay)
    force = turn @ tuning.imu_mounting @ values
    gyro.unsteadiness(state, 'force', tuning.imu_mounting @ values, span, gyro.STEADY_FORCE)
    habits = state.held['habits']
    habits['sag'] += (GRAVITY - force[2] - habits['sag']) * min(span / AGITATION_TIME, 1.0)
    state['sway'][:] += force[:2] * span
    step.matrix[layout['sway'], layout['attitude']] = _TILT_TO_ACCELERATION * span
    change = force[:2] @ force[:2] - state.held['agitation']
    state.held['agitation'] += change * min(span / AGITATION_TIME, 1.0)
    step.noise[layout['sway'], layout['sway']] = np.eye(2) * model.accelerometer_noise * span
    if 'drift' in layout and span < motion.ACCELEROMETER_TIMEOUT:
        motion.drive_velocity(state, tuning, turn, tuning.imu_mounting @ values, span, step)
    yield step
    time = state.held['heard'][Kind.ACCELEROMETER]
    if time - state.held['sway_time'] >= SWAY_INTERVAL - interval / 2:
        state.held['sway_time'] = time
        yield _sway_measurement(state, tuning)


def sight(state: State, tuning: Tuning, events: Array) -> Seen:
    """Return the specific forces. Only their scatter says how well they show gravity."""
    return Seen(events[:, 0], events[:, 3:] @ tuning.imu_mounting.T)


def _sway_measurement(state: State, tuning: Tuning) -> LocalMeasurement:
    """Return ``0 = sway + f(e)``, with ``f`` widened while the body accelerates."""
    if state.layout.inertial:
        added = _follow_sway(state) / tuning.inertial.sway[0].spread ** 2
    else:
        added = state.held['agitation'] / SWAY_ACCELERATION**2
    widening = math.sqrt(1 + added)
    linear = np.eye(state.layout.size)[state.layout['sway']]
    return LocalMeasurement(
        measured=-state['sway'],
        function=lambda points: np.zeros((len(points), 2)),
        curved=linear[:0],
        linear=linear,
        noise=[about_median(axis, widening) for axis in tuning.inertial.sway],
    )


def forget_sway(state: State) -> None:
    """Expect any motion, as at start-up."""
    habits = state.held['habits']
    habits['surge'] = habits['lean'] = habits['sag'] = habits['sway_now'] = habits['sway_age'] = 0.0
    habits['sway_usual'], habits['moved'] = FIRST_SURGE**2, state.held['time']


def leans(state: State) -> bool:
    """Say whether the specific force has been grossly far from upward."""
    habits = state.held['habits']
    return math.hypot(*habits['surge']) > GROSS_SURGE or habits['sag'] > GROSS_SAG


def _follow_sway(state: State) -> float:
    """Return the variance that the motion adds to the sway, and widen the tilt by any lean."""
    habits, span = state.held['habits'], SWAY_INTERVAL
    surge, lean = habits['surge'], habits['lean']
    tilting = np.linalg.norm(rotation.matrix(state.held['quaternion'])[:2] @ angular_rate(state))
    habits['sway_age'] += span
    # A tilt that was only just found is soon doubted: the body may have been accelerating then.
    patience = FIRST_TIME + habits['sway_age'] / 2
    pace = span * (1 / min(LEAN_TIME, patience) + min(float(tilting), 1.0) / LEAN_ANGLE)
    if state.held['time'] - habits['moved'] > min(STEADY_TIME, patience):
        pace = span / FIRST_TIME
    surge += (state['sway'] - surge) * span / (span + SURGE_TIME)
    lean += (state['sway'] - lean) * pace
    square = max((surge - lean) @ (surge - lean) - np.trace(state.block_covariance('sway')), 0.0)
    habits['sway_now'] = max(square, habits['sway_now'] * NOW_TIME / (span + NOW_TIME))
    memory = min(habits['sway_age'] + FIRST_TIME, USUAL_TIME)
    memory = gyro.MEAN_TIME if gyro.is_still(state) else memory
    square = min(square, USUAL_LIMIT * (habits['sway_usual'] + LEAST_SURGE**2))
    habits['sway_usual'] += (square - habits['sway_usual']) * span / memory

    excess = max(lean @ lean - LEAN_SHARE * habits['sway_now'] - LEAST_LEAN**2, 0.0)
    angle = excess * pace / (GRAVITY * SWAY_TIME) ** 2
    state.block_covariance('attitude')[:2, :2] += LEAN_TILT * angle * np.eye(2)
    state.block_covariance('gyro_bias')[:] += LEAN_BIAS * angle * np.eye(3)
    if leans(state):
        gyro.watch(state, Kind.ACCELEROMETER)
    return LEVEL_WEIGHT * (habits['sway_now'] + habits['sway_usual'])
