"""What is known before the first measurement: from the last run, or from ``initial_yaw``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Uncertain(NamedTuple):
    """Some numbers, each with its standard deviation."""

    value: tuple[float, ...]
    std: tuple[float, ...]


#: The calibration by name: the block that holds each quantity, and where. Stored files use these
#: names, so none may change its meaning. Each is what the filter found beyond the model's own.
CALIBRATION = {
    'gyro_bias': ('gyro_bias', slice(0, 3)),  # rad/s, in the body frame
    'accelerometer_bias': ('accelerometer_errors', slice(0, 3)),  # m/s^2, in the body frame
    'accelerometer_scale_error': ('accelerometer_errors', slice(3, 4)),
    'odometry_speed_scale_error': ('odometry_errors', slice(0, 1)),
    'odometry_turn_scale_error': ('odometry_errors', slice(1, 2)),
    'odometry_veer': ('odometry_errors', slice(2, 3)),  # rad/m
    'range_offset': ('range_common', slice(0, 1)),  # m
    'range_scale_error': ('range_scale', slice(0, 1)),
}


@dataclass(frozen=True)
class SavedState:
    """The physical quantities that outlast a run.

    Attributes:
        position: x, y, z in the world frame, m.
        yaw: Of the body in the world frame, rad. It holds only if the body is still at any
            ``position``.
        calibration: By the names of `CALIBRATION`.
        anchor_offsets: By the anchor's id, the offset of its ranges to each tag, m.
    """

    position: Uncertain | None = None
    yaw: Uncertain | None = None
    calibration: Mapping[str, Uncertain] = field(default_factory=dict)
    anchor_offsets: Mapping[str, Uncertain] = field(default_factory=dict)


@dataclass(frozen=True)
class Pending:
    """A `SavedState` that waits for the filter to have the states which it speaks of.

    Attributes:
        saved: With the yaw carried forward to ``time``.
        time: Of the last review, s.
        started: When the filter had started, s.
        confirmed: Whether the measurements have borne the position out.
        trials: How often it has yet to be tried whether the body was turned while it was off.
    """

    saved: SavedState
    time: float = -math.inf
    started: float = math.inf
    confirmed: bool = False
    trials: int = 0
