"""Time differences that are in another unit, or have the other sign."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import scale_advice
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import recent_ranges, trilateration
from empirical_kf.estimation.position.recent_ranges import Lookback, Round
from empirical_kf.estimation.position.trilateration import Fix
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb.links import is_difference

IMPOSSIBLE, SUBJECT = 'impossible differences', 'misread differences'
#: Metres in one of each unit, with the speed of light in air. A tick is that of Qorvo's DW radios.
UNITS = {
    'millimetres': 0.001,
    'ticks of the radio': 0.00469,
    'centimetres': 0.01,
    'nanoseconds': 0.2997,
    'microseconds': 299.7,
    'seconds': 299700000.0,
}
#: A usual difference as a share of the distance between its anchors, which bounds it: the least
#: that noise would leave, the least away from the middle of a site, and the most.
_LEAST, _SMALL, _MOST = 1e-5, 0.02, 1.5
#: The cost of a fix that has an outlier, and that of a fix with none.
_POOR, _CLEAN = 1.5, 0.3


def advice(factor: float) -> str:
    """Say what to do about differences that must be multiplied by about this factor."""
    unit = min(UNITS, key=lambda name: abs(np.log(UNITS[name] / abs(factor))))
    if abs(np.log(UNITS[unit] / abs(factor))) < 0.25:
        return f'look like {unit}, not metres; {scale_advice("range_scale", UNITS[unit])}'
    if abs(factor + 1) < 0.25:
        return (
            'look reversed; each must be the distance to the anchor less that to the reference, '
            'so exchange those two'
        )
    return "do not fit the anchors; check the anchors' positions, their ids, and range_scale"


def are_impossible(tuning: Tuning, latest: Round, lookback: Lookback, notices: Notices) -> bool:
    """Say whether no place could give differences of this size, and if so name their unit."""
    if not latest.relative:
        return False
    events = lookback(recent_ranges.LOOKBACK_EVENTS)
    size = _size(tuning, events)
    if not size or _LEAST < size < _MOST:
        notices.resolved(IMPOSSIBLE)
        return False
    factors = [factor for factor in UNITS.values() if _SMALL < size * factor < _MOST]
    factor = min(factors, key=lambda one: _cost(tuning, events, one), default=1.0)
    notices.problem(IMPOSSIBLE, f'no position yet: the time differences {advice(factor)}')
    return True


def review(tuning: Tuning, latest: Round, fix: Fix, lookback: Lookback, notices: Notices) -> None:
    """Keep a problem while the differences fit poorly as they are, and well as another unit."""
    if not latest.relative or len(latest.anchors) < tuning.dimensions + 3:
        return
    if fix.cost < _CLEAN:
        notices.resolved(SUBJECT)
    elif fix.cost > _POOR and SUBJECT not in notices.problems:
        events = lookback(recent_ranges.LOOKBACK_EVENTS)
        for factor in (-1.0, UNITS['nanoseconds']):
            if _cost(tuning, events, factor) < _CLEAN:
                notices.problem(SUBJECT, f'the time differences {advice(factor)}')
                return


def _size(tuning: Tuning, events: Array) -> float:
    events = events[is_difference(events)][-64:]
    first, second = tuning.links.anchor[np.array([events[:, 2], events[:, 4] - 1], int)]
    apart = np.maximum(np.linalg.norm(first - second, axis=1), 1.0)
    return float(np.median(np.abs(events[:, 3]) / apart)) if len(events) else 0.0


def _cost(tuning: Tuning, events: Array, factor: float) -> float:
    scaled = events * [1, 1, 1, factor, 1, 1]
    latest = recent_ranges.last_round(tuning, lambda count: scaled[-count:])
    if latest is None:
        return np.inf
    fix = trilateration.trilaterate(latest.anchors, latest.typical, latest.tolerance, tuning.height)
    # In too small a unit any differences fit the middle of the site, so errors count by their size.
    return np.inf if fix is None else fix.cost / min(_size(tuning, scaled) / 0.2, 1.0) ** 2
