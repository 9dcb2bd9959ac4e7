"""Try other places for the tag: after a jump, after a silence, and without a copied anchor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import (
    copies,
    hypotheses,
    misread_differences,
    on_the_floor,
    places,
    start_up,
)
from empirical_kf.estimation.position.faults import LARGE, has_odd_link
from empirical_kf.estimation.position.places import HEIGHTS
from empirical_kf.estimation.position.recent_ranges import Lookback, hear
from empirical_kf.models.state import Kind, Level
from empirical_kf.sensors.uwb.levels import WIDENED

#: The least time between reviews, and the time between searches for another place, s.
SOON, SEARCH_INTERVAL = 0.3, 1.0
#: The log odds against a jump.
_JUMP = 8.0
#: Those against a kit unlike its model: at first, more for each second that it has run, and most.
STRANGE_KIT, _FAMILIARITY, _FAMILIAR_KIT = 3.0, 0.3, 15.0
#: A range that is further (m) from the distance to a place does not fit it.
_MISFIT = 1.0
#: The share of bad ranges at which a link may have an offset, the log odds against, its size (m).
_LASTING, _ODD_LINK, _ODD_OFFSET = 0.04, 8.0, 1.0
#: So many anchors are a whole round, however many more there are.
_ROUND = 8
#: What a tag that has jumped does not know.
MOVED = ('velocity', 'heading', 'turn', 'odometry', 'link_bias')


def in_doubt(belief: Belief, recent: Array) -> bool:
    """Say whether another place could fit more of the ranges than the leader's does."""
    held, tuning = belief.state.held, belief.tuning
    recent = recent[held['slot_link'][recent] // tuning.tags != held['copy']]
    doubted = np.count_nonzero(held['slot_blocked'][recent] > 0.5)
    # No other place fits two more anchors than it takes to make a fix.
    firm = len(recent) - doubted >= max((tuning.dimensions + 2) * tuning.tags, 1.2 * doubted)
    lost = held['surprise'][Kind.RANGE] > protocol.SURPRISE_LIMIT
    # One anchor can take the blame for all differences, if it is the reference of each.
    firm &= not (lost and belief.mode.relative)
    # Any place fits, once a jump has been taken for noise. And when a large offset ends, skewed
    # biases on the other links can make up for it.
    excused = held['level'][Level.WHITE] > WIDENED
    excused |= tuning.ranges.bias_skew > 0 and has_odd_link(belief.state, LARGE)
    return bool(belief.mode.adrift or excused or ((lost or doubted > 0) and not firm))


def resume(belief: Belief, time: float, lookback: Lookback) -> None:
    """Take the first round after a silence as a whole, since a wide belief misreads each range."""
    tuning, mode = belief.tuning, belief.mode
    heard = hear(tuning, lookback, mode.resumed, belief.state.held['copy'])
    if heard is None or len(heard.anchors) < min(tuning.dimensions + 1, tuning.anchor_count):
        return
    if heard.count.max() > 1 or len(heard.anchors) >= min(tuning.anchor_count, _ROUND):
        belief.mode = replace(mode, resumed=-np.inf)
    fix = start_up.best_fix(tuning, heard)
    if fix is None or not start_up.agrees_on(tuning, heard, fix):
        return
    belief.select([0])
    for place in places.find(belief, heard, fix, [tuning.floor + HEIGHTS[-1]]):
        _try_place(belief, place, 0.0, time)
    belief.select(list(range(1, len(belief))))
    belief.mode = replace(belief.mode, adrift=False, search_after=time + SEARCH_INTERVAL)


def search(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Add hypotheses at the places that the recent ranges agree on."""
    tuning, mode = belief.tuning, belief.mode
    heard = hear(tuning, lookback, without=belief.state.held['copy'])
    fix = None if heard is None else start_up.best_fix(tuning, heard)
    adrift = mode.adrift and fix is None
    pause = SOON / 3 if adrift else SEARCH_INTERVAL
    belief.mode = replace(mode, adrift=adrift, search_after=time + pause)
    if heard is None or fix is None:
        return
    misread_differences.review(tuning, heard, fix, lookback, notices)
    height = tuning.floor + HEIGHTS[-1] if mode.adrift else belief.state['position'][2]
    found, jump = places.find(belief, heard, fix, [height]), 0.0 if mode.adrift else _JUMP
    strange = min(STRANGE_KIT + _FAMILIARITY * (time - mode.placed), _FAMILIAR_KIT)
    for place in found:
        _try_place(belief, place, jump, time)
    hypotheses.estrange(belief, _try_place(belief, found[0], jump + strange, time))


def try_offset(belief: Belief, recent: Array, time: float) -> None:
    """Try whether the one link that keeps missing has a large offset, as from a wall.

    Otherwise it would count against the right place for ever, and any that absorbed it would win.
    """
    held, layout = belief.state.held, belief.state.layout
    lasting = recent[(held['slot_blocked'][recent] > 0.5) & (held['slot_fault'][recent] > _LASTING)]
    if len(lasting) == 1 and 'link_offset' in layout and not has_odd_link(belief.state):
        index, slot = hypotheses.branch(belief, 0, _ODD_LINK, time), int(lasting[0])
        at = layout.start('link_offset') + slot
        belief.restart(slice(at, at + 1), 0.0, _ODD_OFFSET**2, index)
        belief.held['slot_blocked'][index, slot] = 0.0


def part_twins(
    belief: Belief, recent: Array, time: float, lookback: Lookback, notices: Notices
) -> None:
    """While two anchors give the same ranges, start again without the one and without the other."""
    tuning, twins = belief.tuning, belief.mode.twins
    if twins is not None:
        if not copies.hold(belief, twins, time, lookback, notices):
            belief.mode, belief.held['copy'] = replace(belief.mode, twins=None), -1
        return
    notices.resolved(copies.SUBJECT)
    if (twins := copies.find(belief, recent, time, lookback)) is None:
        return
    trials = []
    for anchor in (link // tuning.tags for link in twins.links):
        heard = hear(tuning, lookback, without=anchor)
        if heard is None or (fix := start_up.best_fix(tuning, heard)) is None:
            return
        trials.append((anchor, places.find(belief, heard, fix, [tuning.floor + HEIGHTS[-1]])))
    belief.select([0])
    for anchor, found in trials:
        for place in found:
            index = _try_place(belief, place, 0.0, time)
            belief.held['copy'][index] = anchor
            hypotheses.reopen(belief, index, ('range_common', 'range_scale', 'link_offset'))
    belief.select(list(range(1, len(belief))))
    belief.mode = replace(belief.mode, twins=twins, placed=time, branch_after=-np.inf)


def _try_place(belief: Belief, place: places.Place, handicap: float, time: float) -> int:
    """Branch a hypothesis that the tag is at this place, and return its index."""
    index, tuning = hypotheses.branch(belief, 0, handicap + place.misfit, time), belief.tuning
    held = belief.held[index]
    held['slot_blocked'], held['surprise'][Kind.RANGE] = tuning.ranges.blocked_share, 0.0
    held['level_variance'], held['level'][Level.WHITE] = tuning.level_variances, 0.0
    # Only the links that fit the place are cleared, or a new hypothesis would win by forgetting.
    away = tuning.links.anchor[held['slot_link'].astype(int)] - place.position
    held['slot_fault'] *= np.abs(held['slot_last'][0] - np.linalg.norm(away, axis=1)) > _MISFIT
    belief.restart(slice(0, 3), place.position, place.covariance, index)
    hypotheses.reopen(belief, index, MOVED)
    if held['echoes'] or has_odd_link(belief.state):
        hypotheses.forget_offsets(belief, index)
    if place.echoes:
        on_the_floor.allow_echoes(belief, index, time)
    return index
