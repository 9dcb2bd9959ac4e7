"""The gyro and the accelerometer, and how the attitude moves between measurements.

Gravity is not read from single accelerometer samples. They are integrated in the world frame into
a horizontal velocity, the sway, which is then measured to be near zero. A real acceleration
averages out of that velocity, and a tilt error does not.

The sway's error is taken in the estimated world frame, as in an invariant filter. Its Jacobian then
holds only gravity, and accelerations cannot lend the heading false certainty.
"""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models import motion, rotation
from empirical_kf.models.state import Kind, State, Transition
from empirical_kf.models.tuning import GRAVITY, Tuning
from empirical_kf.noise.model import about_median

#: Time between measurements of the sway, s.
SWAY_INTERVAL = 0.1
#: Horizontal accelerations of this size (m/s^2) double the variance of a sway up to this spread
#: (m/s). A wider sway gains only as much, or it would also swallow a gross error of tilt.
SWAY_ACCELERATION, SWAY_SPREAD = 0.7, 0.25
#: Those accelerations are averaged over this long (s).
AGITATION_TIME = 1.0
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


def unseen_variance(state: State, tuning: Tuning) -> float:
    """Return the variance about each axis (rad^2) that is reported but cannot be filtered out."""
    model, rate = tuning.inertial, angular_rate(state)
    return model.alignment_deviation**2 + model.timing_deviation**2 * float(rate @ rate)


def move_attitude(state: State, tuning: Tuning, span: float, step: Transition) -> None:
    """Turn at the estimated rate for the ``span`` seconds that end at the state's time."""
    layout, held, model = state.layout, state.held, tuning.inertial
    at, rate = layout['attitude'], angular_rate(state)
    before = rotation.matrix(held['quaternion'])
    held['quaternion'] = rotation.multiply(held['quaternion'], rotation.exponential(rate * span))
    average = (before + rotation.matrix(held['quaternion'])) / 2
    if 'rate' in layout:
        step.integrate(at, layout['rate'], average, np.full(3, model.rate_noise), span)
        return
    bias = layout['gyro_bias']
    step.matrix[at, bias] = -average * span
    step.noise[bias, bias] += np.eye(3) * model.gyro_bias_noise * span
    variance = (model.gyro_noise + model.gyro_scale_noise * rate @ rate) * span
    # Once the next reading is overdue, the true rate walks away from the one held.
    overdue = held['time'] - held['heard'][Kind.GYRO] - 2 * held['gyro_interval']
    if overdue > 0:
        variance += min(model.rate_noise * (overdue**3 - max(overdue - span, 0.0) ** 3) / 3, span)
    step.noise[at, at] += np.eye(3) * variance


def read_gyro(state: State, tuning: Tuning, values: Array, interval: float) -> None:
    """Hold a new rate, and correct the turn made at the old one to the trapezoid rule."""
    held = state.held
    old, new = held['gyro'].copy(), tuning.gyro_to_body @ values
    held['gyro'], held['gyro_interval'] = new, min(interval, MAX_INTERVAL)
    if 'gyro_bias' in state.layout and 0 < interval <= MAX_INTERVAL:
        lead = interval / 2 + tuning.inertial.gyro_delay
        # Coning, less what making the turn in two parts already adds.
        coning = interval * (interval / 12 - lead / 2) * np.cross(old, new)
        turn = rotation.exponential((new - old) * lead + coning)
        held['quaternion'] = rotation.multiply(held['quaternion'], turn)


def accelerate(state: State, tuning: Tuning, values: Array, interval: float) -> Transition:
    """Integrate a specific force into the sway, and into the velocity if the IMU drives it."""
    layout, model, step = state.layout, tuning.inertial, Transition(state.layout)
    span = interval if interval <= MAX_INTERVAL else 0.0
    force = attitude_before(state, model.accelerometer_delay) @ tuning.imu_mounting @ values
    state['sway'][:] += force[:2] * span
    step.matrix[layout['sway'], layout['attitude']] = _TILT_TO_ACCELERATION * span
    change = force[:2] @ force[:2] - state.held['agitation']
    state.held['agitation'] += change * min(span / AGITATION_TIME, 1.0)
    step.noise[layout['sway'], layout['sway']] = np.eye(2) * model.accelerometer_noise * span
    if 'drift' in layout and span < motion.ACCELEROMETER_TIMEOUT:
        acceleration, jacobian = motion.to_world(state, force)
        acceleration += state['drift'] - [0.0, 0.0, GRAVITY]
        jacobian[:, layout['drift']] = np.eye(3)
        state['velocity'][:] += tuning.axes * acceleration * span
        step.matrix[layout['velocity']] += tuning.axes[:, None] * jacobian * span
    return step


def sway_measurement(state: State, tuning: Tuning) -> LocalMeasurement:
    """Return ``0 = sway + f(e)``, with ``f`` widened while the body accelerates."""
    doubling = SWAY_ACCELERATION * max(tuning.inertial.sway[0].spread / SWAY_SPREAD, 1.0)
    widening = (1 + state.held['agitation'] / doubling**2) ** 0.5
    linear = np.eye(state.layout.size)[state.layout['sway']]
    return LocalMeasurement(
        measured=-state['sway'],
        function=lambda points: np.zeros((len(points), 2)),
        curved=linear[:0],
        linear=linear,
        noise=[about_median(axis, widening) for axis in tuning.inertial.sway],
    )
