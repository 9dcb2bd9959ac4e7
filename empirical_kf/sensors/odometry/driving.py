"""Wheel odometry, as an input that replaces the horizontal velocity and the turn rate.

Between readings the body coasts at the last one. The next corrects that coasting by the
trapezoid rule, so a silent odometer leaves an ordinary constant-velocity filter.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import motion, rotation
from empirical_kf.models.state import Level, State, Transition
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.declaration import Steps

#: Readings further apart than this (s) say nothing of the motion between them.
MAX_INTERVAL = 2.0
#: A body whose wheels are still may yet be nudged, as if it drove this fast (m/s).
CREEP = 0.02


def drive(state: State, tuning: Tuning, source: int, values: Array, interval: float) -> Steps:
    """Apply vx, vy and wz, read ``interval`` seconds after the reading before."""
    layout, model, step = state.layout, tuning.motion, Transition(state.layout)
    interval = interval if interval <= MAX_INTERVAL else 0.0
    lead = interval / 2 + model.odometry_delay if interval else 0.0
    errors = layout.start('odometry')
    speed_error, turn_error, turn_bias = state['odometry']
    slip = math.exp(state.held['level'][Level.MOTION])
    speed = math.hypot(values[0], values[1]) + CREEP

    # The velocity is read in the frame that the body had at the time of the reading.
    angle = -values[2] * model.odometry_delay
    if 'turn' in layout:
        rate = values[2] * (1 + turn_error) + turn_bias
        change = (rate - state['turn'][0]) * lead
        angle += change
    body = np.append(rotation.planar(math.cos(angle), math.sin(angle)) @ values[:2], 0.0)
    measured, jacobian = motion.to_world(state, motion.level(state, body))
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
    yield step
