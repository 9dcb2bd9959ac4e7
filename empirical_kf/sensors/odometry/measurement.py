"""Wheel odometry, as an input that replaces the horizontal velocity and the turn rate.

Between readings the body coasts at the last one. The next corrects that coasting by the
trapezoid rule, so a silent odometer leaves an ordinary constant-velocity filter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.noise_scales import NoiseScales, Scale
from empirical_kf.models.process.heading import level, to_world
from empirical_kf.models.state import Block, Configuration, Kind, Layout, State, Transition
from empirical_kf.models.tuning import Tuning


@dataclass(frozen=True)
class OdometryParameters:
    """What no model file holds."""

    #: The standard deviations of the speed's scale, the turn rate's scale, and its bias (rad/s).
    error_std: tuple[float, ...] = (0.03, 0.05, 0.01)
    #: Their correlation time, s.
    correlation_time: float = 600.0
    #: Readings further apart say nothing of the motion between them, s.
    max_interval: float = 2.0
    #: A body whose wheels are still may yet be nudged, as if it drove this fast, m/s.
    creep: float = 0.02


PARAMETERS = OdometryParameters()


class Odometry(MeasurementModel):
    """Reads vx, vy and wz in the body frame."""

    kind, compiled = Kind.ODOMETRY, True
    needs_heading = True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.position:
            yield Block('odometry_errors', 3, PARAMETERS.error_std, PARAMETERS.correlation_time)

    def is_usable(self, layout: Layout) -> bool:
        return 'odometry_errors' in layout

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        step.transform(_drive(step.state, step.tuning, measurement.values, measurement.interval))


def _drive(state: State, tuning: Tuning, values: Array, interval: float) -> Transition:
    layout, model, step = state.layout, tuning.motion, Transition(state.layout)
    interval = interval if interval <= PARAMETERS.max_interval else 0.0
    lead = interval / 2 + model.odometry_delay if interval else 0.0
    errors = layout.start('odometry_errors')
    speed_error, turn_error, turn_bias = state['odometry_errors']
    slip = math.exp(NoiseScales(state).log_factor[Scale.HORIZONTAL])
    speed = math.hypot(values[0], values[1]) + PARAMETERS.creep

    # The velocity is read in the frame that the body had at the time of the reading.
    angle = -values[2] * model.odometry_delay
    if 'turn' in layout:
        rate = values[2] * (1 + turn_error) + turn_bias
        change = (rate - state['turn'][0]) * lead
        angle += change
    body = np.append(rotation.planar(math.cos(angle), math.sin(angle)) @ values[:2], 0.0)
    measured, jacobian = to_world(state, level(state, body))
    jacobian *= 1 + speed_error
    jacobian[:, errors] = measured
    velocity = measured[:2] * (1 + speed_error)

    for axis in range(2):
        place, pace = layout.start('position') + axis, layout.start('velocity') + axis
        state.mean[place] += (velocity[axis] - state.mean[pace]) * lead
        state.mean[pace] = velocity[axis]
        step.matrix[place] += (jacobian[axis] - step.matrix[pace]) * lead
        step.matrix[pace] = jacobian[axis]
        step.noise[place, place] = slip * model.odometry_noise * speed * interval
        step.noise[pace, pace] = slip * model.odometry_noise * speed

    if 'turn' in layout:
        at, turn = layout['heading'], layout.start('turn')
        spin = rotation.planar(math.cos(change), math.sin(change))
        heading = spin @ state['heading']
        tangent = np.array([-heading[1], heading[0]])
        row = np.zeros(layout.size)
        row[errors + 1 : errors + 3] = values[2], 1.0
        step.matrix[at, at] = spin
        step.matrix[at] += np.outer(tangent, row - step.matrix[turn]) * lead
        step.matrix[turn] = row
        density = slip * model.odometry_turn_noise * (abs(values[2]) + speed)
        step.noise[at, at] = np.outer(tangent, tangent) * density * interval
        step.noise[turn, turn] = density
        state.mean[at], state.mean[turn] = heading, rate
    return step
