"""The Gaussian belief and its linear prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A normal distribution: ``mean`` has shape (n,) and ``covariance`` (n, n)."""

    mean: Array
    covariance: Array

    def __post_init__(self) -> None:
        mean = np.array(self.mean, dtype=float, ndmin=1)
        covariance = np.array(self.covariance, dtype=float, ndmin=2)
        if mean.ndim != 1 or covariance.shape != (len(mean), len(mean)):
            raise EmpiricalKfError(
                f'a Gaussian needs a mean of shape (n,) and a covariance of shape (n, n); '
                f'got {mean.shape} and {covariance.shape}'
            )
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise EmpiricalKfError("a Gaussian's mean and covariance must be finite")
        object.__setattr__(self, 'mean', mean)
        object.__setattr__(self, 'covariance', covariance)


def predict(belief: Gaussian, transition_matrix: ArrayLike, process_noise: ArrayLike) -> Gaussian:
    """Return ``N(F m, F P F^T + Q)`` for a transition matrix F and a noise covariance Q."""
    transition = np.array(transition_matrix, dtype=float, ndmin=2)
    noise = np.array(process_noise, dtype=float, ndmin=2)
    if not transition.shape == noise.shape == belief.covariance.shape:
        raise EmpiricalKfError(
            f'transition_matrix and process_noise must have shape {belief.covariance.shape}; '
            f'got {transition.shape} and {noise.shape}'
        )
    covariance = transition @ belief.covariance @ transition.T + noise
    return Gaussian(transition @ belief.mean, (covariance + covariance.T) / 2)
