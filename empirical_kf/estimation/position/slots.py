"""Which links have states of their own, so that cost follows the anchors in reach."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.models.state import MAX_SLOTS
from empirical_kf.sensors.uwb import ranging

#: A link that is silent for this long (s) gives its slot up, once this many slots exist.
_STALE, _KEPT_SLOTS = 3.0, 8


def assign(belief: Belief, link: int, time: float) -> None:
    """Give a link a slot, if it has none and one can be had."""
    state = belief.state
    slots = state.layout.slots
    if not slots or time <= state.held['slots_full_until'] or ranging.find_slot(state, link) >= 0:
        return
    slot = int(state.held['slot_heard'][:slots].argmin())
    last = state.held['slot_heard'][slot]
    if not (last == -np.inf or (slots >= _KEPT_SLOTS and time - last > _STALE)):
        if slots == MAX_SLOTS:
            belief.held['slots_full_until'] = last + _STALE
            return
        slot, belief.mode = slots, replace(belief.mode, slots=slots + 1)
        belief.reshape()
    state, tuning = belief.state, belief.tuning
    held = belief.held
    held['slot_link'][:, slot], held['slot_heard'][:, slot] = link, time
    held['slot_fault'][:, slot] = 0.0
    held['slot_last'][..., slot] = held['slot_repeats'][..., slot] = 0.0
    held['slot_blocked'][:, slot] = tuning.ranges.blocked_share
    for name, deviation in (
        ('link_offset', tuning.links.offset_deviation[link]),
        ('link_bias', tuning.ranges.bias_deviation),
    ):
        if name in state.layout:
            at = state.layout.start(name) + slot
            belief.restart(slice(at, at + 1), 0.0, deviation**2)


def recent(belief: Belief) -> Array:
    """Return the slots of the links that are in reach."""
    heard = belief.state.held['slot_heard'][: belief.state.layout.slots]
    return np.flatnonzero(heard > heard.max(initial=-np.inf) - _STALE)


def reserve(belief: Belief, links: int) -> None:
    """Have the next `Belief.reshape` make room for this many links at once."""
    belief.mode = replace(belief.mode, slots=min(max(belief.mode.slots, links), MAX_SLOTS))


def release(belief: Belief) -> None:
    """Free every slot. A link's states start anew when it is next heard."""
    held = belief.held
    held['slot_link'] = held['copy'] = -1
    belief.mode = replace(belief.mode, twins=None)
    held['slot_heard'] = held['slots_full_until'] = -np.inf
