"""The tilt from gravity, through a horizontal pseudo-velocity that is measured to be near zero.

The specific force is integrated in the attitude's frame, and forgotten over seconds. A real
acceleration averages out of that integral, and a tilt error does not. How near zero it is follows
from how large it has lately been, so one model serves a desk, a hand and a car.

Its error is taken in the estimated frame, as in an invariant filter. Its Jacobian then holds only
gravity, and accelerations cannot lend the heading false certainty.

It gives way once other sensors hold the real velocity and the heading, since they show the tilt.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement, linear_measurement
from empirical_kf.models import rotation
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.process import heading
from empirical_kf.models.process.attitude import angular_rate
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import Block, Configuration, Kind, State, Transition
from empirical_kf.models.tuning import GRAVITY, Tuning
from empirical_kf.noise.model import about_median
from empirical_kf.sensors.imu import rest
from empirical_kf.sensors.imu.rest import RestMemory


@dataclass(frozen=True)
class PseudoVelocityParameters:
    """What no model file holds. The model's ``sway`` is its noise while the body is calm."""

    #: It is forgotten over this long, so that a steady speed does not count as one, s.
    decay_time: float = 3.0
    #: Its first standard deviation, m/s.
    initial_std: float = 1.0
    #: The time between its measurements, s.
    interval: float = 0.1
    #: The specific force is averaged over this long, s.
    force_time: float = 1.0
    #: With no gyro, horizontal accelerations of this size double its variance, m/s^2.
    gyroless_acceleration: float = 0.7
    #: And its noise is no wider than this, since a wide one needs a gyro to hold the tilt, m/s.
    gyroless_spread: float = 0.035
    #: It gives way to other sensors while they hold the real velocity to within this, m/s.
    aided_speed: float = 1.0
    #: With a gyro, its variance follows its low-pass, which has this time constant, s.
    low_pass_time: float = 0.4
    #: The square of that is held for this long, and averaged over up to this long, s.
    peak_time: float = 2.5
    mean_time: float = 24.0
    #: The low-pass before any is seen (m/s), and what that guess is worth (s).
    prior_speed: float = 2.0
    prior_time: float = 2.2
    #: The measurements that one movement lasts for, which all count as one.
    correlated_samples: float = 20.0
    #: What outlasts this time (s) or this much tilting (rad) is a tilt error, not motion.
    tilt_time: float = 8.5
    tilt_angle: float = 8.0
    #: So is what stays while the force has been steady for this long, s.
    steady_time: float = 10.0
    #: Motion alone leaves a lasting part of this size, m/s.
    lasting_speed: float = 0.2
    #: The shares of a further tilt error's square that go to the tilt, and to the bias (1/s^2).
    tilt_share: float = 0.06
    bias_share: float = 4e-5
    #: Policy is asked about a larger low-pass (m/s), and an upward force that lacks more (m/s^2).
    gross_speed: float = 6.0
    gross_deficit: float = 4.0


PARAMETERS = PseudoVelocityParameters()
BLOCK = Block(
    'pseudo_velocity', 2, correlation_time=PARAMETERS.decay_time, initial_std=PARAMETERS.initial_std
)
_TILT_TO_ACCELERATION = GRAVITY * np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0]])


class PseudoVelocityMemory(Memory):
    """The adaptive statistics from which its noise is set. In m and s."""

    #: When it was last measured, and for how long it has been.
    last_update = Field(initial=-math.inf)
    age = Field()
    #: The recent mean square of the horizontal acceleration.
    acceleration_square = Field()
    #: What the upward force lacks of gravity.
    gravity_deficit = Field()
    #: It with shaking taken out, and its part that has lasted too long to be motion.
    low_pass = Field(2)
    lasting = Field(2)
    #: The recent peak, and the mean, of the square of the one about the other.
    peak_square = Field()
    mean_square = Field()


def adapt(configuration: Configuration, tuning: Tuning) -> Tuning:
    """Return the tuning with a noise that holds the tilt if no gyro does."""
    noise = tuning.inertial.sway
    factor = PARAMETERS.gyroless_spread / noise[0].spread
    if configuration.gyro or factor >= 1:
        return tuning
    noise = tuple(about_median(axis, factor) for axis in noise)
    return replace(tuning, inertial=replace(tuning.inertial, sway=noise))


