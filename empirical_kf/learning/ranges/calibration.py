"""From the learner's posterior to the range model that the filter is given."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.error_model import Posterior
from empirical_kf.learning.mixed_model import Estimate
from empirical_kf.learning.ranges.errors import LARGEST
from empirical_kf.learning.ranges.nlos import with_nlos
from empirical_kf.learning.ranges.observations import Measured
from empirical_kf.learning.ranges.terms import PATTERNS
from empirical_kf.learning.shape import for_filter, symmetric
from empirical_kf.models import LinkModel, RangeModel, TagModel, builtin

#: A time difference holds two links' slow errors and its pair's own: so many times one link's. Up
#: to this share of the built-in noise stands for them.
_PAIRED_SLOW, _PAIRED_SHARE = 4.0, 1.0
#: Another day's bias may be this many times as large.
_DAY_BIAS = 1.5
#: One clear day must not leave a filter that cannot believe in NLOS.
_LEAST_NLOS = 0.05
#: By how much another day differs: in the shared offset (m), the scale, and a link's offset (m).
_DAY_SHARED, _DAY_SCALE, _DAY_OFFSET = 0.02, 0.001, 0.015
#: With no ground truth, the shared offset stays this free (m) to take up what was missed.
_BLIND_SHARED = 0.1
#: A shared offset that a ground truth has shown may only pass, in this time (s). One that lasted
#: would chase the errors of places.
_SHARED_TIME = 5.0
#: The terms that the filter has no state for, and the most that they widen its covariance.
_DIRECTIONAL, _MAX_FACTOR = ('shifts', 'anchor patterns', 'antennas', PATTERNS), 3.0


def with_noise(model: RangeModel, measured: Measured, found: Posterior) -> RangeModel:
    """Return ``model`` with the learned white noise, biases and NLOS share. Its offset stays."""
    errors = found.model
    if measured.paired:
        slow, usual = _PAIRED_SLOW * found.slow, builtin.DIFFERENCE_NOISE
        most = _PAIRED_SHARE * max(errors.noise.spread / usual.spread, 1.0)
        # Exchanging the two anchors turns an error round. A skewed bias is not the learner's.
        return replace(
            model, difference_noise=symmetric(for_filter(errors.noise, usual, slow, most))
        )
    noise = for_filter(errors.noise, model.noise, found.slow)
    bias = _DAY_BIAS * errors.bias_deviation * math.sqrt(measured.tags)
    model = with_nlos(model, measured.observations, found.white, found.sound)
    return replace(
        model,
        noise=noise.transformed(shift=model.noise.median - noise.median),
        # A larger one would take in the start of each excess path.
        bias_deviation=min(bias, model.bias_deviation),
        # The likelihood sees mostly the shortest lags, so the prior keeps half the say.
        bias_time=math.sqrt(errors.bias_time * model.bias_time),
        bias_per_metre=math.sqrt(errors.bias_per_metre * model.bias_per_metre),
        blocked_share=max(model.blocked_share, _LEAST_NLOS),
    )


def with_calibration(model: RangeModel, measured: Measured, found: Posterior) -> RangeModel:
    """Return ``model`` with the posterior of the offsets and the scale, and what else is known."""
    terms, names, blind = found.terms, measured.names, measured.observations.track is not None
    anchor, tag = names.numbers()
    offsets, scale = terms['offsets'], terms['scale']
    if 'anchors' in terms:
        shared_by_tags = terms['anchors']
        offsets = Estimate(
            offsets.mean + shared_by_tags.mean[anchor],
            np.hypot(offsets.std, shared_by_tags.std[anchor]),
            math.hypot(offsets.prior_std, shared_by_tags.prior_std),
        )
    # The offsets' mean cannot be told from the shared offset, but the filter needs only their sum.
    mutual = 1 / (len(anchor) / offsets.prior_std**2 + terms['shared'].prior_std ** -2)
    offsets, shared = (
        term._replace(std=np.sqrt(np.maximum(term.std**2 - mutual, 0.0)))
        for term in (offsets, terms['shared'])
    )
    if not measured.paired and (measured.known_points or not blind):
        unsaved = _DIRECTIONAL if blind else [PATTERNS]
        offsets = offsets._replace(mean=offsets.mean + _link_means(measured, found, unsaved))

    def shrunk(term: Estimate, doubt: float = 0.0) -> Array:
        return _shrunk(term, doubt) if blind and not measured.known_points else term.mean

    # Slow errors that outgrow any antenna delay are excess paths, whose mean is no calibration.
    excess = max(found.model.bias_deviation - builtin.RANGES.common_deviation, 0.0)
    reach = float(np.mean(np.abs(measured.errors.distance))) + 1e-9
    slope = float(np.clip(shrunk(scale, excess / reach)[0], -LARGEST, LARGEST))
    # The shared offset takes up what was left out of the scale, since the data fix their sum best.
    moved = (scale.mean[0] - slope) * reach + found.model.noise.median
    shared = shared._replace(mean=shared.mean + moved)
    each, shifts = shrunk(offsets, found.slow), np.zeros((anchor.max() + 1, 3))
    if not blind:
        found_shifts = terms['shifts'].mean.reshape(len(shifts), -1)
        shifts[:, : found_shifts.shape[1]] = found_shifts

    day = math.hypot(_DAY_OFFSET, terms['days'].prior_std if 'days' in terms else 0.0)
    deviations = np.hypot(offsets.std, day)
    if blind:
        # Offsets that are freer than they are large let the whole track wander.
        most = np.maximum(model.offset_deviation, np.abs(each))
        deviations = np.minimum(deviations * measured.tags**0.5, most)
    links = tuple(
        LinkModel(
            anchor=names.pairs[link][0],
            tag=names.pairs[link][1],
            offset=float(each[link]),
            offset_deviation=float(deviations[link]),
            shift=tuple(shifts[anchor[link]].tolist()),
        )
        for link in np.unique(measured.observations.source).tolist()
    )
    offset = 0.0 if measured.paired else float(shrunk(shared, excess)[0])
    model = replace(
        model,
        noise=model.noise.transformed(shift=offset - model.noise.median),
        scale=slope,
        scale_deviation=math.hypot(scale.std[0], _DAY_SCALE),
        offset_deviation=min(math.hypot(offsets.prior_std, day), model.offset_deviation),
        links=links,
    )
    if blind:
        # The filter would take what follows the direction for a scale, and be sure of it.
        factor = _unmodelled(measured, found, day, model.bias_deviation)
        return replace(
            model,
            scale_deviation=model.scale_deviation / math.sqrt(factor),
            common_deviation=math.hypot(shared.std[0], _BLIND_SHARED),
            covariance_factor=min(factor, _MAX_FACTOR),
        )
    antennas = terms['antennas'].mean.reshape(-1, 2)[tag] if 'antennas' in terms else ()
    by_tag = {name: (*shift.tolist(), 0.0) for (_, name), shift in zip(names.pairs, antennas)}
    if not measured.paired:
        deviation = math.hypot(shared.std[0], _DAY_SHARED)
        model = replace(model, common_deviation=deviation, common_time=_SHARED_TIME)
    return replace(
        model,
        delay=float(np.clip(terms['delay'].mean[0], -LARGEST, LARGEST)),
        tags=tuple(TagModel(tag=name, shift=shift) for name, shift in by_tag.items()),
    )


def with_patterns(model: RangeModel, measured: Measured, found: Posterior) -> RangeModel:
    """Return a calibrated model with its tags' antenna patterns, which its offsets stood for."""
    pairs, tag = measured.names.pairs, measured.names.numbers()[1]
    patterns = dict(
        zip((name for _, name in pairs), found.terms[PATTERNS].mean.reshape(-1, 5)[tag])
    )
    shifts = {known.tag: known for known in model.tags}
    means = dict(zip(pairs, _link_means(measured, found, [PATTERNS] * (not measured.paired))))
    return replace(
        model,
        links=tuple(
            replace(x, offset=x.offset - float(means[x.anchor, x.tag])) for x in model.links
        ),
        tags=tuple(
            replace(shifts.get(name, TagModel(tag=name)), pattern=tuple(pattern.tolist()))
            for name, pattern in patterns.items()
        ),
    )


