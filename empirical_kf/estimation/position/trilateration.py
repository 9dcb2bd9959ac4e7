"""Find a position from one distance to each anchor, some of which may be outliers."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from empirical_kf.arrays import Array

#: Trial positions come from this many of the nearest anchors.
_SEED_ANCHORS = 10


@dataclass(frozen=True, eq=False)
class Fix:
    """A position with its covariance, each anchor's error there, and the cost of those errors."""

    position: Array
    covariance: Array
    errors: Array
    cost: float


def cost(errors: Array, tolerance: float) -> Array:
    """Return the sum over the last axis of a loss that stops growing near the tolerance.

    An NLOS range reads long, so a short outlier counts for more.
    """
    return np.minimum((errors / tolerance) ** 2, np.where(errors < 0, 1.5, 1.0)).sum(axis=-1)


def trilaterate(
    anchors: Array, distances: Array, tolerance: float, height: float | None
) -> Fix | None:
    """Return the position that most distances agree on, or None if the anchors cannot give one.

    Args:
        anchors: Shape (k, 3).
        distances: Shape (k,).
        tolerance: The error past which a distance counts as an outlier.
        height: The position's z, if it is known.
    """
    dimensions = 3 if height is None else 2
    trials = _intersections(anchors, distances, height)
    if not len(trials):
        return None

    def errors_at(positions: Array) -> Array:
        return distances - np.linalg.norm(positions[:, None] - anchors, axis=2)

    trials = trials[np.argsort(cost(errors_at(trials), tolerance), kind='stable')[:6]]
    # Directions that the ranges do not fix are left this uncertain, and damp the steps.
    floor = np.eye(dimensions) / max(1.0, 0.3 * float(np.median(distances))) ** 2
    for _ in range(8):
        away = trials[:, None] - anchors
        lengths = np.maximum(np.linalg.norm(away, axis=2), 1e-9)
        slopes, errors = (away / lengths[..., None])[..., :dimensions], distances - lengths
        weights = (3 / tolerance) ** 2 / (1 + (errors / tolerance) ** 2) ** 2
        weighted = np.swapaxes(slopes * weights[..., None], 1, 2)
        information = weighted @ slopes + floor
        trials[:, :dimensions] += np.linalg.solve(information, weighted @ errors[..., None])[..., 0]
    errors = errors_at(trials)
    costs = cost(errors, tolerance)
    best = int(np.round(costs, 9).argmin())
    covariance = np.zeros((3, 3))
    covariance[:dimensions, :dimensions] = np.linalg.inv(information[best])
    return Fix(trials[best], (covariance + covariance.T) / 2, errors[best], float(costs[best]))


def _intersections(anchors: Array, distances: Array, height: float | None) -> Array:
    """Return where the circles of each two anchors, or the spheres of each three, meet."""
    dimensions = 3 if height is None else 2
    squares = distances**2
    if height is not None:
        squares = np.maximum(squares - (anchors[:, 2] - height) ** 2, 0.0)
    nearest = np.argsort(distances, kind='stable')[:_SEED_ANCHORS]
    subsets = np.array(list(combinations(nearest, dimensions)), dtype=int).reshape(-1, dimensions)
    corners = anchors[subsets][..., :dimensions]
    edges = corners[:, 1:] - corners[:, :1]
    normal = np.cross(edges[:, 0], edges[:, 1]) if height is None else edges[:, 0, ::-1] * [-1, 1]
    area = np.linalg.norm(normal, axis=1, keepdims=True)
    wide = area[:, 0] > 0.01 + 1e-4 * np.prod(np.linalg.norm(edges, axis=2), axis=1)
    subsets, corners, edges, normal = subsets[wide], corners[wide], edges[wide], normal[wide]

    first = squares[subsets[:, :1]]
    along = (first - squares[subsets[:, 1:]] + np.sum(edges**2, axis=2)) / 2
    shares = np.linalg.solve(edges @ np.swapaxes(edges, 1, 2), along[..., None])
    foot = np.sum(shares * edges, axis=1)
    rise = np.sqrt(np.maximum(first - np.sum(foot**2, axis=1, keepdims=True), 0.0))
    points = np.concatenate(
        [corners[:, 0] + foot + side * rise * normal / area[wide] for side in (1, -1)]
    )
    return points if height is None else np.column_stack([points, np.full(len(points), height)])
