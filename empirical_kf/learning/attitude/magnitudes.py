"""Learn a magnetometer's iron and noise with no truth, from the field's magnitude."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude.calibration import warn_of_odd_offsets
from empirical_kf.learning.attitude.iron import fit_iron
from empirical_kf.learning.attitude.track import Findings, Track, floats
from empirical_kf.learning.robust import deviation
from empirical_kf.models import VectorModel, builtin
from empirical_kf.models.state import Kind
from empirical_kf.sensors.directions import corrected

_FIELD = Kind.MAGNETOMETER


def fit_magnetometer(
    tracks: Sequence[Track], first: VectorModel, findings: Findings
) -> tuple[VectorModel, bool]:
    """Learn the iron, and the size of the noise, from the field's magnitude.

    Returns:
        The model, and whether the motion was enough to show the iron.
    """
    groups = [[track] for track in tracks] + [list(tracks)] * (len(tracks) > 1)
    candidates, reason = [builtin.MAGNETOMETER], ''
    for group in groups:
        try:
            candidates.append(_iron(group))
        except EmpiricalKfError as error:
            reason = str(error)
    if len(candidates) == 1 and not all(track.referenced for track in tracks):
        findings.warnings.append(f'hard and soft iron were not calibrated: {reason}')

    misfits = np.array([[_misfit(track, model) for track in tracks] for model in candidates])
    spoilt = misfits > 2 * misfits.min(axis=0)
    # Of the calibrations that spoil the fewest recordings, take the best or, if they do spoil
    # some, the one that claims the least iron. No calibration at all is given a head start.
    losses = np.log(misfits).mean(axis=1) - 0.03 * (np.arange(len(candidates)) == 0)
    sizes = np.array([np.linalg.norm(model.offset) for model in candidates])
    best = np.lexsort([np.where(spoilt.any(axis=1), sizes, losses), spoilt.sum(axis=1)])[0]
    model = candidates[best]
    for index in np.flatnonzero(spoilt[best]).tolist():
        tracks[index].held[_FIELD] = candidates[misfits[:, index].argmin()]
    if spoilt[best].any():
        names = [track.name for track, odd in zip(tracks, spoilt[best]) if odd]
        warn_of_odd_offsets('magnetometer', names, findings)

    white, slow = error_sizes(tracks, model)
    slow = max(slow, white / 3)
    noise = builtin.HEAVY_TAILED.transformed(white / builtin.HEAVY_TAILED.spread)
    model = replace(first, offset=model.offset, matrix=model.matrix, noise=(noise,) * 3)
    if not all(track.on_ground for track in tracks):
        model = replace(model, disturbance_deviation=slow, bias_deviation=slow / 2)
    return model, len(candidates) > 1


def error_sizes(tracks: Sequence[Track], model: VectorModel) -> tuple[float, float]:
    """Return the sizes of the white and the slow errors of the field's magnitude, T."""
    left = [_magnitude_errors(track, track.held.get(_FIELD, model)) for track in tracks]
    steps, usual = np.concatenate([np.diff(part) for part in left]), builtin.MAGNETOMETER.noise[0]
    white = deviation(steps[steps != 0]) / np.sqrt(2) if steps.any() else usual.spread
    white = max(white, 1e-4 * usual.spread)
    return white, max(deviation(np.concatenate(left)) ** 2 - white**2, 0.0) ** 0.5


def magnitudes(track: Track) -> tuple[Series, Array | None]:
    """Return the magnetometer's readings and, where references give it, the true magnitude."""
    read = track.readings(_FIELD)
    references = track.references(_FIELD, read.time)
    if references is None or not np.isfinite(references).any():
        return read, None
    usable = np.isfinite(references[:, 0])
    return read.select(usable), np.linalg.norm(references[usable], axis=1)


def _iron(tracks: Sequence[Track]) -> VectorModel:
    parts = [magnitudes(track) for track in tracks]
    known = [size for _, size in parts if size is not None]
    iron = fit_iron(
        np.concatenate([read.values for read, _ in parts]),
        np.concatenate(known) if len(known) == len(parts) else None,
    )
    return replace(builtin.MAGNETOMETER, offset=floats(iron.offset), matrix=floats(iron.matrix))


def _magnitude_errors(track: Track, model: VectorModel) -> Array:
    read, true = magnitudes(track)
    measured = np.linalg.norm(corrected(model, read.values), axis=1)
    return measured - (np.median(measured) if true is None else true)


def _misfit(track: Track, model: VectorModel) -> float:
    """Return a high quantile, since at rest any calibration gives a steady magnitude."""
    return max(float(np.quantile(np.abs(_magnitude_errors(track, model)), 0.8)), 1e-15)
