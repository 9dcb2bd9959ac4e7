"""How position and heading move between measurements.

The heading is the pair (cosine, sine). Odometry, lever arms and accelerations are linear in that
pair, so a Kalman filter that starts it at zero finds any heading with no first guess.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind, Level, State, Transition
from empirical_kf.models.tuning import GRAVITY, Tuning

#: The heading counts as found once its variance is below this share of its squared length.
HEADING_FOUND = 0.15
#: An accelerometer that has been silent for this long (s) no longer drives the velocity.
ACCELEROMETER_TIMEOUT = 0.2
#: Random walk of the height of a tag that keeps it, m^2/s: floors are not quite level.
STEADY_NOISE = 1e-4


def move_position(state: State, tuning: Tuning, span: float, step: Transition) -> None:
    """Move at constant velocity, with white acceleration."""
    motion, layout = tuning.motion, state.layout
    density = np.array([motion.acceleration_noise] * 2 + [motion.vertical_noise])
    silence = state.held['time'] - state.held['heard'][Kind.ACCELEROMETER]
    if 'drift' in layout and silence < ACCELEROMETER_TIMEOUT:
        density[:] = motion.inertial_noise
    density *= np.exp(state.held['level'][[Level.MOTION, Level.MOTION, Level.CLIMB]])
    if state.held['steady']:
        step.noise[2, 2] += STEADY_NOISE * span * tuning.axes[2]
        density[2] = 0.0
    state['position'][:] += state['velocity'] * span
    step.integrate(layout['position'], layout['velocity'], np.eye(3), density * tuning.axes, span)


def drive_velocity(
    state: State, tuning: Tuning, turn: Array, force: Array, span: float, step: Transition
) -> None:
    """Integrate a specific force in the body's frame, which ``turn`` takes to the attitude's."""
    layout, errors = state.layout, state['drift']
    acceleration, jacobian = to_world(state, turn @ ((1 + errors[3]) * force + errors[:3]))
    slopes = np.column_stack([turn, turn @ force])
    jacobian[:, layout['drift']] = np.transpose([to_world(state, slope)[0] for slope in slopes.T])
    axes = tuning.axes * [1.0, 1.0, not state.held['steady']]
    state['velocity'][:] += axes * (acceleration - [0.0, 0.0, GRAVITY]) * span
    step.matrix[layout['velocity']] += axes[:, None] * jacobian * span


def move_heading(state: State, tuning: Tuning, span: float, step: Transition) -> None:
    """Hold the heading to unit length once it is found, and turn it at its rate if it has one."""
    layout, heading = state.layout, state['heading']
    at = layout['heading']
    square, variance = heading @ heading, np.trace(state.block_covariance('heading'))
    if variance < HEADING_FOUND * square:
        heading /= math.sqrt(square)
        jacobian = (np.eye(2) - np.outer(heading, heading)) / math.sqrt(square)
    else:
        # An uncertain rate relaxes it toward an even spread over the circle. So does a mean square
        # far below one, which is what is left of readings that contradicted each other.
        relaxing = min(state.block_covariance('turn')[0, 0], 1.0) if 'turn' in layout else 0.0
        kept = math.exp(-(relaxing + max(0.5 - square - variance, 0.0)) * span / 2)
        heading *= kept
        jacobian = kept * np.eye(2)
        step.noise[at, at] += (1 - kept**2) / 2 * np.eye(2)
    if 'turn' in layout:
        angle = state['turn'][0] * span
        turn = rotation.planar(math.cos(angle), math.sin(angle))
        heading[:], jacobian = turn @ heading, turn @ jacobian
        tangent, density = np.array([[-heading[1]], [heading[0]]]), tuning.motion.turn_noise
        step.integrate(at, layout['turn'], tangent, np.array([density]), span)
    step.matrix[at, at] = jacobian


def level(state: State, vector: Array) -> Array:
    """Turn a vector from the body's frame into the attitude's, if an IMU gives one."""
    return rotation.matrix(state.held['quaternion']) @ vector if state.layout.inertial else vector


def to_world(state: State, vector: Array) -> tuple[Array, Array]:
    """Turn a levelled vector into the world frame. Return it, and its Jacobian of shape (3, n)."""
    layout = state.layout
    turn, jacobian = np.eye(3), np.zeros((3, layout.size))
    if 'heading' in layout:
        turn[:2, :2] = rotation.planar(*state['heading'])
        jacobian[:2, layout['heading']] = rotation.planar(*vector[:2])
    if layout.inertial:
        jacobian[:, layout['attitude']] = -turn @ rotation.skew(vector)
    return turn @ vector, jacobian
