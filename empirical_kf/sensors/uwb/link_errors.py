"""The slow errors of each link: an offset and a Gauss-Markov bias, and what they cannot show."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import noise_scales
from empirical_kf.models.noise_scales import NoiseScales, Scale
from empirical_kf.models.state import State, Transition
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb.links import LinkMemory, find_slot


@dataclass(frozen=True)
class LinkErrorParameters:
    """What no model file holds."""

    #: Offsets change with place and pose. They are forgotten, or a long run grows too sure, s.
    offset_time: float = 600.0
    #: A tag counts as parked once its speed has been within so many standard deviations of zero,
    #: and it has stayed within this distance (m), for this long (s).
    parked_sigmas: float = 2.0
    parked_radius: float = 0.5
    parked_time: float = 15.0
    #: A bias has quick and slow parts. A visual odometry lets the ranges be averaged over many
    #: metres, where the slow parts rule. So with one, a bias lasts this many times as long.
    reckoned_persistence: float = 3.0
    #: A kit's scale is all but constant, s.
    scale_time: float = 7200.0
    #: The slow errors and the NLOS fraction are averaged over this long, s.
    average_time: float = 10.0
    #: With this NLOS fraction, the ranges that pass for LOS begin to hide many excess paths.
    high_nlos_fraction: float = 0.12
    #: Ranges whose white noise has this log factor, 3.5 times as wide, no longer match their model.
    mismatch_scale: float = 2.5


PARAMETERS = LinkErrorParameters()
#: A difference between ranges (m) that is plainly no noise.
PLAIN = 0.4
#: An offset (m) that no sound link has.
LARGE = 0.6


def stationary_variances(state: State, tuning: Tuning, link: int) -> tuple[float, float]:
    """Return the variances that a link's bias and its offset settle to."""
    model, log_factor = tuning.ranges, NoiseScales(state).log_factor[Scale.LINK_BIAS]
    offset = max(tuning.links.offset_deviation[link], model.offset_deviation)
    return model.bias_deviation**2 * math.exp(log_factor), offset**2


def age(state: State, tuning: Tuning, link: int, slot: int, span: float) -> Transition:
    """Move a link's own states through the ``span`` seconds since it was last received."""
    step = Transition(state.layout)
    kept = math.exp(-_bias_ageing(state, tuning, span)), 1 / (1 + span / PARAMETERS.offset_time)
    variances = stationary_variances(state, tuning, link)
    for name, share, variance in zip(('link_bias', 'link_offset'), kept, variances):
        if name in state.layout:
            at = state.layout.start(name) + slot
            state.mean[at] *= share
            step.matrix[at, at], step.noise[at, at] = share, variance * (1 - share**2)
    return step


def linearisation_offset(state: State) -> Array:
    """Return the way from the position to the point at which a range's Jacobian is taken, m.

    From one place, ranges cannot tell their slow errors from a shift. A Jacobian that followed the
    estimate's own noise would seem to, and both would drift for as long as the tag is parked. So
    there the first estimate's Jacobian is kept.
    """
    memory, velocity = LinkMemory(state), state['velocity']
    offset = memory.parked_at - state['position']
    limit = PARAMETERS.parked_sigmas**2 * np.trace(state.block_covariance('velocity'))
    if velocity @ velocity > limit or offset @ offset > PARAMETERS.parked_radius**2:
        memory.parked_at, memory.parked_since = state['position'], state.time
    return offset * (state.time > memory.parked_since + PARAMETERS.parked_time)


def learn_size(
    state: State, tuning: Tuning, link: int, span: float, los: float, interval: float
) -> None:
    """Compare a link's bias and offset with the sizes that their estimates should have."""
    layout, memory, slot = state.layout, LinkMemory(state), find_slot(state, link)
    if slot < 0 or 'link_bias' not in layout or 'link_offset' not in layout:
        return
    at = [layout.start('link_bias') + slot, layout.start('link_offset') + slot]
    bias, offset = stationary_variances(state, tuning, link)
    found, unknown = state.mean[at], state.covariance[np.ix_(at, at)]
    expected = max(bias - unknown[0, 0], 0.05 * bias)
    information = los * min(_bias_ageing(state, tuning, span), 1.0) * expected / bias
    excess = min(found[0] ** 2 / expected, noise_scales.PARAMETERS.max_nis) - 1
    noise_scales.learn(state, tuning, Scale.LINK_BIAS, information * excess, information, interval)
    squares = np.array([found.sum() ** 2, bias + offset - unknown.sum()])
    weight = interval / PARAMETERS.average_time
    memory.slow_square += los * weight * (squares - memory.slow_square)
    memory.nlos_fraction += weight * (1 - los - memory.nlos_fraction)


def is_noise_inflated(state: State) -> bool:
    """Say whether the white noise has had to be widened far past the model's."""
    return bool(NoiseScales(state).log_factor[Scale.RANGE_NOISE] > PARAMETERS.mismatch_scale)


def has_large_offset(state: State, size: float = PLAIN) -> bool:
    """Say whether a link has been found to have an offset of over this size, m."""
    return 'link_offset' in state.layout and bool(np.abs(state['link_offset']).max() > size)


def covariance_inflation(state: State, tuning: Tuning) -> float:
    """Return the factor on the position's published covariance.

    Errors that merely move the track leave no residual. They are taken to exceed the model's by as
    much as those that do leave one.
    """
    memory, factor = LinkMemory(state), 1.0
    if tuning.ranges.level_deviation:
        found, expected = memory.slow_square
        nlos = (memory.nlos_fraction / PARAMETERS.high_nlos_fraction) ** 2
        factor = max(found / (max(expected, 0.0) + 1e-5), nlos, 1.0)
    return tuning.ranges.covariance_factor * min(factor, noise_scales.PARAMETERS.max_nis)


def timing_covariance(state: State, tuning: Tuning) -> Array:
    """Return what an unknown delay adds to the position's covariance. No range can show it."""
    shift = tuning.ranges.delay_deviation * state['velocity']
    return np.outer(shift, shift)


def _bias_ageing(state: State, tuning: Tuning, span: float) -> float:
    """Return how many correlation times a bias lives through in ``span`` seconds."""
    speed = float(np.linalg.norm(state['velocity']))
    return span * (1 / tuning.ranges.bias_time + tuning.ranges.bias_per_metre * speed)
