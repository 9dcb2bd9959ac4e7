"""The rows of the least-squares problem. Each error is what was measured less what is predicted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.survey.solver.losses import Loss

#: A strong signal is stamped early, so ranges read short within about this distance, m.
_NEAR = 1.5


@dataclass(eq=False, kw_only=True)
class Factor:
    """Rows of one kind.

    Attributes:
        loss: What their errors cost.
        repeats: How many rows are worth one independent measurement.
        least: The smallest standard deviation that may be learned. None keeps the loss as it is.
    """

    loss: Loss
    repeats: float = 1.0
    least: float | None = None

    @property
    def columns(self) -> Array:
        """Shape (m, c): the unknowns on which each row depends."""
        raise NotImplementedError

    def errors(self, state: Array) -> Array:
        """Return shape (m,)."""
        raise NotImplementedError

    def jacobian(self, state: Array) -> Array:
        """Return shape (m, c): the derivatives of the predictions."""
        raise NotImplementedError


@dataclass(eq=False, kw_only=True)
class Linear(Factor):
    """``target = sum(coefficients * state[terms])``, with both of shape (m, c)."""

    terms: Array
    coefficients: Array
    target: Array | float = 0.0

    @property
    def columns(self) -> Array:
        return self.terms

    def errors(self, state: Array) -> Array:
        return self.target - np.einsum('mc,mc->m', self.coefficients, state[self.terms])

    def jacobian(self, state: Array) -> Array:
        return self.coefficients


def linear(
    loss: Loss,
    *terms: tuple[ArrayLike, ArrayLike],
    target: Array | float = 0.0,
    least: float | None = None,
) -> Linear:
    """Return the rows ``target = sum(coefficient * state[column])`` for pairs that broadcast."""
    parts = [part.ravel() for part in np.broadcast_arrays(target, *(a for t in terms for a in t))]
    return Linear(
        loss=loss,
        least=least,
        target=parts[0],
        coefficients=np.column_stack(parts[2::2]).astype(float),
        terms=np.column_stack(parts[1::2]).astype(int),
    )


@dataclass(eq=False, kw_only=True)
class Distances(Factor):
    """``distance = |sum(shares * point) + turn(yaw) lever| + sum(offsets)``, less a sag.

    Attributes:
        distance: Shape (m,).
        points: Shape (m, p): the column of each point's x, which its y and z follow.
        shares: Shape (m, p): positive for the points that make one end, and -1 for the other.
        offsets: Shape (m, b): their columns.
        sag: The column of how much shorter a range reads at no distance than far away.
        lever: Shape (m, 3): the tag from the body's origin, before the turn by the yaw.
        turning: Whether a yaw follows the z of all points but the last. It is 0 if not.
    """

    distance: Array
    points: Array
    shares: Array
    offsets: Array
    sag: int | None = None
    lever: Array | None = None
    turning: bool = False

    @property
    def columns(self) -> Array:
        yaws = [self.points[:, :-1] + 3] if self.turning else []
        sags = [] if self.sag is None else [np.full((len(self.distance), 1), self.sag)]
        axes = [self.points + axis for axis in range(3)]
        return np.hstack([*axes, self.offsets, *sags, *yaws])

    def errors(self, state: Array) -> Array:
        length = self.baselines(state)[1]
        errors = self.distance - length - state[self.offsets].sum(axis=1)
        return errors if self.sag is None else errors + state[self.sag] * np.exp(-length / _NEAR)

    def jacobian(self, state: Array) -> Array:
        vector, length = self.baselines(state)
        nearness = np.exp(-length / _NEAR)
        sag = 0.0 if self.sag is None else state[self.sag]
        unit = vector * ((1 + sag * nearness / _NEAR) / length)
        parts = [self.shares * axis[:, None] for axis in unit] + [np.ones(self.offsets.shape)]
        if self.sag is not None:
            parts.append(-nearness[:, None])
        if self.turning:
            arm = self._arm(state)
            parts.append(self.shares[:, :-1] * (unit[1] * arm[0] - unit[0] * arm[1])[:, None])
        return np.hstack(parts)

    def baselines(self, state: Array) -> tuple[Array, Array]:
        """Return the vector between the ends, shape (3, m), and its length."""
        vector = np.array(
            [np.einsum('mp,mp->m', self.shares, state[axis:][self.points]) for axis in range(3)]
        )
        if self.lever is not None:
            vector += self._arm(state)
        return vector, np.sqrt(np.einsum('am,am->m', vector, vector) + 1e-6)

    def _arm(self, state: Array) -> Array:
        assert self.lever is not None
        x, y, z = self.lever.T
        if not self.turning:
            return self.lever.T
        yaw = np.einsum('mp,mp->m', self.shares[:, :-1], state[3:][self.points[:, :-1]])
        cosine, sine = np.cos(yaw), np.sin(yaw)
        return np.array([cosine * x - sine * y, sine * x + cosine * y, z])


@dataclass(eq=False, kw_only=True)
class Moves(Factor):
    """``move = turn(-yaw) sum(shares * point) / (1 + gain)``: a step or a swerve, felt on board.

    Attributes:
        move: Shape (m,), as x + iy in the dead-reckoned frame. Each gives two rows.
        points: Shape (m, p): the column of each point's x, which y, z and the yaw follow.
        shares: Shape (p,): the difference that is taken.
        blend: Shape (p,): each point's share in the yaw.
        gain: The column of how much longer the ranges make a distance than the sensor does.
    """

    move: Array
    points: Array
    shares: Array
    blend: Array
    gain: int

    @property
    def columns(self) -> Array:
        gain = np.full((len(self.move), 1), self.gain)
        return np.tile(np.hstack([self.points, self.points + 1, self.points + 3, gain]), (2, 1))

    def errors(self, state: Array) -> Array:
        back, world = self._parts(state)
        error = self.move - back * world
        return np.concatenate([error.real, error.imag])

    def jacobian(self, state: Array) -> Array:
        back, world = (part[:, None] for part in self._parts(state))
        parts = [back * self.shares, 1j * back * self.shares, -1j * back * world * self.blend]
        derivatives = np.hstack([*parts, -back * world / (1 + state[self.gain])])
        return np.vstack([derivatives.real, derivatives.imag])

    def _parts(self, state: Array) -> tuple[Array, Array]:
        world = (state[self.points] + 1j * state[self.points + 1]) @ self.shares
        return np.exp(-1j * (state[self.points + 3] @ self.blend)) / (1 + state[self.gain]), world
