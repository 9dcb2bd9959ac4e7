"""Name an anchor that is stuck, wild, always blocked, or a copy of another."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position.recent_ranges import Lookback
from empirical_kf.models import blockage
from empirical_kf.models.state import Kind

#: The share of bad ranges at which a link is named: 2.5 s of wild ones, or 20 s of detours.
FAULTY = 0.87 * blockage.DETOUR_FAULT
#: A difference between ranges (m) that is plainly no noise, and one that may be.
_PLAIN, _SLIGHT = 0.4, 0.1
#: How many recent events are looked at.
_EVENTS = 1024


def review(belief: Belief, slots: Array, lookback: Lookback, notices: Notices) -> None:
    """Keep a problem for each faulty anchor among those that the links in these slots lead to."""
    held, tuning = belief.state.held, belief.tuning
    fault, last = held['slot_fault'][slots], held['slot_range'][slots]
    stuck = held['slot_repeats'][slots] * (1 - held['repeat_share']) > blockage.STUCK_REPEATS
    # When most links are bad, the fault lies with the position or the set-up.
    faulty = (fault > FAULTY) & (2 * np.count_nonzero(fault < FAULTY / 2) > len(slots))
    twins = len(set(last.tolist())) < len(slots)
    named = [subject for subject in notices.problems if subject.startswith('faulty anchor')]
    if not (twins or named or (stuck | faulty).any()):
        return
    links = held['slot_link'][slots].astype(int)
    distances = np.linalg.norm(tuning.links.anchor[links] - belief.state['position'], axis=1)
    ailing = set()
    for row, link in enumerate(links):
        name = tuning.anchor_names[link // tuning.tags]
        subject = f'faulty anchor {name}'
        if stuck[row] or fault[row] > FAULTY / 2:
            ailing.add(subject)
        if subject in notices.problems:
            continue
        text = ''
        if stuck[row]:
            if abs(last[row] - distances[row]) > _PLAIN + 0.1 * last[row]:
                text = f'is stuck at {last[row]:.2f} m; restart it, or check its driver'
        elif faulty[row] or (np.count_nonzero(last == last[row]) > 1 and fault[row] == fault.max()):
            text = _diagnose(belief, row, links, distances, lookback(_EVENTS), bool(faulty[row]))
        if text:
            ailing.add(subject)
            notices.problem(subject, f'anchor {name} {text}. Its bad ranges are left out')
    notices.resolved(*set(named) - ailing)


def _diagnose(
    belief: Belief, row: int, links: Array, distances: Array, events: Array, faulty: bool
) -> str:
    """Return what is wrong with a link, or nothing."""
    tuning, ranges = belief.tuning, events[events[:, 1] == Kind.RANGE]
    own, *others = (ranges[ranges[:, 2] == link] for link in np.roll(links, -row))
    if len(own) < 5:
        return ''
    for other, distance in zip(others, np.roll(distances, -row)[1:]):
        if len(other) < 5 or other[0, 2] // tuning.tags == own[0, 2] // tuning.tags:
            continue
        nearest = np.abs(own[:, :1] - other[:, 0]).argmin(axis=1)
        apart = np.median(np.abs(own[:, 3] - other[nearest, 3]))
        moving = np.ptp(other[:, 3]) > _PLAIN
        if (faulty and moving and apart < _SLIGHT) or (
            apart == 0 and abs(distance - distances[row]) > _PLAIN
        ):
            name = tuning.anchor_names[int(other[0, 2]) // tuning.tags]
            return f"repeats anchor {name}'s ranges; check the ids and slots in the driver"
    if not faulty:
        return ''
    if belief.state.held['slot_fault'].max() > blockage.DETOUR_FAULT or own[-1, 3] < distances[row]:
        return 'gives wild ranges; check its id, its position and its power'
    return 'keeps reading long; clear its line of sight, or check its position'
