"""Single time-stamped measurements, as the Estimator takes them one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Range:
    """A distance in metres from a tag to an anchor, at a time in seconds."""

    time: float
    anchor: str | int
    distance: float
    tag: str | int = ''


@dataclass(frozen=True, slots=True)
class Difference:
    """A tag's distance to an anchor less that to a reference anchor, in metres."""

    time: float
    anchor: str | int
    reference: str | int
    difference: float
    tag: str | int = ''


@dataclass(frozen=True, slots=True)
class Reading:
    """The values of a declared sensor, in its own frame, at a time in seconds.

    ``covariance`` counts where the sensor takes one. It has a row for each value or, for a pose,
    those of `Estimate.pose_covariance`. Rows may be left off its end, and a zero is unknown.
    """

    time: float
    sensor: str
    values: Sequence[float]
    covariance: Sequence[Sequence[float]] | None = None
