"""Learn a sensor that gives a whole vector: a magnetometer or a sun sensor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude import errors, mounting
from empirical_kf.learning.attitude.alignment import align
from empirical_kf.learning.attitude.calibration import Calibration, calibrate, covered
from empirical_kf.learning.attitude.learner import Knobs, Learner
from empirical_kf.learning.attitude.magnitudes import error_sizes, fit_magnetometer
from empirical_kf.learning.attitude.track import Findings, Track, apply
from empirical_kf.learning.attitude.tuning import knobs_for
from empirical_kf.learning.robust import deviation
from empirical_kf.models import Model, VectorModel, builtin
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.directions import corrected

#: How far a magnetometer's delay may differ from what was learned, s.
_DELAY_CHANGE = 0.004


class VectorLearner(Learner):
    """Learns the `VectorModel` that bears its kind's name."""

    def fit(self, tracks: Sequence[Track], model: Model, findings: Findings) -> tuple[Model, bool]:
        """Calibrate against the truth or, where that fails, against the gyro."""
        kind, first, iron = self.kind, _first_model(tracks, self.kind), False
        known = covered(tracks, kind)
        if known and (part := _fit_against_truth(known, kind, first, findings)):
            return self._with(model, part), False
        if kind == Kind.MAGNETOMETER:
            first, iron = fit_magnetometer(tracks, first, findings)
        if tracks[0].settings.method == 'paper':
            first = replace(first, bias_deviation=0.0, disturbance_deviation=0.0)
        usual = [track for track in tracks if track.has(Kind.GYRO) and kind not in track.held]
        if usual and (motion := model.inertial):
            first, bias = align(usual, kind, first, motion, iron, findings)
            widest = max(motion.gyro_bias_deviation, 1.5 * bias)
            model = replace(model, inertial=replace(motion, gyro_bias_deviation=widest))
        return self._with(model, first), True

    def fit_shapes(
        self, tracks: Sequence[Track], model: Model, details: Series, findings: Findings
    ) -> Model:
        """Scale the innovations down by the share of their variance that is the filter's own."""
        part, residuals = getattr(model, self.name), details.values[:, Detail.RESIDUAL :][:, :3]
        centred = residuals - np.median(residuals, axis=0)
        share = 1 - np.median(details.values[:, Detail.VARIANCE :][:, :3]) / deviation(centred) ** 2
        slow = 0.0
        if self.kind == Kind.MAGNETOMETER and all(track.on_ground for track in tracks):
            # That variance allows for disturbances that may be absent, so the magnitude decides.
            size, slow = error_sizes(tracks, part)
            share = (size / deviation(centred)) ** 2
        white, error = centred * np.sqrt(np.clip(share, 0.25, 1.0)), Series(details.time, residuals)
        noise = _fit_noise(self.kind, errors.Errors(error, white, slow), tracks[0], findings)
        return self._with(model, replace(part, noise=noise))

    def knobs(self, tracks: Sequence[Track], model: Model, judged: bool, others: Knobs) -> Knobs:
        """Tune the slow errors and, with no truth, the white noise."""
        names = [f'{self.name}.noise'] * (not judged)
        for slow in ('disturbance', 'bias'):
            if getattr(getattr(model, self.name), f'{slow}_deviation') > 0:
                names += [f'{self.name}.{slow}_deviation', f'{self.name}.{slow}_time']
        return others | knobs_for(names, tracks, model, judged)

    def describe(self, tracks: Sequence[Track], model: Model, blind: bool) -> list[str]:
        """Give the calibration, and the noise."""
        name, part = self.name, getattr(model, self.name)
        factor, unit = (1e6, ' µT') if self.kind == Kind.MAGNETOMETER else (1.0, '')

        def amounts(values: Sequence[float]) -> str:
            return ', '.join(f'{factor * value:.3g}' for value in values) + unit

        matrix = np.reshape(part.matrix, (3, 3))
        stretch = np.abs(np.linalg.svd(matrix, compute_uv=False) - 1).max()
        found = [f'offset {amounts(part.offset)}' if any(part.offset) else 'no offset']
        if not np.array_equal(matrix, np.eye(3)):
            found.append(
                f'scaled by up to {stretch:.1%} and turned {mounting.turn_angle(matrix):.1f}°'
            )
        found.append(f'delay {1e3 * part.delay:.1f} ms')
        if part.reference is not None:
            found.append(f'reference {amounts(part.reference)}')
        noise = [f'white noise {amounts([axis.spread for axis in part.noise])}']
        for slow, frame in (('disturbance', 'world'), ('bias', 'sensor')):
            if size := getattr(part, f'{slow}_deviation'):
                time = getattr(part, f'{slow}_time')
                noise.append(f"{amounts([size])} lasting {time:.3g} s in the {frame}'s frame")
        source = 'with no ground truth' if blind else 'against the ground truth'
        return [f'{name}, {source}: {"; ".join(found)}', f'{name}: {"; ".join(noise)}']

    @property
    def name(self) -> str:
        """The sensor's, and that of its part of a model."""
        return self.kind.name.lower()

    def _with(self, model: Model, part: Any) -> Model:
        return replace(model, **{self.name: part})


