"""A tour between random places, from rest and with stops: on wheels, on foot or in the air."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.simulation.drive import Drive

MOTIONS = ('robot', 'carried', 'drone')
#: The top speed (m/s), and the greatest roll and pitch (rad).
_LIMITS = {'robot': (1.2, 0.0), 'carried': (1.6, 0.2), 'drone': (2.2, 0.15)}
_STEP = 0.02  # s


@dataclass(frozen=True, eq=False)
class Tour(Drive):
    """A `Drive` along any path.

    Attributes:
        path: From the metres travelled, shape (n,), to positions of shape (n, 3).
        travelled: From times to the metres travelled.
    """

    path: Callable[[Array], Array]
    travelled: Callable[[Array], Array]

    def _progress(self, time: Array) -> Array:
        return self.travelled(time)

    def _path(self, progress: Array) -> Array:
        return self.path(progress)

    def _yaw(self, progress: Array) -> Array:
        # Only what stays level has wheels, and so must face the way it goes.
        if not self.tilt:
            return super()._yaw(progress)
        return self.phases[0] + 2.0 * np.sin(0.3 * progress + self.phases[1])


def plan_tour(
    motion: str,
    area: Array,
    height: float,
    pace: float,
    duration: float,
    generator: np.random.Generator,
    from_middle: bool = False,
) -> Tour:
    """Return a tour.

    Args:
        motion: One of `MOTIONS`.
        area: Shape (2, 2): the lowest x and y, and the highest, m.
        height: Of the tag, m. A drone takes off from it.
        pace: The share of the motion's top speed.
        duration: In seconds.
        generator: Of the random numbers.
        from_middle: Whether to start in the middle of the area.
    """
    from scipy.interpolate import CubicSpline
    from scipy.ndimage import gaussian_filter1d

    top, tilt = _LIMITS[motion]
    time = np.arange(-1.0, duration + 1.0, _STEP)
    speed, start = np.zeros(len(time)), generator.uniform(2.0, 8.0)
    while start < duration:
        end = start + generator.uniform(8.0, 25.0)
        speed[(time >= start) & (time < end)] = pace * top * generator.uniform(0.7, 1.0)
        start = end + generator.uniform(1.5, 6.0)
    travelled = np.cumsum(gaussian_filter1d(speed, generator.uniform(0.2, 0.6) / _STEP)) * _STEP

    # Straight legs, sampled finely and then rounded, so that the path keeps to the area.
    first = area.mean(axis=0) if from_middle else generator.uniform(area[0], area[1], 2)
    corners = _corners(first, area, int(travelled[-1] / 1.5) + 8, generator)
    heights = np.full(len(corners), height)
    if motion == 'drone':
        corners[1] = corners[0] + 0.3 * (corners[1] - corners[0]) / np.hypot(*np.ptp(area, axis=0))
        heights[1:] = generator.uniform(0.8, generator.uniform(1.6, 3.0), len(corners) - 1)
    elif motion == 'carried':
        heights += generator.uniform(0.0, 0.2) * generator.standard_normal(len(corners))
    corners = np.column_stack([corners, heights])
    reached = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    along = np.arange(-4.0, travelled[-1] + 4.0, 0.05)
    legs = np.column_stack([np.interp(np.abs(along), reached, column) for column in corners.T])
    legs[along < 0] = 2 * corners[0] - legs[along < 0]
    legs = gaussian_filter1d(legs, (0.15 + 0.4 * pace * top) / 0.05, axis=0, mode='nearest')
    if motion == 'carried':
        legs[:, 2] += 0.02 * np.sin(9.0 * along)  # the bob of each step
    phases = generator.uniform(0, 2 * np.pi, 7)
    path = CubicSpline(along, legs)
    return Tour(np.zeros(3), np.zeros(3), phases, tilt, path, CubicSpline(time, travelled))


def _corners(first: Array, area: Array, count: int, generator: np.random.Generator) -> Array:
    """Return random places. Where the area allows, no leg is short or turns right back."""
    corners, ahead = [first], np.zeros(2)
    for _ in range(count):
        legs = generator.uniform(area[0], area[1], (12, 2)) - corners[-1]
        lengths = np.linalg.norm(legs, axis=1)
        chosen = np.argmax(np.minimum(legs @ ahead / lengths, -0.6) + np.minimum(lengths, 1.5))
        ahead = legs[chosen] / lengths[chosen]
        corners.append(corners[-1] + legs[chosen])
    return np.array(corners)
