"""Which links have states of their own, so that cost follows the anchors in reach."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.sensors.uwb.links import MAX_SLOTS, LinkMemory, find_slot

#: A link that is silent for this long (s) gives its slot up, once this many slots exist.
_STALE, _KEPT_SLOTS = 3.0, 8


def assign(belief: Belief, link: int, time: float) -> None:
    """Give a link a slot, if it has none and one can be had."""
    state = belief.state
    slots = state.layout.slots
    if not slots or time <= LinkMemory(state).full_until or find_slot(state, link) >= 0:
        return
    slot = int(LinkMemory(state).last_stamp[:slots].argmin())
    last = LinkMemory(state).last_stamp[slot]
    if not (last == -np.inf or (slots >= _KEPT_SLOTS and time - last > _STALE)):
        if slots == MAX_SLOTS:
            LinkMemory(belief).full_until = last + _STALE
            return
        slot, belief.mode = slots, replace(belief.mode, slots=slots + 1)
        belief.reshape()
    state, tuning = belief.state, belief.tuning
    link_memory = LinkMemory(belief)
    link_memory.link[:, slot], link_memory.last_stamp[:, slot] = link, time
    link_memory.fault_share[:, slot] = 0.0
    link_memory.last_value[..., slot] = link_memory.repeats[..., slot] = 0.0
    link_memory.nlos_probability[:, slot] = tuning.ranges.blocked_share
    for name, deviation in (
        ('link_offset', tuning.links.offset_deviation[link]),
        ('link_bias', tuning.ranges.bias_deviation),
    ):
        if name in state.layout:
            at = state.layout.start(name) + slot
            belief.restart(slice(at, at + 1), 0.0, deviation**2)


def recent(belief: Belief) -> Array:
    """Return the slots of the links that are in reach."""
    heard = LinkMemory(belief.state).last_stamp[: belief.state.layout.slots]
    return np.flatnonzero(heard > heard.max(initial=-np.inf) - _STALE)


def reserve(belief: Belief, links: int) -> None:
    """Have the next `Belief.reshape` make room for this many links at once."""
    belief.mode = replace(belief.mode, slots=min(max(belief.mode.slots, links), MAX_SLOTS))


def release(belief: Belief) -> None:
    """Free every slot. A link's states start anew when it is next received."""
    link_memory = LinkMemory(belief)
    link_memory.link = link_memory.duplicate_anchor = -1
    belief.mode = replace(belief.mode, duplicates=None)
    link_memory.last_stamp = link_memory.full_until = -np.inf