def _first_model(tracks: Sequence[Track], kind: Kind) -> VectorModel:
    if kind == Kind.SUN:
        return builtin.SUN
    if all(track.on_ground for track in tracks):
        return replace(builtin.MAGNETOMETER, delay_deviation=_DELAY_CHANGE)
    model = replace(builtin.MAGNETOMETER, delay=0.0, delay_deviation=0.0, **builtin.STEADY_FIELD)
    if any(track.has(Kind.ACCELEROMETER) for track in tracks):
        return model
    # In orbit no magnet passes, and without gravity a growing disturbance would hide a drift.
    return replace(model, disturbance_growth=0.0)


def _fit_against_truth(
    tracks: Sequence[Track], kind: Kind, built_in: VectorModel, findings: Findings
) -> VectorModel | None:
    """Return None if the sensor does not follow the truth."""
    calibration = calibrate(tracks, kind, built_in, findings)
    if calibration is None:
        return None
    model = calibration.model
    error, to_world = _errors(tracks, kind, calibration)
    if tracks[0].settings.method == 'paper':
        white, model = error.values, replace(model, bias_deviation=0.0, disturbance_deviation=0.0)
    else:
        white, model = errors.split(kind, error, to_world, model)
    if kind == Kind.SUN:
        model = replace(model, disturbance_deviation=0.0)
    return replace(model, noise=_fit_noise(kind, errors.Errors(error, white), tracks[0], findings))


def _fit_noise(
    kind: Kind, found: errors.Errors, track: Track, findings: Findings
) -> tuple[NoiseModel, ...]:
    usual = builtin.SUN if kind == Kind.SUN else builtin.MAGNETOMETER
    names = [f'{kind.name.lower()} {axis}' for axis in 'xyz']
    return errors.fit_axes(names, found, usual.noise[0], track, findings)


def _errors(tracks: Sequence[Track], kind: Kind, calibration: Calibration) -> tuple[Series, Array]:
    """Return measured less true in the sensor's frame, and the matrices from it to the world."""
    parts, turns = [], []
    for track, model in zip(tracks, calibration.held):
        track.held[kind] = model
        read = track.readings(kind)
        # A driver that publishes faster than its sensor samples repeats each reading.
        read = read.select(np.abs(np.diff(read.values, axis=0, prepend=np.inf)).max(axis=1) > 0)
        references = track.references(kind, read.time)
        if references is None:
            references = np.tile(np.array(model.reference), (len(read.time), 1))
        to_world = track.to_world(kind, read.time - model.delay)
        error = corrected(model, read.values) - apply(to_world.swapaxes(1, 2), references)
        usable = np.isfinite(error[:, 0])
        parts.append(Series(read.time, error).select(usable))
        turns.append(to_world[usable])
    return errors.join(parts), np.concatenate(turns)
