"""A tag on the floor, whose paths to the low anchors graze it.

The floor's reflection all but cancels such a path, so the radio times an echo, which is metres long
and steady while the tag sits. Those errors can fit a place high above the anchors.
"""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.position import prior, restarts
from empirical_kf.estimation.position.recent_ranges import Round
from empirical_kf.estimation.position.trilateration import Fix
from empirical_kf.models.state import Hypothesis
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb.links import LinkMemory

#: An anchor is low if it is under this height, and a tag that sits is at about this one, m.
_LOW, _SITTING = 0.5, 0.1
#: The least and the usual excess length of an echo, m.
_LEAST_ECHO, _ECHO = 1.5, 3.0
#: How much a place's prior counts beside a fix's cost, in which an outlier is 1.
_PRIOR_SHARE = 0.5


def echo_fix(tuning: Tuning, latest: Round, best: Fix) -> Fix | None:
    """Return the high anchors' fix on the floor, if echoes make it about as likely as the best."""
    low = _is_low(tuning, latest.anchors)
    if tuning.height is not None or np.count_nonzero(low) < 2:
        return None
    fix = latest.fix_at(tuning, tuning.floor + _SITTING, ~low)
    if fix is None or np.count_nonzero(fix.errors[low] > _LEAST_ECHO) < 2:
        return None
    here, there = (prior.of_height(tuning, one.position) for one in (fix, best))
    return fix if fix.cost < best.cost + 1 + _PRIOR_SHARE * (here - there) else None


def allow_echoes(belief: Belief, index: int, time: float) -> None:
    """Have a hypothesis hold that each low anchor has a large offset."""
    LinkMemory(belief).floor_multipath[index] = True
    merge_after = Hypothesis(belief).merge_after
    merge_after[index] = max(merge_after[index], time + bank.PARAMETERS.trial_time)
    for at in _offsets(belief):
        belief.restart(slice(at, at + 1), 0.0, _ECHO**2, index)


def end_echoes(belief: Belief, time: float) -> None:
    """Give the usual offsets back to each hypothesis that allowed for echoes and found none."""
    for index in np.flatnonzero(
        LinkMemory(belief).floor_multipath * (time > Hypothesis(belief).merge_after)
    ).tolist():
        if not (belief.means[index, _offsets(belief)] > _LEAST_ECHO / 2).any():
            restarts.forget_offsets(belief, index)


def _offsets(belief: Belief) -> Array:
    """Return where the offsets of the low anchors' links lie in the state."""
    layout, links = belief.state.layout, LinkMemory(belief.state).link.astype(int)
    low = (links >= 0) & _is_low(belief.tuning, belief.tuning.links.anchor[links])
    return layout.start('link_offset') + np.flatnonzero(low & ('link_offset' in layout))


def _is_low(tuning: Tuning, anchors: Array) -> Array:
    return anchors[:, 2] < tuning.floor + _LOW
