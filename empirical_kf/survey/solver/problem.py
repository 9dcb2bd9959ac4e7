"""A robust least-squares problem over a track and a few shared unknowns, solved by SciPy."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator

from empirical_kf.arrays import Array
from empirical_kf.survey.solver.factors import Factor

#: Every unknown is tied this weakly (1/unit²) to where it is, which fixes the free turn and shift.
_TRACK_TIE, _SHARED_TIE = 1e-5, 1e-3
#: The solver's trial steps under one set of weights, and its inner iterations for each.
_TRIALS, _INNER = 4, 6


class Root:
    """The Cholesky factor ``R`` of a matrix that is banded but for its last rows and columns.

    Attributes:
        shared: The factor's last block, which is that of the shared unknowns alone.
    """

    def __init__(self, matrix: sparse.csr_matrix, track: int) -> None:
        self.track = track
        corner = matrix[track:, track:].toarray()
        self._border = matrix[track:, :track].toarray().T
        self._band = np.zeros((1, 0))
        if track:
            upper = matrix[:track, :track].tocoo()
            above = upper.col - upper.row
            band = np.zeros((above.max() + 1, track))
            band[-1 - above[above >= 0], upper.col[above >= 0]] = upper.data[above >= 0]
            self._band = linalg.cholesky_banded(band, check_finite=False)
            self._border = self.solve_track(self._border, 'T')
            corner -= self._border.T @ self._border
        self.shared = linalg.cholesky(corner, check_finite=False)

    def solve_track(self, values: Array, transposed: str = 'N') -> Array:
        """Divide by the track's own block, or by its transpose for 'T'."""
        if not self.track:
            return values
        columns = values.reshape(self.track, -1)
        return linalg.lapack.dtbtrs(self._band, columns, trans=transposed)[0].reshape(values.shape)

    def solve(self, values: Array) -> Array:
        """Return ``R⁻¹ values``."""
        shared = linalg.lapack.dtrtrs(self.shared, values[self.track :])[0]
        return np.append(self.solve_track(values[: self.track] - self._border @ shared), shared)

    def solve_transposed(self, values: Array) -> Array:
        """Return ``R⁻ᵀ values``."""
        track = self.solve_track(values[: self.track], 'T')
        rest = values[self.track :] - track @ self._border
        return np.append(track, linalg.lapack.dtrtrs(self.shared, rest, trans=1)[0])

    def covariance(self) -> Array:
        """Return that of the shared unknowns, with the track integrated out."""
        return linalg.cho_solve((self.shared, False), np.eye(len(self.shared)))


class Problem:
    """Unknowns and factors. The track comes first, so that its part of the problem is banded.

    Attributes:
        state: The unknowns.
        track: How many of them are the track's.
        weights: For each factor, its rows' weights at the last `linearise`.
    """

    def __init__(self, track: Array) -> None:
        self.state = np.array(track, dtype=float).ravel()
        self.track = track.size
        self.factors: list[Factor] = []
        self.weights: list[Array] = []
        self._pattern: tuple[Array, Array] | None = None

    def unknowns(self, values: ArrayLike) -> Array:
        """Add shared unknowns, and return their columns in the shape of ``values``."""
        first = len(self.state)
        self.state = np.append(self.state, values)
        return np.arange(first, len(self.state)).reshape(np.shape(values))

    def add(self, *factors: Factor) -> None:
        """Add those of the factors that have rows."""
        self.factors += [factor for factor in factors if len(factor.columns)]
        self._pattern = None

    def rows(self, factor: Factor) -> slice:
        """Return a factor's rows of the Jacobian."""
        index = self.factors.index(factor)
        first = sum(map(len, self.weights[:index]))
        return slice(first, first + len(self.weights[index]))

    def on_track(self, factor: Factor) -> bool:
        """Say whether a factor's rows depend on the track."""
        return bool(factor.columns[0].min() < self.track)

    def cost(self) -> float:
        """Return the negative logarithm of the posterior density, up to a constant."""
        return sum(
            float(factor.loss.cost(factor.errors(self.state)).sum()) / factor.repeats
            for factor in self.factors
        )

    def linearise(self) -> None:
        """Weigh each row by its present error, and factor the information."""
        errors = [factor.errors(self.state) for factor in self.factors]
        self.weights = [
            factor.loss.weight(error) / factor.repeats
            for factor, error in zip(self.factors, errors)
        ]
        ties = np.full(len(self.state), _SHARED_TIE)
        ties[: self.track] = _TRACK_TIE
        self._roots = np.sqrt(np.concatenate([*self.weights, ties]))
        self._errors = self._roots * np.concatenate([*errors, np.zeros_like(ties)])
        self.jacobian = self._jacobian(self.state)
        self.root = Root(self.jacobian.T.tocsr() @ self.jacobian, self.track)

    def descend(self) -> float:
        """Lower the weighted squares of the last `linearise`.

        The solver works on ``R (state - start)``. There the problem is nearly spherical, so its
        iterative steps converge at once, however weakly the ranges fix some directions.

        Returns:
            The fall in the cost that a linear problem would give. Near 0, this is a minimum.
        """
        start, root = self.state, self.root
        reach = float(np.linalg.norm(root.solve_transposed(self._errors @ self.jacobian)))

        def residuals(step: Array) -> Array:
            if not step.any():
                return -self._errors
            state = start + root.solve(step)
            errors = [factor.errors(state) for factor in self.factors]
            return -self._roots * np.concatenate([*errors, start - state])

        def operator(step: Array) -> LinearOperator:
            matrix = self._jacobian(start + root.solve(step)) if step.any() else self.jacobian
            transposed = matrix.T
            return LinearOperator(
                matrix.shape,
                matvec=lambda values: matrix @ root.solve(values.ravel()),
                rmatvec=lambda values: root.solve_transposed(transposed @ values.ravel()),
                dtype=float,
            )

        if reach > 1e-3:
            found = optimize.least_squares(
                residuals,
                np.zeros_like(start),
                operator,
                x_scale=1.1 * reach,
                ftol=None,
                xtol=None,
                gtol=0.3 * reach / len(start) ** 0.5,
                max_nfev=1 + _TRIALS,
                tr_solver='lsmr',
                tr_options={'regularize': False, 'maxiter': _INNER, 'atol': 1e-4, 'btol': 1e-4},
            )
            self.state = start + root.solve(found.x)
        return reach**2 / 2

    def settle(self, rounds: int, tolerance: float) -> None:
        """Weigh and descend until the cost falls by less than ``tolerance``."""
        for _ in range(rounds):
            self.linearise()
            if self.descend() < tolerance:
                break

    def _jacobian(self, state: Array) -> sparse.csr_matrix:
        size = len(state)
        if self._pattern is None:
            blocks = [*(factor.columns for factor in self.factors), np.arange(size)[:, None]]
            widths = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
            columns = np.concatenate([block.ravel() for block in blocks])
            self._pattern = columns.astype(np.int32), np.append(0, np.cumsum(widths))
        columns, starts = self._pattern
        entries = [factor.jacobian(state).ravel() for factor in self.factors]
        values = np.concatenate([*entries, np.ones(size)]) * np.repeat(self._roots, np.diff(starts))
        return sparse.csr_matrix((values, columns, starts), shape=(len(self._roots), size))
