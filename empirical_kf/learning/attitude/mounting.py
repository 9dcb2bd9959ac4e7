"""Find and describe a sensor whose axes are not where the settings put them."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.attitude.track import Findings, Track, prefix
from empirical_kf.models.state import Kind

_QUARTER_TURNS = [
    matrix
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1.0, -1.0), repeat=3)
    if np.linalg.det(matrix := np.eye(3)[list(order)] * signs) > 0
]


def best_axes(misfit: Callable[[Array], float]) -> Array:
    """Return the identity, unless one of the 23 other ways to lay a board fits far better."""
    misfits = [misfit(matrix) for matrix in _QUARTER_TURNS]
    return _QUARTER_TURNS[int(np.argmin(misfits)) if min(misfits) < misfits[0] / 2 else 0]


def nearest_rotation(matrix: Array) -> Array:
    """Return the rotation that is nearest to a matrix of positive determinant."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def turn_angle(matrix: Array) -> float:
    """Return the angle in degrees by which a calibration turns the readings."""
    cosine = (np.trace(nearest_rotation(matrix)) - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def warn_if_turned(track: Track, kind: Kind, matrix: Array, findings: Findings) -> None:
    """Name the mounting that a calibration has had to make up for, if it is large."""
    if turn_angle(matrix) > 15:
        turn = track.mounting(kind) @ nearest_rotation(matrix)
        pitch = np.arctan2(-turn[2, 0], np.hypot(turn[0, 0], turn[1, 0]))
        yaw = np.arctan2(turn[1, 0], turn[0, 0])
        # Taken after the yaw is undone, so that it is right at 90 degrees of pitch too.
        row = np.cos(yaw) * turn[1] - np.sin(yaw) * turn[0]
        angles = np.round([np.arctan2(-row[2], row[1]), pitch, yaw], 2) + 0.0
        findings.warnings.append(
            f'the {kind.name.lower()} is turned {turn_angle(matrix):.0f}° from its given '
            f'mounting; set {prefix(kind)}_rotation:={angles.tolist()} and fit again'
        )
