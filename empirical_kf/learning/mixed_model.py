"""A linear mixed model of a sensor's errors, solved in one banded Cholesky factorisation.

    error = terms + bias of the source + error of the reference track + white noise

The terms are constants, such as offsets, each with a normal prior. Each source's bias is
Gauss-Markov. The track, where it is not known, is a cubic B-spline with white acceleration. The
errors are averaged over cells of time, so whatever is quicker than a cell counts as white noise of
the same spectral density: that is all that a filter sees of it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from empirical_kf.arrays import Array

#: A matrix of `scipy.sparse`, which is imported only when it is needed.
Sparse = Any

#: A bias is taken to start afresh after a silence that would make the band wider than this.
_MAX_BAND = 64
#: The standard deviation of the reference track's error at each knot, m. It only keeps a direction
#: that no measurement sees from making the system singular.
_LOOSE = 30.0
#: The process noise under which the terms are found, m^2/s^3. Any real one would bias the fit to
#: terms that make the track smaller, since that also makes it calmer.
_FREE_MOTION = 100.0
#: Draws from the posterior, which give each prediction's variance to within a quarter.
_DRAWS = 32


class Term(NamedTuple):
    """Constants that the errors are linear in, which share one normal prior about zero.

    Attributes:
        design: Shape (n, k), sparse: each error's derivative by each constant.
        std: The prior's standard deviation.
        log_std: The standard deviation of the log of that. The data may overrule it so far.
    """

    design: Sparse
    std: float
    log_std: float = 1.0


class Track(NamedTuple):
    """The uncertain track that the errors were measured from.

    Attributes:
        design: Shape (n, m), sparse: each error's derivative by each spline coefficient.
        knot: Shape (m,): each coefficient's cell of time.
        bending: For each group of axes, a sparse (r, m) matrix D and an (r,) vector d. With
            corrections c to the coefficients, ``D c + d`` is white, of the group's process noise.
    """

    design: Sparse
    knot: Array
    bending: tuple[tuple[Sparse, Array], ...]


@dataclass(frozen=True, eq=False)
class Observations:
    """A sensor's errors, in order of time.

    Attributes:
        time: Shape (n,), s. Recordings are laid end to end, far apart.
        error: Shape (n,): measured less predicted.
        source: Shape (n, 1): whose bias each holds. With shape (n, 2), less the second's.
        travel: Shape (n,): the distance covered so far, m.
        cell: The length of a cell of time, s.
        terms: By name.
        track: None if the errors are against a ground truth.
    """

    time: Array
    error: Array
    source: Array
    travel: Array
    cell: float
    terms: Mapping[str, Term] = field(default_factory=dict)
    track: Track | None = None


class Variances(NamedTuple):
    """The hyperparameters, all positive.

    Attributes:
        white: The standard deviation of the white noise that has the errors' spectral density.
        bias: That of each source's bias.
        bias_time: Its correlation time, s.
        bias_per_metre: How many more correlation times pass for each metre of travel.
        horizontal: The process noise of the track's first group of axes, m^2/s^3.
        vertical: That of its second.
    """

    white: float
    bias: float
    bias_time: float
    bias_per_metre: float
    horizontal: float = 0.3
    vertical: float = 0.05


class Estimate(NamedTuple):
    """A term's posterior: the mean and standard deviation of each constant, and their prior's."""

    mean: Array
    std: Array
    prior_std: float


class MixedModel:
    """The model of the rows ``used``, whose errors are ``values``, and roughly ``fitted``."""

    def __init__(
        self, observations: Observations, values: Array, fitted: Array, used: Array
    ) -> None:
        from scipy import sparse

        self._observations, track = observations, observations.track
        cell = (observations.time // observations.cell).astype(np.int64)
        self._chain = chain = _Chain(observations, cell)
        when = np.append(chain.cell + 1.5, track.knot if track else [])
        order = np.argsort(when, kind='stable')
        self._place = place = np.argsort(order)
        latent = sparse.hstack([chain.design, *([track.design] if track else [])])
        self._latent = latent.tocsc()[:, order].tocsr()
        self._fixed = sparse.hstack([term.design for term in observations.terms.values()]).tocsr()

        # One row for each cell and source: the sum of its errors, over the root of their count.
        rows = np.flatnonzero(used)
        keys = chain.node[rows, 0] * len(when) + chain.node[rows, -1]
        group, counts = np.unique(keys, return_inverse=True, return_counts=True)[1:]
        pool = sparse.csr_matrix((counts[group] ** -0.5, (group, rows)), (len(counts), len(used)))
        self._y, self._z, self._x = pool @ values, pool @ self._latent, pool @ self._fixed
        left = (values - fitted) * used
        self._freedom = len(rows) - len(counts)
        self._scatter = (left @ left - np.sum((pool @ left) ** 2)) / max(self._freedom, 1)

        self._bending = [
            (sparse.hstack([sparse.csr_matrix((len(d), len(chain.cell))), D]).tocsc()[:, order], d)
            for D, d in (track.bending if track else ())
        ]
        squares = [sparse.tril(m.T @ m).tocoo() for m in (self._z, *(D for D, _ in self._bending))]
        reach = np.abs(place[chain.later] - place[chain.earlier])
        width = max(int(np.max(part.row - part.col, initial=1)) for part in squares)
        width = max(width, int(np.max(reach[reach <= _MAX_BAND], initial=1)))
        self._linked = reach <= width
        self._squares, self._shape = squares, (width + 1, len(when))
        self._loose = (order >= len(chain.cell)) / _LOOSE**2
        self._pulls = [D.T @ d for D, d in self._bending]

    def log_likelihood(self, constants: Array) -> Callable[[Variances], float]:
        """Return the log marginal likelihood of the variances, given the terms' constants."""
        y = self._y - self._x @ constants
        projected = self._z.T @ y

        def evaluate(variances: Variances) -> float:
            factor, pull, log_prior = self._factorise(variances)
            whitened = _solve(factor, projected / variances.white**2 - pull)
            misfit = y @ y / variances.white**2 - whitened @ whitened
            size = len(y) * np.log(variances.white) + np.log(factor[0]).sum()
            # Within a cell, correlated errors scatter less than their density says, but never more.
            excess = max(self._scatter / variances.white**2, 1.0)
            misfit += self._freedom * (excess - 1 - np.log(excess))
            return float(log_prior - misfit / 2 - size)

        return evaluate

    def terms(self, variances: Variances) -> dict[str, Estimate]:
        """Return each term's posterior, with the biases and the track integrated out."""
        from scipy.linalg import cho_factor, cho_solve

        free = variances._replace(horizontal=_FREE_MOTION, vertical=_FREE_MOTION)
        (factor, pull, _), precision = self._factorise(free), variances.white**-2
        # A constant that no error depends on keeps its prior, at no cost.
        seen = np.flatnonzero(abs(self._x).sum(axis=0))
        x = self._x[:, seen]
        cross = _solve(factor, (self._z.T @ x).toarray(order='F') * precision)
        whitened = _solve(factor, self._z.T @ self._y * precision - pull)
        score = x.T @ self._y * precision - cross.T @ whitened
        # Rounding leaves the directions that the data cannot show slightly negative.
        roots, axes = np.linalg.eigh((x.T @ x).toarray() * precision - cross.T @ cross)
        information = (axes * np.maximum(roots, 0.0)) @ axes.T

        terms = self._observations.terms
        widths = [term.design.shape[1] for term in terms.values()]

        def system(stds: Array) -> tuple[Array, tuple[Array, bool]]:
            std = np.repeat(stds, widths)[seen]
            return std, cho_factor(np.eye(len(std)) + information * np.outer(std, std))

        def evidence(stds: Array) -> float:
            std, root = system(stds)
            explained = (std * score) @ cho_solve(root, std * score)
            return float(explained / 2 - np.log(np.diag(root[0])).sum())

        priors, log_stds = np.array([term[1:] for term in terms.values()]).T
        stds = most_probable(evidence, priors, log_stds, priors)
        std, root = system(stds)
        covariance = cho_solve(root, np.diag(std)) * std[:, None]
        means, errors = np.zeros(sum(widths)), np.repeat(stds, widths)
        means[seen], errors[seen] = covariance @ score, np.sqrt(np.diag(covariance))
        edges = np.cumsum(widths)[:-1]
        parts = np.split(means, edges), np.split(errors, edges), stds.tolist()
        return dict(zip(terms, map(Estimate, *parts)))

    def predict(self, variances: Variances, constants: Array) -> tuple[Array, Array, Array]:
        """Return each error less its white noise, the variance of that, and its bias."""
        factor, pull, _ = self._factorise(variances)
        projected = self._z.T @ (self._y - self._x @ constants) / variances.white**2
        mean = _solve(factor, _solve(factor, projected - pull), 'T')
        normal = np.random.default_rng(0).standard_normal((_DRAWS, len(mean))).T
        draws = self._latent @ _solve(factor, normal, 'T')
        bias = self._chain.design @ mean[self._place[: len(self._chain.cell)]]
        return self._latent @ mean + self._fixed @ constants, np.mean(draws**2, axis=1), bias

    def _factorise(self, variances: Variances) -> tuple[Array, Array, float]:
        """Return the posterior precision's factor, and the prior's gradient and log at zero."""
        from scipy.linalg import cholesky_banded

        chain, band = self._chain, np.zeros(self._shape, order='F')
        noises = variances.horizontal, variances.vertical
        for square, variance in zip(self._squares, (variances.white**2, *noises)):
            band[square.row - square.col, square.col] += square.data / variance
        pull, log_prior = np.zeros(self._shape[1]), 0.0
        for (_, bent), own, noise in zip(self._bending, self._pulls, noises):
            pull += own / noise
            log_prior -= (bent @ bent / noise + len(bent) * np.log(noise)) / 2

        ageing = chain.span / variances.bias_time + chain.way * variances.bias_per_metre
        # A bias that was forgotten within a cell could not be told from the white noise.
        kept = np.exp(-np.clip(ageing, 1e-6, chain.span / self._observations.cell)[self._linked])
        earlier, later = (self._place[end[self._linked]] for end in (chain.earlier, chain.later))
        stationary, fresh = variances.bias**-2, 1 - kept**2
        band[0] += self._loose + (self._loose == 0) * stationary
        for end in (earlier, later):
            band[0, end] += stationary * kept**2 / fresh
        band[later - earlier, earlier] -= stationary * kept / fresh
        log_prior += (len(chain.cell) * np.log(stationary) - np.log(fresh).sum()) / 2
        band[0] *= 1 + 1e-12  # so that rounding cannot make a stiff system indefinite
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        return factor, pull, log_prior


