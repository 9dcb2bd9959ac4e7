"""The sunlight that the Earth reflects onto a photodiode, taking the Earth as a diffuse sphere."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array


@dataclass(frozen=True)
class AlbedoParameters:
    """What no model file holds."""

    #: The mean, m.
    earth_radius: float = 6.371e6
    #: The Earth's disc is summed over so many rings of equal solid angle, of so many patches each.
    rings: int = 3
    patches: int = 12
    #: A diode that should face away from the Sun, and reads less than this many times the
    #: earthlight that is expected, is lit by the Earth alone.
    brightest: float = 2.0


PARAMETERS = AlbedoParameters()


def earthlight(position: Array, sun: Array, normal: Array) -> Array:
    """Return the vector whose component along a normal is the irradiance there, for an albedo of 1.

    It is a share of the Sun's own, and zero where the position is.

    Args:
        position: Shape (..., 3): from the Earth's centre, m.
        sun: Shape (..., 3): the unit vector to the Sun.
        normal: Shape (..., 3), in the same frame. Patches behind it are left out.
    """
    given = PARAMETERS
    radius = np.maximum(np.linalg.norm(position, axis=-1, keepdims=True), given.earth_radius)
    up, height = position / radius, radius / given.earth_radius
    elevation = np.sum(sun * up, axis=-1, keepdims=True)
    level = sun - elevation * up + 1e-9 * np.cross(up, [0.6, 0.0, 0.8])  # the Sun may be overhead
    sunward = level / np.maximum(np.linalg.norm(level, axis=-1, keepdims=True), 1e-300)
    axes = np.stack([sunward, np.cross(up, sunward), up], axis=-2)

    ring, patch = np.divmod(np.arange(given.rings * given.patches), given.patches)
    depth = 1 - np.sqrt(1 - height**-2)
    cosine = 1 - depth * (ring + 0.5) / given.rings
    sine, azimuth = np.sqrt(1 - cosine**2), math.tau * (patch + ring % 2 / 2) / given.patches
    rays = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), -cosine], axis=-1) @ axes
    reach = height * cosine - np.sqrt(1 - (height * sine) ** 2)
    lit = np.maximum(height * elevation + reach * (rays @ sun[..., None])[..., 0], 0.0)
    weights = lit * ((rays @ normal[..., None])[..., 0] > 0) * 2 * depth / len(ring)
    return (weights[..., None, :] @ rays)[..., 0, :] * position.any(axis=-1, keepdims=True)
