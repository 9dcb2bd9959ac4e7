"""Where the known UWB drivers put their ranges."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

from empirical_kf.fields import has
from empirical_kf.messages.settings import MessageSettings


@dataclass(frozen=True)
class Layout:
    """Paths into a range message. An empty path is a part that the message lacks.

    Attributes:
        distance: A number, or an array that ``anchor`` and ``valid`` run parallel to.
        items: A list of messages. If given, the other paths start from each of its items.
        anchor: The anchor's id.
        tag: The tag's id, in the message or else in the item.
        antenna: Which of the tag's antennas measured.
        valid: A flag, or a test such as ``ra=1``.
        position: The anchor's position, as the kit knows it.
        limits: Whether to honour ``min_range`` and ``max_range``, as sensor_msgs/Range asks.
        scale: Metres in one unit of ``distance``.
        missing_id: The anchor id that marks a failed measurement.
        role: Nooploop's role of the radio, in the message and in each item.
        sides: Two paths, whose values 0 and 1 say that ``tag`` and ``anchor`` are swapped.
        short_ids: Whether ids of 16 bits may have passed through a signed number.
    """

    distance: str
    items: str = ''
    anchor: str = ''
    tag: str = ''
    antenna: str = ''
    valid: str = ''
    position: str = ''
    limits: bool = False
    scale: float = 1.0
    missing_id: int | None = None
    role: str = ''
    sides: tuple[str, ...] = ()
    short_ids: bool = False

    def fits(self, message: Any) -> bool:
        """Return whether a message has the fields that this layout cannot do without."""
        if self.items:
            if not has(message, self.items):
                return False
            if not has(message, f'{self.items}[0]'):
                return True
        needed = [self.distance, self.anchor, self.valid.partition('=')[0]]
        start = f'{self.items}[0].' if self.items else ''
        return all(has(message, start + path) for path in needed if path)


def _gtec(anchor: str, tag: str, *sides: str) -> Layout:
    return Layout('range', anchor=anchor, tag=tag, scale=1e-3, sides=sides, short_ids=True)


# Forks rename packages, respell names and add headers, so a key is the message's name alone: in
# lower case, without underscores or a last "stamped". The first layout that fits is taken.
_KNOWN = (
    (
        'linktrack(nodeframe[235]|aoanodeframe0)',
        Layout('dis', 'nodes', 'id', tag='id', role='role'),
    ),
    ('linktracktagframe0', Layout('dis_arr', tag='id')),
    ('(dw|uwb|generic)?ranging', _gtec('anchor_id', 'tag_id')),
    ('(dw|uwb|generic)?ranging', _gtec('anchorId', 'tagId')),
    (
        'pozyxranging(withcir)?',
        _gtec('origin_id', 'destination_id', 'origin_type', 'destination_type'),
    ),
    ('pozyxranging(withcir)?', _gtec('originId', 'destinationId', 'originType', 'destinationType')),
    ('uwbmeas', Layout('dist', 'measurements', 'id', position='location')),
    (
        'uwbrange',
        Layout(
            'distance',
            anchor='responder_id',
            tag='requester_id',
            antenna='antenna',
            position='responder_location',
        ),
    ),
    ('range', Layout('range', anchor='to_id', tag='from_id')),
    ('rangewithcovariancearray', Layout('range.range', 'ranges', 'id')),
    ('observationrangebeacon', Layout('range', 'sensed_data', 'id', missing_id=-1)),
    ('beacondistance', Layout('distance_m', anchor='address_beacon', tag='address_hedge')),
    ('sensoruwb', Layout('distance', anchor='mac_dest', tag='mac', valid='status=0')),
    ('sensoruwb', Layout('distance', anchor='mac_dest', tag='mac')),
    ('rangearray', Layout('ranges', valid='valid')),
    ('rtlsstick', Layout('range', 'ranges', 'id', tag='id', valid='ra=1', position='pos')),
    ('range', Layout('range', limits=True)),
    ('float(32|64)', Layout('data')),
)


def known_layouts(type_name: str) -> list[Layout]:
    """Return the layouts that a message type of this name may have."""
    name = type_name.rpartition('/')[2].replace('_', '').lower().removesuffix('stamped')
    return [layout for pattern, layout in _KNOWN if re.fullmatch(pattern, name)]


def find_layout(type_name: str, message: Any, settings: MessageSettings) -> Layout | None:
    """Return a message's layout, with the user's paths in place of a known driver's."""
    given: dict[str, Any] = {
        'distance': settings.range_field,
        'items': settings.range_list_field,
        'anchor': settings.range_anchor_field,
        'tag': settings.range_tag_field,
        'valid': settings.range_valid_field,
    }
    given = {part: path for part, path in given.items() if path}
    known = next((layout for layout in known_layouts(type_name) if layout.fits(message)), None)
    layout = replace(known or Layout(''), **given)
    if given.keys() & {'anchor', 'tag'}:
        layout = replace(layout, sides=())
    if not layout.distance:  # A list with no path into its items is a list of numbers.
        layout = replace(layout, distance=layout.items, items='')
    return layout if layout.distance and layout.fits(message) else None
