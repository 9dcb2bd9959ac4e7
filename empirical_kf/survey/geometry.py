"""Place points from their distances, and lay one layout over another. These only give starts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from empirical_kf.arrays import Array

#: The widths (m) of the Cauchy loss over `Spheres.refine`'s steps: wide first, to find the basin.
_WIDTHS = (2.0, 1.0, 0.5, 0.3, 0.2, 0.15, 0.15, 0.15)


@dataclass(frozen=True)
class Overlay:
    """A turn about z, perhaps with a mirror, and a horizontal shift."""

    matrix: Array
    shift: Array

    @classmethod
    def between(cls, points: Array, onto: Array, hand: int = 0) -> Overlay:
        """Return the one that lays ``points`` closest to ``onto``, whose NaN rows are ignored.

        ``hand`` is -1 to demand a mirror, and 1 to forbid one.
        """
        rows = np.isfinite(onto[:, 0])
        points, onto = points[rows, :2], onto[rows, :2]
        left, _, right = np.linalg.svd((points - points.mean(axis=0)).T @ onto)
        if hand * np.linalg.det(left @ right) < 0:
            left[:, 1] *= -1
        return cls(left @ right, onto.mean(axis=0) - points.mean(axis=0) @ left @ right)

    @classmethod
    def of_most(cls, points: Array, onto: Array) -> Overlay:
        """Return the one that fits most points closely, and leaves the few that differ apart."""
        count, found = max(len(points) * 3 // 5, 3), []
        for hand in (1, -1):
            chosen = np.arange(len(points))
            for _ in range(4):
                overlay = cls.between(points[chosen], onto[chosen], hand)
                apart = np.linalg.norm((overlay(points) - onto)[:, :2], axis=1)
                chosen = np.argsort(apart)[:count]
            # The chosen ones may lie in a line, and then the others must tell the hand.
            found.append((np.sqrt(apart).sum(), overlay))
        return min(found, key=lambda item: item[0])[1]

    def __call__(self, points: Array) -> Array:
        """Return the moved points, shape (n, 3)."""
        return np.column_stack([points[:, :2] @ self.matrix + self.shift, points[:, 2]])


def principal_axes(points: Array) -> tuple[Array, Array]:
    """Return the horizontal standard deviations, ascending, and their directions as columns."""
    centred = points[:, :2] - points[:, :2].mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(points))
    return np.sqrt(np.maximum(variances, 0)), axes


def radius(places: Array) -> float:
    """Return the root-mean-square horizontal distance from the middle."""
    return float(np.linalg.norm(places[:, :2].std(axis=0)))


def remoteness(anchors: Array, track: Array) -> float:
    """Return how near a track comes to the median anchor, as a share of the layout's radius."""
    nearest = KDTree(track[:, :2]).query(anchors[:, :2])[0]
    return float(np.median(nearest)) / max(radius(anchors), 1e-3)


def scaling(distance: Array) -> Array:
    """Return shape (n, 2): classical multidimensional scaling of a full matrix of distances."""
    squares = distance**2
    gram = -(squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()) / 2
    values, vectors = linalg.eigh(gram, subset_by_index=[len(gram) - 2, len(gram) - 1])
    # A layout that is exactly a line is a saddle, from which no solver would move.
    return vectors * np.sqrt(np.maximum(values, 0.005 * values[-1]))


def factorised(squares: Array) -> Array:
    """Return shape (n, 2): the anchors, from squared distances (k, n) to a tag at one height.

    Centred both ways, the squares are ``-2 track @ anchors.T``, which gives both up to a linear
    map. Their mean over the anchors is a quadratic in the track, whose square term is that map's.
    """
    means = squares.mean(axis=1)
    centred = squares - means[:, None] - squares.mean(axis=0) + means.mean()
    left, values, right = np.linalg.svd(-centred / 2, full_matrices=False)
    u, v = left[:, :2].T
    terms = np.column_stack([u * u, 2 * u * v, v * v, u, v, np.ones_like(u)])
    a, b, c = np.linalg.lstsq(terms, means, rcond=None)[0][:3]
    stretches, axes = np.linalg.eigh([[a, b], [b, c]])
    return (right[:2].T * values[:2]) @ axes / np.sqrt(np.abs(stretches) + 1e-6)


def _severity(error: Array) -> Array:
    """An NLOS range reads long, so a short one counts for more."""
    return np.where(error < 0, 2.0, 1.0)


@dataclass(frozen=True, eq=False)
class Spheres:
    """Distances from known centres to each of several sought points.

    Attributes:
        point: Shape (m,): the number of the point that each distance reaches.
        centre: Shape (m, 3).
        radius: Shape (m,).
        height: Shape (points,): each point's likeliest z.
        freedom: Shape (points,): the standard deviation of that z.
    """

    point: Array
    centre: Array
    radius: Array
    height: Array
    freedom: Array

    def locate(self) -> Array:
        """Return shape (points, 3): the best of the `sides`."""
        places, costs = self.sides()
        return places[costs.argmin(axis=0), np.arange(len(self.height))]

    def sides(self) -> tuple[Array, Array]:
        """Return the best place on each side of the centres' line, (2, points, 3), and its cost."""
        count = np.maximum(self._sum(np.ones(len(self.point))), 1)
        middle = self._sum(self.centre[:, :2]) / count[:, None]
        spread = self.centre[:, :2] - middle[self.point]
        variances, axes = np.linalg.eigh(self._sum(spread[:, :, None] * spread[:, None, :]))
        squares = self.radius**2 - (self.centre[:, 2] - self.height[self.point]) ** 2
        excess = squares - np.sum(spread**2, axis=1)
        moment = np.einsum('pa,pa->p', self._sum(spread * excess[:, None]), axes[:, :, 1])
        along = -moment / (2 * variances[:, 1] + 1e-6)
        across = np.sqrt(np.maximum(self._sum(excess) / count - along**2, 0.1))
        foot = middle + along[:, None] * axes[:, :, 1]
        starts = [foot + side * across[:, None] * axes[:, :, 0] for side in (-1, 1)]
        found = [self.refine(np.column_stack([start, self.height])) for start in starts]
        return np.array([place for place, _ in found]), np.array([cost for _, cost in found])

    def refine(self, places: Array) -> tuple[Array, Array]:
        """Return the points after a few reweighted steps from ``places``, and their costs."""
        for width in _WIDTHS:
            unit, error = self._errors(places)
            weighted = unit * (_severity(error) / (width**2 + error**2))[:, None]
            matrix = self._sum(weighted[:, :, None] * unit[:, None, :]) + 0.05 * np.eye(3)
            gradient = self._sum(weighted * error[:, None])
            matrix[:, 2, 2] += self.freedom**-2
            gradient[:, 2] += (self.height - places[:, 2]) / self.freedom**2
            places = places + np.linalg.solve(matrix, gradient[:, :, None])[:, :, 0]
        return places, self.cost(places)

    def cost(self, places: Array) -> Array:
        """Return each point's Cauchy cost."""
        error = self._errors(places)[1]
        return self._sum(_severity(error) * np.log1p((error / _WIDTHS[-1]) ** 2))

    def _errors(self, places: Array) -> tuple[Array, Array]:
        vector = places[self.point] - self.centre
        length = np.sqrt(np.einsum('ma,ma->m', vector, vector) + 1e-9)
        return vector / length[:, None], self.radius - length

    def _sum(self, values: Array) -> Array:
        """Add up each point's rows."""
        columns = values.reshape(len(values), -1).T
        sums = [np.bincount(self.point, column, len(self.height)) for column in columns]
        return np.array(sums).T.reshape(len(self.height), *values.shape[1:])
