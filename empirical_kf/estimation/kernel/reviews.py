"""When a kernel stops for policy. ``events.pxi`` holds the twins."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import HYSTERESIS, SILENCE
from empirical_kf.models.kalman_step import NIS_TEST
from empirical_kf.models.state import Hypothesis, Kind, Status


def sensor_is_due(status: Status, event: Array) -> bool:
    """Say whether an event's sensor is new, back from a silence, watched, or failing its test."""
    time, kind = event[0], int(event[1])
    return time >= status.review_after[kind] and (
        time < status.watch_until[kind]
        or status.nis_failures[kind] > NIS_TEST.review_share
        or time - status.last_stamp[kind] > SILENCE
    )


def bank_is_due(bank: Hypothesis, status: Status, event: Array) -> bool:
    """Say whether the best hypothesis has been overtaken, or the time for a review has come.

    While ranges are in use that is asked at a range, since their proposals are made then too.
    """
    ranging = status.enabled[Kind.RANGE] and event[0] - status.last_stamp[Kind.RANGE] <= SILENCE
    if ranging and event[1] != Kind.RANGE:
        return False
    log_posterior = bank.log_likelihood + bank.log_prior
    overtaken = np.max(log_posterior) > log_posterior[0] + HYSTERESIS
    return bool(overtaken or event[0] >= bank.next_review[0])
