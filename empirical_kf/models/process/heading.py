"""The heading, as the pair (cosine, sine).

Odometry, lever arms and accelerations are linear in that pair, so a Kalman filter that starts it at
zero finds any heading with no first guess. With an IMU it is the yaw from the attitude's frame to
the world's. With none it is the body's own, and turns at a rate that is a state too.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation
from empirical_kf.models.interface import ProcessModel
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.process.translation import TranslationMemory, evident_speed
from empirical_kf.models.state import Block, Configuration, Hypothesis, Layout, State, Transition
from empirical_kf.models.tuning import Tuning


@dataclass(frozen=True)
class HeadingParameters:
    """What no model file holds."""

    #: The heading counts as found once its variance is below this share of its squared length.
    found_share: float = 0.15
    #: A sensor that lies, such as wheels that spin, fits a heading of zero length. The log odds
    #: against that are this times what its mean square lacks of a half, 1/s.
    shrinkage_cost: float = 20.0
    #: Below this speed a sensor's mere noise shrinks it too, which counts for nothing, m/s.
    slow_speed: float = 0.1
    #: The standard deviation of the first turn rate, rad/s.
    initial_rate: float = 0.5
    #: Turns end, s. Without that, a rate that nothing observes could settle on any spin.
    turn_time: float = 5.0


PARAMETERS = HeadingParameters()


class HeadingMemory(Memory):
    """What the Gaussian cannot say of the heading."""

    #: Whether it may as well be the opposite, or the mirror image. It is then published as unknown.
    ambiguous = Field()


class Heading(ProcessModel):
    """Held to unit length once it is found, and turned at its rate if it has one."""

    memory, compiled = (HeadingMemory,), True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        if configuration.inertial:
            needed = not configuration.absolute
        else:
            needed = configuration.heading or bool(tuning.links.lever[:, :2].any())
        if configuration.position and needed:
            # The moments of a cosine and a sine whose angle is spread evenly.
            yield Block('heading', 2, initial_std=0.5**0.5, reported=True)
            if not configuration.inertial:
                time, std = PARAMETERS.turn_time, PARAMETERS.initial_rate
                yield Block('turn', 1, correlation_time=time, initial_std=std, reported=True)

    def is_active(self, layout: Layout) -> bool:
        return 'heading' in layout

    def predict(self, state: State, tuning: Tuning, span: float, step: Transition) -> None:
        layout, heading = state.layout, state['heading']
        at = layout['heading']
        square, variance = heading @ heading, np.trace(state.block_covariance('heading'))
        if is_found(state):
            heading /= math.sqrt(square)
            jacobian = (np.eye(2) - np.outer(heading, heading)) / math.sqrt(square)
        else:
            # An uncertain rate relaxes it toward an even spread over the circle. So does a mean
            # square far below one, which is what is left of readings that contradicted each other.
            relaxing = 0.0
            if not layout.inertial:
                # The rate's error lasts until it is next measured, or for about a second.
                lasting = min(state.time - TranslationMemory(state).last_velocity, 1.0)
                relaxing = min(state.block_covariance('turn')[0, 0], 1.0) * lasting
            kept = math.exp(-(relaxing + max(0.5 - square - variance, 0.0)) * span / 2)
            heading *= kept
            jacobian = kept * np.eye(2)
            step.noise[at, at] += (1 - kept**2) / 2 * np.eye(2)
        if not layout.inertial:
            angle = state['turn'][0] * span
            turn = rotation.planar(math.cos(angle), math.sin(angle))
            heading[:], jacobian = turn @ heading, turn @ jacobian
            tangent, density = np.array([[-heading[1]], [heading[0]]]), tuning.motion.turn_noise
            step.integrate(at, layout['turn'], tangent, np.array([density]), span)
        step.matrix[at, at] = jacobian


def on_circle(yaw: float, variance: float) -> tuple[Array, Array]:
    """Return the mean and covariance of the cosine and sine of a Gaussian angle."""
    direction = np.array([math.cos(yaw), math.sin(yaw)])
    along, lost = np.outer(direction, direction), -math.expm1(-variance)
    covariance = lost**2 / 2 * along + lost * (2 - lost) / 2 * (np.eye(2) - along)
    return math.exp(-variance / 2) * direction, covariance


def is_found(state: State) -> bool:
    """Say whether the yaw from the attitude's frame to the world's is known, or is none."""
    if 'heading' not in state.layout:
        return True
    variance = np.trace(state.block_covariance('heading'))
    return bool(variance < PARAMETERS.found_share * state['heading'] @ state['heading'])


def weigh_shrinkage(state: State, span: float, speed: float) -> None:
    """Count against a sensor that has fitted for ``span`` seconds only by shrinking the heading.

    ``speed`` is the one that it reads, if any.
    """
    if 'heading' in state.layout and max(speed, evident_speed(state)) > PARAMETERS.slow_speed:
        square = state['heading'] @ state['heading'] + np.trace(state.block_covariance('heading'))
        Hypothesis(state).log_likelihood -= PARAMETERS.shrinkage_cost * max(0.5 - square, 0) * span


def level(state: State, vector: Array) -> Array:
    """Turn a vector from the body's frame into the attitude's, if the tilt is known."""
    return rotation.matrix(state.quaternion) @ vector if state.layout.tilted else vector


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


def to_body(state: State, vector: Array) -> Array:
    """Turn a vector from the world frame into the body's. With no heading, only its z is left."""
    turn = np.diag([float(state.layout.inertial)] * 2 + [1.0])
    if 'heading' in state.layout:
        turn[:2, :2] = rotation.planar(*state['heading'])
    levelled = vector @ turn
    return levelled @ rotation.matrix(state.quaternion) if state.layout.inertial else levelled
