"""Hard and soft iron from the magnitude of the field alone, with no reference attitude."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.learning.robust import deviation, solve_robustly

_MIN_READINGS = 50
_MAX_READINGS = 4000
# Least root-mean-square change of the magnitude, as a share of the field, that a unit error in
# the parameters must cause. A full sphere gives 0.58 and 0.37; a hemisphere 0.29 and 0.06.
# Below these, soft iron of a tenth can pass for an offset of a quarter of the field.
_OFFSET_COVERAGE = 0.2
_MATRIX_COVERAGE = 0.03
_MAX_MISFIT = 0.15  # as a share of the field; the noise of a sensor at rest gives about 0.4
_REMEDY = 'turn the sensor through all directions, about at least two axes'

# An orthonormal basis of the symmetric matrices with no trace: the shapes of an ellipsoid.
_SHAPES = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        np.diag([1, 1, -2]) / np.sqrt(3),
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
) / np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Iron:
    """A calibration, under which ``matrix (reading - offset)`` has the field's magnitude.

    Attributes:
        offset: Shape (3,), in the readings' unit.
        matrix: Shape (3, 3), symmetric. Its determinant is 1 when no magnitude was given.
        soft: False if the motion showed the offset but not the shape, so the matrix only scales.
    """

    offset: Array
    matrix: Array
    soft: bool


def fit_iron(readings: Array, magnitude: Array | None = None) -> Iron:
    """Fit an ellipsoid to magnetometer readings, of which up to a third may be outliers.

    Args:
        readings: Shape (n, 3), finite.
        magnitude: Shape (n,): the true field's. None if it is constant and unknown.

    Raises:
        EmpiricalKfError: The readings cannot give the offset; the message says why.
    """
    if len(readings) < _MIN_READINGS:
        raise EmpiricalKfError(
            f'{len(readings)} readings are too few, where {_MIN_READINGS} are needed; '
            'record for longer'
        )
    centre = np.median(readings, axis=0)
    size = float(np.linalg.norm(np.ptp(np.percentile(readings, [1, 99], axis=0), axis=0)))
    if size == 0:
        raise EmpiricalKfError(f'the readings do not change; {_REMEDY}')
    rows = _thin((readings - centre) / size)
    points = (readings[rows] - centre) / size
    strength = 1.0 if magnitude is None else float(np.median(magnitude))
    relative = np.ones(len(rows)) if magnitude is None else magnitude[rows] / strength

    def misfit(parameters: Array) -> Array:
        calibrated = (points - parameters[:3]) @ _shape(parameters[4:])
        return np.linalg.norm(calibrated, axis=1) - parameters[3] * relative

    def coverage(parameters: Array, count: int) -> float:
        errors = misfit(parameters)
        inliers = np.abs(errors) <= 3 * deviation(errors)
        return _coverage(points[inliers] - parameters[:3], relative[inliers], count)

    best = solve_robustly(misfit, _first_sphere(points, relative))
    soft = coverage(best, 8) >= _MATRIX_COVERAGE
    if soft:
        ellipsoid = solve_robustly(misfit, np.append(best, np.zeros(5)))
        soft = coverage(ellipsoid, 8) >= _MATRIX_COVERAGE
        best = ellipsoid if soft else best
    if not soft and coverage(best, 3) < _OFFSET_COVERAGE:
        raise EmpiricalKfError(f'the motion covers too few directions; {_REMEDY}')
    if deviation(misfit(best)) > _MAX_MISFIT * best[3]:
        raise EmpiricalKfError(
            'the readings lie on no ellipsoid, so the motion covers too few directions or the '
            f'field kept changing; {_REMEDY}, away from iron'
        )
    gain = 1.0 if magnitude is None else strength / (size * best[3])
    return Iron(centre + size * best[:3], gain * _shape(best[4:]), soft)


def _shape(weights: Array) -> Array:
    """Return the symmetric matrix of determinant 1 with these weights on `_SHAPES`, if any."""
    values, vectors = np.linalg.eigh(np.tensordot(weights, _SHAPES[: len(weights)], axes=1))
    return vectors * np.exp(np.clip(values, -5, 5)) @ vectors.T


def _thin(points: Array) -> Array:
    """Choose rows so that a long rest counts for little more than any other direction."""
    order = np.random.default_rng(0).permutation(len(points))
    cells = np.floor(np.clip(points[order], -4, 4) * 12) @ [1e4, 1e2, 1]
    by_cell = np.argsort(cells, kind='stable')
    _, first, counts = np.unique(cells[by_cell], return_index=True, return_counts=True)
    rank = np.empty(len(points), dtype=int)
    rank[by_cell] = np.arange(len(points)) - np.repeat(first, counts)
    most = max(np.sort(counts)[-30:][0], 5)  # resting places fill fewer than 30 cells
    return order[rank < most][:_MAX_READINGS]


def _first_sphere(points: Array, relative: Array) -> Array:
    """Return the centre and radius with the least median misfit, of spheres through few points."""
    picks = np.random.default_rng(0).integers(len(points), size=(200, 7))
    # |p|^2 = 2 p.c + (r^2 relative^2 - |c|^2) is linear, once |c|^2 is an unknown of its own.
    design = np.column_stack([2 * points, np.ones(len(points)), relative**2])
    solutions = np.linalg.pinv(design[picks], 1e-9) @ (points**2).sum(axis=1)[picks, None]
    centres = solutions[:, :3, 0]
    distances = np.linalg.norm(points[:500] - centres[:, None], axis=2)
    radii = np.median(distances / relative[:500], axis=1)
    best = np.median(np.abs(distances - radii[:, None] * relative[:500]), axis=1).argmin()
    return np.append(centres[best], radii[best])


def _coverage(vectors: Array, relative: Array, count: int) -> float:
    """Return the least effect on the magnitude of the offset's and then the shape's parameters."""
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
    shapes = np.einsum('ni,kij,nj->nk', directions, _SHAPES, directions) * relative[:, None]
    effects = np.column_stack([directions, shapes])[:, :count]
    # What a change of radius would explain as well tells nothing.
    effects -= np.outer(relative, relative @ effects / (relative @ relative))
    return float(np.linalg.svd(effects, compute_uv=False)[-1] / np.sqrt(len(effects)))
