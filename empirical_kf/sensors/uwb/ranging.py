"""A UWB range between an anchor and a tag on a lever arm, or the difference of two."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement, linear_measurement
from empirical_kf.models import noise_scales
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import NIS_TEST, OPTIONS, Detail, KalmanStep
from empirical_kf.models.noise_scales import NoiseScales, Scale
from empirical_kf.models.process import heading
from empirical_kf.models.state import Block, Configuration, Hypothesis, Kind, Layout, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise.model import about_median
from empirical_kf.sensors.uwb import antenna, link_errors, nlos
from empirical_kf.sensors.uwb.links import LinkMemory, find_slot, links_of


class Ranging(MeasurementModel):
    """``range = (1 + scale) |tag - anchor| + offsets + bias + f(e)``, or NLOS."""

    kind, memory, compiled = Kind.RANGE, (LinkMemory,), True
    starts_position = True  # from a round of them, in `estimation.position.start_up`

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        model, slots = tuning.ranges, configuration.slots
        if model.common_deviation:
            yield Block('range_common', 1, model.common_deviation, model.common_time)
        if model.scale_deviation:
            yield Block('range_scale', 1, model.scale_deviation, link_errors.PARAMETERS.scale_time)
        # A link's own states are aged only when it is received, which costs far less.
        if slots and (model.offset_deviation or tuning.links.offset_deviation.any()):
            yield Block('link_offset', slots, model.offset_deviation, per_link=True)
        if slots and model.bias_deviation:
            yield Block('link_bias', slots, model.bias_deviation, per_link=True)

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        if Kind.VIO not in configuration.running:
            return tuning
        model, factor = tuning.ranges, link_errors.PARAMETERS.reckoned_persistence
        time, rate = model.bias_time * factor, model.bias_per_metre / factor
        return replace(tuning, ranges=replace(model, bias_time=time, bias_per_metre=rate))

    def is_usable(self, layout: Layout) -> bool:
        return self.kind in layout.configuration.running

    def needs_review(self, states: Sequence[State], tuning: Tuning, event: Array) -> bool:
        """Say whether a link has no slot, and one may be had."""
        best = states[0]
        if not (best.layout.slots and event[0] > LinkMemory(best).full_until):
            return False
        return any(find_slot(best, link) < 0 for link in links_of(event[2], event[3:]))

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, tuning, memory = step.state, step.tuning, LinkMemory(step.state)
        links, value = links_of(measurement.source, measurement.values), measurement.values[0]
        slots = [find_slot(state, link) for link in links]
        spans = [state.time - memory.last_stamp[slot] if slot >= 0 else 1.0 for slot in slots]
        for link, slot, span in zip(links, slots, spans):
            if slot >= 0:
                memory.last_stamp[slot] = state.time
                step.transform(link_errors.age(state, tuning, link, slot, span))
        paired, duplicate = len(links) == 2, links[0] // tuning.tags == memory.duplicate_anchor
        if slots[0] >= 0 and (nlos.is_stuck(state, paired, slots[0], value) or duplicate):
            if not paired:
                memory.nlos_probability[slots[0]] = 1.0
            return

        residual, step.detail[Detail.BIAS] = range_residual(state, tuning, links, value)
        update, model = step.solve(residual), tuning.ranges
        accepted, nis = update.distance <= OPTIONS.gate, update.distance**2
        found = nlos.classify(state, slots, spans, model, update, residual.noise[0], accepted)
        # An anchor's error is much the same through each tag.
        Hypothesis(state).log_likelihood += found.evidence / tuning.tags
        step.detail[Detail.LIKELIHOOD] = found.log_density
        failed = 1 - found.los if nis <= NIS_TEST.bounds[0] else 1.0
        step.count_nis_failure(failed / 2 if found.residual > 0 or paired else failed)

        interval, share = min(measurement.interval, 1.0), update.noise_share
        noise_scales.learn_process_noise(state, tuning, update, found.los, interval)
        gradient = found.los * share * (min(nis, noise_scales.PARAMETERS.max_nis) - 1) / 2
        information = found.los * share**2 / 2
        noise_scales.learn(state, tuning, Scale.RANGE_NOISE, gradient, information, interval)
        link_errors.learn_size(state, tuning, links[0], spans[0], found.los, interval)
        step.commit(nlos.discount(update, found.los))


def range_residual(
    state: State, tuning: Tuning, links: Sequence[int], measured: float
) -> tuple[LocalMeasurement, float]:
    """Return the residual of a range or, with a second link, of a time difference.

    Also return what the states of scale, offset and bias add to the prediction.
    """
    layout, table, model = state.layout, tuning.links, tuning.ranges
    noise = table.shapes[table.shape[links[0]]] if len(links) == 1 else tuning.difference_noise
    jacobian, errors = np.zeros((2, layout.size))
    square, omega = math.exp(NoiseScales(state).log_factor[Scale.RANGE_NOISE]), 0.0
    aside = link_errors.linearisation_offset(state)
    for link, sign in zip(links, (1, -1)):
        arm, moves = heading.to_world(state, heading.level(state, table.lever[link]))
        moves[:, layout['position']] = np.eye(3)
        moves[:, layout['velocity']] = -model.delay * np.eye(3)
        away = state['position'] - model.delay * state['velocity'] + arm - table.anchor[link]
        length, gain, slot = math.sqrt(away @ away + 1e-12), 1 + model.scale, find_slot(state, link)
        measured -= sign * (table.offset[link] + gain * length)
        measured -= sign * antenna.pattern_error(state, table.pattern[link], away / length)
        held = math.sqrt((away + aside) @ (away + aside) + 1e-12)
        if 'range_scale' in layout:
            errors[layout['range_scale']] += sign * length
            jacobian[layout['range_scale']] += sign * (held - length)
            gain += state['range_scale'][0]
        if 'range_common' in layout:
            errors[layout['range_common']] += sign
        for name in ('link_offset', 'link_bias'):
            if name in layout and slot >= 0:
                errors[layout.start(name) + slot] = sign
        if 'link_bias' in layout and slot >= 0:
            at = layout.start('link_bias') + slot
            skew = sign * model.bias_skew * max(state.mean[at], 0.0)
            errors[at] += skew
            jacobian[at] += skew
        if slot < 0:
            # With every slot taken, the link's slow errors can only be counted as white.
            square += sum(link_errors.stationary_variances(state, tuning, link)) / noise.spread**2
        jacobian += sign * gain * (away + aside) / held @ moves
        omega += linearisation_variance(away / length, length, state.block_covariance('position'))

    bias = float(errors @ state.mean)
    noise = noise if square == 1 else about_median(noise, math.sqrt(square))
    return linear_measurement([measured - bias], (jacobian + errors)[None], [noise], omega), bias


def linearisation_variance(direction: Array, length: float, covariance: Array) -> float:
    """Return the variance of the error of taking a distance as linear in the position.

    To second order it is ``(across / length)^2 / 2``, where ``across`` is the variance across the
    line of sight. That has no bound, and ranges may be unable to shrink it, as in the plane of
    level anchors, so it would end by drowning them all. It is therefore held under the variance
    along the line: however wide the belief, a range at least halves that.
    """
    along = float(direction @ covariance @ direction)
    curvature = ((np.trace(covariance) - along) / length) ** 2 / 2
    return float(curvature * along / (curvature + along + 1e-300))
