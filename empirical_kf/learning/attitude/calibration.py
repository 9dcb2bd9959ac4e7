"""Calibrate a vector sensor against a reference attitude: iron, delay and the local field."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude import mounting
from empirical_kf.learning.attitude.track import (
    MIN_READINGS,
    Findings,
    Track,
    apply,
    floats,
    spread_evenly,
)
from empirical_kf.learning.robust import deviation, solve_robustly
from empirical_kf.models import VectorModel
from empirical_kf.models.state import Kind

# The parameters, in units of the vector's length. Each track's own offset and reference follow.
_MATRIX, _DELAY, _OFFSET, _REFERENCE, _SHARED = slice(9), 9, slice(10, 13), slice(13, 16), 16
_SAMPLES = 4000
#: Offsets or references that differ by less than this share of the vector's length agree.
_AGREEMENT = 0.05


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model whose noise is still to be fitted, and the same as it held in each track."""

    model: VectorModel
    held: tuple[VectorModel, ...]


class _Problem:
    """``reading = axes (1 + A) R(t - delay)^T reference + offset``, on a sample of readings."""

    def __init__(self, tracks: Sequence[Track], kind: Kind) -> None:
        self.tracks, self.kind = tracks, kind
        samples = [_sample(track, kind, _SAMPLES // len(tracks)) for track in tracks]
        self.times = [sample.time for sample in samples]
        self.source = np.repeat(np.arange(len(tracks)), [len(time) for time in self.times])
        given = [track.references(kind, time) for track, time in zip(tracks, self.times)]
        self.unknown = np.array([part is None for part in given])
        known = np.zeros((len(self.source), 3))
        for index, part in enumerate(given):
            known[self.source == index] = 0.0 if part is None else part
        readings = np.concatenate([sample.values for sample in samples])
        lengths = np.linalg.norm(readings if self.unknown.any() else known, axis=1)
        self.size = float(np.median(lengths))
        self.readings, self.known = readings / self.size, known / self.size
        self.axes, self.first_delay = np.eye(3), 0.0
        self._views: dict[float, Array] = {}

    def views(self, delay: float) -> Array:
        """Return the matrices from the world into the sensor, NaN where there is no truth."""
        if delay not in self._views:
            parts = [t.to_world(self.kind, at - delay) for t, at in zip(self.tracks, self.times)]
            self._views = dict(list(self._views.items())[-3:])
            self._views[delay] = np.swapaxes(np.concatenate(parts), 1, 2)
        return self._views[delay]

    def errors(self, parameters: Array) -> Array:
        """Return shape (n, 3)."""
        own = parameters[_SHARED:].reshape(-1, 2, 3)
        learned = (parameters[_REFERENCE] + own[:, 1]) * self.unknown[:, None]
        views = self.views(self.first_delay + parameters[_DELAY])
        seen = apply(views, self.known + learned[self.source]) @ self.distortion(parameters).T
        return np.nan_to_num(self.readings - seen - (parameters[_OFFSET] + own[self.source, 0]))

    def distortion(self, parameters: Array) -> Array:
        """Return the matrix from the true vector to the reading."""
        return self.axes @ (np.eye(3) + parameters[_MATRIX].reshape(3, 3))

    def solve(self, start: Array, free: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the best parameters, with those that are not free at zero."""
        # Errors persist, so these priors are several times tighter than what is plausible.
        prior = np.concatenate([[0.02] * 9, [0.02], [0.1] * 3, [np.inf] * 3])
        prior = np.append(prior, [0.1] * (len(start) - _SHARED))
        choose = np.eye(len(start))[:, free]
        return choose @ solve_robustly(
            lambda part: self.errors(choose @ part)[rows].ravel(), start[free], prior[free]
        )

    def find_start(self) -> Array:
        """Search the delays and the quarter turns, which descent would not find."""
        given = self.tracks[0].given_delay(self.kind)
        self.first_delay = self._coarse_delay() if given is None else given
        views, ones = self.views(self.first_delay), np.tile(np.eye(3), (len(self.source), 1, 1))

        def fit(axes: Array) -> tuple[Array, float]:
            design = np.concatenate([ones, axes @ views * self.unknown[self.source, None, None]], 2)
            target = self.readings - apply(axes @ views, self.known)
            return _regress(design.reshape(-1, 6), target.reshape(-1, 1))

        self.axes = mounting.best_axes(lambda axes: fit(axes)[1])
        start = np.zeros(_SHARED + 6 * len(self.tracks))
        start[_OFFSET.start : _SHARED] = fit(self.axes)[0][:, 0]
        return start

    def _coarse_delay(self) -> float:
        index = int(np.bincount(self.source).argmax())
        rows = spread_evenly(np.arange(len(self.times[index])), 300)
        readings, known = (part[self.source == index][rows] for part in (self.readings, self.known))
        delays = np.array(sorted(np.arange(-60, 61) / 20, key=abs))
        times = (self.times[index][rows] - delays[:, None]).ravel()
        misfits = []
        for turns in self.tracks[index].to_world(self.kind, times).reshape(len(delays), -1, 3, 3):
            seen = (
                turns.reshape(-1, 9) if self.unknown[index] else apply(turns.swapaxes(1, 2), known)
            )
            misfits.append(_regress(np.column_stack([seen, np.ones(len(rows))]), readings)[1])
        return float(delays[np.argmax(np.array(misfits) <= 1.3 * min(misfits))])


def calibrate(
    tracks: Sequence[Track], kind: Kind, model: VectorModel, findings: Findings
) -> Calibration | None:
    """Learn what would pass for noise. None if the sensor does not follow the truth at all."""
    problem, name = _Problem(tracks, kind), kind.name.lower()
    start = problem.find_start()
    free = np.ones(len(start), dtype=bool)
    free[_DELAY] = tracks[0].given_delay(kind) is None
    free[_REFERENCE] = problem.unknown.any()
    shared = free & (np.arange(len(free)) < _SHARED)

    together = problem.solve(start, shared)
    apart = problem.solve(together, free) if len(tracks) > 1 else together
    before, after = problem.errors(together), problem.errors(apart)
    groups = [problem.source == index for index in range(len(tracks))]
    if any(deviation(before[rows]) > 1.3 * deviation(after[rows]) for rows in groups):
        best = apart
    else:
        best = _simplest(problem, together, shared)
    distortion = problem.distortion(best)
    if np.linalg.det(distortion) < 1e-6 or deviation(problem.errors(best)) > 0.3:
        findings.warnings.append(
            f'the {name} does not turn with the reference attitude, which was not used for it; '
            'check that no axis is mirrored, and that the quaternions turn the body into the world'
        )
        return None

    matrix = np.linalg.inv(distortion)
    own = best[_SHARED:].reshape(-1, 2, 3)
    offsets, references = best[_OFFSET] + own[:, 0], best[_REFERENCE] + own[:, 1]
    model = replace(model, matrix=floats(matrix), delay=problem.first_delay + float(best[_DELAY]))
    held = tuple(
        replace(model, offset=floats(problem.size * o), reference=floats(problem.size * r))
        if unknown
        else replace(model, offset=floats(problem.size * o))
        for o, r, unknown in zip(offsets, references, problem.unknown)
    )
    usual = consensus(offsets, _AGREEMENT)
    model = replace(model, offset=floats(problem.size * offsets[usual].mean(axis=0)))
    if not usual.all():
        warn_of_odd_offsets(name, [t.name for t, kept in zip(tracks, usual) if not kept], findings)
    if problem.unknown.any():
        references = references[problem.unknown]
        if consensus(references, 2 * _AGREEMENT).all():
            model = replace(model, reference=floats(problem.size * references.mean(axis=0)))
        else:
            findings.warnings.append(
                f"the {name}'s reference differs between the recordings, so none was kept; set "
                f'{"field" if kind == Kind.MAGNETOMETER else "sun"}_reference for each place'
            )
    mounting.warn_if_turned(tracks[0], kind, matrix, findings)
    if free[_DELAY] and abs(model.delay) > 0.2:
        findings.warnings.append(
            f"the {name}'s stamps are {model.delay:+.2f} s from the ground truth's, which was "
            "taken as its delay; if it is the ground truth's clock that is off, correct that and "
            'fit again'
        )
    return Calibration(model, held)


def consensus(vectors: Array, tolerance: float) -> Array:
    """Say which vectors form the largest group that agrees; of equal groups, the nearest zero."""
    near = np.linalg.norm(vectors[:, None] - vectors, axis=2) <= tolerance
    return near[np.lexsort([np.linalg.norm(vectors, axis=1), -near.sum(axis=1)])[0]]


def warn_of_odd_offsets(sensor: str, names: Sequence[str], findings: Findings) -> None:
    """Say that some recordings' own offset was not adopted."""
    findings.warnings.append(
        f'the {sensor} has another offset in {", ".join(names)}, as when a magnet or a load was '
        'attached; that offset was left out of the model'
    )


def _simplest(problem: _Problem, start: Array, free: Array) -> Array:
    """Adopt the delay, the offset and the matrix only if they predict held-out blocks better."""
    no_matrix = free.copy()
    no_matrix[_MATRIX] = False
    neither = no_matrix.copy()
    neither[_OFFSET] = False
    nothing = neither.copy()
    nothing[_DELAY] = False
    odd = np.arange(len(problem.source)) * 8 * len(problem.tracks) // len(problem.source) % 2 == 1
    scale, forms, losses = deviation(problem.errors(start)), (nothing, neither, no_matrix, free), []
    for form in forms:
        errors = [problem.errors(problem.solve(start, form, rows))[~rows] for rows in (odd, ~odd)]
        losses.append(np.log1p(np.concatenate(errors) ** 2 / (5 * scale**2)).mean())
    return problem.solve(start, forms[int(np.argmax(np.array(losses) <= 1.01 * min(losses)))])


def covered(tracks: Sequence[Track], kind: Kind) -> list[Track]:
    """Return the tracks in which enough of a sensor's readings can be compared with the truth."""
    return [track for track in tracks if len(_usable_rows(track, kind)) >= MIN_READINGS]


def _usable_rows(track: Track, kind: Kind) -> Array:
    """Return the readings that have a truth and, if references are given, a reference."""
    time = track.readings(kind).time
    usable, references = np.isfinite(track.attitude(time)[:, 0]), track.references(kind, time)
    if references is not None and kind >= Kind.MAGNETOMETER:
        usable &= np.isfinite(references[:, 0])
    return np.flatnonzero(usable)


def _sample(track: Track, kind: Kind, most: int) -> Series:
    return track.readings(kind).select(spread_evenly(_usable_rows(track, kind), most))


def _regress(design: Array, target: Array) -> tuple[Array, float]:
    """Solve least squares, and again without the worst rows. Return the solution and misfit."""
    usable = np.isfinite(design.sum(axis=1) + target.sum(axis=1))
    if usable.mean() < 0.5:
        return np.zeros((design.shape[1], target.shape[1])), np.inf
    design, target = design[usable], target[usable]
    kept = np.ones(len(design), dtype=bool)
    for _ in range(3):
        solution = np.linalg.lstsq(design[kept], target[kept], rcond=0.02)[0]
        sizes = np.linalg.norm(target - design @ solution, axis=1)
        kept = sizes <= np.quantile(sizes, 0.8)
    return solution, float(sizes[kept].mean())
