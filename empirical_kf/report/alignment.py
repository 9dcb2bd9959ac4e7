"""Ways in which a track can differ from its ground truth by frame or unit alone.

Each takes n estimates and the n true values, and returns the upper quartile of the error that would
remain without that difference, with a sentence on it. Positions have shape (n, 2) or (n, 3), and
attitudes are rotation matrices of shape (n, 3, 3).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.rotation import nearest_orthogonal

Alignment = Callable[[Array, Array], tuple[float, str]]

_PER_METRE = {'millimetres': 1000.0, 'centimetres': 100.0, 'inches': 39.37, 'feet': 3.281}


def _same_position(ours: Array, theirs: Array) -> tuple[float, str]:
    return _quartile(np.linalg.norm(ours - theirs, axis=1)), ''


def _shifted(ours: Array, theirs: Array) -> tuple[float, str]:
    errors = np.linalg.norm(ours - theirs - np.mean(ours - theirs, axis=0), axis=1)
    shift = np.mean((ours - theirs)[_inliers(errors)], axis=0)
    return _same_position(ours, theirs + shift)[0], (
        f'The estimate is shifted from the ground truth by {_numbers(shift)} m. '
        'Check that the anchors and the ground truth share an origin, and that it follows the '
        "body's origin and not another marker."
    )


def _similar(ours: Array, theirs: Array, *, turn: int, stretch: bool) -> tuple[float, str]:
    """Fit a shift, and perhaps a scale and an orthogonal matrix of determinant ``turn``."""
    size = ours.shape[1]
    rows, matrix, scale = np.ones(len(ours), bool), np.eye(size), 1.0
    for _ in range(2):
        target, source = ours - ours[rows].mean(axis=0), theirs - theirs[rows].mean(axis=0)
        extent = math.sqrt(np.mean(np.sum(source[rows] ** 2, axis=1)))
        if turn:
            matrix = nearest_orthogonal(target[rows].T @ source[rows], turn)
        source = source @ matrix.T
        if stretch and extent > 0:
            scale = float(np.mean(np.sum(target[rows] * source[rows], axis=1))) / extent**2
        errors = np.linalg.norm(target - scale * source, axis=1)
        rows = _inliers(errors)
    left = _quartile(errors)
    # A track that barely moves shows no direction and no scale.
    if not scale * extent > 3 * left:
        return math.inf, ''
    sentences = [_scale_sentence(scale)] if stretch else []
    if turn < 0:
        sentences.append(
            'The estimate is a mirror image of the ground truth. Check for swapped or reversed '
            'axes, and for anchors that lie in one plane or line.'
        )
    elif turn:
        flat = np.eye(3)
        flat[:size, :size] = matrix
        sentences.append(
            f"The estimate's frame is turned from the ground truth's by {_describe(flat)}. Give "
            "the anchors' positions in the ground truth's frame."
        )
    return left, ' '.join(sentences)


def _scale_sentence(scale: float) -> str:
    for unit, factor in _PER_METRE.items():
        for which, ratio in (('estimate', scale), ('truth', 1 / scale)):
            if abs(ratio / factor - 1) < 0.08:
                return (
                    f'The {which} is {ratio:.4g} times the size of the other track, so it is '
                    f'probably in {unit}. Convert it to metres.'
                )
    return (
        f'The estimate is {scale:.3g} times the size of the ground truth. Check the units, and the '
        'measured distances between the anchors.'
    )


def _same_attitude(ours: Array, theirs: Array) -> tuple[float, str]:
    chord = _quartile(np.linalg.norm(ours - theirs, axis=(1, 2)))
    return 2 * math.asin(min(chord / math.sqrt(8), 1.0)), ''


def _world_turned(ours: Array, theirs: Array) -> tuple[float, str]:
    turn = nearest_orthogonal(np.einsum('nij,nkj->ik', ours, theirs), 1)
    return _same_attitude(ours, turn @ theirs)[0], (
        f"The attitude is turned from the ground truth's by an average of {_describe(turn)} of the "
        'world. Check that both use the same world frame; magnetic north is not true north.'
    )


def _body_turned(ours: Array, theirs: Array) -> tuple[float, str]:
    turn = nearest_orthogonal(np.einsum('nji,njk->ik', theirs, ours), 1)
    return _same_attitude(ours, theirs @ turn)[0], (
        f"The attitude is turned from the ground truth's by an average of {_describe(turn)} of the "
        "body. Check the sensors' mountings, and the axes of the ground truth's marker."
    )


def _both_turned(ours: Array, theirs: Array) -> tuple[float, str]:
    # With ours = A theirs B, the mean of ours_ij theirs_kl has A and B as leading singular vectors.
    moments = np.einsum('nij,nkl->iklj', ours, theirs).reshape(9, 9)
    left, _, right = np.linalg.svd(moments)
    sign = np.sign(np.linalg.det(left[:, 0].reshape(3, 3)))
    world, body = (nearest_orthogonal(sign * v.reshape(3, 3), 1) for v in (left[:, 0], right[0]))
    return _same_attitude(ours, world @ theirs @ body)[0], (
        f"The attitude is turned from the ground truth's by {_describe(world)} of the world, and "
        f'by {_describe(body)} of the body. Check that both use the same axes: in ROS, '
        'east-north-up for the world and forward-left-up for the body.'
    )


def _inverted(ours: Array, theirs: Array) -> tuple[float, str]:
    return _same_attitude(ours, theirs.transpose(0, 2, 1))[0], (
        'The attitude is the inverse of the ground truth. Both quaternions must turn the body into '
        'the world: negate qw in the one that does not.'
    )


def _reordered(ours: Array, theirs: Array) -> tuple[float, str]:
    from scipy.spatial.transform import Rotation

    reordered = Rotation.from_quat(np.roll(Rotation.from_matrix(theirs).as_quat(), -1, axis=1))
    return _same_attitude(ours, reordered.as_matrix())[0], (
        "The ground truth's quaternions seem to be in the order w, x, y, z. Name its columns to "
        'match.'
    )


def _inliers(sizes: Array) -> Array:
    """Return the rows to fit again, without a start-up or a lost spell."""
    return sizes <= 2 * _quartile(sizes)


def _quartile(sizes: Array) -> float:
    # A median would credit a cause that explains only half of the track.
    return float(np.sort(sizes)[len(sizes) * 3 // 4])


def _describe(matrix: Array) -> str:
    from scipy.spatial.transform import Rotation

    vector = np.degrees(Rotation.from_matrix(matrix).as_rotvec())
    angle, main = float(np.linalg.norm(vector)), int(np.abs(vector).argmax())
    if abs(vector[main]) >= 0.98 * angle:
        return f'{vector[main]:.1f}° about the {"xyz"[main]} axis'
    return f'{angle:.1f}° about the axis {_numbers(vector / angle)}'


def _numbers(vector: Array) -> str:
    return f'({", ".join(f"{number:.2f}" for number in vector.round(2) + 0.0)})'


#: Simplest first. The first is no difference at all, and the last the most general.
POSITION: tuple[Alignment, ...] = (
    _same_position,
    _shifted,
    partial(_similar, turn=0, stretch=True),
    partial(_similar, turn=1, stretch=False),
    partial(_similar, turn=-1, stretch=False),
    partial(_similar, turn=-1, stretch=True),
    partial(_similar, turn=1, stretch=True),
)
ATTITUDE: tuple[Alignment, ...] = (
    _same_attitude,
    _inverted,
    _reordered,
    _world_turned,
    _body_turned,
    _both_turned,
)
