"""Rest: a pseudo-measurement that the rate about the vertical is zero while the IMU is steady.

It gives way to any sensor that shows motion, and to a compass. Gravity gives the gyro's bias about
the level axes, whether the body rests or turns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement, linear_measurement
from empirical_kf.models import rotation
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.state import WATCH_TIME, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise.model import about_median


@dataclass(frozen=True)
class RestParameters:
    """What no model file holds."""

    #: The time constants of a fast and a slow low-pass of each sensor, s.
    fast_time: float = 0.15
    slow_time: float = 1.0
    #: The IMU is steady while those of the rate (rad/s) and of the force (m/s^2) differ by less.
    steady_rate: float = 0.008
    steady_force: float = 0.08
    #: And while the other sensors show no greater speed, low-passed slowly, m/s.
    steady_speed: float = 0.1
    #: It must have been so for this long, s.
    steady_time: float = 1.5
    #: A steady turn about the vertical can pass for a bias up to this rate, rad/s.
    max_bias: float = 0.01
    #: And by this factor more than the gyro reads about the level axes, where it can only be bias.
    level_bias_factor: float = 2.5
    #: The bias may have changed by this much more than its variance says, rad/s.
    bias_slack: float = 5e-4
    #: A working compass must first find the bias to within this, which shows a faster turn, rad/s.
    compass_bias: float = 1e-3


PARAMETERS = RestParameters()


class RestMemory(Memory):
    """What shows whether the body rests."""

    #: The low-passed rate (rad/s) and specific force (m/s^2), in the body frame.
    fast_rate = Field(3)
    slow_rate = Field(3)
    fast_force = Field(3)
    slow_force = Field(3)
    #: The low-passed velocity in the world frame, where there is a position, m/s.
    slow_velocity = Field(3)
    #: The mean square of the difference of the two rates.
    rate_variance = Field()
    #: When either sensor was last unsteady, and when rest was last considered, s.
    last_motion = Field()
    last_update = Field(initial=-math.inf)
    #: When a compass last gave a sound heading, s. Rest gives way to it.
    last_compass = Field(initial=-math.inf)


def is_steady(state: State) -> bool:
    """Say whether no motion shows: the body rests, is on a turntable, or cruises unseen."""
    quiet = state.time - RestMemory(state).last_motion
    return state.layout.inertial and quiet > PARAMETERS.steady_time


def observe_rate(state: State, rate: Array, span: float) -> None:
    """Take in a gyro's reading, in the body frame."""
    memory, limit = RestMemory(state), PARAMETERS.steady_rate
    square = min(
        _low_pass(state, memory.fast_rate, memory.slow_rate, rate, span, limit), limit**2 / 4
    )
    memory.rate_variance += (square - memory.rate_variance) * span / (span + PARAMETERS.slow_time)
    if state.layout.configuration.position:
        velocity = memory.slow_velocity
        velocity += (state['velocity'] - velocity) * span / (span + PARAMETERS.slow_time)
        if velocity @ velocity > PARAMETERS.steady_speed**2:
            memory.last_motion = state.time


def observe_force(state: State, force: Array, span: float) -> None:
    """Take in an accelerometer's reading, in the body frame."""
    memory = RestMemory(state)
    _low_pass(state, memory.fast_force, memory.slow_force, force, span, PARAMETERS.steady_force)


def zero_rate_measurement(state: State, tuning: Tuning) -> LocalMeasurement | None:
    """Return ``0 = rate about the vertical + f(e)``, if a steady body is likelier at rest."""
    memory = RestMemory(state)
    if not is_steady(state) or state.time - memory.last_update < PARAMETERS.slow_time:
        return None
    memory.last_update = state.time
    up, mean = rotation.matrix(state.quaternion)[2], memory.slow_rate
    rate, variance = mean - state['gyro_bias'], up @ state.block_covariance('gyro_bias') @ up
    turn, read, noise = up @ rate, up @ mean, memory.rate_variance / 6 + 1e-10
    compass = state.time - memory.last_compass < WATCH_TIME
    if rate @ rate - turn**2 > PARAMETERS.steady_rate**2:
        return None
    if compass and variance > PARAMETERS.compass_bias**2:
        return None
    across = math.sqrt(max(mean @ mean - read**2, 0.0))
    likely = min(
        PARAMETERS.max_bias + PARAMETERS.level_bias_factor * across,
        3 * math.sqrt(variance + noise + PARAMETERS.bias_slack**2),
    )
    # A reading much nearer zero than the bias means that an earlier turn was taken for rest.
    if abs(turn) > likely and (compass or abs(read) > abs(read - turn) / 2):
        return None
    if turn**2 > 9 * (variance + noise):
        state.block_covariance('gyro_bias')[:] += turn**2 * np.outer(up, up)
    jacobian, shape = np.zeros((1, state.layout.size)), tuning.inertial.sway[0]
    jacobian[0, state.layout['gyro_bias']] = up
    widened = about_median(shape, math.sqrt(noise) / shape.spread)
    return linear_measurement([turn + shape.median], jacobian, [widened])


def _low_pass(
    state: State, fast: Array, slow: Array, values: Array, span: float, limit: float
) -> float:
    """Move both low-passes toward a reading. Return the square of their difference."""
    fast += (values - fast) * (span / (span + PARAMETERS.fast_time))
    slow += (values - slow) * (span / (span + PARAMETERS.slow_time))
    square = float((fast - slow) @ (fast - slow))
    if square > limit**2:
        RestMemory(state).last_motion, slow[:] = state.time, fast
    return square
