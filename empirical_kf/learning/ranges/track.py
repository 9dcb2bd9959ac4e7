"""Where there is no ground truth: the filter's track as a spline, which the learner may correct."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Series, Truth
from empirical_kf.learning.mixed_model import Sparse, Track
from empirical_kf.learning.robust import deviation

#: A bend of so many times the usual size is the filter's leap to another hypothesis, not motion.
_LEAP = 8.0


class Spline:
    """A uniform cubic B-spline through a filter's positions, for the times of some measurements.

    Coefficient j lies at the time ``origin + (j - 1) cell``, and only those near a measurement
    exist, so a silence costs nothing.
    """

    def __init__(self, estimates: Estimates, time: Array, origin: float, cell: float) -> None:
        from scipy import sparse

        assert estimates.position is not None
        self._time, self._cell = time, cell
        whole, part = np.divmod((time - origin) / cell, 1.0)
        knots = whole.astype(np.int64)[:, None] + np.arange(4)
        self.knot, columns = np.unique(knots.ravel(), return_inverse=True)
        cubics = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
        weights = np.vander(part, 4, increasing=True) @ cubics
        self._basis = sparse.csr_matrix(
            (weights.ravel(), (np.arange(len(time)).repeat(4), columns))
        )
        times = origin + cell * (self.knot[:, None] - 1 + np.linspace(-0.4, 0.4, 5))
        self._points = np.column_stack(
            [np.interp(times, estimates.time, axis).mean(axis=1) for axis in estimates.position.T]
        )
        self._attitude = None
        if estimates.quaternion is not None:
            self._attitude = Series(estimates.time, estimates.quaternion)

    def as_truth(self) -> Truth:
        """Return the track, to measure errors from."""
        return Truth(Series(self._time, self._basis @ self._points), self._attitude)

    def correction(self, rows: Array, jacobian: Array) -> Track:
        """Return the model of a correction, given the Jacobian of the measurements in ``rows``.

        Its columns are x, y, z and the heading. One that is zero throughout gets no correction.
        """
        from scipy import sparse

        axes = [axis for axis in range(4) if axis < 2 or jacobian[:, axis].any()]
        design = sparse.hstack([sparse.diags(jacobian[:, at]) @ self._basis[rows] for at in axes])
        count = len(self.knot)
        whole = np.flatnonzero(self.knot[2:] - self.knot[:-2] == 2)
        bend = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (count - 2, count)).tocsr()[whole]
        sizes = np.linalg.norm(bend @ self._points, axis=1)
        slack = np.hypot(1.0, (sizes / (_LEAP * deviation(sizes) + 1e-3)) ** 2)
        bend = sparse.diags(self._cell**-1.5 / slack) @ bend
        points = np.column_stack([self._points, np.zeros(count)])

        def group(members: Sequence[int]) -> tuple[Sparse, Array]:
            chosen = np.equal.outer([axis for axis in members if axis in axes], axes)
            matrix = sparse.kron(chosen.astype(float), bend, 'csr')
            return matrix, matrix @ points[:, axes].T.ravel()

        return Track(design.tocsr(), np.tile(self.knot, len(axes)), (group([0, 1, 3]), group([2])))


def joined(tracks: Sequence[Track], first_cells: Sequence[int]) -> Track:
    """Return the tracks of recordings that are laid end to end, from these cells on."""
    from scipy import sparse

    bending = tuple(
        (sparse.block_diag([D for D, _ in group], 'csr'), np.concatenate([d for _, d in group]))
        for group in zip(*(track.bending for track in tracks))
    )
    knot = np.concatenate([track.knot + first for track, first in zip(tracks, first_cells)])
    return Track(sparse.block_diag([track.design for track in tracks], 'csr'), knot, bending)
