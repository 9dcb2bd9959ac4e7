"""A kit with a wrong antenna delay reads every range long or short by far more than the prior."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.position import places, recent_differences, restarts, start_up
from empirical_kf.estimation.position.recent_ranges import Round, median
from empirical_kf.estimation.position.trilateration import Fix
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb.link_errors import LARGE

#: The log odds against such a kit, and how long it is tried, since only motion shows it, s.
_ODDS, _TRIAL = 5.0, 8.0
#: One round cannot tell a larger offset (m) from a wrong unit, so it is named and not tried.
LARGEST = 3.5
#: The standard deviation of such a kit's offset: beforehand, and as one round gives it, m.
_PRIOR, _DEVIATION = 1.5, 0.3
#: The anchors' errors about the offset must be under this share of it, or NLOS explains them too.
_SCATTER = 0.25
#: The offset's error over a range's. Among the anchors it is under 1, and it soars beside them.
_MAX_DILUTION = 2.0


class Shifted(NamedTuple):
    """An offset that all ranges share (m), and the fix that they give without it."""

    offset: float
    fix: Fix


def find(tuning: Tuning, latest: Round) -> Shifted | None:
    """Return the large offset that a round needs at every usual height, if one makes it fit."""
    if latest.relative or len(latest.anchors) < 4:
        return None
    heights = [tuning.floor + height for height in places.HEIGHTS]
    found = []
    for height in heights if tuning.height is None else [tuning.height]:
        offset = -recent_differences.shared_part(tuning, latest.anchors, latest.typical, height)
        if abs(offset) < LARGE:
            return None
        fix = replace(latest, typical=latest.typical - offset).fix_at(tuning, height)
        if fix is None or not is_observable(latest.anchors, fix.position):
            continue
        if np.abs(fix.errors).max() < _SCATTER * min(abs(offset), LARGEST / 2):
            found.append(Shifted(offset + median(fix.errors), fix))
    return min(found, key=lambda item: item.fix.cost, default=None)


def is_observable(anchors: Array, position: Array) -> bool:
    """Say whether anchors, shape (k, 3), lie around a place so that they can show an offset."""
    away = position - anchors
    directions = away[:, :2] / np.linalg.norm(away + 1e-9, axis=1, keepdims=True)
    design = np.column_stack([directions, np.ones(len(away))])
    return bool(np.linalg.inv(design.T @ design + 1e-9 * np.eye(3))[2, 2] < _MAX_DILUTION**2)


def first_fix(tuning: Tuning, latest: Round, waited: float) -> Fix | None:
    """Return the fix to start from, if the ranges have long agreed on none without an offset."""
    found = find(tuning, latest) if waited >= 1.5 * start_up.PATIENCE else None
    return found.fix if found and abs(found.offset) <= LARGEST else None


def propose(belief: Belief, latest: Round, time: float) -> None:
    """Add the hypothesis of a large offset to those that the position starts with."""
    tuning, layout = belief.tuning, belief.state.layout
    found = find(tuning, latest) if 'range_common' in layout else None
    if found is None or abs(found.offset) > LARGEST:
        return
    plain = start_up.best_fix(tuning, latest)
    # A tag beside a cluster of anchors gives much the ranges of one amid them with an offset.
    beside = plain is not None and not is_observable(latest.anchors, plain.position)
    if beside and start_up.agrees_on(tuning, latest, plain):
        return
    # The odds are even if the offset spares one outlier, and reversed if it spares two.
    odds = _ODDS * np.clip(1 + found.fix.cost - (plain.cost if plain else np.inf), -1, 1)
    index = bank.branch(belief, 0, odds, time + _TRIAL)
    spread = 4 * found.fix.covariance + _DEVIATION**2 * np.diag(tuning.axes * [1.0, 1.0, 4.0])
    belief.restart(slice(0, 3), found.fix.position, spread, index)
    restarts.inflate_calibration_prior(belief, index)
    belief.restart(layout['range_common'], 0.0, _PRIOR**2, index)
    # A wrong scale looks the same from one place, so the two share the offset by their priors.
    jacobian = np.zeros(layout.size)
    jacobian[layout['range_common']] = 1.0
    if 'range_scale' in layout:
        jacobian[layout['range_scale']] = median(latest.typical) - found.offset
    cross = belief.covariances[index] @ jacobian
    variance = cross @ jacobian + _DEVIATION**2
    belief.means[index] += cross * found.offset / variance
    belief.covariances[index] -= np.outer(cross, cross) / variance
    if tuning.height is None:
        restarts.set_constant_height(belief, index, True)
    if odds < 0:
        belief.select([index, *range(index)])
