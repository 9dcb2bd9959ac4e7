"""The most probable PCHIP of a white noise that is seen through a further, normal error."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.noise import NoiseModel
from empirical_kf.noise.model import limit_slopes

_KNOTS = np.arange(-4.0, 5.0)
#: The noise is integrated as a mixture of narrow normals: their scores, and their width in score.
_SCORES, _WIDTH = np.arange(-5.0, 5.01, 0.125), 0.08
#: The residuals are counted between their own quantiles at these scores.
_EDGES = np.arange(-3.75, 3.76, 0.25)
#: The prior on the log of each step between knots. All may be off together, by the first standard
#: deviation. Each may be off by the second, and is then like its neighbours, over the third.
_SIZE_STD, _STEP_STD, _STEP_REACH = 1.5, 0.6, 1.5
#: No sample counts as more residuals than this, so the far tails, which it barely shows and which
#: the next day may need, keep some of the prior's weight.
_MAX_COUNT = 5000.0
#: The share of residuals that may lie anywhere, so that a wild one cannot bend the rest.
_WILD = 1e-6


def fit_shape(
    residuals: Array, variances: Array, prior: NoiseModel, weight: float = 1.0
) -> NoiseModel:
    """Return the MAP estimate of ``f`` in ``residual = f(e) + N(0, variance)``.

    Args:
        residuals: Shape (n,).
        variances: Shape (n,): of the prediction that each residual was taken from.
        prior: Few residuals give nearly this shape, and many give their own.
        weight: What each residual counts for: under 1 if they are correlated.
    """
    from scipy.optimize import least_squares
    from scipy.special import ndtr, xlogy

    weight = min(weight, _MAX_COUNT / len(residuals))
    low, centre, high = np.quantile(residuals, ndtr([-1, 0, 1]))
    size = max((high - low) / 2, 1e-3 * prior.spread)
    edges = np.quantile(residuals, ndtr(_EDGES[ndtr(-np.abs(_EDGES)) * len(residuals) >= 0.5]))
    # An edge must not part the ties of a quantised reading, which differ by rounding alone.
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-3 * size] + 1e-6 * size
    edges = np.concatenate([edges[:1] - size, edges, edges[-1:] + size])
    bins = np.searchsorted(edges, residuals)
    groups = np.array_split(np.argsort(variances), min(3, len(residuals)))
    counts = weight * np.array([np.bincount(bins[at], minlength=len(edges) + 1) for at in groups])
    blurs = np.array([variances[at].mean() for at in groups])[:, None, None]
    masses = np.exp(-(_SCORES**2) / (2 * (1 - _WIDTH**2)))

    steps = np.diff(prior.evaluate(_KNOTS))
    apart = np.abs(_KNOTS[1:, None] - _KNOTS[1:])
    root = np.linalg.cholesky(_SIZE_STD**2 + _STEP_STD**2 * np.exp(-apart / _STEP_REACH))

    def shape(parameters: Array) -> NoiseModel:
        changes = np.clip(root @ parameters[1:], -12.0, 12.0)
        return _pchip(centre + size * parameters[0], steps * np.exp(changes))

    def deviances(parameters: Array) -> Array:
        noise = shape(parameters)
        widths = np.sqrt(blurs + (_WIDTH * noise.derivative(_SCORES)) ** 2)
        below = ndtr((edges[:, None] - noise.evaluate(_SCORES)) / widths) @ masses / masses.sum()
        shares = np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0) + _WILD
        expected = counts.sum(axis=1, keepdims=True) * shares
        squares = 2 * (xlogy(counts, counts / expected) - counts + expected)
        signed = np.sign(counts - expected) * np.sqrt(np.maximum(squares, 0.0))
        return np.append(signed, parameters[1:])

    start = np.append(0.0, np.linalg.solve(root, np.full(len(steps), np.log(size / prior.spread))))
    # SciPy's first trust region is as large as the start unless that is zero, so it gets changes.
    found = least_squares(lambda x: deviances(start + x), 0 * start, ftol=1e-3, max_nfev=25)
    return shape(start + found.x)


def convolved(first: NoiseModel, second: NoiseModel) -> NoiseModel:
    """Return the model of the sum of two independent errors."""
    from scipy.special import ndtr

    scores = np.linspace(_SCORES[0], _SCORES[-1], 4 * len(_SCORES))
    sums = np.add.outer(first.evaluate(scores), second.evaluate(scores + 0.01)).ravel()
    order = np.argsort(sums)
    masses = np.exp(-np.add.outer(scores**2, (scores + 0.01) ** 2) / 2).ravel()[order]
    values = np.interp(ndtr(_KNOTS), (np.cumsum(masses) - masses / 2) / masses.sum(), sums[order])
    return _pchip(values[len(values) // 2], np.diff(values))


def for_filter(white: NoiseModel, usual: NoiseModel, slow: float, most: float = 0.7) -> NoiseModel:
    """Return the noise that a filter is given, from the measured one and the size of slow errors.

    Real slow errors are neither normal nor Markov, so a filter's states follow only a part of them,
    and one that trusts them further tracks worse. The noise stands for the rest. It gets the
    ``usual`` one added, at twice the ``slow`` size, and at ``most`` at that share of its own.
    """
    share = min(2 * slow / usual.spread, most)
    return convolved(white, usual.transformed(share)) if share > 1e-3 else white


def symmetric(noise: NoiseModel) -> NoiseModel:
    """Return the model whose quantiles are the mean of those of an error and of its negative."""
    steps = np.diff(noise.evaluate(_KNOTS))
    return _pchip(0.0, (steps + steps[::-1]) / 2)


def _pchip(median: float, steps: Array) -> NoiseModel:
    """Return the spline with these steps between its knots, and Fritsch and Butland's slopes."""
    values = np.append(0.0, np.cumsum(steps))
    values += median - values[len(steps) // 2]
    slopes = np.concatenate([steps[:1], 2 / (1 / steps[1:] + 1 / steps[:-1]), steps[-1:]])
    return NoiseModel(tuple(_KNOTS), tuple(values), tuple(limit_slopes(_KNOTS, values, slopes)))
