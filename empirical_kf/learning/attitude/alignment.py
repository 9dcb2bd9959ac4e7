"""Align a vector sensor with the gyro, with no truth: what it sees must turn as the gyro says."""

from __future__ import annotations

import functools
from collections.abc import Sequence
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
from empirical_kf.models import InertialModel, VectorModel, rotation
from empirical_kf.models.state import Kind
from empirical_kf.sensors.directions import corrected

# The gyro's bias and scale; the sensor's delay and turn; its offset and symmetric matrix.
_BIAS, _SCALE, _DELAY, _TURN, _OFFSET, _SHAPE = slice(3), 3, 4, slice(5, 8), slice(8, 11), 11
_PRIOR = np.array([0.02] * 3 + [0.003, 0.02] + [0.01] * 3 + [0.02] * 3 + [0.01] * 6)
_SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
_NO_IRON = {'offset': (0.0, 0.0, 0.0), 'matrix': floats(np.eye(3))}
#: Readings are paired about this far apart (s): in orbit, and where gravity holds the tilt.
_SPANS = (0.3, 0.8)
#: The share of the held-out misfit that a calibration may leave, to be adopted. Indoors, false iron
#: can explain some of the field's change from place to place, and it would turn the heading.
_WORTH = (0.99, 0.9)


class _Pairs:
    """Pairs of readings, and the gyro's turn between the two of each."""

    def __init__(
        self, tracks: Sequence[Track], kind: Kind, inertial: InertialModel, span: float, size: float
    ) -> None:
        self.given, self._inertial = tracks[0].given_delay(kind), inertial
        self._mounting, self._windows, parts = tracks[0].mounting(kind), [], []
        for track in tracks:
            read, gyro = track.readings(kind), track.readings(Kind.GYRO)
            lag = max(round(span / max(float(np.median(np.diff(read.time))), 1e-3)), 1)
            starts, ends = read.time[:-lag], read.time[lag:]
            usable = unbroken(gyro.time, starts, ends) & unbroken(read.time, starts, ends)
            lengths = np.full(len(read.time), np.nan)
            if (references := track.references(kind, read.time)) is not None:
                lengths = np.linalg.norm(references, axis=1)
                usable &= np.linalg.norm(references[lag:] - references[:-lag], axis=1) < 0.01 * size
            rows = spread_evenly(np.flatnonzero(usable & (ends > starts)), 1200 // len(tracks))
            parts.append(
                np.column_stack([read.values[rows], read.values[rows + lag], lengths[rows]])
            )
            if len(rows):
                spans = (ends - starts)[rows]
                self._windows.append(
                    Windows.over(gyro, track.mounting(Kind.GYRO), starts[rows], spans)
                )
        table = np.concatenate(parts)
        self.before, self.after, self._lengths = table[:, :3], table[:, 3:6], table[:, 6] / size
        self._size, self._turns = size, functools.lru_cache(8)(self._turns_for)

    def _turns_for(self, x: float, y: float, z: float, scale: float, delay: float) -> Array:
        matrix = np.reshape(self._inertial.gyro_matrix, (3, 3)) * (1 + scale)
        lead = self._inertial.gyro_delay - delay
        turns = [part.turns(matrix, np.array([x, y, z]), lead) for part in self._windows]
        return rotation.matrix(np.concatenate(turns))

    def misfit(self, model: VectorModel, axes: Array, parameters: Array) -> Array:
        """Return shape (n, 4): the error of each pair's turn, and of its first one's length."""
        model = self.applied(model, axes, parameters)
        first, second = (
            corrected(model, part) @ self._mounting.T / self._size
            for part in (self.before, self.after)
        )
        lengths, known = np.linalg.norm(first, axis=1), np.isfinite(self._lengths).all()
        # The length keeps the matrix from shrinking every error to nothing.
        unit, true = (1.0, self._lengths) if known else (lengths.mean(), 1.0)
        turns = self._turns(*parameters[:_DELAY].tolist(), model.delay)
        return np.column_stack([(apply(turns, second) - first) / unit, lengths / unit - true])

    def solve(
        self, model: VectorModel, axes: Array, count: int, rows: Array | slice, start: Array
    ) -> Array:
        """Return the parameters that fit some rows best, of which the first ``count`` are free."""
        fixed = np.zeros(len(_PRIOR) - count)
        best = solve_robustly(
            lambda free: self.misfit(model, axes, np.append(free, fixed))[rows].ravel(),
            start[:count],
            _PRIOR[:count],
        )
        return np.append(best, fixed)

    def applied(self, model: VectorModel, axes: Array, parameters: Array) -> VectorModel:
        """Return a model with the further correction that the parameters stand for."""
        matrix = np.reshape(model.matrix, (3, 3))
        shape = np.eye(3) + np.clip(parameters[_SHAPE:], -0.3, 0.3)[_SYMMETRIC]
        turn = rotation.matrix(rotation.exponential(parameters[_TURN]))
        delay = model.delay + float(parameters[_DELAY])
        return replace(
            model,
            offset=floats(model.offset + np.linalg.solve(matrix, self._size * parameters[_OFFSET])),
            matrix=floats(turn @ axes @ shape @ matrix),
            delay=delay if self.given is None else self.given,
        )


def align(
    tracks: Sequence[Track],
    kind: Kind,
    model: VectorModel,
    inertial: InertialModel,
    iron: bool,
    findings: Findings,
) -> tuple[VectorModel, float]:
    """Learn a sensor's axes and delay relative to the gyro's and, if asked, check its iron.

    Returns:
        The simplest model that predicts held-out pairs well, and the root mean square of the
        gyro's bias in rad/s.
    """
    name, ground = kind.name.lower(), all(track.on_ground for track in tracks)
    seen = corrected(model, np.concatenate([track.readings(kind).values for track in tracks]))
    size = float(np.median(np.linalg.norm(seen, axis=1)))
    pairs, zero = _Pairs(tracks, kind, inertial, _SPANS[ground], size), np.zeros(len(_PRIOR))
    if len(pairs.before) < MIN_READINGS:
        return model, 0.0
    change = corrected(model, pairs.after) - corrected(model, pairs.before)
    moved = float(np.abs(change).mean()) / size

    def unexplained(axes: Array, first: VectorModel = model, parameters: Array = zero) -> float:
        return float(np.abs(pairs.misfit(first, axes, parameters)[:, :3]).mean())

    axes = mounting.best_axes(unexplained)
    # Other axes may merely hide a gyro's bias, by laying a field that does not move along it.
    axes = axes if unexplained(axes) < 0.6 * moved else np.eye(3)

    forms = {'as it is': (model, _SCALE), 'aligned': (model, len(zero) if iron else _OFFSET.start)}
    if ground and kind == Kind.MAGNETOMETER:
        plain = replace(model, **_NO_IRON)  # type: ignore[arg-type]
        forms = {'no iron': (plain, _TURN.start)}
        if iron:  # motion that cannot show the iron cannot tell it from a turn either
            forms['its axes turned'] = plain, _OFFSET.start
            forms['hard iron'] = replace(plain, offset=model.offset), _SHAPE
            forms['hard and soft iron'] = model, len(zero)
    odd = np.arange(len(pairs.before)) * 6 // len(pairs.before) % 2 == 1
    start = pairs.solve(model, axes, _SCALE, slice(None), zero)
    scale, misfits, chosen = deviation(pairs.misfit(model, axes, start)), {}, ''
    for form, (first, count) in forms.items():
        errors = pairs.misfit(first, axes, pairs.solve(first, axes, count, ~odd, start))[odd]
        misfits[form] = scale * np.sqrt(5 * np.expm1(np.log1p(errors**2 / (5 * scale**2)).mean()))
        if not chosen or misfits[form] < _WORTH[ground] * misfits[chosen]:
            chosen = form
    first, count = forms[chosen]
    best = pairs.solve(first, axes, count, slice(None), start)

    if unexplained(axes, first, best) > max(0.7 * moved, 0.1):
        findings.warnings.append(
            f'the {name} does not turn as the gyro says; check that the gyro gives rad/s (else set '
            'gyro_scale), that no axis is mirrored, and that both are stamped from one clock'
        )
        return (first if ground else model), 0.0
    if ground:
        listed = '; '.join(f'{form} {misfit:.1%}' for form, misfit in misfits.items())
        findings.choices.append(f'{name}: held-out readings are off by: {listed}. Kept: {chosen}')
    model = pairs.applied(first, axes, best)
    mounting.warn_if_turned(tracks[0], kind, np.reshape(model.matrix, (3, 3)), findings, model)
    return model, float(np.sqrt(np.mean(best[_BIAS] ** 2)))
