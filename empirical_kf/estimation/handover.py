"""Hand the position over from GNSS to the ranges or a map pose, with no step in what is published.

Fixes are metres off, and the first ranges in a hall show by how much. The filter takes that at
once. The published position takes it at a bounded rate, and its covariance includes the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import SILENCE
from empirical_kf.models.state import Kind, State

#: The sensors that take over.
INDOORS = (Kind.RANGE, Kind.MAP_POSE)


@dataclass(frozen=True)
class HandoverParameters:
    """What no model file holds."""

    #: The rate at which their corrections are published, m/s.
    rate: float = 1.0
    #: A longer one is no error of the fixes, but a relocalisation, and is published at once, m.
    longest: float = 10.0
    #: A position that is better known than this needs no handover, m.
    least_std: float = 0.25
    #: A handover lasts this long after the last review that called for it, s.
    duration: float = 5.0
    #: For this long after the start, no one relies on the position yet, and none begins, s.
    start_time: float = 3.0


PARAMETERS = HandoverParameters()


@dataclass(frozen=True)
class Handover:
    """Until ``end``, corrections are added to what is withheld. That was ``rest`` at ``time``."""

    end: float
    time: float
    rest: tuple[float, ...] = (0.0, 0.0, 0.0)

    def withheld(self, time: Array) -> Array:
        """Return the published position less the filter's, shape (..., 3), at times from now on."""
        length = math.hypot(*self.rest)
        left = np.maximum(length - PARAMETERS.rate * (time - self.time), 0.0)
        return np.multiply.outer(left / (length or 1.0), self.rest)

    def after(self, correction: Array, time: float) -> Handover | None:
        """Return it with a further correction of the filter's position, or None once it is over."""
        rest = self.withheld(np.array(time))
        if math.dist(rest, correction) > PARAMETERS.longest or (time > self.end and not rest.any()):
            return None
        rest = rest - correction if time <= self.end else rest
        return Handover(self.end, time, tuple(rest.tolist()))


def renewed(handover: Handover | None, state: State, kind: Kind, started: float) -> Handover | None:
    """Begin or prolong one, if a sensor is about to correct a position that fixes have held."""
    stamps = state.status.last_stamp
    held = state.status.enabled[Kind.NAVSAT] and stamps[Kind.NAVSAT] > stamps[kind] - SILENCE
    if not held or state.time < started + PARAMETERS.start_time:
        return handover
    if state.covariance[:2, :2].trace() < PARAMETERS.least_std**2:
        return handover
    end = state.time + PARAMETERS.duration
    return replace(handover, end=end) if handover else Handover(end, state.time)
