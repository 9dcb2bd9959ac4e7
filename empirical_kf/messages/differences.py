"""Take the time differences out of a message."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from empirical_kf.fields import frame_of, getter, has, is_list, plain
from empirical_kf.messages.ranges import parallel
from empirical_kf.messages.settings import MessageSettings

#: The ids of the anchor and the reference, the difference in the driver's unit, and the tag's id.
Row = tuple[Any, Any, float, str]

#: The anchor and the reference in the UTIL data set's cf_msgs/Tdoa, whose ``data`` is the distance
#: to B less that to A. ROS 2 allows no capitals, so its ports respell them.
_UTIL_IDS = (('idB', 'idA'), ('id_b', 'id_a'), ('idb', 'ida'))


def is_known_type(kind: str) -> bool:
    """Say whether messages of this name, without its package, hold time differences."""
    return kind.lower().removesuffix('stamped') == 'tdoa'


def difference_reader(first: Any, settings: MessageSettings) -> Callable[[Any], Iterator[Row]]:
    """Return a function that lists the differences in messages laid out like ``first``."""
    known = next((pair for pair in _UTIL_IDS if has(first, pair[0])), ('', ''))
    ids = settings.tdoa_anchor_field or known[0], settings.tdoa_reference_field or known[1]
    value = getter(settings.tdoa_field or ('range' if has(first, 'range') else 'data'))
    if any(ids) != all(ids):
        raise ValueError('only one of its two anchors is named')
    anchor, reference = map(getter, ids)
    tags = settings.range_tag_field
    items = getter(settings.tdoa_list_field) if settings.tdoa_list_field else lambda item: [item]

    def read_frame(message: Any) -> Iterator[Row]:
        names = [name.strip() for name in frame_of(message).split(',')]
        if len(names) not in (2, 3):
            raise ValueError('its frame_id is not "anchor,reference"')
        yield names[0], names[1], float(value(message)), ''.join(names[2:])

    def read_fields(message: Any) -> Iterator[Row]:
        for item in items(message):
            values = value(item) if is_list(value(item)) else [value(item)]
            # The tag may be named once for a whole list. The path may also be the ranges' alone.
            tag = next((getter(tags)(at) for at in (item, message) if tags and has(at, tags)), '')
            labels = (
                parallel(label, len(values)) for label in (anchor(item), reference(item), tag)
            )
            for one, other, own, difference in zip(*labels, values):
                yield plain(one), plain(other), float(difference), str(plain(own))

    return read_fields if all(ids) else read_frame
