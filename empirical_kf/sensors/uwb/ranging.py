"""A UWB range between an anchor and a tag on a lever arm, or the difference of two."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models import motion
from empirical_kf.models.state import Kind, Level, State, Transition
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise.model import about_median

#: Offsets change with place and pose. Forgetting them (s) keeps a long run from growing too sure.
OFFSET_TIME = 600.0


def find_slot(state: State, link: int) -> int:
    """Return the slot that carries a link's offset and bias, or -1."""
    slots = np.flatnonzero(state.held['slot_link'][: state.layout.slots] == link)
    return int(slots[0]) if len(slots) else -1


def slow_variances(state: State, tuning: Tuning, link: int) -> tuple[float, float]:
    """Return the variances that a link's bias and its offset settle to."""
    model = tuning.ranges
    offset = max(tuning.links.offset_deviation[link], model.offset_deviation)
    return model.bias_deviation**2 * math.exp(state.held['level'][Level.BIAS]), offset**2


def bias_ageing(state: State, tuning: Tuning, span: float) -> float:
    """Return how many correlation times a bias lives through in ``span`` seconds."""
    speed = float(np.linalg.norm(state['velocity']))
    return span * (1 / tuning.ranges.bias_time + tuning.ranges.bias_per_metre * speed)


def age_link(state: State, tuning: Tuning, link: int, slot: int, span: float) -> Transition:
    """Move a link's own states through the ``span`` seconds since it was last heard."""
    step = Transition(state.layout)
    kept = math.exp(-bias_ageing(state, tuning, span)), 1 / (1 + span / OFFSET_TIME)
    variances = slow_variances(state, tuning, link)
    for name, share, variance in zip(('link_bias', 'link_offset'), kept, variances):
        if name in state.layout:
            at = state.layout.start(name) + slot
            state.mean[at] *= share
            step.matrix[at, at], step.noise[at, at] = share, variance * (1 - share**2)
    return step


def is_range(events: Array) -> Array:
    """Say which events, of shape (n, 6), are ranges."""
    return (events[:, 1] == Kind.RANGE) & (events[:, 4] == 0)


def is_difference(events: Array) -> Array:
    """Say which events, of shape (n, 6), are time differences."""
    return (events[:, 1] == Kind.RANGE) & (events[:, 4] > 0)


def links_of(event: Array) -> list[int]:
    """Return an event's link and, if it is a time difference, its reference's."""
    return [int(event[2]), int(event[4]) - 1] if event[4] else [int(event[2])]


def range_measurement(
    state: State, tuning: Tuning, links: Sequence[int], measured: float
) -> tuple[LocalMeasurement, float]:
    """Return ``measured = (1 + scale) |tag - anchor| + offsets + bias + f(e)``.

    With a second link, all but the noise of that one is taken away. Also return what the states of
    scale, offset and bias add to the prediction.
    """
    layout, table, model = state.layout, tuning.links, tuning.ranges
    noise = table.shapes[table.shape[links[0]]] if len(links) == 1 else tuning.difference_noise
    slopes, errors = np.zeros((2, layout.size))
    square, omega = math.exp(state.held['level'][Level.WHITE]), 0.0
    for link, sign in zip(links, (1, -1)):
        arm, moves = motion.to_world(state, motion.level(state, table.lever[link]))
        moves[:, layout['position']] = np.eye(3)
        moves[:, layout['velocity']] = -model.delay * np.eye(3)
        away = state['position'] - model.delay * state['velocity'] + arm - table.anchor[link]
        length, gain, slot = math.sqrt(away @ away + 1e-12), 1 + model.scale, find_slot(state, link)
        measured -= sign * (table.offset[link] + gain * length)
        if 'range_scale' in layout:
            errors[layout['range_scale']] += sign * length
            gain += state['range_scale'][0]
        if 'range_common' in layout:
            errors[layout['range_common']] += sign
        for name in ('link_offset', 'link_bias'):
            if name in layout and slot >= 0:
                errors[layout.start(name) + slot] = sign
        if 'link_bias' in layout and slot >= 0:
            at = layout.start('link_bias') + slot
            lean = sign * model.bias_skew * max(state.mean[at], 0.0)
            errors[at] += lean
            slopes[at] += lean
        if slot < 0:
            # With every slot taken, the link's slow errors can only be counted as white.
            square += sum(slow_variances(state, tuning, link)) / noise.spread**2
        slopes += sign * gain * away / length @ moves
        omega += bend_variance(away / length, length, state.block_covariance('position'))

    bias = float(errors @ state.mean)
    measurement = LocalMeasurement(
        measured=np.array([measured - bias]),
        function=lambda points: np.zeros((len(points), 1)),
        curved=np.zeros((0, layout.size)),
        linear=(slopes + errors)[None],
        noise=[noise if square == 1 else about_median(noise, math.sqrt(square))],
        omega=omega,
    )
    return measurement, bias


def bend_variance(direction: Array, length: float, covariance: Array) -> float:
    """Return the variance of the error of taking a distance as linear in the position.

    To second order it is ``(across / length)^2 / 2``, where ``across`` is the variance across the
    line of sight. That has no bound, and ranges may be unable to shrink it, as in the plane of
    level anchors, so it would end by drowning them all. It is therefore held under the variance
    along the line: however wide the belief, a range at least halves that.
    """
    along = float(direction @ covariance @ direction)
    bend = ((np.trace(covariance) - along) / length) ** 2 / 2
    return float(bend * along / (bend + along + 1e-300))


def timing_covariance(state: State, tuning: Tuning) -> Array:
    """Return what an unknown delay adds to the position's covariance. No range can show it."""
    shift = tuning.ranges.delay_deviation * state['velocity']
    return np.outer(shift, shift)
