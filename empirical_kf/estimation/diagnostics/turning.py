"""Compare how a sensor's vector turns with what the gyro says, without the filter's attitude.

A vector that is fixed in the world keeps ``v + integral(rate x v)`` constant in the body's frame.
That is linear in the gyro's scale and bias and in the sensor's offset, so every way of laying the
sensor's axes can be tried by a small regression.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import rotation

#: Readings are averaged in at most this many blocks, out of which noise and shaking cancel.
_BLOCKS, _LEAST_BLOCKS = 16, 6
#: What a gyro's bias of 1 rad/s, and an offset as long as the vector, add to a misfit. Without
#: that price they would explain any steady turn, and any short one.
_BIAS_PRICE, _OFFSET_PRICE = 0.4**2, 0.01**2
#: A sensor that is silent for longer (s), and for three of its intervals, has a gap.
_GAP = 0.5
_SKEWS = np.array([rotation.skew(axis).ravel() for axis in np.eye(3)])


class Reading(NamedTuple):
    """One way to read the data: ``axes v - offset`` turns at ``scale`` times the gyro's rate."""

    misfit: float
    axes: Array
    scale: float
    offset: Array


class Turning:
    """A stretch of a vector of length about 1, and of the gyro. Misfits are mean squares.

    Attributes:
        seen: The mean square of the vector about its mean.
        step: The gyro's usual turn between two of the vector's readings.
    """

    def __init__(self, time: Array, rates: Array, vectors: Array, interval: float) -> None:
        terms = np.column_stack(
            [rates, vectors, (rates[:, :, None] * vectors[:, None]).reshape(-1, 9)]
        )
        sums = np.cumsum((terms[1:] + terms[:-1]) / 2 * np.diff(time)[:, None], axis=0)
        table = np.column_stack([vectors[1:], sums])
        edges = np.linspace(0, len(table), min(len(table), _BLOCKS) + 1).astype(int)
        table = np.add.reduceat(table, edges[:-1]) / np.diff(edges)[:, None]
        table = (table - table.mean(axis=0)) / np.sqrt(len(table))
        self._vectors, self._turns, self._sums, products = np.split(table, [3, 6, 9], axis=1)
        self._products = products.reshape(-1, 3, 3)
        self._all = vectors
        self.seen = float(np.sum(self._vectors**2))
        self.step = interval * float(np.sqrt(np.mean(rates**2) * 3))

    @classmethod
    def of(cls, gyro_time: Array, rates: Array, time: Array, vectors: Array) -> Turning | None:
        """Return the last stretch in which the vector has no gap, unless it is too short."""
        if min(len(time), len(gyro_time)) <= _LEAST_BLOCKS:
            return None
        intervals = np.diff(time)
        interval = float(np.median(intervals))
        gaps = np.flatnonzero(intervals > max(_GAP, 3 * interval))
        first = int(gaps[-1]) + 1 if len(gaps) else 0
        rows = (gyro_time >= time[first]) & (gyro_time <= time[-1])
        if min(len(time) - first, int(rows.sum())) <= _LEAST_BLOCKS:
            return None
        at = gyro_time[rows]
        between = np.column_stack([np.interp(at, time, axis) for axis in vectors.T])
        return cls(at, rates[rows], between, interval)

    def unevenness(self, offset: Array) -> float:
        """Return the relative deviation of the vector's length, less an offset."""
        lengths = np.linalg.norm(self._all - offset, axis=1)
        return float(lengths.std() / max(lengths.mean(), 1e-12))

    def readings(self, axes: Array, scaled: bool = False, shifted: bool = False) -> list[Reading]:
        """Return the best reading for each of the axes (k, 3, 3), with the scale or offset free."""
        count = len(axes)
        change = (self._vectors @ axes.swapaxes(1, 2)).reshape(count, -1)
        products = self._products @ axes.swapaxes(1, 2)[:, None]
        turned = (products - products.swapaxes(2, 3))[..., (1, 2, 0), (2, 0, 1)].reshape(count, -1)
        by_bias = _crosses(self._sums @ axes.swapaxes(1, 2))
        by_offset = np.broadcast_to(_crosses(self._turns[None]), by_bias.shape)
        design = np.concatenate([scaled * turned[..., None], by_bias, shifted * by_offset], axis=2)
        target = -change - (not scaled) * turned
        price = np.array([1e-12] + [_BIAS_PRICE] * 3 + [_OFFSET_PRICE] * 3)
        pull = np.einsum('kni,kn->ki', design, target)
        normal = design.swapaxes(1, 2) @ design + np.diag(price)
        best = np.linalg.solve(normal, pull[..., None])[..., 0]
        misfits = np.sum(target**2, axis=1) - np.sum(best * pull, axis=1)
        return [
            Reading(max(float(misfit), 0.0), one, float(row[0]) if scaled else 1.0, -row[4:])
            for misfit, one, row in zip(misfits, axes, best)
        ]


def _crosses(vectors: Array) -> Array:
    """Return shape (k, 3 n, 3): the matrices of cross products with vectors (k, n, 3), stacked."""
    return (vectors @ _SKEWS).reshape(len(vectors), -1, 3)
