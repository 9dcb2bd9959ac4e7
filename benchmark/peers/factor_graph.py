"""GTSAM's incremental fixed-lag smoother on ranges, with an asymmetric Cauchy loss.

It runs causally: each estimate is the newest state, from the ranges received up to its time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from benchmark.peers.kalman import rank_tunings
from benchmark.peers.tracks import PROCESS_NOISES, Track, Tuning, motion, robust_tunings
from empirical_kf.arrays import Array
from empirical_kf.estimation.estimates import Estimates

LAG = 1.0  # s
#: A state is added at most this often, s. Ranges in between are tied to the newest by its velocity.
STATE_PERIOD = 0.05
WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)


@dataclass(frozen=True)
class Loss:
    """Cauchy on one ``side`` (+1: long), of a ``width`` in standard deviations; else quadratic."""

    side: int
    width: float


def run_gtsam(track: Track, tuning: Tuning, loss: Loss) -> Estimates:
    """Run the smoother."""
    import gtsam

    size, models = track.size, gtsam.noiseModel
    # The default scheme weights by the error's length, which would lose the asymmetry.
    scheme = models.mEstimator.Base.ReweightScheme.Scalar
    noise = models.Robust.Create(
        models.mEstimator.AsymmetricCauchy(loss.width, scheme),
        models.Isotropic.Sigma(1, tuning.deviation),
    )
    parameters = gtsam.ISAM2Params()
    parameters.setRelinearizeThreshold(0.05)
    parameters.relinearizeSkip = 1
    parameters.findUnusedFactorSlots = True
    smoother = gtsam.IncrementalFixedLagSmoother(LAG, parameters)
    measured = track.corrected(tuning)

    def residual(row: int, key: int, ahead: float, _: Any, values: Any, jacobians: Any) -> Array:
        state = values.atVector(key)
        apart = state[:size] + ahead * state[size:] - track.place[row]
        predicted = math.sqrt(apart @ apart + track.lift[row])
        if jacobians is not None:
            gradient = apart * (loss.side / predicted)
            jacobians[0] = np.concatenate([gradient, ahead * gradient])[None]
        # GTSAM weights the right-hand side, which is minus this.
        return np.array([loss.side * (predicted - measured[row])])

    key, state, age = -1, track.start, 0.0
    means, covariances = [], []
    for step, rows in track.epochs():
        graph, guesses, stamps = gtsam.NonlinearFactorGraph(), gtsam.Values(), {}
        age = round(age + step, 6)
        if key < 0:
            prior = models.Gaussian.Covariance(track.start_covariance)
            graph.add(gtsam.PriorFactorVector(0, state, prior))
        elif age >= STATE_PERIOD:
            graph.add(_motion_factor(key, age, size, tuning.process_noise))
        if graph.size():
            key += 1
            guesses.insert(key, motion(age, size)[0] @ state)
            stamps[key], age = track.time[rows[0]], 0.0
        for row in rows:
            graph.add(gtsam.CustomFactor(noise, [key], partial(residual, row, key, age)))
        smoother.update(graph, guesses, stamps)
        state, transition = smoother.calculateEstimateVector(key), motion(age, size)[0]
        means.append(transition @ state)
        covariances.append(transition @ smoother.marginalCovariance(key) @ transition.T)
    return track.estimates(means, covariances)


def _motion_factor(key: int, step: float, size: int, process_noise: float) -> Any:
    import gtsam

    transition, unit_noise = motion(step, size)
    whitening = np.linalg.inv(np.linalg.cholesky(process_noise * unit_noise))
    zero, origin = np.zeros(2 * size), gtsam.Values()
    origin.insert(key, zero)
    origin.insert(key + 1, zero)
    unit = gtsam.noiseModel.Unit.Create(2 * size)
    linear = gtsam.JacobianFactor(key, -whitening @ transition, key + 1, whitening, zero, unit)
    return gtsam.LinearContainerFactor(linear, origin)


def tune_gtsam(tracks: Sequence[Track]) -> tuple[Tuning, Loss]:
    """Start from the gated EKF's tuning, and descend in one setting at a time."""
    candidates = robust_tunings(tracks)
    start = rank_tunings(tracks, candidates)[0]
    tunings = {(bool(tuning.offsets), tuning.process_noise): tuning for tuning in candidates}

    @cache
    def error(side: int, width: float, offsets: bool, noise: float) -> float:
        tuning, loss = tunings[offsets, noise], Loss(side, width)
        try:
            return sum(track.mean_error(run_gtsam(track, tuning, loss)) for track in tracks)
        except RuntimeError:  # Outliers on the quadratic side can leave the system indeterminate.
            return math.inf

    width, offsets, noise = 1.0, bool(start.offsets), start.process_noise
    side = min((1, -1), key=lambda side: error(side, width, offsets, noise))
    noise = _descend(PROCESS_NOISES, noise, lambda noise: error(side, width, offsets, noise))
    offsets = min((False, True), key=lambda offsets: error(side, width, offsets, noise))
    width = _descend(WIDTHS, width, lambda width: error(side, width, offsets, noise))
    return tunings[offsets, noise], Loss(side, width)


def _descend(grid: Sequence[float], start: float, cost: Callable[[float], float]) -> float:
    """Walk along ``grid`` from ``start`` to a local minimum of ``cost``."""
    index = grid.index(start)
    best = min([start, *grid[max(index - 1, 0) : index + 2]], key=cost)
    return start if best == start else _descend(grid, best, cost)
