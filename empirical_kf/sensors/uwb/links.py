"""What is remembered of each link in reach. A link is a pair of an anchor and a tag."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.state import Kind, State

#: The most links whose offset and bias are carried as states at one time. Each has a slot.
MAX_SLOTS = 32


class LinkMemory(Memory):
    """Those with a shape are indexed by slot."""

    #: The link that holds the slot, or -1, and when it was last received, s.
    link = Field(MAX_SLOTS, initial=-1.0)
    last_stamp = Field(MAX_SLOTS, initial=-math.inf)
    #: No slot is to be had before then, s.
    full_until = Field(initial=-math.inf)
    #: The probability that its last range was NLOS, and the recent share of its bad ranges.
    nlos_probability = Field(MAX_SLOTS)
    fault_share = Field(MAX_SLOTS)
    #: Its last range and its last time difference (m), and how many before each were the same.
    last_value = Field(2, MAX_SLOTS)
    repeats = Field(2, MAX_SLOTS)
    #: The recent shares of all ranges that repeated their link's last, and that were NLOS.
    repeat_share = Field()
    nlos_fraction = Field()
    #: The recent mean square of the links' slow errors: as estimated, and as expected, m^2.
    slow_square = Field(2)
    #: Where (m) and when (s) the tag was last seen to move.
    parked_at = Field(3)
    parked_since = Field()
    #: Whether the hypothesis holds that the low anchors are received by multipath off the floor.
    floor_multipath = Field()
    #: The anchor that it holds to repeat another's ranges, or -1.
    duplicate_anchor = Field(initial=-1.0, mode=True)


def find_slot(state: State, link: int) -> int:
    """Return the slot that carries a link's offset and bias, or -1."""
    slots = np.flatnonzero(LinkMemory(state).link[: state.layout.slots] == link)
    return int(slots[0]) if len(slots) else -1


def links_of(source: float, values: Array) -> list[int]:
    """Return an event's link and, if it is a time difference, its reference's.

    The second value of a time difference is one more than that link. That of a range is zero.
    """
    return [int(source), int(values[1]) - 1] if values[1] else [int(source)]


def is_range(events: Array) -> Array:
    """Say which events, one to a row, are ranges."""
    return (events[:, 1] == Kind.RANGE) & (events[:, 4] == 0)


def is_difference(events: Array) -> Array:
    """Say which events, one to a row, are time differences."""
    return (events[:, 1] == Kind.RANGE) & (events[:, 4] > 0)
