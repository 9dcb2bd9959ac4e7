"""What an error costs: the negative logarithm of its density, and the weight that this gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from empirical_kf.arrays import Array
from empirical_kf.models import builtin

#: The errors (m) at which an `Empirical` is tabulated: 1 mm apart near 0, and out to 200 m.
_ERRORS = 0.02 * np.sinh(np.linspace(-9.9, 9.9, 401))
#: The widths (m) of its parts, on the short side and on the long one.
_WIDTHS = 0.01 * 2 ** np.arange(0, 13.1, 0.5)
_SHORT, _LONG = np.array([(a, b) for a in _WIDTHS for b in a * np.array([1, 4, 8, 16, 32])]).T
_SIDES = np.where(_ERRORS < 0, _SHORT[:, None], _LONG[:, None])
_DENSITIES = np.exp(-((_ERRORS / _SIDES) ** 2) / 2) * 2 / (_SHORT + _LONG)[:, None]
_ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Student:
    """Student's t, which is the normal distribution with infinite ``freedom``."""

    deviation: float | Array
    freedom: float = math.inf

    def weight(self, error: Array) -> Array:
        """Return the IRLS weight: the cost's derivative divided by the error."""
        variance = np.square(self.deviation) * np.ones_like(error)
        return (1 + 1 / self.freedom) / (variance + error**2 / self.freedom)

    def cost(self, error: Array) -> Array:
        """Return the negative logarithm of the density, up to a constant."""
        square = (error / self.deviation) ** 2
        if self.freedom < math.inf:
            square = (self.freedom + 1) * np.log1p(square / self.freedom)
        return square / 2 + np.log(self.deviation)


class Empirical:
    """The distribution that a sample of errors has, whatever its tails, with one peak at 0.

    It is a mixture of normal distributions of many widths, some of which are wider on the long
    side, where NLOS ranges fall. Unlike a spline's, its cost has no kink or second dip to hold
    a solver, and reweighting by it is expectation maximisation.

    Attributes:
        core: The standard deviation of a normal distribution with the same peak.
    """

    def __init__(self, errors: Array) -> None:
        bins = np.searchsorted((_ERRORS[1:] + _ERRORS[:-1]) / 2, errors)
        seen = np.bincount(bins, minlength=len(_ERRORS)) / len(errors)
        densities = _DENSITIES[:, seen > 0]
        # No width is narrower than most of the sample, or a few lucky errors would be trusted.
        shares = 1.0 * (min(np.quantile(np.abs(errors), 0.3), _WIDTHS[-1]) <= _SHORT)
        for _ in range(_ITERATIONS):
            shares *= densities @ (seen[seen > 0] / (shares @ densities + 1e-300))
        shares += 1e-4 * ((shares > 0) & (_SHORT == _LONG))
        density = shares @ _DENSITIES + 1e-300
        self._costs = -np.log(density)
        self._weights = shares @ (_DENSITIES / _SIDES**2) / density
        self.core = float(1 / density.max())

    def weight(self, error: Array) -> Array:
        """Return the IRLS weight: the cost's derivative divided by the error."""
        return np.interp(error, _ERRORS, self._weights) / (1 + (error / _ERRORS[-1]) ** 2)

    def cost(self, error: Array) -> Array:
        """Return the negative logarithm of the density, up to a constant."""
        return np.interp(error, _ERRORS, self._costs)


Loss = Student | Empirical


@lru_cache(maxsize=8)
def built_in(factor: float) -> Empirical:
    """Return the loss of the filter's built-in range noise, widened by ``factor``."""
    return Empirical(factor * builtin.RANGES.noise.evaluate(ndtri(np.arange(0.5, 2000) / 2000)))
