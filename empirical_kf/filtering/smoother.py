"""The backward pass of a smoother, in the adjoint form of Bryson, Frazier and Bierman.

It inverts no state covariance, so it accepts singular ones, and it gives each measurement's
leave-one-out residual (de Jong's deletion residual) at no further cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array


class Trace(NamedTuple):
    """What the filter did at each of t steps: a transition, then at most one update.

    Attributes:
        transition: Shape (t, n, n).
        jacobian: Shape (t, 3, n). Unused rows are zero.
        cross: Shape (t, 3, n): the Jacobian times the predicted covariance.
        information: Shape (t, 3, 3): the inverse innovation covariance, zero if not applied.
        weights: Shape (t, n): the mean moved by the predicted covariance times these.
        innovation: Shape (t, 3).
        rows: Shape (t, k, n): the first k rows of the updated covariance.
    """

    transition: Array
    jacobian: Array
    cross: Array
    information: Array
    weights: Array
    innovation: Array
    rows: Array

    @classmethod
    def empty(cls, steps: int, size: int, reported: int) -> Trace:
        """Return zeros, for the filter to fill."""
        shapes = ((size, size), (3, size), (3, size), (3, 3), (size,), (3,), (reported, size))
        return cls(*(np.zeros((steps, *shape)) for shape in shapes))

    def first(self, steps: int) -> Trace:
        """Return the first steps."""
        return Trace(*(part[:steps] for part in self))


class Adjoint(NamedTuple):
    """What later measurements say: the mean moves by ``P vector``, and P by ``-P matrix P``."""

    vector: Array
    matrix: Array


class Smoothed(NamedTuple):
    """Corrections to the filter's results at each step.

    Attributes:
        shift: Shape (t, k): add to the first k states.
        reduction: Shape (t, k, k): subtract from their covariance.
        pull: Shape (t,): how far all *other* measurements move a scalar measurement's prediction.
        variance: Shape (t,): the state's share of the variance of that prediction.
    """

    shift: Array
    reduction: Array
    pull: Array
    variance: Array


def smooth_backward(trace: Trace, later: Adjoint) -> tuple[Smoothed, Adjoint]:
    """Return the corrections, and the adjoint before the first step."""
    steps, size = trace.weights.shape
    informed = np.swapaxes(trace.jacobian, 1, 2) @ trace.information
    moved = trace.jacobian @ trace.transition
    propagator = trace.transition - np.swapaxes(trace.cross, 1, 2) @ (trace.information @ moved)
    transposed = np.swapaxes(trace.transition, 1, 2)
    gained = transposed @ informed @ moved
    pushed = (transposed @ trace.weights[..., None])[..., 0]

    vectors, matrices = np.empty((steps, size)), np.empty((steps, size, size))
    vector, matrix = later
    for step in range(steps - 1, -1, -1):
        vectors[step], matrices[step] = vector, matrix
        through = propagator[step]
        vector = vector.dot(through) + pushed[step]
        matrix = through.T.dot(matrix).dot(through) + gained[step]

    cross, innovation = trace.cross[:, 0], trace.innovation[:, 0]
    information = trace.information[:, 0, 0]
    explained = np.sum(cross * (matrices @ cross[..., None])[..., 0], axis=1)
    leverage = 1 + information * explained
    smoothed = Smoothed(
        shift=(trace.rows @ vectors[..., None])[..., 0],
        reduction=trace.rows @ matrices @ np.swapaxes(trace.rows, 1, 2),
        pull=innovation - (innovation - np.sum(cross * vectors, axis=1)) / leverage,
        variance=np.sum(cross * trace.jacobian[:, 0], axis=1) - explained / leverage,
    )
    return smoothed, Adjoint(vector, (matrix + matrix.T) / 2)
