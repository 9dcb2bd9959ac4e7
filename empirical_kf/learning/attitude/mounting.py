"""Find and describe a sensor whose axes are not where the settings put them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.diagnostics import sensor_axes
from empirical_kf.learning.attitude.track import Findings, Track, prefix
from empirical_kf.models import VectorModel, rotation
from empirical_kf.models.state import Kind
from empirical_kf.sensors.directions import corrected


def best_axes(misfit: Callable[[Array], float]) -> Array:
    """Return the identity, unless one of the 23 other ways to lay a board fits far better."""
    misfits = [misfit(matrix) for matrix in rotation.QUARTER_TURNS]
    return rotation.QUARTER_TURNS[int(np.argmin(misfits)) if min(misfits) < misfits[0] / 2 else 0]


def turn_angle(matrix: Array) -> float:
    """Return the angle in degrees by which a calibration turns the readings."""
    cosine = (np.trace(rotation.nearest_orthogonal(matrix)) - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def warn_if_turned(
    track: Track, kind: Kind, matrix: Array, findings: Findings, blind: VectorModel | None = None
) -> None:
    """Name the mounting that a calibration has had to make up for, if it is large.

    A ``blind`` model was learned with no truth, so its mirror image would fit as well.
    """
    if turn_angle(matrix) <= 15:
        return
    turn, name = track.mounting(kind) @ rotation.nearest_orthogonal(matrix), kind.name.lower()
    if blind is None:
        angles = (np.round(rotation.angles(turn), 2) + 0.0).tolist()
        findings.warnings.append(
            f'the {name} is turned {turn_angle(matrix):.0f}° from its given mounting; set '
            f'{prefix(kind)}_rotation:={angles} and fit again'
        )
        return
    elevation = None
    if track.has(Kind.ACCELEROMETER):
        force, read = track.readings(Kind.ACCELEROMETER), track.readings(kind)
        up = force.time, force.values @ track.mounting(Kind.ACCELEROMETER).T
        seen = corrected(blind, read.values) @ track.mounting(kind).T
        elevation = sensor_axes.elevation(up, read.time, seen)
    findings.warnings.append(
        f"the {name}'s axes do not turn with the gyro's: "
        f'{sensor_axes.turned_or_mirrored(kind, turn, elevation)}. This model takes it as turned '
        f'by {turn_angle(matrix):.0f}°; fit again once it is set'
    )
