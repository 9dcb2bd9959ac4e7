"""The turn that a gyro measures over each of many short windows of time."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.models import rotation


def unbroken(times: Array, starts: Array, ends: Array) -> Array:
    """Say for each window whether a sensor read at ``times`` covers it with no gap."""
    intervals = np.diff(times)
    gaps = np.concatenate([[0], np.cumsum(intervals > 2.5 * np.median(intervals))])
    inside = (starts >= times[0]) & (ends <= times[-1])
    return inside & (np.interp(starts, times, gaps) == np.interp(ends, times, gaps))


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows of time.

    Attributes:
        angles: The integral of the gyro's readings, in its own frame.
        mounting: The matrix from that frame to the body's.
        starts: Shape (n,), s.
        spans: Shape (n,): their lengths, s.
        steps: How many parts each is turned in; a power of two.
    """

    angles: Series
    mounting: Array
    starts: Array
    spans: Array
    steps: int
    _cache: dict[float, Array] = field(default_factory=dict, init=False)

    @classmethod
    def over(cls, gyro: Series, mounting: Array, starts: Array, spans: Array) -> Windows:
        """Return windows over a gyro's readings, which are in order."""
        intervals = np.diff(gyro.time)
        turned = np.cumsum((gyro.values[1:] + gyro.values[:-1]) / 2 * intervals[:, None], axis=0)
        readings = np.max(spans, initial=0.0) / max(float(np.median(intervals)), 1e-6)
        steps = 2 ** round(np.log2(np.clip(readings, 1, 32)))
        angles = Series(gyro.time, np.vstack([np.zeros(3), turned]))
        return cls(angles, mounting, starts, spans, steps)

    def turns(self, matrix: Array, bias: Array, delay: float) -> Array:
        """Return shape (n, 4): the body's frame at each window's end, in that at its start."""
        drift = bias * self.spans[:, None, None] / self.steps
        parts = self._parts(delay) @ (self.mounting @ matrix).T - drift
        turns = rotation.exponential(parts)
        while turns.shape[1] > 1:
            turns = rotation.multiply(turns[:, ::2], turns[:, 1::2])
        return turns[:, 0]

    def speeds(self) -> Array:
        """Return each window's mean angular speed, as read."""
        return np.linalg.norm(self._parts(0.0), axis=2).sum(axis=1) / self.spans

    def _parts(self, delay: float) -> Array:
        if delay not in self._cache:
            if len(self._cache) > 3:
                self._cache.clear()
            edges = delay + np.linspace(self.starts, self.starts + self.spans, self.steps + 1).T
            angles = [np.interp(edges, self.angles.time, axis) for axis in self.angles.values.T]
            self._cache[delay] = np.diff(np.stack(angles, axis=2), axis=1)
        return self._cache[delay]
