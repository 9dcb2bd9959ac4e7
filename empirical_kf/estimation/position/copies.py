"""Find two anchors that give the same ranges, as when a driver mixes up its slots.

Such a pair agrees with itself, so it can outvote the rest. Each of the two gets a hypothesis that
it is the copy, and is left out there.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief, Twins
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import faults
from empirical_kf.estimation.position.recent_ranges import Lookback
from empirical_kf.sensors.uwb.ranging import is_range

SUBJECT = 'copied anchor'
#: A difference between ranges (m) that may be noise, and the ranges of each link that are compared.
_SLIGHT, _COMPARED = 0.1, 30
#: How long (s) to wait for the hypotheses to tell which of the two is the copy.
_PATIENCE = 15.0


def find(belief: Belief, slots: Array, time: float, lookback: Lookback) -> Twins | None:
    """Return twins among the links in these slots, if they are to be believed.

    A tag between two anchors is as far from both, so a mere likeness counts only beside a fault.
    """
    held, tags = belief.state.held, belief.tuning.tags
    slots = slots[held['slot_last'][0, slots] > 0]
    last = held['slot_last'][0, slots].tolist()
    links = held['slot_link'][slots].astype(int).tolist()
    ailing = held['slot_fault'][slots].max(initial=0.0) > faults.FAULTY / 2
    if not ailing and len(set(last)) == len(last):
        return None
    rows = sorted(zip((link % tags for link in links), last, links))
    pairs = [
        (one[2], other[2])
        for one, other in zip(rows, rows[1:])
        if one[0] == other[0] and other[1] - one[1] <= ailing * faults.PLAIN
    ]
    events = lookback(faults.EVENTS) if pairs else np.zeros((0, 6))
    for pair in pairs:
        apart, change = _compare(events, pair)
        if (apart == 0 and change > 0) or (ailing and apart < _SLIGHT and change > faults.PLAIN):
            return Twins(pair, apart == 0, time)
    return None


def hold(belief: Belief, twins: Twins, time: float, lookback: Lookback, notices: Notices) -> bool:
    """Say whether the twins still are twins, and name the copy once it is known."""
    tuning, held = belief.tuning, belief.state.held
    if _compare(lookback(faults.EVENTS), twins.links)[0] > 2 * _SLIGHT:
        notices.resolved(SUBJECT)
        return False
    copy, source = sorted(twins.links, key=lambda link: link // tuning.tags != held['copy'])
    names = [tuning.anchor_names[link // tuning.tags] for link in (copy, source)]
    distances = np.linalg.norm(
        tuning.links.anchor[[copy, source]] - belief.state['position'], axis=1
    )
    if np.ptp(distances) > 2 * faults.PLAIN and not np.ptp(belief.held['copy']):
        text = "anchor {} repeats anchor {}'s ranges, and is left out"
    elif time > twins.since + _PATIENCE and (twins.exact or np.ptp(distances) > 2 * faults.PLAIN):
        text = 'anchors {} and {} give the same ranges, so one repeats the other'
    else:
        return True
    notices.problem(SUBJECT, f'{text.format(*names)}; check the ids and slots in the driver')
    return True


def _compare(events: Array, links: tuple[int, int]) -> tuple[float, float]:
    """Return by how much (m) most of two links' ranges differ at most, and how they changed."""
    ranges = events[is_range(events)]
    own, other = (ranges[ranges[:, 2] == link][-_COMPARED:] for link in links)
    if min(len(own), len(other)) < 8:
        return math.inf, 0.0
    after = np.searchsorted(other[:, 0], own[:, 0]).clip(1, len(other) - 1)
    earlier, later = (np.sort(np.abs(own[:, 3] - other[rows, 3])) for rows in (after - 1, after))
    most, values = 2 * len(own) // 3, np.sort(own[:, 3])
    # Coarse ranges at rest are equal by chance, but take few values.
    change = values[-3] - values[2] if 2 * len(set(values.tolist())) > len(values) else 0.0
    return float(min(earlier[most], later[most])), float(change)
