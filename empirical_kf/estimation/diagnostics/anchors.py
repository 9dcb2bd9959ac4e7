"""Name an anchor that is stuck, gives outliers, or is always long or short."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position.recent_ranges import EVENTS, Lookback, median
from empirical_kf.models.state import Hypothesis, State
from empirical_kf.sensors.uwb import link_errors, nlos
from empirical_kf.sensors.uwb.link_errors import LARGE, PLAIN, has_large_offset
from empirical_kf.sensors.uwb.links import LinkMemory, is_range
from empirical_kf.sensors.uwb.nlos import FAULTY

#: Ranges are outliers when this share of them leap by more than any excess path.
_OUTLIER_SHARE = 0.15
#: Unless none is short, and none is longer than by so many of those, as an echo may be.
_LONGEST_ECHO = 4.0
#: A very long excess path raises the share of bad ranges fast, so it must reach this: about 9 s.
_LASTING = 0.6
#: So many repeats of a difference are no accident of a tag at rest and a coarse unit.
_STALE_REPEATS = 30.0
_SUBJECT = 'faulty anchor'


def review(belief: Belief, slots: Array, lookback: Lookback, notices: Notices) -> None:
    """Keep a problem for each faulty anchor among those that the links in these slots lead to."""
    tuning = belief.tuning
    link_memory = LinkMemory(belief.state)
    fault, last = link_memory.fault_share[slots], link_memory.last_value[0, slots]
    repeats = link_memory.repeats[:, slots] * (1 - link_memory.repeat_share)
    stuck, stale = repeats > nlos.PARAMETERS.stuck_repeats
    # When most links are bad, the fault lies with the position or the set-up.
    faulty = (fault > FAULTY) & (2 * np.count_nonzero(fault < FAULTY / 2) > len(slots))
    named = [about for about in notices.problems if about.startswith(_SUBJECT)]
    offsets = np.zeros(len(slots))
    if 'link_offset' in belief.state.layout:
        offsets = belief.state['link_offset'][slots]
    large = (np.abs(offsets) > LARGE) & (not link_memory.floor_multipath)
    if not (named or (stuck | stale | faulty | large).any()):
        return
    links = link_memory.link[slots].astype(int)
    anchors = links // tuning.tags
    distances = np.linalg.norm(tuning.links.anchor[links] - belief.state['position'], axis=1)
    ailing = set()
    for row, link in enumerate(links):
        name = tuning.anchor_names[anchors[row]]
        about = subject(name)
        if stuck[row] or stale[row] or fault[row] > FAULTY / 2 or abs(offsets[row]) > PLAIN:
            ailing.add(about)
        if about in notices.problems:
            continue
        text = ''
        if stuck[row]:
            if abs(last[row] - distances[row]) > PLAIN + 0.1 * last[row]:
                text = f'is stuck at {last[row]:.2f} m; restart it, or check its driver'
        elif stale[row] and repeats[1, row] > _STALE_REPEATS:
            text = 'repeats one time difference; check it, its reference and their driver'
        # The robot's own body may hide an anchor from some of its tags.
        elif faulty[row] and median(fault[anchors == anchors[row]]) > FAULTY / 2:
            events = lookback(EVENTS)
            own = events[is_range(events) & (events[:, 2] == link), 3]
            text = _diagnose(own[-50:], distances[row], fault[row], tuning.ranges.excess_path)
            if not (text or last[row]):
                text = 'spoils its time differences; check its line of sight and its position'
        elif large[row] and _all_agree(belief, slots[row]):
            way = 'long' if offsets[row] > 0 else 'short'
            text = f'keeps reading {way}, by {abs(offsets[row]):.1f} m'
            notices.problem(about, f'anchor {name} {text}; check its position and line of sight')
            continue
        if text:
            notices.problem(about, f'anchor {name} {text}. Its bad ranges are left out')
    notices.resolved(*set(named) - ailing)


def subject(anchor: str) -> str:
    """Return the subject of the problem that names this anchor."""
    return f'{_SUBJECT} {anchor}'


def is_misfit(state: State) -> bool:
    """Say whether the ranges fit only with a far wider noise, a large offset, or links left out."""
    link_memory = LinkMemory(state)
    heard = link_memory.last_stamp > link_memory.last_stamp.max() - nlos.PARAMETERS.fault_time
    faulty = np.count_nonzero(link_memory.fault_share[heard] > FAULTY)
    return bool(
        link_errors.is_noise_inflated(state)
        or has_large_offset(state, LARGE)
        or faulty > max(1, np.count_nonzero(heard) / 5)
    )


def _all_agree(belief: Belief, slot: int) -> bool:
    """Say whether each hypothesis that has had its trial gives this slot a plain offset."""
    tried = Hypothesis(belief).merge_after < belief.state.time
    offsets = belief.means[tried, belief.state.layout.start('link_offset') + slot]
    return bool(tried[0] and np.abs(offsets).min() > PLAIN)


def _diagnose(ranges: Array, distance: float, fault: float, excess_path: float) -> str:
    """Return what is wrong with a link's last ranges, if there are enough to tell."""
    if len(ranges) < 5:
        return ''
    longest = nlos.PARAMETERS.max_excess * excess_path
    if np.mean(np.abs(np.diff(ranges)) > longest) > _OUTLIER_SHARE:
        if np.all(
            (ranges > distance - longest / 3) & (ranges < distance + _LONGEST_ECHO * longest)
        ):
            return 'keeps reading long, as if often blocked (NLOS); clear its line of sight'
        return 'gives wild ranges (outliers); check its id, its power and its driver'
    excess = median(ranges[-5:]) - distance
    if excess < -PLAIN:
        return 'keeps reading short; check its id and its position'
    if ranges.max() > distance + longest and fault < _LASTING:
        return ''
    if excess > PLAIN / 2:
        return 'keeps reading long; clear its line of sight, or check its id and its position'
    return 'often gives wild ranges (outliers); check its line of sight, its power and its driver'
