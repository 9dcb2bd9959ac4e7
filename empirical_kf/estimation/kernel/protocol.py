"""The constants and row formats that both kernels share."""

from __future__ import annotations

from enum import IntEnum

from empirical_kf.filtering import IplfOptions
from empirical_kf.models.state import Layout

OPTIONS = IplfOptions()
#: A longer gap (s) is predicted as if it were this long. By then the old estimate is worthless.
MAX_SPAN = 60.0
#: A sensor that was silent for longer (s) is reviewed when it returns.
SILENCE = 2.0
#: Squared distances that 5% of updates exceed, for 1, 2 and 3 components.
UNLIKELY = (3.84, 5.99, 7.81)
#: Weights of the newest update in the running shares of unlikely ones.
SURPRISE_WEIGHT, MISMATCH_WEIGHT = 1 / 8, 1 / 128
#: A sensor whose recent share of unlikely updates is higher is reviewed.
SURPRISE_LIMIT = 0.4
#: A rival takes the lead when the log of its odds is this far ahead, so the pose does not flicker.
OVERTAKING = 1.0
#: A row of output starts with the time, the quaternion and the angular rate. The mean and the
#: covariance of the reported states follow.
ROW_HEAD = 8


class Detail(IntEnum):
    """Columns of the record that a kernel keeps of each event, for learning."""

    STATUS = 0  # 0: no update; 1: applied; 2: outside the gate
    DISTANCE = 1  # Mahalanobis length of the innovation
    RESIDUAL = 2  # three columns: measured less predicted, before the update
    VARIANCE = 5  # three columns: the state's share of the residual's variance
    BIAS = 8  # for a range: the sum of the offset and bias states before the update
    LIKELIHOOD = 9  # and the log of its density, given all before it
    WIDTH = 10


def row_width(layout: Layout) -> int:
    """Return the length of a row of output."""
    return ROW_HEAD + layout.reported + layout.reported**2
