"""Take the ranges out of a driver's message."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import count, repeat
from typing import Any

from empirical_kf.fields import getter, has, is_list, validity
from empirical_kf.messages.layouts import Layout

#: Anchor id, distance in the driver's unit, whether it is marked valid, and tag id.
#: An id is None where the message has none.
Row = tuple[Any, Any, Any, Any]
#: Stands for the flag of a range to a radio that is no anchor.
PEER = object()
#: Nooploop's roles. Those above them are consoles and data links.
_NODE, _ANCHOR, _TAG = range(3)


def row_reader(layout: Layout, first: Any) -> Callable[[Any], Iterable[Row]]:
    """Return a function that lists the ranges in messages laid out like ``first``."""
    distance = getter(layout.distance)
    anchor = getter(layout.anchor) if layout.anchor else None
    flag_path, is_valid = validity(layout.valid)
    flag = getter(flag_path) if flag_path else None
    tag_in_message = bool(layout.tag) and has(first, layout.tag)
    tag = _tag_getter(layout, first) if tag_in_message else lambda message: None

    if layout.items:
        items = getter(layout.items)
        # A known driver's `id` is the anchor's in an item, and the tag's only in the message.
        in_item = layout.tag not in ('', layout.anchor) and not tag_in_message
        item_tag = getter(layout.tag) if in_item else None

        role = getter(layout.role) if layout.role and has(first, layout.role) else None

        def read_items(message: Any) -> Iterable[Row]:
            shared = tag(message)
            # Anchors and tags are numbered apart, so another tag would pass for an anchor.
            peer = _ANCHOR if role and role(message) == _ANCHOR else _TAG
            return [
                (
                    anchor(item) if anchor else index,
                    distance(item),
                    PEER
                    if role and ((kind := getattr(item, layout.role, _NODE)) == peer or kind > _TAG)
                    else not flag or is_valid(flag(item)),
                    item_tag(item) if item_tag else shared,
                )
                for index, item in enumerate(items(message))
            ]

        return read_items

    if is_list(distance(first)):

        def read_arrays(message: Any) -> Iterable[Row]:
            distances = distance(message)
            size = len(distances)
            return zip(
                parallel(anchor(message), size) if anchor else count(),
                distances,
                map(is_valid, parallel(flag(message), size)) if flag else repeat(True),
                parallel(tag(message), size),
            )

        return read_arrays

    limited = layout.limits and has(first, 'min_range') and has(first, 'max_range')
    sides = [getter(path) for path in layout.sides if has(first, path)]

    def read_one(message: Any) -> Iterable[Row]:
        value = distance(message)
        valid = is_valid(flag(message)) if flag else True
        # Many drivers leave both limits zero.
        if limited and message.max_range > message.min_range:
            valid = valid and not (value < message.min_range or value > message.max_range)
        if anchor and sides and [side(message) for side in sides] == [0, 1]:
            return ((tag(message), value, valid, anchor(message)),)
        return ((anchor(message) if anchor else None, value, valid, tag(message)),)

    return read_one


def anchor_positions(layout: Layout, message: Any) -> dict[str, tuple[float, float, float]]:
    """Return the anchor positions that a kit reports with its ranges, in metres."""
    items = getter(layout.items)(message) if layout.items else [message]
    positions = {}
    for item in items:
        if layout.position and has(item, f'{layout.position}.z'):
            point = getter(layout.position)(item)
            # uwb_driver writes 99999 for a position that it does not know.
            if all(abs(value) < 99999 for value in (point.x, point.y, point.z)):
                positions[str(getter(layout.anchor)(item))] = (point.x, point.y, point.z)
    return positions


def _tag_getter(layout: Layout, first: Any) -> Callable[[Any], Any]:
    tag = getter(layout.tag)
    if not (layout.antenna and has(first, layout.antenna)):
        return tag
    antenna = getter(layout.antenna)
    # Each antenna has its own lever arm, so each counts as a tag: 200, 200.1.
    return lambda message: f'{tag(message)}.{antenna(message)}'.removesuffix('.0')


def parallel(value: Any, size: int) -> Iterable[Any]:
    """Return an array that runs parallel to the ranges, or one value repeated for them all."""
    if not is_list(value):
        return repeat(value)
    if len(value) != size:
        raise ValueError(f'it has {size} ranges, but {len(value)} ids or flags')
    return value
