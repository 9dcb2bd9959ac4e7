"""A UWB range between an anchor and a tag on a lever arm."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models import motion
from empirical_kf.models.state import State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise.model import about_median


def find_slot(state: State, link: int) -> int:
    """Return the slot that carries a link's offset and bias, or -1."""
    slots = np.flatnonzero(state.held['slot_link'][: state.layout.slots] == link)
    return int(slots[0]) if len(slots) else -1


def range_measurement(state: State, tuning: Tuning, link: int, distance: float) -> LocalMeasurement:
    """Return ``distance = (1 + scale) |tag - anchor| + offsets + bias + f(e)``."""
    layout, links, model = state.layout, tuning.links, tuning.ranges
    arm, curved = motion.to_world(state, motion.level(state, links.lever[link]))
    curved[:, layout['position']] = np.eye(3)
    curved[:, layout['velocity']] = -model.delay * np.eye(3)
    separation = state['position'] - model.delay * state['velocity'] + arm - links.anchor[link]
    slot = find_slot(state, link)

    linear = np.zeros((1, layout.size))
    if 'range_common' in layout:
        linear[0, layout['range_common']] = 1.0
    for name in ('link_offset', 'link_bias'):
        if name in layout and slot >= 0:
            linear[0, layout.start(name) + slot] = 1.0
    noise = links.shapes[links.shape[link]]
    if slot < 0:
        # With every slot taken, the link's slow errors can only be counted as white.
        slow = model.bias_deviation**2 + links.offset_deviation[link] ** 2
        factor = float(np.sqrt(1 + slow / noise.spread**2))
        if factor > 1:
            noise = about_median(noise, factor)

    def function(points: Array) -> Array:
        return (1 + model.scale) * np.linalg.norm(separation + points, axis=1, keepdims=True)

    measured = distance - links.offset[link] - linear @ state.mean
    return LocalMeasurement(measured, function, curved, linear, [noise])


def timing_covariance(state: State, tuning: Tuning) -> Array:
    """Return what an unknown delay adds to the position's covariance. No range can show it."""
    shift = tuning.ranges.delay_deviation * state['velocity']
    return np.outer(shift, shift)
