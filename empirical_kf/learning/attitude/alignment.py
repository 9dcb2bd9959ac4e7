"""Align a vector sensor with the gyro, with no truth: what it sees must turn as the gyro says."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.attitude import mounting
from empirical_kf.learning.attitude.track import (
    MIN_READINGS,
    Findings,
    Track,
    apply,
    floats,
    spread_evenly,
)
from empirical_kf.learning.attitude.turns import Windows, unbroken
from empirical_kf.learning.robust import deviation, solve_robustly
from empirical_kf.models import InertialModel, VectorModel, rotation, vectors
from empirical_kf.models.state import Kind

# The gyro's bias and scale; the sensor's delay and turn; its offset and symmetric matrix.
_BIAS, _SCALE, _DELAY, _TURN, _OFFSET, _SHAPE = slice(3), 3, 4, slice(5, 8), slice(8, 11), 11
_PRIOR = np.array([0.02] * 3 + [0.003, 0.02] + [0.01] * 3 + [0.02] * 3 + [0.01] * 6)
_SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
#: Readings are paired about this far apart, s.
_SPAN = 0.3


def align(
    track: Track,
    kind: Kind,
    model: VectorModel,
    inertial: InertialModel,
    iron: bool,
    findings: Findings,
) -> tuple[VectorModel, float]:
    """Learn a sensor's axes and delay relative to the gyro's and, if asked, refine its iron.

    Returns:
        The model, and the root mean square of the gyro's bias in rad/s.
    """
    read, gyro = track.readings(kind), track.readings(Kind.GYRO)
    lag = max(round(_SPAN / max(float(np.median(np.diff(read.time))), 1e-3)), 1)
    starts, ends = read.time[:-lag], read.time[lag:]
    usable = unbroken(gyro.time, starts, ends) & unbroken(read.time, starts, ends) & (ends > starts)
    seen = vectors.corrected(model, read.values)
    size = float(np.median(np.linalg.norm(seen, axis=1)))
    lengths = np.ones(len(seen))
    if (references := track.references(kind, read.time)) is not None:
        lengths = np.linalg.norm(references, axis=1) / size
        usable &= np.linalg.norm(references[lag:] - references[:-lag], axis=1) < 0.01 * size
    rows = spread_evenly(np.flatnonzero(usable), 1200)
    if len(rows) < MIN_READINGS:
        return model, 0.0
    windows = Windows.over(gyro, track.mounting(Kind.GYRO), starts[rows], (ends - starts)[rows])
    before, after = seen[rows] / size, seen[rows + lag] / size
    given, gyro_matrix = track.given_delay(kind), np.reshape(inertial.gyro_matrix, (3, 3))

    def correction(parameters: Array, axes: Array) -> Array:
        shape = np.eye(3) + parameters[_SHAPE:][_SYMMETRIC]
        return rotation.matrix(rotation.exponential(parameters[_TURN])) @ axes @ shape

    def misfit(parameters: Array, axes: Array) -> Array:
        lead = inertial.gyro_delay - (parameters[_DELAY] if given is None else given)
        turns = windows.turns(gyro_matrix * (1 + parameters[_SCALE]), parameters[_BIAS], lead)
        to_body = track.mounting(kind) @ correction(parameters, axes)
        first, second = ((part - parameters[_OFFSET]) @ to_body.T for part in (before, after))
        # The magnitude keeps the matrix from shrinking every error to nothing.
        magnitude = np.linalg.norm(first, axis=1) - lengths[rows]
        return np.column_stack([apply(rotation.matrix(turns), second) - first, magnitude])

    zero = np.zeros(len(_PRIOR))
    axes = mounting.best_axes(lambda axes: float(np.abs(misfit(zero, axes)[:, :3]).mean()))

    def solve(count: int, part: Array | slice) -> Array:
        best = solve_robustly(
            lambda free: misfit(np.append(free, zero[count:]), axes)[part].ravel(),
            zero[:count],
            _PRIOR[:count],
        )
        return np.append(best, zero[count:])

    count, odd = (
        len(zero) if iron else _OFFSET.start,
        np.arange(len(rows)) * 6 // len(rows) % 2 == 1,
    )
    plain, scale = solve(_SCALE, slice(None)), deviation(misfit(zero, axes))
    losses = [
        np.log1p(misfit(trial, axes)[odd] ** 2 / (5 * scale**2)).mean()
        for trial in (plain, solve(count, ~odd))
    ]
    best = solve(count, slice(None)) if losses[1] < 0.99 * losses[0] else plain

    left = np.abs(misfit(best, axes)[:, :3]).mean()
    if left > max(0.7 * np.abs(after - before).mean(), 0.1):
        findings.warnings.append(
            f'the {kind.name.lower()} does not turn as the gyro says; check that the gyro gives '
            'rad/s, that no axis is mirrored, and that both are stamped from one clock'
        )
        return model, 0.0
    matrix = np.reshape(model.matrix, (3, 3))
    offset = model.offset + np.linalg.solve(matrix, size * best[_OFFSET])
    matrix = correction(best, axes) @ matrix
    mounting.warn_if_turned(track, kind, matrix, findings)
    delay = float(best[_DELAY]) if given is None else given
    model = replace(model, offset=floats(offset), matrix=floats(matrix), delay=delay)
    return model, float(np.sqrt(np.mean(best[_BIAS] ** 2)))
