"""Statistics that outliers do not move."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from empirical_kf.arrays import Array


def deviation(errors: Array) -> float:
    """Return the deviation of the normal distribution with the same median size, never zero."""
    return max(1.4826 * float(np.median(np.abs(errors))), 1e-15)


def solve_robustly(
    misfit: Callable[[Array], Array],
    start: Array,
    prior_deviation: Array | float = np.inf,
) -> Array:
    """Minimise a Cauchy loss, whose scale follows the misfit, by damped Gauss-Newton steps.

    Args:
        misfit: From parameters of order 1 or less, shape (k,), to errors of shape (n,).
        start: The first parameters.
        prior_deviation: Of a normal prior about zero on each parameter. It settles what the data
            leave open.
    """
    parameters = np.array(start, dtype=float)
    precision = np.broadcast_to(1 / np.square(prior_deviation), parameters.shape)
    errors = misfit(parameters)
    for _ in range(30 if len(parameters) else 0):
        scale = deviation(errors)
        weights = 1 / (scale**2 + errors**2 / 5)
        nudges = 1e-7 * np.eye(len(parameters))
        slopes = np.array([(misfit(parameters + nudge) - errors) / 1e-7 for nudge in nudges])
        normal = (slopes * weights) @ slopes.T + np.diag(precision)
        gradient = slopes @ (weights * errors) + precision * parameters
        step = -np.linalg.lstsq(normal, gradient, rcond=1e-12)[0]
        loss = 5 * np.log1p(errors**2 / (5 * scale**2)).sum() + precision @ parameters**2
        for share in 0.5 ** np.arange(10):
            trial = parameters + share * step
            errors = misfit(trial)
            gain = loss - 5 * np.log1p(errors**2 / (5 * scale**2)).sum() - precision @ trial**2
            if gain > 0:
                parameters = trial
                break
        if not gain > 1e-4 * len(errors):
            break
    return parameters
