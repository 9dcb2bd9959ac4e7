"""Learn the direction sensors against a reference attitude."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude import errors
from empirical_kf.learning.attitude.calibration import Calibration, calibrate
from empirical_kf.learning.attitude.track import Findings, Track, apply
from empirical_kf.models import VectorModel
from empirical_kf.models.state import Kind
from empirical_kf.sensors.directions import corrected


def fit_vector(
    tracks: Sequence[Track], kind: Kind, built_in: VectorModel, findings: Findings
) -> VectorModel | None:
    """Learn a magnetometer or a sun sensor. None if it does not follow the truth."""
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
    return replace(model, noise=errors.fit_axes(kind, error, white, built_in.noise, findings))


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