class _Chain:
    """One bias for each source in each cell in which it was received, and the steps between them.

    Attributes:
        node: In the shape of `Observations.source`: each error's biases.
        design: Sparse: each error's derivative by each bias.
        cell: Each bias's cell.
        earlier: The bias that each step starts from, as ``later`` is the one that it ends on.
        span: Each step's time (s), as ``way`` is its travel (m).
    """

    def __init__(self, observations: Observations, cell: Array) -> None:
        from scipy import sparse

        count, ends = observations.source.shape
        keys = observations.source * (cell.max() + 1) + cell[:, None]
        keys, first, node = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        source, self.cell = np.divmod(keys, cell.max() + 1)
        self.node, signs = node.reshape(count, ends), np.tile([1.0, -1.0][:ends], count)
        self.design = sparse.csr_matrix((signs, (np.arange(count).repeat(ends), node)))
        self.earlier = np.flatnonzero(np.diff(source) == 0)
        self.later = self.earlier + 1
        self.span = np.diff(self.cell)[self.earlier] * observations.cell
        self.way = np.diff(observations.travel[first // ends])[self.earlier]


def most_probable(
    log_likelihood: Callable[[Array], float], prior: Array, log_std: Array, start: Array
) -> Array:
    """Return the MAP estimate of positive numbers, each with a log-normal prior about ``prior``."""
    from scipy.optimize import minimize

    free = np.flatnonzero(log_std)

    def values(logs: Array) -> Array:
        result = np.array(prior, dtype=float)
        result[free] *= np.exp(logs)
        return result

    def cost(logs: Array) -> float:
        return float(np.sum((logs / log_std[free]) ** 2) / 2 - log_likelihood(values(logs)))

    if not len(free):
        return prior
    # In units of the posterior's rough width, every direction is about as steep as any other.
    origin, step = np.log(start[free] / prior[free]), 0.2
    sides = [cost(origin + nudge) + cost(origin - nudge) for nudge in step * np.eye(len(free))]
    curvature = np.abs(np.array(sides) - 2 * (first := cost(origin))) / step**2
    unit = np.maximum(curvature, log_std[free] ** -2) ** -0.5
    found = minimize(
        lambda moved: cost(origin + unit * moved) - first + 1e3,
        np.zeros(len(free)),
        method='L-BFGS-B',
        bounds=np.transpose([(side * 5 * log_std[free] - origin) / unit for side in (-1, 1)]),
        options={'eps': 1e-2, 'gtol': 0.1, 'ftol': 1e-4, 'maxiter': 12},
    )
    return values(origin + unit * found.x)


def _solve(factor: Array, right: Array, transpose: str = 'N') -> Array:
    """Solve with a lower triangular band, or with its transpose."""
    from scipy.linalg.lapack import dtbtrs

    solved = dtbtrs(factor, right.reshape(len(right), -1), uplo='L', trans=transpose)[0]
    return solved.reshape(right.shape)
