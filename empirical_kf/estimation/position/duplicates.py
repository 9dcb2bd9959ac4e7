"""Find two anchors that give the same ranges, as when a driver mixes up its slots.

Such a pair agrees with itself, so it can outvote the rest. Each of the two gets a hypothesis that
it is the copy, and is left out there.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief, Duplicates
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position.recent_ranges import EVENTS, Lookback
from empirical_kf.sensors.uwb.link_errors import PLAIN
from empirical_kf.sensors.uwb.links import LinkMemory, is_range
from empirical_kf.sensors.uwb.nlos import FAULTY

SUBJECT = 'copied anchor'
#: A difference between ranges (m) that may be noise, and the ranges of each link that are compared.
_SLIGHT, _COMPARED = 0.1, 30
#: How long (s) to wait for the hypotheses to tell which of the two is the copy.
_PATIENCE = 15.0


def find(belief: Belief, slots: Array, time: float, lookback: Lookback) -> Duplicates | None:
    """Return two duplicates among the links in these slots, if they are to be believed.

    A tag between two anchors is as far from both, so a mere likeness counts only beside a fault.
    """
    tags = belief.tuning.tags
    link_memory = LinkMemory(belief.state)
    slots = slots[link_memory.last_value[0, slots] > 0]
    last = link_memory.last_value[0, slots].tolist()
    links = link_memory.link[slots].astype(int).tolist()
    ailing = link_memory.fault_share[slots].max(initial=0.0) > FAULTY / 2
    if not ailing and len(set(last)) == len(last):
        return None
    rows = sorted(zip((link % tags for link in links), last, links))
    pairs = [
        (one[2], other[2])
        for one, other in zip(rows, rows[1:])
        if one[0] == other[0] and other[1] - one[1] <= ailing * PLAIN
    ]
    events = lookback(EVENTS) if pairs else np.zeros((0, 6))
    for links in pairs:
        apart, change = _compare(events, links)
        if (apart == 0 and change > 0) or (ailing and apart < _SLIGHT and change > PLAIN):
            return Duplicates(links, apart == 0, time)
    return None


def persist(
    belief: Belief, pair: Duplicates, time: float, lookback: Lookback, notices: Notices
) -> bool:
    """Say whether the pair still gives the same ranges, and name the copy once it is known."""
    tuning = belief.tuning
    if _compare(lookback(EVENTS), pair.links)[0] > 2 * _SLIGHT:
        notices.resolved(SUBJECT)
        return False
    copy, source = sorted(
        pair.links,
        key=lambda link: link // tuning.tags != LinkMemory(belief.state).duplicate_anchor,
    )
    names = [tuning.anchor_names[link // tuning.tags] for link in (copy, source)]
    distances = np.linalg.norm(
        tuning.links.anchor[[copy, source]] - belief.state['position'], axis=1
    )
    if np.ptp(distances) > 2 * PLAIN and not np.ptp(LinkMemory(belief).duplicate_anchor):
        text = "anchor {} repeats anchor {}'s ranges, and is left out"
    elif time > pair.since + _PATIENCE and (pair.exact or np.ptp(distances) > 2 * PLAIN):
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
