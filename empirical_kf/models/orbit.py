"""The magnetic field and the Sun along an orbit, in TEME (true equator, mean equinox)."""

from __future__ import annotations

from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.extras import install_hint
from empirical_kf.models.orbit_elements import Elements, propagator, read_elements

#: How far from its epoch a TLE is used, s. In low orbit it is by then hundreds of km wrong.
MAX_AGE = 30 * 86400.0

_STEP = 10.0  # s between computed points; a cubic through them is right to 0.01 nT
_SPAN = 3600.0  # s computed at once, because ppigrf costs 0.1 s a call however few the points
_IGRF_END = 1893456000.0  # 2030-01-01
_EARTH_RADIUS = 6378.137  # km
_UNIX_EPOCH = 2440587.5  # Julian date
_TT_MINUS_UTC = 69.184  # s; a leap second more or less moves the Sun by 0.04 arcseconds


class Orbit:
    """Reference vectors from SGP4's elements, IGRF-14 and ERFA's ephemeris.

    Attributes:
        epoch: The elements' epoch, as Unix time.
    """

    def __init__(self, tle: str) -> None:
        """Take a TLE, with or without a name above it, or an OMM as CSV, JSON, XML or KVN.

        Raises:
            EmpiricalKfError: The elements are damaged, or the orbit libraries are not installed.
        """
        self._elements = read_elements(tle)
        try:
            import erfa  # noqa: F401
            import ppigrf  # noqa: F401
            from sgp4.api import SGP4_ERRORS
        except ImportError as error:
            raise EmpiricalKfError(
                f'an orbit needs the package {error.name}; '
                + install_hint('sgp4', 'pyerfa', 'ppigrf')
            ) from None
        satellite = propagator(self._elements)
        if satellite.error:
            raise EmpiricalKfError(
                f'the elements describe no orbit ({SGP4_ERRORS[satellite.error]}); get new ones'
            )
        self.epoch = 86400 * (satellite.jdsatepoch - _UNIX_EPOCH + satellite.jdsatepochF)

    def references(self, times: ArrayLike) -> tuple[Array, Array]:
        """Return the field in tesla and the unit vector to the Sun, each of shape (n, 3).

        The Sun is zero in the Earth's shadow, taken as a cylinder. Both are NaN more than
        `MAX_AGE` from the epoch, after IGRF-14 ends in 2030, and once the orbit has decayed.

        Args:
            times: Shape (n,): Unix time (UTC), in any order.
        """
        field, sun, _ = self.surroundings(times)
        return field, sun

    def surroundings(self, times: ArrayLike) -> tuple[Array, Array, Array]:
        """Return the `references`, and the position from the Earth's centre in metres."""
        times = np.array(times, dtype=float, ndmin=1)
        covered = (np.abs(times - self.epoch) <= MAX_AGE) & (times < _IGRF_END)
        spans = np.where(covered, times, np.nan) // _SPAN
        values = np.full((len(times), 9), np.nan)
        for span in set(spans[covered].tolist()):
            rows = spans == span
            step, share = np.divmod((times[rows] - span * _SPAN) / _STEP, 1.0)
            cubic, share = _cubics(self._elements, span)[step.astype(int)], share[:, None]
            values[rows] = cubic[:, 0] + share * (
                cubic[:, 1] + share * (cubic[:, 2] + share * cubic[:, 3])
            )
        field, sun, position = values[:, :3], values[:, 3:6], values[:, 6:]
        sunward = (position * sun).sum(axis=1)
        off_axis_squared = (position * position).sum(axis=1) - sunward**2
        sun[(sunward < 0) & (off_axis_squared < _EARTH_RADIUS**2)] = 0.0
        return field, sun, 1e3 * position

    def local_frame(self, times: ArrayLike) -> Array:
        """Return shape (n, 3, 3): the matrices from LVLH to TEME.

        Its z points to the nadir, its y against the orbit's normal, and its x along the motion.
        """
        position, later = (self.surroundings(np.add(times, lead))[2] for lead in (0.0, 1.0))
        axes = np.stack([np.cross(later, position), -position], axis=-1)
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return np.dstack([np.cross(axes[..., 0], axes[..., 1]), axes])


@lru_cache(maxsize=64)
def _cubics(elements: Elements, span: float) -> Array:
    """Return shape (steps, 4, 9): each step's cubic through its four nearest points."""
    start = span * _SPAN
    points = _compute(elements, start + _STEP * np.arange(-1, _SPAN / _STEP + 2), start + _SPAN / 2)
    windows = np.lib.stride_tricks.sliding_window_view(points, 4, axis=0)
    to_coefficients = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True))
    return np.einsum('cp,svp->scv', to_coefficients, windows)


def _compute(elements: Elements, times: Array, field_time: float) -> Array:
    """Return shape (n, 9): the field in T, the Sun's direction, and the position in km."""
    import erfa
    import ppigrf

    epoch, days = np.full_like(times, _UNIX_EPOCH), times / 86400
    errors, position, _ = propagator(elements).sgp4_array(epoch, days)
    position[errors != 0] = np.nan

    radius = np.linalg.norm(position, axis=1)
    up = position / radius[:, None]
    ascension = np.arctan2(up[:, 1], up[:, 0])
    east = np.column_stack([-np.sin(ascension), np.cos(ascension), np.zeros_like(times)])
    # ppigrf divides by the sine of the colatitude. UTC stands in for UT1, an error under 0.5 km.
    colatitude = np.clip(np.degrees(np.arccos(up[:, 2])), 1e-6, 180 - 1e-6)
    longitude = np.degrees(ascension - erfa.gmst82(epoch, days))
    date = datetime(1970, 1, 1) + timedelta(seconds=field_time)
    radial, south, eastward = (p.T for p in ppigrf.igrf_gc(radius, colatitude, longitude, date))
    field = 1e-9 * (radial * up + south * np.cross(east, up) + eastward * east)

    days = days + _TT_MINUS_UTC / 86400
    earth = erfa.epv00(epoch, days)[0]
    # The Sun is seen where it was, relative to the Earth, when its light left.
    light_time = np.linalg.norm(earth['p'], axis=1, keepdims=True) / erfa.DC
    to_teme = erfa.rz(erfa.eqeq94(epoch, days), erfa.pnm80(epoch, days))
    sun = erfa.rxp(to_teme, light_time * earth['v'] - earth['p'])
    return np.column_stack([field, sun / np.linalg.norm(sun, axis=1, keepdims=True), position])
