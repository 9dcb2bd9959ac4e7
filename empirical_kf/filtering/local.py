"""The IPLF for a measurement that touches only a few combinations of a large state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.filtering.iplf import IplfOptions, iterate
from empirical_kf.filtering.sigma_points import Linearisation, linearise
from empirical_kf.noise import NoiseModel


class LocalMeasurement(NamedTuple):
    """``measured = function(u) + b + f(e)``, where ``u`` and ``b`` are linear in the state.

    Attributes:
        measured: Shape (m,), less the prior mean of what ``b`` stands for.
        function: From points ``u`` of shape (k, d) to values of shape (k, m).
        curved: Shape (d, n): ``u = curved (x - prior mean)``.
        linear: Shape (m, n): ``b = linear (x - prior mean)``.
        noise: ``f``, for each component.
        omega: A variance, or a covariance of shape (m, m), that adds to ``b``'s: the error of a
            regression that has made it linear, or a Gaussian noise beside ``f(e)``.
    """

    measured: Array
    function: Callable[[Array], Array]
    curved: Array
    linear: Array
    noise: Sequence[NoiseModel]
    omega: float | Array = 0.0


def linear_measurement(
    residual: ArrayLike, jacobian: Array, noise: Sequence[NoiseModel], omega: float | Array = 0.0
) -> LocalMeasurement:
    """Return ``residual = jacobian (x - prior mean) + f(e)``, in shapes (m,) and (m, n)."""
    return LocalMeasurement(
        measured=np.asarray(residual, dtype=float),
        function=lambda points: np.zeros((len(points), len(jacobian))),
        curved=jacobian[:0],
        linear=jacobian,
        noise=noise,
        omega=omega,
    )


class LocalUpdate(NamedTuple):
    """The linear measurement that the iterations ended on, for the whole state.

    The mean moves by ``P weights``, and the covariance by ``-cross^T information cross``.

    Attributes:
        jacobian: Shape (m, n).
        cross: Shape (m, n): ``jacobian P``.
        information: Shape (m, m): the inverse of the innovation covariance.
        weights: Shape (n,).
        innovation: Shape (m,).
        distance: Its Mahalanobis length.
        residual: Shape (m,): the measurement less its value at the prior mean, with no noise.
        variance: Shape (m,): what the state's uncertainty adds to that residual.
        noise_share: The white noise's share of the first component's innovation variance.
    """

    jacobian: Array
    cross: Array
    information: Array
    weights: Array
    innovation: Array
    distance: float
    residual: Array
    variance: Array
    noise_share: float


def solve_local(
    covariance: Array, measurement: LocalMeasurement, options: IplfOptions
) -> LocalUpdate:
    """Iterate on ``[u, b, e]`` alone; the rest of the state follows by regression.

    The terms of the measurement add, so each is regressed over its own marginal. By Stein's lemma
    that gives the Jacobian and the mean of a joint regression, from far fewer sigma points.
    """
    measured, function, curved, linear, noise, omega = measurement
    width, count = len(curved), len(measured)
    size = width + count
    projection = np.concatenate([curved, linear])
    local = projection @ covariance @ projection.T
    local[width:, width:] += omega if np.ndim(omega) else omega * np.eye(count)

    def regress(mean: Array, inflated: Array) -> Linearisation:
        predicted, gradient, missed = linearise(
            function, mean[:width], inflated[:width, :width], options.spread
        )
        jacobian = np.concatenate([gradient, np.eye(count), np.zeros((count, count))], axis=1)
        predicted = predicted + mean[width:size]
        for axis, model in enumerate(noise):
            at = slice(size + axis, size + axis + 1)
            error = linearise(model.evaluate, mean[at], inflated[at, at], options.spread)
            predicted[axis] += error.predicted[0]
            jacobian[axis, size + axis] = error.jacobian[0, 0]
            missed[axis, axis] += error.covariance[0, 0]
        return Linearisation(predicted, jacobian, missed)

    solution = iterate(np.zeros(size), local, measured, regress, options)
    jacobian = solution.jacobian[:, :size]
    return LocalUpdate(
        jacobian=jacobian @ projection,
        cross=jacobian @ projection @ covariance,
        information=solution.information,
        weights=solution.weights[:size] @ projection,
        innovation=solution.innovation,
        distance=solution.distance,
        residual=measured - function(np.zeros((1, width)))[0],
        variance=np.diag(jacobian @ local @ jacobian.T),
        noise_share=float(solution.jacobian[0, size] ** 2 * solution.information[0, 0]),
    )
