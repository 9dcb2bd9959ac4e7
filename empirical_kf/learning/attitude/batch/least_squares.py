"""Batch least squares over a chain of states and some constants, with unknown noise levels.

Each node's states meet only those of the node before, so their normal matrix is banded, and the
constants follow from its Schur complement. That is their posterior, whatever the states are.

The noise levels are variance components. Each is scaled until its residuals are as large as those
that the same fit leaves of pure noise, which is a fixed point of the marginal likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack
from scipy.special import expit

from empirical_kf.arrays import Array
from empirical_kf.models import rotation

#: The prefix by which a factor names a state of the node before its own.
LAST = 'last_'
#: Residuals are weighed as Student's t, with so many degrees of freedom.
_FREEDOM = 5.0
#: A noise level's first value counts as so many residuals, and it changes by at most this factor
#: in a step, so that the linearisation keeps up.
_PRIOR_COUNT, _MAX_CHANGE = 1.0, 4.0
#: Fits to pure noise in each step.
_DRAWS = 6
#: Of the finite differences. Every unknown is scaled to be of order 1 or less.
_NUDGE = 1e-7


@dataclass(eq=False)
class Factor:
    """Residuals of shape (n, m) that should be noise, each row tied to a node.

    Attributes:
        nodes: Shape (n,).
        unknowns: The names of the states and constants that ``residual`` takes, in that order.
        residual: It gets the states at its nodes, and the constants whole.
        std: The noise level. Unset: that of the first residuals.
        shape: Each residual's standard deviation for a level of 1, as it broadcasts to (n, m).
        usual: The level that is expected. With none, it is not learned.
        least: The lowest that may be learned.
        errors: Shape (n, m): the residuals at the solution.
        redundancy: The share of the noise's variance that they keep.
    """

    nodes: Array
    unknowns: tuple[str, ...]
    residual: Callable[..., Array]
    std: float = 0.0
    shape: Array | float = 1.0
    usual: float | None = None
    least: float = 0.0
    errors: Array = field(default_factory=lambda: np.empty((0, 0)))
    redundancy: float = 1.0


class _Rows(NamedTuple):
    """A factor's whitened residuals, their Jacobians, and the whitening's log-determinant."""

    residual: Array
    states: Any
    constants: Array
    columns: Array
    log_weight: float


class Problem:
    """Unknowns and factors. The state ``attitude`` is a quaternion, perturbed in the world frame.

    Attributes:
        states: Each of shape (nodes, k).
        constants: Each with a normal prior about zero.
        covariance: Of the constants, in units of their priors' standard deviations.
    """

    def __init__(self, attitude: Array) -> None:
        self.states: dict[str, Array] = {'attitude': attitude}
        self.constants: dict[str, Array] = {}
        self.factors: dict[str, Factor] = {}
        self.covariance = np.empty((0, 0))
        self._at = {'attitude': np.arange(3)}
        self._priors, self._width, self._count = np.empty(0), 3, len(attitude)

    def add_state(self, name: str, values: Array) -> None:
        """Add a state at every node, with its first guess."""
        self.states[name], self._at[name] = values, self._width + np.arange(values.shape[1])
        self._width += values.shape[1]

    def add_constant(self, name: str, prior_std: Any) -> None:
        """Add a constant in the shape of its prior's standard deviation. Zero holds it fixed."""
        self.constants[name] = np.zeros(np.shape(prior_std))
        self._at[name] = len(self._priors) + np.arange(np.size(prior_std))
        self._priors = np.append(self._priors, prior_std)

    def posterior(self, *names: str, conditional: bool = False) -> Array:
        """Return the covariance of some constants: marginal, or given all the others."""
        at = np.concatenate([self._at[name] for name in names])
        own = self.covariance[np.ix_(at, at)]
        if conditional:
            own = np.linalg.inv(np.linalg.inv(self.covariance)[np.ix_(at, at)])
        return own * np.outer(self._priors[at], self._priors[at])

    def is_needed(self, *names: str) -> float:
        """Return the probability that some constants are not all zero, from even odds."""
        at = np.concatenate([self._at[name] for name in names])
        value, own = (
            np.concatenate([self.constants[name].ravel() for name in names]) / self._priors[at],
            self.covariance[np.ix_(at, at)],
        )
        # Savage and Dickey: the Bayes factor is the prior's density at zero over the posterior's.
        return float(expit((value @ np.linalg.solve(own, value) + np.linalg.slogdet(own)[1]) / 2))

    def shared_error(self, without: str) -> float:
        """Return the RMS angle (rad) that the constants' errors cause, with one factor left out."""
        rows = [self._linearise(one) for name, one in self.factors.items() if name != without]
        values, vectors = np.linalg.eigh(self.covariance)
        draws = np.random.default_rng(0).normal(size=(len(values), 3 * _DRAWS))
        draws = vectors * np.sqrt(np.abs(values)) @ draws
        pull = sum(one.states.T @ (one.constants @ draws[one.columns]) for one in rows)
        shifts = cho_solve_banded((cholesky_banded(self._band(rows), lower=True), True), pull)
        return float(np.sqrt(3 * np.mean(shifts.reshape(self._count, self._width, -1)[:, :3] ** 2)))

    def step(self) -> None:
        """Take a Gauss-Newton step, and then one of the noise levels."""
        rows = [self._linearise(factor) for factor in self.factors.values()]
        generator, size = np.random.default_rng(0), len(self._priors)
        # The first column holds the residuals, and the others pure noise.
        sides = [
            np.column_stack([one.residual, generator.normal(size=(len(one.residual), _DRAWS))])
            for one in rows
        ]
        priors = np.where(self._priors > 0, self._priors, 1.0)
        held = np.concatenate([part.ravel() for part in self.constants.values()]) / priors
        pull = np.column_stack([held, generator.normal(size=(size, _DRAWS))])
        coupled, normal = np.zeros((self._count * self._width, size + 1 + _DRAWS)), np.eye(size)
        for one, side in zip(rows, sides):
            coupled[:, size:] += one.states.T @ side
            coupled[:, one.columns] += one.states.T @ one.constants
            normal[np.ix_(one.columns, one.columns)] += one.constants.T @ one.constants
            pull[one.columns] += one.constants.T @ side
        root = cholesky_banded(self._band(rows), lower=True)
        cross, gradient = np.hsplit(lapack.dtbtrs(root, coupled, uplo='L')[0], [size])
        self.covariance = np.linalg.inv(normal - cross.T @ cross)
        change = -self.covariance @ (pull - cross.T @ gradient)
        moves = -lapack.dtbtrs(root, gradient + cross @ change, uplo='L', trans='T')[0]

        for name, values in self.states.items():
            move = moves[:, 0].reshape(self._count, -1)[:, self._at[name]]
            self.states[name] = _moved(name, values, move)
        for name, values in self.constants.items():
            values += (self._priors * change[:, 0])[self._at[name]].reshape(values.shape)
        for factor, one, side in zip(self.factors.values(), rows, sides):
            left = side + one.states @ moves + one.constants @ change[one.columns]
            real, pure = np.sum(left[:, 0] ** 2), np.sum(left[:, 1:] ** 2) / _DRAWS
            factor.redundancy = pure / len(left)
            factor.errors = factor.residual(*self._arguments(factor))
            if factor.usual is not None:
                prior = _PRIOR_COUNT * min(factor.usual / factor.std, 2.0) ** 2
                ratio = np.sqrt((real + prior) / (pure + _PRIOR_COUNT))
                ratio = np.clip(ratio, 1 / _MAX_CHANGE, _MAX_CHANGE)
                factor.std = max(factor.std * float(ratio), factor.least)

    def likeliest(self, choices: Mapping[str, Mapping[float, Factor]]) -> dict[str, float]:
        """Put in each named factor's place the choice of most evidence, and return their keys."""
        rows = {name: self._linearise(one, False) for name, one in self.factors.items()}
        band = self._band(list(rows.values()))
        gradient = sum(one.states.T @ one.residual for one in rows.values())

        def evidence(old: _Rows, new: _Rows, others: Array) -> float:
            root = cholesky_banded(others + self._band([new]), lower=True)
            side = gradient - old.states.T @ old.residual + new.states.T @ new.residual
            explained = np.sum(lapack.dtbtrs(root, side[:, None], uplo='L')[0] ** 2)
            misfit = new.residual @ new.residual - explained
            return float(new.log_weight - np.log(root[0]).sum() - misfit / 2)

        chosen = {}
        for name, factors in choices.items():
            others = band - self._band([rows[name]])
            found = {
                key: evidence(rows[name], self._linearise(factor, False), others)
                for key, factor in factors.items()
            }
            chosen[name] = max(found, key=found.__getitem__)
            self.factors[name] = factors[chosen[name]]
        return chosen

    def _arguments(self, factor: Factor) -> list[Array]:
        return [
            self.constants[name]
            if name in self.constants
            else self.states[name.removeprefix(LAST)][factor.nodes - name.startswith(LAST)]
            for name in factor.unknowns
        ]

    def _linearise(self, factor: Factor, with_constants: bool = True) -> _Rows:
        arguments = self._arguments(factor)
        residual = factor.residual(*arguments)
        if not factor.std:
            factor.std = max(float(np.sqrt(np.mean((residual / factor.shape) ** 2))), factor.least)
        weight = np.ones(residual.shape) / (factor.std * factor.shape)
        weight *= np.minimum((_FREEDOM + 1) / (_FREEDOM + (weight * residual) ** 2), 1.0) ** 0.5

        def slope(position: int, value: Array) -> Array:
            nudged = factor.residual(*arguments[:position], value, *arguments[position + 1 :])
            return ((nudged - residual) * weight).ravel() / _NUDGE

        slopes, places, constants, columns = [], [], [np.empty((residual.size, 0))], []
        for position, (name, value) in enumerate(zip(factor.unknowns, arguments)):
            own = name.removeprefix(LAST)
            for index, nudge in zip(self._at[own], _NUDGE * np.eye(len(self._at[own]))):
                if own in self.states:
                    slopes.append(slope(position, _moved(own, value, nudge)))
                    nodes = np.maximum(factor.nodes - (own != name), 0)
                    places.append((nodes * self._width + index).repeat(residual.shape[1]))
                elif with_constants and self._priors[index]:
                    found = slope(position, value + nudge.reshape(value.shape))
                    constants.append(self._priors[index] * found[:, None])
                    columns.append(index)
        starts = len(slopes) * np.arange(residual.size + 1)
        states = sparse.csr_matrix(
            (np.transpose(slopes).ravel(), np.transpose(places).ravel(), starts),
            (residual.size, self._count * self._width),
        )
        states.eliminate_zeros()
        whitened, log_weight = (weight * residual).ravel(), float(np.log(weight).sum())
        return _Rows(whitened, states, np.hstack(constants), np.array(columns, int), log_weight)

    def _band(self, rows: list[_Rows]) -> Array:
        """Return the lower band of the states' normal matrix, damped for states left free."""
        jacobian = sparse.vstack([one.states for one in rows], format='csr')
        lower = sparse.tril(jacobian.T @ jacobian)
        band = np.zeros((2 * self._width, jacobian.shape[1]))
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += 1e-2 + 1e-14 * band[0]
        return band


def _moved(name: str, values: Array, move: Array) -> Array:
    if name == 'attitude':
        return rotation.multiply(rotation.exponential(move), values)
    return values + move
