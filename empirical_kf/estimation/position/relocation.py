"""Try other places for the tag: after a jump, after a silence, and without a copied anchor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics import misread_differences
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import (
    duplicates,
    floor_multipath,
    places,
    restarts,
    start_up,
)
from empirical_kf.estimation.position.places import HEIGHTS
from empirical_kf.estimation.position.recent_ranges import Lookback, last_round
from empirical_kf.models.kalman_step import NIS_TEST
from empirical_kf.models.noise_scales import NoiseScales, Scale, prior_variances
from empirical_kf.models.state import Kind
from empirical_kf.sensors.uwb import link_errors
from empirical_kf.sensors.uwb.link_errors import LARGE, has_large_offset
from empirical_kf.sensors.uwb.links import LinkMemory

#: The least time between reviews, and the time between searches for another place, s.
SOON, SEARCH_INTERVAL = 0.3, 1.0
#: The log odds against a jump.
JUMP = 8.0
#: Those against a kit unlike its model: at first, more for each second that it has run, and most.
UNCALIBRATED, _FAMILIARITY, _FAMILIAR_KIT = 3.0, 0.3, 15.0
#: A range that is further (m) from the distance to a place does not fit it.
_MISFIT = 1.0
#: The share of bad ranges at which a link may have an offset, the log odds against, its size (m).
_LASTING, _ODD_LINK, _ODD_OFFSET = 0.04, 8.0, 1.0
#: So many anchors are a whole round, however many more there are.
_ROUND = 8
#: What a tag that has jumped does not know.
MOVED = ('velocity', 'heading', 'turn', 'odometry_errors', 'link_bias')


def in_doubt(belief: Belief, recent: Array) -> bool:
    """Say whether another place could fit more of the ranges than the best one's does."""
    tuning = belief.tuning
    link_memory = LinkMemory(belief.state)
    recent = recent[link_memory.link[recent] // tuning.tags != link_memory.duplicate_anchor]
    doubted = np.count_nonzero(link_memory.nlos_probability[recent] > 0.5)
    # No other place fits two more anchors than it takes to make a fix.
    firm = len(recent) - doubted >= max((tuning.dimensions + 2) * tuning.tags, 1.2 * doubted)
    failing = belief.state.status.nis_failures[Kind.RANGE] > NIS_TEST.review_share
    # One anchor can take the blame for all differences, if it is the reference of each.
    firm &= not (failing and belief.mode.relative)
    # Any place fits, once a jump has been taken for noise. And when a large offset ends, skewed
    # biases on the other links can make up for it.
    excused = link_errors.is_noise_inflated(belief.state)
    excused |= tuning.ranges.bias_skew > 0 and has_large_offset(belief.state, LARGE)
    return bool(belief.mode.lost or excused or ((failing or doubted > 0) and not firm))


def resume(belief: Belief, time: float, lookback: Lookback) -> None:
    """Take the first round after a silence as a whole, since a wide belief misreads each range."""
    tuning, mode = belief.tuning, belief.mode
    latest = last_round(tuning, lookback, mode.resumed, LinkMemory(belief.state).duplicate_anchor)
    if latest is None or len(latest.anchors) < min(tuning.dimensions + 1, tuning.anchor_count):
        return
    if latest.count.max() > 1 or len(latest.anchors) >= min(tuning.anchor_count, _ROUND):
        belief.mode = replace(mode, resumed=-np.inf)
    fix = start_up.best_fix(tuning, latest)
    if fix is None or not start_up.agrees_on(tuning, latest, fix):
        return
    belief.select([0])
    for place in places.find(belief, latest, fix, [tuning.floor + HEIGHTS[-1]]):
        try_place(belief, place, 0.0, time)
    belief.select(list(range(1, len(belief))))
    belief.mode = replace(belief.mode, lost=False, search_after=time + SEARCH_INTERVAL)


def search(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Add hypotheses at the places that the recent ranges agree on."""
    tuning, mode = belief.tuning, belief.mode
    latest = last_round(tuning, lookback, without=LinkMemory(belief.state).duplicate_anchor)
    fix = None if latest is None else start_up.best_fix(tuning, latest)
    lost = mode.lost and fix is None
    pause = SOON / 3 if lost else SEARCH_INTERVAL
    belief.mode = replace(mode, lost=lost, search_after=time + pause)
    if latest is None or fix is None:
        return
    misread_differences.review(tuning, latest, fix, lookback, notices)
    height = tuning.floor + HEIGHTS[-1] if mode.lost else belief.state['position'][2]
    found, jump = places.find(belief, latest, fix, [height]), 0.0 if mode.lost else JUMP
    uncalibrated = min(UNCALIBRATED + _FAMILIARITY * (time - mode.placed), _FAMILIAR_KIT)
    for place in found:
        try_place(belief, place, jump, time)
    restarts.inflate_calibration_prior(
        belief, try_place(belief, found[0], jump + uncalibrated, time)
    )


def try_offset(belief: Belief, recent: Array, time: float) -> None:
    """Try whether the one link that keeps missing has a large offset, as from a wall.

    Otherwise it would count against the right place for ever, and any that absorbed it would win.
    """
    layout = belief.state.layout
    link_memory = LinkMemory(belief.state)
    lasting = recent[
        (link_memory.nlos_probability[recent] > 0.5) & (link_memory.fault_share[recent] > _LASTING)
    ]
    if len(lasting) == 1 and 'link_offset' in layout and not has_large_offset(belief.state):
        index, slot = bank.branch(belief, 0, _ODD_LINK, time), int(lasting[0])
        at = layout.start('link_offset') + slot
        belief.restart(slice(at, at + 1), 0.0, _ODD_OFFSET**2, index)
        LinkMemory(belief).nlos_probability[index, slot] = 0.0


def separate_duplicates(
    belief: Belief, recent: Array, time: float, lookback: Lookback, notices: Notices
) -> None:
    """While two anchors give the same ranges, start again without the one and without the other."""
    tuning, pair = belief.tuning, belief.mode.duplicates
    if pair is not None:
        if not duplicates.persist(belief, pair, time, lookback, notices):
            belief.mode = replace(belief.mode, duplicates=None)
            LinkMemory(belief).duplicate_anchor = -1
        return
    notices.resolved(duplicates.SUBJECT)
    if (pair := duplicates.find(belief, recent, time, lookback)) is None:
        return
    trials = []
    for anchor in (link // tuning.tags for link in pair.links):
        latest = last_round(tuning, lookback, without=anchor)
        if latest is None or (fix := start_up.best_fix(tuning, latest)) is None:
            return
        trials.append((anchor, places.find(belief, latest, fix, [tuning.floor + HEIGHTS[-1]])))
    belief.select([0])
    for anchor, found in trials:
        for place in found:
            index = try_place(belief, place, 0.0, time)
            LinkMemory(belief).duplicate_anchor[index] = anchor
            restarts.reopen(belief, index, ('range_common', 'range_scale', 'link_offset'))
    belief.select(list(range(1, len(belief))))
    belief.mode = replace(belief.mode, duplicates=pair, placed=time, branch_after=-np.inf)


def try_place(belief: Belief, place: places.Candidate, penalty: float, time: float) -> int:
    """Branch a hypothesis that the tag is at this place, and return its index."""
    index, tuning = bank.branch(belief, 0, penalty + place.misfit, time), belief.tuning
    link_memory, scales = LinkMemory(belief[index]), NoiseScales(belief[index])
    link_memory.nlos_probability = tuning.ranges.blocked_share
    belief.status.nis_failures[index, Kind.RANGE] = 0.0
    scales.variance, scales.log_factor[Scale.RANGE_NOISE] = prior_variances(tuning), 0.0
    # Only the links that fit the place are cleared, or a new hypothesis would win by forgetting.
    if Kind.RANGE in belief.mode.running:
        away = tuning.links.anchor[link_memory.link.astype(int)] - place.position
        misses = np.abs(link_memory.last_value[0] - np.linalg.norm(away, axis=1))
        link_memory.fault_share *= misses > _MISFIT
    belief.restart(slice(0, 3), place.position, place.covariance, index)
    restarts.reopen(belief, index, MOVED)
    if link_memory.floor_multipath or has_large_offset(belief.state):
        restarts.forget_offsets(belief, index)
    if place.echoes:
        floor_multipath.allow_echoes(belief, index, time)
    return index
