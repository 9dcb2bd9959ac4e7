"""Learn the photodiodes' gain and errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude import errors
from empirical_kf.learning.attitude.calibration import covered
from empirical_kf.learning.attitude.errors import Errors
from empirical_kf.learning.attitude.learner import Knobs, Learner
from empirical_kf.learning.attitude.track import Findings, Track, apply
from empirical_kf.learning.search import Knob
from empirical_kf.models import Model
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.sun import photodiodes


class PhotodiodeLearner(Learner):
    """Learns the diodes' common gain, and the error of each while it is lit."""

    def heard(self, tracks: Sequence[Track]) -> list[Track]:
        """Leave out the tracks in which the direction to the Sun is not known."""
        lit = super().heard(tracks)
        return [track for track in lit if track.references(self.kind, np.zeros(1)) is not None]

    def fit(self, tracks: Sequence[Track], model: Model, findings: Findings) -> tuple[Model, bool]:
        """Compare each reading with its true cosine. With no truth, the gain is left to tuning."""
        kind, parts = self.kind, []
        if not (tracks := covered(tracks, kind)):
            return replace(model, photodiode_gain=1.0), True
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
        noise = _fit_each(table.time, measured - gain * true, diodes, tracks[0], findings)
        return replace(model, photodiodes=noise, photodiode_gain=gain), False

    def fit_shapes(
        self, tracks: Sequence[Track], model: Model, details: Series, findings: Findings
    ) -> Model:
        """Take the innovations for the errors."""
        error, diodes = details.values[:, [Detail.RESIDUAL, -1]].T
        noise = _fit_each(details.time, error, diodes, tracks[0], findings)
        return replace(model, photodiodes=noise)

    def knobs(self, tracks: Sequence[Track], model: Model, judged: bool, others: Knobs) -> Knobs:
        """Tune the gain first if no truth gave it, and the delay if no sun vector did."""
        gain = Knob(model.photodiode_gain or 1.0, 0.2, 2.0, step=0.1)
        knobs = dict(others) if judged else {'photodiode_gain': gain, **others}
        if tracks[0].settings.sun_delay is None and not any(one.has(Kind.SUN) for one in tracks):
            knobs['sun.delay'] = Knob(model.sun.delay if model.sun else 0.0, -1.0, 1.0, step=0.03)
        return knobs

    def describe(self, tracks: Sequence[Track], model: Model, blind: bool) -> list[str]:
        """Give the full scale."""
        full_scale = (model.photodiode_gain or 1.0) * tracks[0].settings.photodiode_full_scale
        return [f'photodiodes: they read {full_scale:.3g} when facing the Sun']


def _fit_each(
    time: Array, error: Array, diodes: Array, track: Track, findings: Findings
) -> tuple[NoiseModel, ...]:
    """Fit each of a track's diodes to its own errors."""
    found: list[NoiseModel] = []
    for diode in range(len(_normals(track))):
        own, name = Series(time, error[:, None]).select(diodes == diode), f'photodiode {diode + 1}'
        found += errors.fit_axes(
            [name], Errors(own, own.values), photodiodes.NOISE, track, findings
        )
    return tuple(found)


def _normals(track: Track) -> Array:
    """Return shape (diodes, 3): unit vectors in the sun sensor's frame."""
    return photodiodes.cells(Model(), vars(track.settings)).normals
