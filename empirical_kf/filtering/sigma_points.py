"""Statistical linear regression with small-spread sigma points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array


class Linearisation(NamedTuple):
    """``g(z) = predicted + jacobian (z - mean) + error``, the error having ``covariance``."""

    predicted: Array
    jacobian: Array
    covariance: Array


def linearise(
    function: Callable[[Array], Array], mean: Array, covariance: Array, spread: float
) -> Linearisation:
    """Regress ``function`` on points ``spread`` deviations out along each Cholesky column.

    This is the scaled unscented transform with ``beta = 2 + alpha^2``. It is written in central
    differences, so that Omega is a sum of squares and cannot come out negative::

        y = g(m) + sum_i c_i          c_i = (g(m + s l_i) + g(m - s l_i) - 2 g(m)) / (2 s^2)
        J l_i = (g(m + s l_i) - g(m - s l_i)) / (2 s)
        Omega = s^2 sum_i c_i c_i^T + 2 (sum_i c_i) (sum_i c_i)^T

    Args:
        function: Maps points of shape (k, n) to values of shape (k, m).
        mean: Shape (n,).
        covariance: Shape (n, n). A state with no variance gets a zero column in the Jacobian.
        spread: Distance of the points from the mean, in deviations.
    """
    root = _cholesky(covariance)
    steps = spread * root.T
    values = function(np.concatenate([mean[None], mean + steps, mean - steps]))
    centre, ahead, behind = values[0], values[1 : len(mean) + 1], values[len(mean) + 1 :]
    curvature = (ahead + behind - 2 * centre) / (2 * spread**2)
    shift = curvature.sum(axis=0)
    omega = spread**2 * curvature.T @ curvature + 2 * np.outer(shift, shift)
    pivots = root + np.diag(root.diagonal() == 0)
    jacobian = np.linalg.solve(pivots.T, (ahead - behind) / (2 * spread)).T
    return Linearisation(centre + shift, jacobian, omega)


def _cholesky(covariance: Array) -> Array:
    """Return the lower factor of a semidefinite matrix, with a zero column for a zero pivot."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        root = np.zeros_like(covariance)
        for index in range(len(root)):
            column = covariance[index:, index] - root[index:, :index] @ root[index, :index]
            if column[0] > 0:
                root[index:, index] = column / np.sqrt(column[0])
        return root
