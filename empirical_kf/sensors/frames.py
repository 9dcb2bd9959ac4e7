"""The yaw between two frames, as the pair (cosine, sine) that `models.process.heading` uses.

It starts at zero, and readings are linear in it, so any yaw is found with no first guess.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.process import heading
from empirical_kf.models.process.attitude import attitude_before
from empirical_kf.models.state import State, Transition

#: The variance of the cosine and of the sine of an angle that is spread evenly.
EVEN = 0.5


def is_found(state: State, block: str) -> bool:
    """Say whether a pair is sure enough to be taken for an angle."""
    (cosine, sine), spread = state[block], state.block_covariance(block)
    return bool(spread.trace() < heading.PARAMETERS.found_share * (cosine**2 + sine**2))


def normalise(state: State, block: str, step: Transition) -> None:
    """Hold a pair that is found to unit length."""
    pair, at = state[block], state.layout[block]
    length = math.hypot(*pair)
    pair /= length
    step.matrix[at, at] = (np.eye(2) - np.outer(pair, pair)) / length


def across(pair: Array) -> Array:
    """Return the covariance that a unit variance of its angle gives a pair."""
    tangent = np.array([-pair[1], pair[0]])
    return np.outer(tangent, tangent)


def yaw_of(turn: Array) -> Array:
    """Return the yaw of rotation matrices of shape (..., 3, 3), as in a URDF."""
    return np.arctan2(turn[..., 1, 0], turn[..., 0, 0])


def level_axis(state: State, yaw: float, delay: float) -> tuple[Array, Array]:
    """Return the x axis of a level frame in which the body had this yaw ``delay`` seconds ago.

    It is the pair of that frame's yaw in the world, with its Jacobian of shape (2, n).
    """
    if state.layout.inertial:
        own = float(yaw_of(attitude_before(state, delay)))
    else:
        own = -delay * state['turn'][0]
    axis = np.array([math.cos(own - yaw), math.sin(own - yaw), 0.0])
    pair, jacobian = heading.to_world(state, axis)
    return pair[:2], jacobian[:2]
