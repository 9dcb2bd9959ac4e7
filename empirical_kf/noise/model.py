"""The PCHIP noise model (the paper's Algorithm 2)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError

MAX_KNOTS = 33


@dataclass(frozen=True)
class NoiseModel:
    """The distribution of ``error = f(score)``, where the score is standard normal.

    ``f`` is a strictly increasing cubic Hermite spline, continued by straight lines past its ends.

    Attributes:
        knots: Scores of the knots, increasing.
        values: Error at each knot, increasing, in the sensor's unit.
        slopes: Derivative of ``f`` at each knot, positive.
    """

    knots: tuple[float, ...]
    values: tuple[float, ...]
    slopes: tuple[float, ...]

    def __post_init__(self) -> None:
        for name in ('knots', 'values', 'slopes'):
            try:
                numbers = tuple(float(item) for item in getattr(self, name))
            except (TypeError, ValueError, OverflowError):
                raise EmpiricalKfError(
                    f"a noise model's {name} must be a list of numbers"
                ) from None
            if not all(map(math.isfinite, numbers)):
                raise EmpiricalKfError(f"a noise model's {name} must be finite")
            object.__setattr__(self, name, numbers)
        count = len(self.knots)
        if not (2 <= count <= MAX_KNOTS and count == len(self.values) == len(self.slopes)):
            raise EmpiricalKfError(
                f'a noise model needs 2 to {MAX_KNOTS} knots, each with a value and a slope; '
                f'got {count} knots, {len(self.values)} values and {len(self.slopes)} slopes'
            )
        for name in ('knots', 'values'):
            if np.any(np.diff(getattr(self, name)) <= 0):
                raise EmpiricalKfError(f"a noise model's {name} must be strictly increasing")
        if min(self.slopes) <= 0 or self._dips():
            raise EmpiricalKfError(
                "a noise model's slopes must be positive and keep its spline strictly increasing"
            )

    @classmethod
    def gaussian(cls, deviation: float, mean: float = 0.0) -> NoiseModel:
        """Return the straight-line map of a normal distribution."""
        if not deviation > 0:
            raise EmpiricalKfError(
                f'a Gaussian model needs a positive standard deviation; got {deviation}'
            )
        return cls((-1.0, 1.0), (mean - deviation, mean + deviation), (deviation, deviation))

    @classmethod
    def student(cls, scale: float, degrees_of_freedom: float) -> NoiseModel:
        """Return the map of a scaled Student-t distribution, exact at the whole scores -4 to 4."""
        from scipy.special import gammaln, ndtr, stdtrit

        if not (0 < scale < math.inf and 0.1 <= degrees_of_freedom <= 1e9):
            raise EmpiricalKfError(
                'a Student-t model needs a positive scale and 0.1 to 1e9 degrees of freedom; '
                f'got {scale} and {degrees_of_freedom}'
            )
        knots = np.arange(-4.0, 5.0)
        nu = degrees_of_freedom
        values = -np.sign(knots) * stdtrit(nu, ndtr(-np.abs(knots)))
        log_density = (
            gammaln((nu + 1) / 2)
            - gammaln(nu / 2)
            - 0.5 * math.log(nu * math.pi)
            - (nu + 1) / 2 * np.log1p(values**2 / nu)
        )
        slopes = np.exp(_log_normal(knots) - log_density)
        slopes = limit_slopes(knots, values, slopes)
        return cls(tuple(knots), tuple(scale * values), tuple(scale * slopes))

    def evaluate(self, score: ArrayLike) -> Array:
        """Return the error ``f(score)``, in the shape of ``score``."""
        score = np.asarray(score, dtype=float)
        step, (origin, value, slope, square, cube) = self._locate(score)
        return value + (score - origin) * (slope + step * (square + step * cube))

    def derivative(self, score: ArrayLike) -> Array:
        """Return ``f'(score)``, in the shape of ``score``."""
        step, (_, _, slope, square, cube) = self._locate(np.asarray(score, dtype=float))
        return slope + step * (2 * square + 3 * step * cube)

    def invert(self, error: ArrayLike) -> Array:
        """Return the score that ``f`` maps to ``error``."""
        error = np.asarray(error, dtype=float)
        piece = np.searchsorted(self.values, error, side='right')
        origin, value, slope, square, cube = np.moveaxis(self.pieces[piece], -1, 0)
        inside = (piece > 0) & (piece < len(self.knots))
        rise = np.where(inside, error - value, 0.0)
        # Bisection, because Newton's method overshoots where a quantised model is nearly flat.
        width = np.concatenate([[0.0], np.diff(self.knots), [0.0]])[piece]
        step = np.zeros_like(rise)
        for _ in range(52):
            width = width / 2
            trial = step + width
            step = np.where(trial * (slope + trial * (square + trial * cube)) <= rise, trial, step)
        return origin + np.where(inside, step, (error - value) / slope)

    def log_density(self, error: ArrayLike) -> Array:
        """Return ``log phi(s) - log f'(s)`` at ``s = f^-1(error)``."""
        score = self.invert(error)
        return _log_normal(score) - np.log(self.derivative(score))

    def density(self, error: ArrayLike) -> Array:
        """Return the probability density of ``error``."""
        return np.exp(self.log_density(error))

    def sample(self, size: int | tuple[int, ...], generator: np.random.Generator) -> Array:
        """Draw errors from the model."""
        return self.evaluate(generator.standard_normal(size))

    def transformed(self, scale: float = 1.0, shift: float = 0.0) -> NoiseModel:
        """Return the model of ``scale * error + shift``, for a positive scale."""
        values = tuple(scale * value + shift for value in self.values)
        return NoiseModel(self.knots, values, tuple(scale * slope for slope in self.slopes))

    @cached_property
    def median(self) -> float:
        """The error at score zero."""
        return float(self.evaluate(0.0))

    @cached_property
    def spread(self) -> float:
        """Half the width of the central 68%: the standard deviation, if the noise were normal."""
        return float(self.evaluate(1.0) - self.evaluate(-1.0)) / 2

    @cached_property
    def pieces(self) -> Array:
        """Shape (knots + 1, 5): each piece's origin and its four coefficients, lowest first."""
        knots, values, slopes = map(np.array, (self.knots, self.values, self.slopes))
        width = np.diff(knots)
        secant = np.diff(values) / width
        table = np.zeros((len(knots) + 1, 5))
        table[1:, :3] = np.column_stack([knots, values, slopes])
        table[0] = table[1]
        table[1:-1, 3] = (3 * secant - 2 * slopes[:-1] - slopes[1:]) / width
        table[1:-1, 4] = (slopes[:-1] + slopes[1:] - 2 * secant) / width**2
        table.flags.writeable = False
        return table

    def _locate(self, score: Array) -> tuple[Array, list[Array]]:
        """Return the distance into each score's piece, zero past the end knots, and the pieces."""
        piece = self.pieces[self.pieces[1:, 0].searchsorted(score, side='right')]
        inside = np.minimum(np.maximum(score, self.knots[0]), self.knots[-1])
        return inside - piece[..., 0], [piece[..., column] for column in range(5)]

    def _dips(self) -> bool:
        """Say whether the derivative reaches zero between two knots."""
        for (_, _, slope, square, cube), width in zip(self.pieces[1:-1], np.diff(self.knots)):
            if 0 < -square < 3 * cube * width and slope <= square / (3 * cube) * square:
                return True
        return False


def limit_slopes(knots: Array, values: Array, slopes: Array) -> Array:
    """Shrink slopes into Fritsch and Carlson's circle, inside which the spline is monotone."""
    secants = np.diff(values) / np.diff(knots)
    # Cap each slope first. The circle scales a pair together, so the steep slope at the foot of a
    # heavy tail would drag its neighbour towards zero, which claims that there is no noise there.
    slopes = np.minimum(slopes, 3 * np.minimum(np.r_[np.inf, secants], np.r_[secants, np.inf]))
    for index, secant in enumerate(secants):
        radius = math.hypot(slopes[index], slopes[index + 1]) / secant
        if radius > 3:
            slopes[index : index + 2] *= 3 / radius
    return slopes


def _log_normal(score: Array) -> Array:
    with np.errstate(over='ignore'):
        return -0.5 * score**2 - 0.5 * math.log(2 * math.pi)


def about_median(noise: NoiseModel, factor: float) -> NoiseModel:
    """Return ``noise`` scaled by a positive factor, with its median where it was."""
    return noise.transformed(factor, (1 - factor) * noise.median)
