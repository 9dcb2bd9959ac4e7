"""Quaternions (x, y, z, w) and rotation vectors. Functions broadcast over leading axes."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array

#: Shape (24, 3, 3): the ways to lay a board along the body's axes, the identity first.
QUARTER_TURNS = np.array(
    [
        laid
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1.0, -1.0), repeat=3)
        if np.linalg.det(laid := np.eye(3)[list(order)] * signs) > 0
    ]
)


def exponential(rotation_vector: ArrayLike) -> Array:
    """Return the quaternion of a rotation vector."""
    vector = np.asarray(rotation_vector, dtype=float)
    half = np.sqrt(np.sum(vector * vector, axis=-1, keepdims=True)) / 2
    return np.concatenate([vector * np.sinc(half / np.pi) / 2, np.cos(half)], axis=-1)


def logarithm(quaternion: Array) -> Array:
    """Return the shortest rotation vector of a unit quaternion."""
    vector, scalar = quaternion[..., :3], quaternion[..., 3:]
    sine = np.sqrt(np.sum(vector * vector, axis=-1, keepdims=True))
    angle = np.copysign(2 * np.arctan2(sine, np.abs(scalar)), scalar)
    return vector * angle / np.maximum(sine, 1e-300)


def inverse(quaternion: Array) -> Array:
    """Return the opposite rotation."""
    return quaternion * [-1.0, -1.0, -1.0, 1.0]


def multiply(first: Array, second: Array) -> Array:
    """Return the unit quaternion that applies ``second``, then ``first``."""
    ax, ay, az, aw = first.T
    bx, by, bz, bw = second.T
    product = np.array(
        [
            aw * bx + ax * bw + ay * bz - az * by,
            aw * by - ax * bz + ay * bw + az * bx,
            aw * bz + ax * by - ay * bx + az * bw,
            aw * bw - ax * bx - ay * by - az * bz,
        ]
    )
    return (product / np.sqrt(np.sum(product * product, axis=0))).T


def matrix(quaternion: Array) -> Array:
    """Return the rotation matrix of a unit quaternion."""
    x, y, z, w = quaternion.T
    columns = [
        [1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)],
        [2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)],
        [2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)],
    ]
    return np.array(columns).T


def mounting(angles: ArrayLike | None) -> Array:
    """Return the matrix from a sensor's frame to the body's, for a URDF's roll, pitch and yaw."""
    if angles is None:
        return np.eye(3)
    roll, pitch, yaw = matrix(exponential(np.diag(np.asarray(angles, dtype=float))))
    return yaw @ pitch @ roll


def angles(turn: Array) -> Array:
    """Return the roll, pitch and yaw whose `mounting` is this matrix."""
    pitch = np.arctan2(-turn[2, 0], np.hypot(turn[0, 0], turn[1, 0]))
    yaw = np.arctan2(turn[1, 0], turn[0, 0])
    # Taken after the yaw is undone, so that it is right at 90 degrees of pitch too.
    row = np.cos(yaw) * turn[1] - np.sin(yaw) * turn[0]
    return np.array([np.arctan2(-row[2], row[1]), pitch, yaw])


def nearest_orthogonal(matrix: Array, determinant: int = 1) -> Array:
    """Return the nearest rotation to a square matrix or, with a determinant of -1, mirroring."""
    left, _, right = np.linalg.svd(matrix)
    left[:, -1] *= determinant * np.sign(np.linalg.det(left @ right))
    return left @ right


def skew(vector: Array) -> Array:
    """Return the matrix of the cross product with one vector."""
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def planar(cosine: float, sine: float) -> Array:
    """Return the 2 by 2 matrix that multiplies by the complex number ``cosine + i sine``."""
    return np.array([[cosine, -sine], [sine, cosine]])
