"""Learn the photodiodes' gain and errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude import errors
from empirical_kf.learning.attitude.track import Findings, Track, apply
from empirical_kf.models import Model
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.sun import photodiodes


def fit_photodiodes(tracks: Sequence[Track], model: Model, findings: Findings) -> Model:
    """Learn the photodiodes' common gain, and the error of each while it is lit, by a truth."""
    kind, parts = Kind.PHOTODIODES, []
    for track in tracks:
        read, diodes = track.readings(kind), track.sources(kind)
        to_world = track.to_world(kind, read.time - (track.given_delay(kind) or 0.0))
        normals = apply(to_world, _normals(track)[diodes])
        true = np.sum(normals * track.references(kind, read.time), axis=1)
        columns = np.column_stack([read.values[:, 0], true, diodes])
        parts.append(Series(read.time, columns).select(np.isfinite(true)))
    table = errors.join(parts)
    measured, true, diodes = table.values.T
    facing = true > 0.5
    gain = np.median(measured[facing] / true[facing]) if facing.sum() >= 20 else 1.0
    gain = float(np.clip(gain, 0.2, 2.0))
    error = Series(table.time, (measured - gain * true)[:, None])
    noise = fit_diode_errors(error, diodes, tracks[0], findings)
    return replace(model, photodiodes=noise, photodiode_gain=gain)


def fit_diode_errors(
    table: Series, diodes: Array, track: Track, findings: Findings
) -> tuple[NoiseModel, ...]:
    """Fit each of a track's photodiodes to its own errors, in the table's first column."""
    return tuple(
        errors.fit_axis(
            f'photodiode {diode + 1}',
            '',
            table.select(np.flatnonzero(diodes == diode)),
            table.values[diodes == diode, 0],
            photodiodes.NOISE,
            findings,
        )
        for diode in range(len(_normals(track)))
    )


def _normals(track: Track) -> Array:
    """Return shape (diodes, 3): unit vectors in the sun sensor's frame."""
    return photodiodes.cells(Model(), track.settings.photodiode_normals or ()).normals
