"""A tag's antenna pattern: what a range gains or loses with its direction in the body frame."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.process import heading
from empirical_kf.models.state import State


def harmonics(direction: Array) -> Array:
    """Return shape (..., 5): the second harmonics of unit vectors. The first are a lever arm."""
    x, y, z = direction.T
    return np.stack([x * x - y * y, 2 * x * y, 2 * x * z, 2 * y * z, 2 * z * z], axis=-1)


def pattern_error(state: State, pattern: Array, direction: Array) -> float:
    """Return the error of a range along a direction in the world frame, m.

    It is too small to tell the attitude, so it has no Jacobian. An unknown heading averages it out.
    """
    return float(pattern @ harmonics(heading.to_body(state, direction))) if pattern.any() else 0.0
