"""The augmented damped iterated posterior linearisation filter (the paper's Algorithm 3)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.filtering.gaussian import Gaussian
from empirical_kf.filtering.sigma_points import Linearisation, linearise
from empirical_kf.noise import NoiseModel


@dataclass(frozen=True)
class IplfOptions:
    """How an update iterates.

    Attributes:
        iterations: The most linearisations to make.
        kappa: Share of its diagonal added to the covariance over which to linearise.
        spread: Distance of the sigma points from the mean, in deviations.
        tolerance: Stop when an undamped step moves no noise score by more than this.
        gate: Distance in deviations past which the prior is kept. ``math.inf`` keeps none out.
    """

    iterations: int = 5
    kappa: float = 0.01
    spread: float = 0.1
    tolerance: float = 0.01
    gate: float = 5.0

    def __post_init__(self) -> None:
        if not (
            self.iterations >= 1
            and 0 < self.kappa < math.inf
            and 0 < self.spread < math.inf
            and self.tolerance >= 0
            and self.gate > 0
        ):
            raise EmpiricalKfError(
                f'{self}: iterations, kappa, spread and gate must be positive, '
                'and tolerance must not be negative'
            )


@dataclass(frozen=True, eq=False)
class Update:
    """The result of an update.

    Attributes:
        posterior: Belief about the state. It is the prior when ``accepted`` is false.
        scores: Shape (m,): the estimated standard normal variable behind each error.
        distance: Mahalanobis length of the innovation under the last linearisation.
        accepted: Whether that distance was inside the gate.
    """

    posterior: Gaussian
    scores: Array
    distance: float
    accepted: bool


class Solution(NamedTuple):
    """The augmented posterior, and the linear measurement that gave it."""

    mean: Array
    covariance: Array
    jacobian: Array
    innovation: Array
    information: Array
    weights: Array  # mean = prior mean + prior covariance @ weights, damping included

    @property
    def distance(self) -> float:
        """Mahalanobis length of the innovation."""
        return math.sqrt(max(self.innovation @ self.information @ self.innovation, 0.0))


def update(
    prior: Gaussian,
    measurement: ArrayLike,
    measurement_function: Callable[[Array], ArrayLike],
    noise: NoiseModel | Sequence[NoiseModel],
    options: IplfOptions | None = None,
) -> Update:
    """Update a belief with ``y = h(x) + f(e)``, where ``e`` is standard normal.

    Args:
        prior: Belief about the state ``x``, of n elements.
        measurement: ``y``, a scalar or of shape (m,).
        measurement_function: ``h``, from a state of shape (n,) to a scalar or shape (m,).
        noise: ``f``, one model for each component of the measurement.
        options: How to iterate.
    """
    options = options or IplfOptions()
    models = [noise] if isinstance(noise, NoiseModel) else list(noise)
    measured = np.array(measurement, dtype=float, ndmin=1)
    if measured.shape != (len(models),) or not np.isfinite(measured).all():
        raise EmpiricalKfError(
            f'the measurement must be finite, with one noise model for each component; '
            f'got {measured} and {len(models)} models'
        )
    size = len(prior.mean)

    def augmented_function(points: Array) -> Array:
        values = np.array([np.ravel(measurement_function(point[:size])) for point in points])
        if values.shape[1:] != measured.shape or not np.isfinite(values).all():
            raise EmpiricalKfError(
                f'measurement_function must return {len(models)} finite values near the state '
                f'{points[0, :size]}; it returned {values[0]} there'
            )
        errors = [model.evaluate(points[:, size + index]) for index, model in enumerate(models)]
        return values + np.column_stack(errors)

    def regress(mean: Array, covariance: Array) -> Linearisation:
        return linearise(augmented_function, mean, covariance, options.spread)

    solution = iterate(prior.mean, prior.covariance, measured, regress, options)
    accepted = solution.distance <= options.gate
    posterior = (
        Gaussian(solution.mean[:size], solution.covariance[:size, :size]) if accepted else prior
    )
    return Update(posterior, solution.mean[size:], solution.distance, accepted)


def iterate(
    state_mean: Array,
    state_covariance: Array,
    measured: Array,
    regress: Callable[[Array, Array], Linearisation],
    options: IplfOptions,
) -> Solution:
    """Run Algorithm 3 on ``z = [x, e]``, with ``regress`` linearising over ``N(mean, P)``."""
    size = len(state_mean)
    prior_mean = np.concatenate([state_mean, np.zeros(len(measured))])
    prior_covariance = np.eye(len(prior_mean))
    prior_covariance[:size, :size] = state_covariance

    mean, covariance, weights = prior_mean, prior_covariance, np.zeros(len(prior_mean))
    for count in range(options.iterations):
        inflated = covariance + options.kappa * np.diag(covariance.diagonal())
        predicted, jacobian, omega = regress(mean, inflated)

        innovation = measured - predicted - jacobian @ (prior_mean - mean)
        cross_covariance = prior_covariance @ jacobian.T
        information = _inverse(jacobian @ cross_covariance + omega)
        gain = cross_covariance @ information

        step = prior_mean + gain @ innovation - mean
        largest = np.abs(step[size:]).max()
        damping = 1 / max(largest, 1.0)
        mean = mean + damping * step
        weights = weights + damping * (jacobian.T @ information @ innovation - weights)
        covariance = prior_covariance - gain @ cross_covariance.T
        # Rounding can leave a score no variance, and then its slope could not be measured.
        scores = np.arange(size, len(mean))
        covariance[scores, scores] = np.maximum(covariance[scores, scores], 1e-6)
        # The first step linearises over the prior, so its size says nothing of convergence.
        if count > 0 and largest <= options.tolerance:
            break
    covariance = (covariance + covariance.T) / 2
    return Solution(mean, covariance, jacobian, innovation, information, weights)


def _inverse(covariance: Array) -> Array:
    """Invert an innovation covariance that may be singular to rounding, whatever its units."""
    return np.linalg.inv(covariance + np.diag(1e-12 * covariance.diagonal() + 1e-300))
