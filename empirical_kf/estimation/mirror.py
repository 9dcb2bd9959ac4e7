"""Anchors in one plane, or in planar work on one line, give the same ranges on both its sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane, or in planar work a vertical one, in or near which anchors lie."""

    point: Array
    normal: Array

    def height(self, positions: Array) -> Array:
        """Return the signed distance of positions from the plane."""
        return (positions - self.point) @ self.normal

    def reflect(self, position: Array) -> Array:
        """Return the mirror image."""
        return position - 2 * self.height(position) * self.normal


def is_flat(anchors: Array, dimensions: int) -> bool:
    """Say whether the anchors cannot tell the two sides apart from anywhere."""
    return _fit(anchors, dimensions)[1] <= 0.02


def ambiguity(anchors: Array, dimensions: int, position: Array, tolerance: float) -> Plane | None:
    """Return the anchors' plane, if their ranges cannot tell a position from its mirror image.

    Args:
        anchors: Shape (k, 3).
        dimensions: 2 if the height is known, else 3.
        position: Shape (3,).
        tolerance: A difference between ranges that noise does not explain, m.
    """
    plane, thickness = _fit(anchors, dimensions)
    if thickness <= 0.02:
        return plane
    if thickness > 0.12:
        return None
    # Near the plane the height itself is poorly known, so the sides are compared further out.
    height = plane.height(position)
    here = position + (max(abs(height), 1.0) - height) * plane.normal
    away = plane.reflect(here) - anchors
    lengths = np.maximum(np.linalg.norm(away, axis=1), 1e-9)
    difference = np.linalg.norm(here - anchors, axis=1) - lengths
    slopes = (away / lengths[:, None])[:, :dimensions]
    left = difference - slopes @ np.linalg.lstsq(slopes, difference, rcond=None)[0]
    return plane if np.linalg.norm(left) < tolerance else None


def likelier_side(plane: Plane, site: Array) -> float:
    """Return the side of the site's other anchors; else below raised ones, or above low ones."""
    heights = plane.height(site)
    if abs(heights.mean()) > 0.3:
        return float(np.sign(heights.mean()))
    return -1.0 if plane.normal[2] > 0.7 and plane.point[2] > 0.5 else 1.0


def describe(plane: Plane, position: Array, dimensions: int) -> str:
    """Return the notice for a position that was chosen over its mirror image."""
    here, there = (
        '(' + ', '.join(f'{value:.2f}' for value in point) + ')'
        for point in (position, plane.reflect(position))
    )
    shape, remedy = ('plane', 'Set tag_height, move') if dimensions == 3 else ('line', 'Move')
    doubt = f'{here} from its mirror image {there}; the first is assumed'
    if abs(plane.height(position)) < 0.05:
        doubt = f'a move off it, at {here}, from its mirror image; one is assumed'
    return (
        f'the anchors with usable ranges lie in one {shape}, or nearly, so they cannot tell '
        f'{doubt}, and the covariance covers both. {remedy} an anchor out of it, or give an '
        'initial pose'
    )


def _fit(anchors: Array, dimensions: int) -> tuple[Plane, float]:
    """Return the nearest plane, and the anchors' spread about it as a share of that along it."""
    centre = anchors.mean(axis=0)
    centred = (anchors - centre)[:, :dimensions]
    variances, axes = np.linalg.eigh(centred.T @ centred / len(anchors))
    normal = np.append(axes[:, 0], [0.0] * (3 - dimensions))
    # A few centimetres are lost in the noise however small the site.
    thickness = float(variances[0] / variances[-1]) ** 0.5 if variances[0] > 0.05**2 else 0.0
    return Plane(centre, normal * np.sign(normal[np.abs(normal).argmax()])), thickness