def _shrunk(term: Estimate, doubt: float) -> Array:
    """Return the positive-part James-Stein estimate: zero unless the term stands out of its noise.

    The filter goes on learning from the same evidence, so a weak finding would count twice.
    ``doubt`` is a further standard deviation of each constant.
    """
    signal, noise = np.sum(term.mean**2), np.sum(term.std**2 + doubt**2)
    return term.mean * (1 - noise / signal) if signal > noise else np.zeros(len(term.mean))


def _link_means(measured: Measured, found: Posterior, names: Iterable[str]) -> Array:
    """Return each link's mean of some terms, which its offset holds if the model lacks them."""
    terms, link = measured.observations.terms, measured.errors.link
    parts = (terms[name].design @ found.terms[name].mean for name in names if name in terms)
    errors = sum(parts, np.zeros(len(link)))
    count = len(measured.names.pairs)
    return np.bincount(link, errors, count) / np.maximum(np.bincount(link, minlength=count), 1)


def _unmodelled(measured: Measured, found: Posterior, day: float, bias: float) -> float:
    """Return the variance of a link's slow errors, over the part that the filter has states for."""
    terms = measured.observations.terms
    directional = sum(
        found.terms[name].prior_std ** 2 * terms[name].design.power(2).sum() / len(found.white)
        for name in _DIRECTIONAL
        if name in terms
    )
    held = min(found.model.bias_deviation, _DAY_BIAS * bias)
    modelled = held**2 + np.mean(found.terms['offsets'].std ** 2) + day**2
    return float(1 + (directional + found.model.bias_deviation**2 - held**2) / modelled)
