"""Which ranges had line of sight: the filter's Markov chain, run both ways over each link."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.mixed_model import Observations
from empirical_kf.models import RangeModel
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.uwb import nlos

#: The chain is run over this many ranges at a time, many such runs side by side.
_RUN = 128
#: The least chance of an LOS range that is as wild as an NLOS one. So one outlier between sound
#: ranges belongs to the noise's tail, and only a spell is NLOS.
_LONE = 0.02
#: The prior's NLOS share counts as so many seconds of one link, and its excess path as so many of
#: NLOS.
_SHARE_TIME, _EXCESS_TIME = 150.0, 15.0
_ITERATIONS = 3


def line_of_sight(
    observations: Observations,
    prior: RangeModel,
    residual: Array,
    variance: Array,
    noise: NoiseModel,
) -> Array:
    """Say which residuals were probably LOS. The NLOS share and excess path are found with them."""
    residual, total = residual - noise.median, variance + noise.spread**2
    scores = np.linspace(-8.0, 8.0, 161)
    shrink, errors = noise.spread / np.sqrt(total), noise.evaluate(scores) - noise.median
    logs = -(scores**2) / 2 - np.log(math.sqrt(math.tau) * noise.derivative(scores))
    direct = shrink * np.exp(np.interp(shrink * residual, errors, logs))
    skew = (1 - 2 * nlos.PARAMETERS.short_share) * residual / np.sqrt(residual**2 + total)
    skew *= observations.source.shape[1] == 1  # Either end of a time difference may be NLOS.

    order = np.lexsort(observations.source.T)
    spans = np.abs(np.diff(observations.time[order], prepend=-np.inf))
    spans[1:][np.diff(observations.source[order], axis=0).any(axis=1)] = np.inf
    kept = np.exp(-np.maximum(spans, nlos.PARAMETERS.min_span) / nlos.PARAMETERS.correlation_time)
    model, sound = prior, np.empty(len(order), dtype=bool)
    for _ in range(_ITERATIONS):
        share, width = model.blocked_share, model.excess_path**2 + variance
        broad = (1 + skew) / math.pi * np.sqrt(width) / (width + residual**2)
        ratio = (broad / (direct + _LONE * broad))[order]
        before = _predicted_odds(ratio, kept, share)
        after = _predicted_odds(ratio[::-1], np.roll(kept, -1)[::-1], share)[::-1]
        sound[order] = before * ratio * after < share / (1 - share)
        model = with_nlos(prior, observations, residual, sound)
    return sound


def with_nlos(
    prior: RangeModel, observations: Observations, residual: Array, sound: Array
) -> RangeModel:
    """Return ``prior`` with the posterior of the NLOS share and of the median excess path."""
    link, cell = observations.source[:, 0], observations.time // observations.cell
    time = len(np.unique(cell * (link.max() + 1) + link)) * observations.cell
    blocked = time * float(np.mean(~sound)) / observations.source.shape[1]
    share = (blocked + prior.blocked_share * _SHARE_TIME) / (time + _SHARE_TIME)
    seen = float(np.median(np.abs(residual[~sound]))) if blocked else prior.excess_path
    excess = prior.excess_path * (seen / prior.excess_path) ** (blocked / (blocked + _EXCESS_TIME))
    return replace(prior, blocked_share=min(share, 0.5), excess_path=max(excess, prior.excess_path))


def _predicted_odds(ratio: Array, kept: Array, share: float) -> Array:
    """Return each range's odds of NLOS, given the likelihood ratios of those before it."""
    count = len(ratio)
    ratio, kept = (np.pad(x, (0, -count % _RUN)).reshape(-1, _RUN).T for x in (ratio, kept))
    odds, chance = np.empty_like(ratio), np.full(ratio.shape[1], share)
    for step in range(_RUN):
        chance = share + (chance - share) * kept[step]
        odds[step] = chance / (1 - chance)
        chance = 1 - 1 / (1 + odds[step] * ratio[step])
    return odds.T.ravel()[:count]
