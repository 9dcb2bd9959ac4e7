"""sensor_msgs/NavSatFix."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.sensors.declaration import Reader
from empirical_kf.sensors.measurements import Reading

#: Values of ``status.status``. Jazzy's default, -2, means unknown and is taken for a plain fix.
NO_FIX, FIX, SBAS_FIX, GBAS_FIX = -1, 0, 1, 2
#: Values of ``position_covariance_type``.
COVARIANCE_UNKNOWN, COVARIANCE_KNOWN = 0, 3
#: The horizontal standard deviation (m) of an augmented fix with no covariance. Drivers report
#: differential, RTK float and RTK fixed solutions alike as ground-based.
_AUGMENTED = {SBAS_FIX: 1.0, GBAS_FIX: 0.5}


def reader(first: Any, settings: Mapping[str, Any]) -> Reader:
    """Return the reader of fixes. One that the receiver disowns is NaN, and so is counted."""

    def read(message: Any, time: float) -> list[Reading]:
        status = int(message.status.status)
        values = message.latitude, message.longitude, message.altitude
        covariance = np.array(message.position_covariance, dtype=float).reshape(3, 3)
        if message.position_covariance_type == COVARIANCE_UNKNOWN or not covariance.any():
            covariance = _AUGMENTED.get(status, 0.0) ** 2 * np.diag([1.0, 1.0, 4.0])
        values = (math.nan,) * 3 if status == NO_FIX else values
        return [Reading(time, 'navsat', values, covariance.tolist())]

    return read


def write(message: Any, values: Sequence[float]) -> None:
    """Fill in a fix."""
    message.latitude, message.longitude, message.altitude = map(float, values)
    message.status.status = FIX if math.isfinite(values[0]) else NO_FIX


def write_covariance(message: Any, covariance: Array) -> None:
    """Fill in the covariance in east, north and up."""
    message.position_covariance = covariance.ravel().tolist()
    message.position_covariance_type = COVARIANCE_KNOWN if covariance.any() else COVARIANCE_UNKNOWN
