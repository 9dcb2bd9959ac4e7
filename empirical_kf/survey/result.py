"""What a survey finds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Surveyed


@dataclass(frozen=True, eq=False)
class Doubt:
    """An anchor that could flip, or is poorly fixed.

    Attributes:
        alternative: Shape (3,): another place that fits about as well, if there is one.
        visit: Shape (2,): where the tag should go to fix it.
    """

    alternative: Array | None
    visit: Array


@dataclass(frozen=True, eq=False)
class Survey:
    """The anchors, and all that is to be said of them. Lengths are in metres.

    Attributes:
        anchors: Each one's place, with its standard deviations.
        covariances: Shape (3, 3), for those that have ranges.
        doubts: The anchors in doubt.
        tracks: Shape (k, 3) each: the unbroken stretches of the tags' tracks.
        errors: What is left of each range.
        findings: The frame, the offset and the scale, in sentences.
        notes: What was left out or assumed.
        warnings: What the user should act on.
    """

    anchors: Mapping[str, Surveyed]
    covariances: Mapping[str, Array]
    doubts: Mapping[str, Doubt]
    tracks: tuple[Array, ...]
    errors: Array
    findings: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