def integrate(state: State, tuning: Tuning, force: Array, span: float, step: Transition) -> None:
    """Add a specific force, given in the attitude's frame."""
    memory, layout = PseudoVelocityMemory(state), state.layout
    at, weight = layout[BLOCK.name], min(span / PARAMETERS.force_time, 1.0)
    memory.gravity_deficit += (GRAVITY - force[2] - memory.gravity_deficit) * weight
    memory.acceleration_square += (force[:2] @ force[:2] - memory.acceleration_square) * weight
    state.mean[at] += force[:2] * span
    step.matrix[at, layout['attitude']] = _TILT_TO_ACCELERATION * span
    step.noise[at, at] = np.eye(2) * tuning.inertial.accelerometer_noise * span


def measurement(state: State, tuning: Tuning, interval: float) -> LocalMeasurement | None:
    """Return ``0 = pseudo-velocity + f(e)`` if it is due. ``f`` widens with the body's motion."""
    memory, noise = PseudoVelocityMemory(state), tuning.inertial.sway
    time = state.status.last_stamp[Kind.ACCELEROMETER]
    if not time - memory.last_update >= PARAMETERS.interval - interval / 2:
        return None
    memory.last_update = time
    if _gives_way(state):
        memory.mean_square, memory.age = PARAMETERS.prior_speed**2, 0.0
        memory.low_pass = memory.lasting = 0.0
        return None
    if state.layout.gyro:
        added = _motion_variance(state) / noise[0].spread ** 2
    else:
        added = memory.acceleration_square / PARAMETERS.gyroless_acceleration**2
    jacobian = np.eye(state.layout.size)[state.layout[BLOCK.name]]
    widened = [about_median(axis, math.sqrt(1 + added)) for axis in noise]
    return linear_measurement(-state[BLOCK.name], jacobian, widened)


def expect_any_motion(state: State) -> None:
    """Forget the statistics, as at start-up."""
    memory = PseudoVelocityMemory(state)
    last_update = memory.last_update
    memory.reset()
    memory.mean_square, memory.last_update = PARAMETERS.prior_speed**2, last_update
    RestMemory(state).last_motion = state.time


def is_toppled(state: State) -> bool:
    """Say whether the specific force has been grossly far from upward."""
    memory = PseudoVelocityMemory(state)
    return (
        math.hypot(*memory.low_pass) > PARAMETERS.gross_speed
        or memory.gravity_deficit > PARAMETERS.gross_deficit
    )


def _gives_way(state: State) -> bool:
    """Say whether real sensors show the tilt, through the velocity that the IMU drives."""
    return (
        TranslationMemory(state).last_acceleration == state.time
        and state.block_covariance('velocity')[0, 0] < PARAMETERS.aided_speed**2
        and heading.is_found(state)
    )


def _motion_variance(state: State) -> float:
    """Return the variance that the motion adds, and widen the tilt by any error that has lasted."""
    memory, given, span = PseudoVelocityMemory(state), PARAMETERS, PARAMETERS.interval
    velocity, low_pass, lasting = state[BLOCK.name], memory.low_pass, memory.lasting
    tilting = float(np.linalg.norm(rotation.matrix(state.quaternion)[:2] @ angular_rate(state)))
    memory.age += span
    # A tilt that was only just found is soon doubted: the body may have been accelerating then.
    patience = given.prior_time + memory.age / 2
    weight = span * (1 / min(given.tilt_time, patience) + min(tilting, 1.0) / given.tilt_angle)
    if state.time - RestMemory(state).last_motion > min(given.steady_time, patience):
        weight = span / given.prior_time
    low_pass += (velocity - low_pass) * span / (span + given.low_pass_time)
    lasting += (velocity - lasting) * weight

    motion = low_pass - lasting
    square = max(motion @ motion - np.trace(state.block_covariance(BLOCK.name)), 0.0)
    faded = memory.peak_square * given.peak_time / (span + given.peak_time)
    memory.peak_square = max(square, faded)
    window = min(memory.age + given.prior_time, given.mean_time)
    window = rest.PARAMETERS.slow_time if rest.is_steady(state) else window
    memory.mean_square += (square - memory.mean_square) * span / window

    excess = lasting @ lasting - given.lasting_speed**2
    angle = max(excess, 0.0) * weight / (GRAVITY * given.decay_time) ** 2
    state.block_covariance('attitude')[:2, :2] += given.tilt_share * angle * np.eye(2)
    state.block_covariance('gyro_bias')[:] += given.bias_share * angle * np.eye(3)
    if is_toppled(state):
        state.watch(Kind.ACCELEROMETER)
    return given.correlated_samples * (memory.peak_square + memory.mean_square)
