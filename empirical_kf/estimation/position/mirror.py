"""Anchors in one plane, or in planar work on one line, give the same ranges on both its sides."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from empirical_kf.arrays import Array

#: Anchors lie on a line if they stray from it by less than this share of their length.
_THIN = 0.03


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane nearest to some anchors: a vertical one in planar work, or if they form a line."""

    anchors: Array
    point: Array
    normal: Array
    is_line: bool

    @cached_property
    def turn(self) -> Array:
        """The matrix that mirrors a vector."""
        return np.eye(3) - 2 * np.outer(self.normal, self.normal)

    def height(self, positions: Array) -> Array:
        """Return the signed distance of positions from the plane."""
        return (positions - self.point) @ self.normal

    def reflect(self, position: Array) -> Array:
        """Return the mirror image."""
        return position - 2 * self.height(position) * self.normal

    def doubt(self, positions: Array) -> Array:
        """Return the mean square of the error that an even chance of the other side adds."""
        square = 2 * np.square(self.height(positions))
        return np.multiply.outer(square, np.outer(self.normal, self.normal))

    def contrast(self, position: Array, dimensions: int) -> float:
        """Return how much (m) the ranges of a position differ from any near its mirror image."""
        away = self.reflect(position) - self.anchors
        lengths = np.sqrt(np.square(away).sum(axis=1) + 1e-18)
        difference = np.sqrt(np.square(position - self.anchors).sum(axis=1)) - lengths
        # The image may move by about a metre to fit them, to the 0.1 m that a range is good for.
        slopes = (away / lengths[:, None])[:, :dimensions]
        pull = difference @ slopes
        explained = pull @ np.linalg.solve(slopes.T @ slopes + 0.01 * np.eye(dimensions), pull)
        return max(float(difference @ difference - explained), 0.0) ** 0.5


def nearest_plane(anchors: Array, dimensions: int) -> Plane:
    """Return the plane of anchors of shape (k, 3). ``dimensions`` is 2 if the height is known."""
    return _fit(np.ascontiguousarray(anchors).tobytes(), dimensions)


@lru_cache(maxsize=64)
def _fit(coordinates: bytes, dimensions: int) -> Plane:
    anchors = np.unique(np.frombuffer(coordinates).reshape(-1, 3), axis=0)
    centre = anchors.mean(axis=0)
    centred = (anchors - centre)[:, :dimensions]
    variances, axes = np.linalg.eigh(centred.T @ centred)
    if dimensions == 3 and variances[1] <= _THIN**2 * variances[2]:
        return _fit(coordinates, 2)
    normal = np.append(axes[:, 0], [0.0] * (3 - dimensions))
    return Plane(
        anchors, centre, normal * np.sign(normal[np.abs(normal).argmax()]), dimensions == 2
    )


def describe(plane: Plane, position: Array, dimensions: int) -> str:
    """Return the notice for a position that was chosen over its mirror image."""
    here, there = (
        '(' + ', '.join(f'{value:.2f}' for value in point) + ')'
        for point in (position, plane.reflect(position))
    )
    shape = 'on one line' if plane.is_line else 'in one plane'
    level = dimensions == 3 and plane.normal[2] > 0.7
    doubt = f'{here} from its mirror image {there}; the first is assumed'
    if abs(plane.height(position)) < 0.05:
        doubt = f'a move off it, at {here}, from its mirror image; one is assumed'
    return (
        f'the anchors with usable ranges lie {shape}, or nearly, so they cannot tell {doubt}, and '
        f'the covariance covers both. Set {"tag_height or " if level else ""}initial_position, or '
        'move an anchor out of it'
    )
