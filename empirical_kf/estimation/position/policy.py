"""Which hypotheses about the position are worth trying, and when. Likelihood does the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import attitude_policy
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import (
    faults,
    flat_sites,
    hypotheses,
    mirror,
    places,
    slots,
    start_up,
    tag_axes,
)
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.estimation.position.recent_ranges import Lookback, hear
from empirical_kf.models.state import Kind

#: Time between reviews (s): at the least, while there are rivals, and when there are none.
_SOON, _USUAL, _LATER = 0.3, 1.5, 4.0
#: Time between searches for another place, s.
_SEARCH_INTERVAL = 1.0
#: The log odds against a jump.
_JUMP = 8.0
#: Those against a kit unlike its model: at first, more for each second that it has run, and most.
_STRANGE_KIT, _FAMILIARITY, _FAMILIAR_KIT = 3.0, 0.3, 15.0
#: How long (s) a strange kit is tried at the start, since a tag at rest cannot show it.
_STRANGE_TRIAL = 8.0
#: So many anchors are a whole round, however many more there are.
_ROUND = 8
#: What a tag that has jumped does not know.
_MOVED = ('velocity', 'heading', 'turn', 'odometry', 'link_bias')
#: Heights above the floor (m) from which to start: a robot's, and a hand's.
_HEIGHTS = (0.3, 1.2)
#: Position variances (m^2) past which a range is poorly linearised, and is lost in rounding.
_WIDE_VARIANCE, _MAX_VARIANCE = 1.0, 1e4
#: How far (rad) about each axis a vehicle's accelerations can turn an attitude.
_TRAVEL_TURN = np.array([0.1, 0.1, 0.3])


def review(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Review the position before the range at ``time`` is applied."""
    if Kind.RANGE not in belief.mode.running:
        if time >= belief.state.held['review_after'][Kind.RANGE]:
            _start(belief, time, lookback, notices)
        return
    if time - belief.state.held['heard'][Kind.RANGE] > protocol.SILENCE:
        variance = belief.state.block_covariance('position').diagonal().max()
        if variance > _WIDE_VARIANCE:
            loosen(belief, min(variance, _MAX_VARIANCE))
            belief.mode = replace(belief.mode, resumed=time)
    mode, recent = belief.mode, slots.recent(belief)
    plane, before = _plane(belief, recent), belief.state['position'].copy()
    hypotheses.settle(belief, time, time - mode.weighed, plane)
    belief.mode = replace(mode, weighed=time, placed=min(mode.placed, time))
    _announce_jump(belief, before, plane, time, notices)
    if mode.resumed >= time - _SOON:
        _resume(belief, time, lookback)
    if time >= belief.mode.search_after and _in_doubt(belief, recent):
        _search(belief, time, lookback)
    faults.review(belief, recent, lookback, notices)
    tag_axes.review(belief, time, lookback, notices)
    _go_on(belief, time, plane, notices)


def give(
    belief: Belief, position: Array, covariance: Array, with_height: bool, notices: Notices
) -> None:
    """Start at a place that the user gives. Without its height, the likeliest is taken."""
    tuning = belief.tuning
    if not with_height:
        running = 'position' in belief.state.layout
        position[2] = belief.state['position'][2] if running else tuning.floor + _HEIGHTS[-1]
    _place(belief, position, covariance)
    level = mirror.nearest_plane(tuning.links.anchor, tuning.dimensions).normal[2] > 0.7
    known = with_height or not level
    belief.mode = replace(belief.mode, told=position if known else None, side_known=known)
    notices.resolved('mirror', *start_up.PROBLEMS)


def loosen(belief: Belief, variance: float) -> None:
    """Keep the position as a mere guess, until the ranges give a fix."""
    belief.select([0])
    axes = belief.tuning.axes
    position = belief.state['position'] * axes + [0.0, 0.0, belief.tuning.height or 0.0]
    belief.held['steady'], belief.held['search_due'] = 0.0, -np.inf
    belief.restart(slice(0, 3), position, np.diag(variance * axes))
    hypotheses.reopen(belief, 0, ['velocity'])
    belief.mode = replace(belief.mode, adrift=True, search_after=-np.inf)


