"""Score estimates against ground truth."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Truth
from empirical_kf.estimation.truth import attitude_at, position_at

#: The 95% points of chi-square, by degrees of freedom.
CHI_SQUARE = {1: 3.841458820694124, 2: 5.991464547107979, 3: 7.814727903251179}


@dataclass(frozen=True)
class Statistics:
    """Statistics of the size of an error, in metres or radians.

    Attributes:
        count: How many estimates were scored.
        mean: The mean.
        rms: The root mean square.
        p95: The 95th percentile.
        coverage: Share of the estimates whose 95% region holds the ground truth, or None with no
            covariance.
    """

    count: int
    mean: float
    rms: float
    p95: float
    coverage: float | None


@dataclass(frozen=True)
class Scores:
    """The score of each part that both the estimates and the ground truth hold, else None.

    Attributes:
        position: Distance to the ground truth. Horizontal if the estimates are planar or the ground
            truth has no z.
        attitude: Angle of the rotation to the ground truth. None if only a heading is estimated.
        heading: The part of that rotation about the world's vertical.
    """

    position: Statistics | None = None
    attitude: Statistics | None = None
    heading: Statistics | None = None


@dataclass(frozen=True, eq=False)
class Errors:
    """One part's errors over time.

    Attributes:
        time: Shape (n,).
        vector: Shape (n, k): estimate minus ground truth, along or about k of the world's axes.
        size: Shape (n,): the vector's length.
        excess: Shape (n,): that length over the 95% region's radius in the same direction, so at
            most 1 where the region holds the ground truth. None with no covariance.
    """

    time: Array
    vector: Array
    size: Array
    excess: Array | None

    def statistics(self) -> Statistics:
        """Summarise the errors."""
        return Statistics(
            len(self.size),
            float(self.size.mean()),
            float(np.sqrt(np.mean(self.size**2))),
            float(np.percentile(self.size, 95)),
            None if self.excess is None else float(np.mean(self.excess <= 1)),
        )


def score(estimates: Estimates, truth: Truth, *, start: float | None = None) -> Scores:
    """Score each estimate from ``start`` on against the ground truth interpolated to its time.

    Estimates outside the ground truth, in its gaps or outside its ``intervals`` are left out.

    Raises:
        EmpiricalKfError: Nothing is left to score.
    """
    parts = compare(estimates, truth, start)
    if not parts:
        raise EmpiricalKfError(why_nothing_compares(estimates, truth, start))
    return Scores(**{name: errors.statistics() for name, errors in parts.items()})


def compare(estimates: Estimates, truth: Truth, start: float | None = None) -> dict[str, Errors]:
    """Return the errors behind `score`, under the names of the parts of `Scores` that have any."""
    wanted = estimates.time >= (-np.inf if start is None else start)
    if truth.intervals is not None:
        wanted &= _inside(estimates.time, truth.intervals)
    if not wanted.any():
        return {}
    estimates = estimates if wanted.all() else estimates.select(wanted)
    parts = {**_position_errors(estimates, truth), **_rotation_errors(estimates, truth)}
    return {name: errors for name, errors in parts.items() if len(errors.time)}


def why_nothing_compares(estimates: Estimates, truth: Truth, start: float | None = None) -> str:
    """Return the cause and the remedy, for when `compare` finds nothing."""
    if not len(estimates.time):
        return 'there are no estimates to score'
    ours = {'positions': estimates.position, 'attitudes': estimates.quaternion}
    theirs = {'positions': truth.position, 'attitudes': truth.attitude}
    held = [name for name, part in ours.items() if part is not None]
    given = {name: part.time for name, part in theirs.items() if part and len(part.time)}
    shared = [given[name] for name in held if name in given]
    if not shared:
        return (
            f'the estimates hold {" and ".join(held) or "only times"} and the ground truth holds '
            f'{" and ".join(given) or "nothing"}; give ground truth of the same kind'
        )
    first, last = estimates.time.min(), estimates.time.max()
    begin, end = min(map(np.min, shared)), max(map(np.max, shared))
    spans = (
        f'the estimates run from {first:.3f} to {last:.3f} s, '
        f'and the ground truth from {begin:.3f} to {end:.3f} s'
    )
    if last < begin or first > end:
        return (
            f'the times do not overlap: {spans}; check that both are of the same run, on the '
            'same clock and in the same unit'
        )
    if start is not None and start > min(last, end):
        return f'scoring starts at {start:.3f} s, but {spans}; start earlier'
    return (
        f'no finite estimate lies where there is ground truth to score it: {spans}; check the '
        'ground truth for gaps, and the intervals to score'
    )


def amount(part: str, size: float) -> str:
    """Return the size of an error as text: metres for a position, else radians as degrees."""
    number, unit = (size, ' m') if part == 'position' else (math.degrees(size), '°')
    decimals = 2 - math.floor(math.log10(number)) if 1e-6 < number < 100 else 0
    return f'{number:.{decimals}f}{unit}' if number < 1e9 else f'{number:.3g}{unit}'


def _inside(time: Array, intervals: Array) -> Array:
    starts, ends = np.sort(np.reshape(intervals, (-1, 2)), axis=0).T
    return starts.searchsorted(time, side='right') > ends.searchsorted(time, side='left')


def _position_errors(estimates: Estimates, truth: Truth) -> dict[str, Errors]:
    if estimates.position is None or truth.position is None:
        return {}
    covariance = estimates.position_covariance
    vector = estimates.position - position_at(truth, estimates.time)
    height = estimates.position[np.isfinite(estimates.position[:, 2]), 2]
    if covariance is None:
        planar = len(height) > 1 and bool(np.all(height == height[0]))
    else:
        planar = not np.any(covariance[:, 2, 2] > 0)
    axes = slice(2 if planar or np.isnan(vector[:, 2]).all() else 3)
    return {'position': _errors(estimates.time, vector, covariance, axes)}


def _rotation_errors(estimates: Estimates, truth: Truth) -> dict[str, Errors]:
    if estimates.quaternion is None or truth.attitude is None:
        return {}
    ours, theirs = estimates.quaternion, attitude_at(truth, estimates.time)
    # The product of the estimate and the ground truth's conjugate: the error about the world's
    # axes.
    scalar = np.sum(ours * theirs, axis=1)
    axis = theirs[:, 3:] * ours[:, :3] - ours[:, 3:] * theirs[:, :3]
    axis -= np.cross(ours[:, :3], theirs[:, :3])
    axis *= np.where(scalar < 0, -1.0, 1.0)[:, None]
    sine = np.linalg.norm(axis, axis=1)
    scalar = np.where(np.hypot(sine, scalar) > 0, np.abs(scalar), np.nan)

    covariance = estimates.attitude_covariance
    twist = 2 * np.arctan2(axis, scalar[:, None])
    parts = {'heading': _errors(estimates.time, twist, covariance, slice(2, 3))}
    tilt = np.abs(ours[:, :2]) if covariance is None else covariance[:, (0, 1), (0, 1)]
    if np.any(tilt > 0):
        vector = axis * (2 * np.arctan2(sine, scalar) / np.maximum(sine, 1e-300))[:, None]
        parts = {'attitude': _errors(estimates.time, vector, covariance, slice(3)), **parts}
    return parts


def _errors(time: Array, vector: Array, covariance: Array | None, axes: slice) -> Errors:
    rows = np.isfinite(vector[:, axes]).all(axis=1)
    # A diverged filter's error is still counted, at a size whose square does not overflow.
    vector = np.clip(vector[rows, axes], -1e100, 1e100)
    excess = None
    if covariance is not None and np.isfinite(covariance[rows, axes, axes]).any():
        squared = _squared_distance(vector, covariance[rows, axes, axes])
        excess = np.sqrt(squared / CHI_SQUARE[vector.shape[1]])
    return Errors(time[rows], vector, np.linalg.norm(vector, axis=1), excess)


def _squared_distance(vector: Array, covariance: Array) -> Array:
    """Return ``v^T P^-1 v`` for each row; infinity where P is not positive definite.

    It eliminates one axis at a time, since one bad row would fail a batched `numpy.linalg.solve`.
    """
    total = np.zeros(len(vector))
    with np.errstate(all='ignore'):
        while vector.shape[1]:
            pivot = np.where(covariance[:, :1, 0] > 0, covariance[:, :1, 0], np.nan)
            total += vector[:, 0] ** 2 / pivot[:, 0]
            gain = covariance[:, 1:, 0] / pivot
            vector = vector[:, 1:] - gain * vector[:, :1]
            covariance = covariance[:, 1:, 1:] - gain[:, :, None] * covariance[:, :1, 1:]
    return np.where(np.isnan(total), np.inf, total)
