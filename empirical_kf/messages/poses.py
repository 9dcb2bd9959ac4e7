"""A reference pose, as the mapping of messages gives it."""

from __future__ import annotations

from typing import NamedTuple

from empirical_kf.fields import Position, Quaternion


class Pose(NamedTuple):
    """A position in metres and a unit quaternion x, y, z, w, which is NaN if there is none."""

    time: float
    position: Position
    quaternion: Quaternion