def forget_levels(belief: Belief) -> None:
    """Return to the model's own sizes of the noises."""
    held = belief.held
    held['level'], held['level_variance'] = 0.0, belief.tuning.level_variances
    held['slow_square'] = held['murk'] = 0.0


def _place(belief: Belief, position: Array, covariance: Array) -> None:
    """Leave one hypothesis, at this place, which has learned nothing from any range."""
    belief.select([0])
    state = belief.state
    if 'sway' in state.layout and 'position' not in state.layout:
        # The attitude was found as if the body stayed in one place, and it may have travelled.
        spread = state.block_covariance('attitude') + np.diag(_TRAVEL_TURN**2)
        attitude_policy.place(belief, state.held['quaternion'].copy(), spread)
    belief.run(Kind.RANGE)
    belief.mode = replace(
        belief.mode, mirror=None, adrift=False, placed=np.inf, branch_after=-np.inf
    )
    slots.reserve(belief, 1)
    slots.release(belief)
    belief.reshape(afresh=(*_MOVED, 'drift', 'range_common', 'range_scale'))
    axes, height = belief.tuning.axes, belief.tuning.height
    position = position * axes + [0.0, 0.0, height or 0.0]
    belief.restart(slice(0, 3), position, covariance * np.outer(axes, axes))
    forget_levels(belief)
    held = belief.state.held
    held['watch_until'][Kind.RANGE] = held['search_due'] = -np.inf
    held['surprise'][Kind.RANGE] = held['steady'] = 0.0


