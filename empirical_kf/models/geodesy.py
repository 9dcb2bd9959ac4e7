"""Places on the WGS 84 ellipsoid, and the local tangent plane that a map lies in.

A geodetic place is a latitude and a longitude in degrees, and an ellipsoidal altitude in metres.
Functions broadcast over the leading axes of their points.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array

#: The ellipsoid's semi-major axis (m), its flattening, and the square of its eccentricity.
_AXIS, _FLATTENING = 6378137.0, 1 / 298.257223563
_ECCENTRICITY_SQUARE = _FLATTENING * (2 - _FLATTENING)


class Datum(NamedTuple):
    """The geodetic place of a map's origin, and the yaw of its x axis from east (rad)."""

    latitude: float
    longitude: float
    altitude: float
    yaw: float = 0.0

    @property
    def to_enu(self) -> Array:
        """The matrix from the map's axes to east, north and up at its origin."""
        cosine, sine = math.cos(self.yaw), math.sin(self.yaw)
        return np.array([[cosine, -sine, 0.0], [sine, cosine, 0.0], [0.0, 0.0, 1.0]])

    def to_map(self, geodetic: ArrayLike) -> Array:
        """Return x, y and z of geodetic places."""
        return (_earth_centred(geodetic) - _earth_centred(self[:3])) @ self._axes()

    def to_geodetic(self, position: ArrayLike) -> Array:
        """Return the geodetic places of points in the map."""
        return _geodetic(_earth_centred(self[:3]) + np.asarray(position) @ self._axes().T)

    def moved(self, origin: ArrayLike, yaw: float) -> Datum:
        """Return the datum of a map that has this origin and yaw in the present one."""
        level = Datum(*self.to_geodetic(origin).tolist())
        # The meridians converge, so east at the new origin is not east at the old one.
        east, north, _ = self._axes() @ [math.cos(yaw), math.sin(yaw), 0.0] @ level._axes()
        return level._replace(yaw=math.atan2(north, east))

    def parameter(self) -> str:
        """Return it as a user would set it, to a millimetre."""
        return 'datum:=[{:.8f},{:.8f},{:.3f},{:.5f}]'.format(*self)

    def _axes(self) -> Array:
        """Return the matrix from the map's axes to the Earth-centred ones."""
        latitude, longitude = math.radians(self.latitude), math.radians(self.longitude)
        sine, cosine = math.sin(latitude), math.cos(latitude)
        x, y = math.cos(longitude), math.sin(longitude)
        enu = [[-y, -sine * x, cosine * x], [x, -sine * y, cosine * y], [0.0, cosine, sine]]
        return enu @ self.to_enu


def _earth_centred(geodetic: ArrayLike) -> Array:
    latitude, longitude, altitude = np.asarray(geodetic, dtype=float).T
    latitude, longitude = np.radians(latitude), np.radians(longitude)
    normal = _normal_radius(latitude)
    across = (normal + altitude) * np.cos(latitude)
    z = (normal * (1 - _ECCENTRICITY_SQUARE) + altitude) * np.sin(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude), z]).T


def _geodetic(earth_centred: Array) -> Array:
    x, y, z = earth_centred.T
    across = np.hypot(x, y)
    latitude = np.arctan2(z, across * (1 - _ECCENTRICITY_SQUARE))
    for _ in range(4):  # The guess is exact on the ellipsoid, and each turn gains two digits.
        lift = _ECCENTRICITY_SQUARE * _normal_radius(latitude) * np.sin(latitude)
        latitude = np.arctan2(z + lift, across)
    surface = _AXIS**2 / _normal_radius(latitude)
    altitude = across * np.cos(latitude) + z * np.sin(latitude) - surface
    return np.array([np.degrees(latitude), np.degrees(np.arctan2(y, x)), altitude]).T


def _normal_radius(latitude: Array) -> Array:
    return _AXIS / np.sqrt(1 - _ECCENTRICITY_SQUARE * np.sin(latitude) ** 2)
