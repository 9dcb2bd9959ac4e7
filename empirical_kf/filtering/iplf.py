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

#: A state's change, in its posterior deviations, may be this many times the scores' tolerance.
STATE_TOLERANCE = 10


@dataclass(frozen=True)
class IplfOptions:
    """How an update iterates.

    Attributes:
        iterations: The most linearisations to make.
        kappa: Share of its diagonal added to the covariance over which to linearise.
        spread: Distance of the sigma points from the mean, in deviations.
        tolerance: Stop when an undamped step moves no noise score by more than this, and changes
            no state's mean and deviation by more than ten times this share of that deviation.
        gate: Distance in deviations past which the prior is kept; for a vector, the distance that
            is as rare. ``math.inf`` keeps none out.
    """

    iterations: int = 5
    kappa: float = 0.01
    spread: float = 0.1
    tolerance: float = 0.01
    gate: float = 5.0

    def __post_init__(self) -> None:
        if not (
            isinstance(self.iterations, (int, np.integer))
            and self.iterations >= 1
            and 0 < self.kappa < math.inf
            and 0 < self.spread < math.inf
            and self.tolerance >= 0
            and self.gate > 0
        ):
            raise EmpiricalKfError(
                f'{self}: iterations must be a whole number from 1 up; kappa, spread and gate '
                'must be positive; and tolerance must not be negative'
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
    weights: Array  # mean = prior mean + prior covariance @ weights

    @property
    def distance(self) -> float:
        """Mahalanobis length of the innovation."""
        with np.errstate(over='ignore', invalid='ignore'):
            squared = self.innovation @ self.information @ self.innovation
        return math.sqrt(max(squared, 0.0)) if math.isfinite(squared) else math.inf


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
    if not models or measured.shape != (len(models),) or not np.isfinite(measured).all():
        raise EmpiricalKfError(
            f'the measurement must be finite, with one noise model for each component; '
            f'got {measured} and {len(models)} models'
        )
    _check_covariance(prior.covariance)
    size = len(prior.mean)

    def augmented_function(points: Array) -> Array:
        # Copies, in case the function changes its argument or returns one buffer every time.
        states = points[:, :size].copy()
        values = np.array([np.array(measurement_function(state)).ravel() for state in states])
        if values.shape[1:] != measured.shape or not np.isfinite(values).all():
            worst = np.argmin(np.isfinite(values).all(axis=1))
            raise EmpiricalKfError(
                f'measurement_function must return {len(models)} finite values; at the state '
                f'{points[worst, :size]} it returned {values[worst]}'
            )
        errors = [model.evaluate(points[:, size + index]) for index, model in enumerate(models)]
        return values + np.column_stack(errors)

    def regress(mean: Array, covariance: Array) -> Linearisation:
        return linearise(augmented_function, mean, covariance, options.spread)

    solution = iterate(prior.mean, prior.covariance, measured, regress, options)
    accepted = _inside_gate(solution.distance, len(models), options.gate)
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

    scores = np.arange(size, len(prior_mean))
    mean, covariance = prior_mean, prior_covariance
    variances = state_covariance.diagonal()
    prior_deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    limit, last_step = 1.0, np.zeros(len(measured))
    for count in range(options.iterations):
        variances = covariance.diagonal()
        inflated = covariance + options.kappa * np.diag(variances)
        predicted, jacobian, omega = regress(mean, inflated)

        innovation = measured - predicted - jacobian @ (prior_mean - mean)
        cross_covariance = prior_covariance @ jacobian.T
        information = _inverse(jacobian @ cross_covariance + omega)
        gain = cross_covariance @ information
        target = prior_mean + gain @ innovation
        # Joseph's form of P - K S K^T, which survives a measurement far sharper than the prior.
        kept = np.eye(len(mean)) - gain @ jacobian
        covariance = kept @ prior_covariance @ kept.T + gain @ omega @ gain.T
        # A score with no variance left would get no sigma points, and so no slope.
        covariance[scores, scores] = np.maximum(covariance[scores, scores], 1e-6)

        step = target - mean
        largest = np.abs(step[size:]).max()
        # The first step linearises over the prior, so its size says nothing of convergence.
        if count > 0 and largest <= options.tolerance:
            # With a sharp sensor and a poor prior, the scores settle long before the state does.
            before, after = np.sqrt(np.abs([variances[:size], covariance.diagonal()[:size]]))
            change = np.abs(step[:size]) + np.abs(after - before)
            if np.all(change <= STATE_TOLERANCE * options.tolerance * after):
                break
        # At the foot of a heavy tail, steps of one size would hop back and forth for ever.
        if step[size:] @ last_step < 0:
            limit /= 2
        damping = limit / max(largest, limit)
        # A poor linearisation throws the scores far, and damping the state as hard would keep it
        # from ever reaching a better one. So the state may always move one prior deviation.
        reach = np.max(np.abs(step[:size]) / prior_deviations, initial=1.0)
        step[:size] *= max(damping, 1 / reach)
        step[size:] *= damping
        mean, last_step = mean + step, step[size:]

    # Damping only chooses where to linearise. A damped mean would keep a share of the first
    # step, which takes an outlier at face value.
    weights = jacobian.T @ information @ innovation
    covariance = (covariance + covariance.T) / 2
    return Solution(target, covariance, jacobian, innovation, information, weights)


def _inverse(covariance: Array) -> Array:
    """Invert an innovation covariance that may be singular to rounding, whatever its units."""
    return np.linalg.inv(covariance + np.diag(1e-12 * covariance.diagonal() + 1e-300))


def _inside_gate(distance: float, components: int, gate: float) -> bool:
    """Compare a distance with the one that is as rare for a vector as ``gate`` is for a scalar."""
    if distance <= gate or components == 1:
        return distance <= gate
    from scipy.special import chdtrc

    return bool(chdtrc(components, distance * distance) > chdtrc(1, gate * gate))


def _check_covariance(covariance: Array) -> None:
    rounding = 1e-6 * np.abs(covariance).max(initial=0.0)
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    if (
        np.any(covariance.diagonal() < -rounding)
        or np.any(np.abs(covariance - covariance.T) > rounding)
        or np.any(np.abs(covariance) > 1.01 * np.outer(deviations, deviations) + rounding)
    ):
        raise EmpiricalKfError(
            "the prior's covariance must be symmetric, with no negative variance and no "
            f'correlation past 1; got\n{covariance}'
        )
