"""Learn the fields of currents on the ground, as of a drone's motors, where no true field is given.

Over a short time the field only turns, as the gyro says. Any other change goes with the currents'.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.attitude.track import (
    MIN_READINGS,
    Findings,
    Track,
    floats,
    spread_evenly,
)
from empirical_kf.learning.attitude.turns import Windows, unbroken
from empirical_kf.learning.robust import solve_robustly
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind

#: Readings are paired this far apart, s: a throttle changes in that time, and the place hardly.
_SPAN = 1.0
_PAIRS = 1500
#: The priors, as shares of the field: of a column at its peak, and of the hard iron. Then that of
#: the gyro's bias, rad/s.
_FIELD_STD, _IRON_STD, _BIAS_STD = 0.1, 0.5, 0.02


def fit_current_fields(tracks: Sequence[Track], findings: Findings) -> tuple[float, ...]:
    """Return `VectorModel.current_fields`, and take those fields off the tracks' readings."""
    count = max(track.currents().values.shape[1] for track in tracks)
    tracks = [track for track in tracks if count and track.currents().values.shape[1] == count]
    parts = [
        _pairs(track) for track in tracks if all(map(track.has, (Kind.GYRO, Kind.MAGNETOMETER)))
    ]
    if sum(len(part[0]) for part in parts) < MIN_READINGS:
        if count:
            findings.warnings.append(
                "the currents' fields were not learned: that needs a magnetometer, and either a "
                'gyro or the true field'
            )
        return ()
    readings, currents, turns, spans = (np.concatenate(columns) for columns in zip(*parts))
    size = np.median(np.linalg.norm(readings, axis=2))
    peaks = np.maximum(np.abs(currents).max(axis=(0, 1)), 1e-30)

    def misfit(unknowns: Array) -> Array:
        bias, iron, fields = unknowns[:3], unknowns[3:6], unknowns[6:].reshape(-1, 3)
        field = readings / size - iron - currents / peaks @ fields
        later = (turns @ field[:, 1, :, None])[..., 0]
        return (later - field[:, 0] - spans * np.cross(bias, field[:, 0])).ravel()

    prior = np.repeat([_BIAS_STD, _IRON_STD, _FIELD_STD], [3, 3, 3 * count])
    found = solve_robustly(misfit, np.zeros(len(prior)), prior)
    fields = size * found[6:].reshape(-1, 3) / peaks[:, None]
    for track in tracks:
        track.current_fields = fields
    return floats(fields)


def describe(tracks: Sequence[Track], fields: tuple[float, ...]) -> str:
    """Say how large each column's field became in the recordings."""
    sizes = np.linalg.norm(np.reshape(fields, (-1, 3)), axis=1)
    read = [track.currents().values for track in tracks]
    peaks = np.abs(np.concatenate([one for one in read if one.shape[1] == len(sizes)])).max(axis=0)
    listed = ', '.join(f'{1e6 * size:.2g}' for size in sizes * peaks)
    idle = ', '.join(str(column + 1) for column in np.flatnonzero(peaks == 0))
    return f'currents: at their peaks they add {listed} µT' + (
        f'. Column {idle} was always zero, so its field is not known' if idle else ''
    )


def _pairs(track: Track) -> tuple[Array, Array, Array, Array]:
    """Return each pair's readings and currents, and the sensor's turn and the time between."""
    read, gyro, currents = (
        track.readings(Kind.MAGNETOMETER),
        track.readings(Kind.GYRO),
        track.currents(),
    )
    lag = max(round(_SPAN / max(float(np.median(np.diff(read.time))), 1e-3)), 1)
    starts, ends = read.time[:-lag], read.time[lag:]
    usable = unbroken(gyro.time, starts, ends) & (ends > starts) & (starts >= currents.time[0])
    rows = spread_evenly(np.flatnonzero(usable), _PAIRS)
    spans, both, turns = (
        (ends - starts)[rows],
        np.column_stack([rows, rows + lag]),
        np.empty((0, 4)),
    )
    if len(rows):
        windows = Windows.over(gyro, track.mounting(Kind.GYRO), starts[rows], spans)
        turns = windows.turns(np.eye(3), np.zeros(3), 0.0)
    mounting = track.mounting(Kind.MAGNETOMETER)
    held = currents.values[np.searchsorted(currents.time, read.time[both], side='right') - 1]
    return read.values[both], held, mounting.T @ rotation.matrix(turns) @ mounting, spans[:, None]
