"""The parameters and the row format that both kernels share."""

from __future__ import annotations

from empirical_kf.models.state import Layout

#: A longer gap (s) is predicted as if it were this long. By then the old estimate is worthless.
MAX_SPAN = 60.0
#: A sensor that was silent for longer (s) is reviewed when it returns.
SILENCE = 2.0
#: An alternative is published once the log of its odds is this far ahead, so the pose is steady.
HYSTERESIS = 1.0
#: A hypothesis with less of the weight is left out of the covariance. It may have diverged.
NEGLIGIBLE = 1e-30
#: A row of output starts with the time, the quaternion, the angular rate and the gyro's bias. The
#: mean and the covariance of the reported states follow.
ROW_HEAD = 11
#: The most states.
MAX_STATES = 176


def row_width(layout: Layout) -> int:
    """Return the length of a row of output."""
    return ROW_HEAD + layout.reported + layout.reported**2