def _start(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Start at the first fix that can be trusted, with a hypothesis for each thing in doubt."""
    first, tuning, held = belief.mode.first_range, belief.tuning, belief.held
    if first is None or time - belief.state.held['heard'][Kind.RANGE] > protocol.MAX_SPAN:
        first = time
        belief.mode = replace(belief.mode, first_range=time)
    held['watch_until'][:, Kind.RANGE] = np.inf
    held['review_after'][:, Kind.RANGE] = time + min(0.02 + (time - first) / 10, 0.5)
    heard = hear(tuning, lookback)
    fix = None if heard is None else start_up.first_fix(tuning, heard, time - first, notices)
    if heard is None or fix is None:
        return
    notices.resolved(*start_up.PROBLEMS)
    told = tuning.initial_position
    belief.mode = replace(belief.mode, told=told, side_known=told is not None)
    heights = [tuning.floor + height for height in _HEIGHTS] if told is None else [told[2]]
    best, *others = places.find(belief, heard, fix, heights)
    slots.reserve(belief, heard.links)
    _place(belief, *best)
    for position, covariance in others:
        belief.restart(slice(0, 3), position, covariance, hypotheses.branch(belief, 0, 0.0, time))
    plane = mirror.nearest_plane(heard.anchors, tuning.dimensions)
    for parent in range(len(belief) if flat_sites.height_is_weak(belief, plane) else 0):
        hypotheses.set_steady(belief, hypotheses.branch(belief, parent, 0.0, time), True)
    hypotheses.estrange(belief, hypotheses.branch(belief, 0, _STRANGE_KIT, time + _STRANGE_TRIAL))
    belief.mode = replace(
        belief.mode, placed=time, weighed=time, search_after=time + _SEARCH_INTERVAL
    )
    _go_on(belief, time, plane, notices)


def _go_on(belief: Belief, time: float, plane: Plane, notices: Notices) -> None:
    flat_sites.diversify(belief, time, plane, notices)
    hypotheses.publish(belief, plane)
    pause = _USUAL if len(belief) > 1 else _LATER
    belief.held['search_due'] = (
        max(belief.mode.search_after, time) if belief.mode.adrift else time + pause
    )
    if belief.mode.resumed >= time - _SOON:
        belief.held['search_due'] = time
    belief.held['review_after'][:, Kind.RANGE] = time + _SOON


def _plane(belief: Belief, recent: Array) -> Plane:
    """Return the plane of the anchors in use. One with no usable ranges tells no side."""
    held, tuning = belief.state.held, belief.tuning
    links = np.sort(held['slot_link'][recent[held['slot_fault'][recent] < faults.FAULTY]])
    anchors = tuning.links.anchor
    if len(links) >= tuning.dimensions * tuning.tags:
        anchors = anchors[links.astype(int)]
    return mirror.nearest_plane(anchors, tuning.dimensions)


def _in_doubt(belief: Belief, recent: Array) -> bool:
    """Say whether another place could fit more of the ranges than the leader's does."""
    held, tuning = belief.state.held, belief.tuning
    doubted = np.count_nonzero(held['slot_blocked'][recent] > 0.5)
    # No other place fits two more anchors than it takes to make a fix.
    firm = len(recent) - doubted >= max((tuning.dimensions + 2) * tuning.tags, 1.2 * doubted)
    surprised = doubted > 0 or held['surprise'][Kind.RANGE] > protocol.SURPRISE_LIMIT
    return belief.mode.adrift or (surprised and not firm)


def _resume(belief: Belief, time: float, lookback: Lookback) -> None:
    """Take the first round after a silence as a whole, since a wide belief misreads each range."""
    tuning, mode = belief.tuning, belief.mode
    heard = hear(tuning, lookback, mode.resumed)
    if heard is None or len(heard.anchors) < min(tuning.dimensions + 1, tuning.anchor_count):
        return
    if heard.count.max() > 1 or len(heard.anchors) >= min(tuning.anchor_count, _ROUND):
        belief.mode = replace(mode, resumed=-np.inf)
    fix = start_up.best_fix(tuning, heard)
    if fix is None or not start_up.agrees_on(tuning, heard, fix):
        return
    belief.select([0])
    for place in places.find(belief, heard, fix, [tuning.floor + _HEIGHTS[-1]]):
        _try_place(belief, place, 0.0, time)
    belief.select(list(range(1, len(belief))))
    belief.mode = replace(belief.mode, adrift=False, search_after=time + _SEARCH_INTERVAL)


def _search(belief: Belief, time: float, lookback: Lookback) -> None:
    """Add hypotheses at the places that the recent ranges agree on."""
    tuning, mode = belief.tuning, belief.mode
    heard = hear(tuning, lookback)
    fix = None if heard is None else start_up.best_fix(tuning, heard)
    adrift = mode.adrift and fix is None
    pause = _SOON / 3 if adrift else _SEARCH_INTERVAL
    belief.mode = replace(mode, adrift=adrift, search_after=time + pause)
    if heard is None or fix is None:
        return
    height = tuning.floor + _HEIGHTS[-1] if mode.adrift else belief.state['position'][2]
    found, jump = places.find(belief, heard, fix, [height]), 0.0 if mode.adrift else _JUMP
    strange = min(_STRANGE_KIT + _FAMILIARITY * (time - mode.placed), _FAMILIAR_KIT)
    for place in found:
        _try_place(belief, place, jump, time)
    hypotheses.estrange(belief, _try_place(belief, found[0], jump + strange, time))


def _try_place(belief: Belief, place: tuple[Array, Array], handicap: float, time: float) -> int:
    """Branch a hypothesis that the tag is at this place, and return its index."""
    index, tuning = hypotheses.branch(belief, 0, handicap, time), belief.tuning
    held = belief.held[index]
    held['slot_blocked'], held['surprise'][Kind.RANGE] = tuning.ranges.blocked_share, 0.0
    held['level_variance'], held['slot_fault'] = tuning.level_variances, 0.0
    belief.restart(slice(0, 3), *place, index)
    hypotheses.reopen(belief, index, _MOVED)
    return index


def _announce_jump(
    belief: Belief, before: Array, plane: Plane, time: float, notices: Notices
) -> None:
    position = belief.state['position']
    moved = min(np.hypot(*(position - place)[:2]) for place in (before, plane.reflect(before)))
    if moved > 1.0 and time > belief.mode.placed + _USUAL:
        notices.repeat(
            'restart',
            f'at {time:.1f} s the ranges agreed on a place {moved:.1f} m from the estimate, so the '
            'position was started again there',
        )
