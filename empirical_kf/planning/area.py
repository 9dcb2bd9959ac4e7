"""The part of the floor that a plan is for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array

#: Anchors along one wall still serve a strip this wide, m.
_LEAST_WIDTH = 4.0
_TURNS = np.linspace(0, 2 * np.pi, 72, endpoint=False)
_DIRECTIONS = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])


@dataclass(frozen=True, eq=False)
class Area:
    """A convex area, as how far it extends along each of some directions, shape (72,), m."""

    extent: Array

    @classmethod
    def around(cls, anchors: Array) -> Area:
        """Return the convex hull of anchors, shape (n, 3), widened where it is thin."""
        along = anchors[:, :2] @ _DIRECTIONS.T
        return cls(along.max(axis=0) + np.maximum(_LEAST_WIDTH - np.ptp(along, axis=0), 0) / 2)

    @classmethod
    def of_box(cls, box: Sequence[float]) -> Area:
        """Return the rectangle between the corners x, y and x, y."""
        corners = np.array([(x, y) for x in box[::2] for y in box[1::2]])
        return cls((corners @ _DIRECTIONS.T).max(axis=0))

    @property
    def bounds(self) -> Array:
        """Shape (2, 2): the least x and y, and the greatest."""
        east, north, west, south = self.extent[:: len(_TURNS) // 4]
        return np.array([[-west, -south], [east, north]])

    def holds(self, places: Array) -> Array:
        """Say which places, shape (m, 2 or 3), are inside."""
        return (places[:, :2] @ _DIRECTIONS.T <= self.extent + 1e-6).all(axis=1)

    def outline(self, count: int) -> Array:
        """Return shape (count, 2): points round the edge, from the one along x of the middle."""
        middle = grid(self.bounds, 400, 0.0)[2]
        middle = middle[self.holds(middle), :2].mean(axis=0)
        turns = np.linspace(0, 2 * np.pi, count, endpoint=False)
        # Stretched with the bounds, every eighth of a turn meets a rectangle's corner or middle.
        rays = np.column_stack([np.cos(turns), np.sin(turns)]) * np.ptp(self.bounds, axis=0)
        gains = np.maximum(rays @ _DIRECTIONS.T, 1e-12)
        return middle + rays * ((self.extent - _DIRECTIONS @ middle) / gains).min(axis=1)[:, None]


def grid(bounds: Array, count: int, height: float) -> tuple[Array, Array, Array]:
    """Return the x and y of about ``count`` cells' middles, and the cells by rows, shape (m, 3)."""
    sizes = np.ptp(bounds, axis=0)
    counts = np.clip(np.round(sizes / (sizes.prod() / count) ** 0.5), 3, count // 3).astype(int)
    x, y = (low + (np.arange(n) + 0.5) * size / n for low, size, n in zip(bounds[0], sizes, counts))
    cells = np.stack([*np.meshgrid(x, y), np.full((len(y), len(x)), height)], axis=2)
    return x, y, cells.reshape(-1, 3)
