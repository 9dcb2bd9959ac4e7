"""Which ranges had line of sight: the filter's Markov chain, run both ways over each link."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.mixed_model import Observations
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.uwb import nlos

#: The chain is run over this many ranges at a time, many such runs side by side.
_RUN = 128
#: The least chance of an LOS range that is as wild as an NLOS one. So one outlier between sound
#: ranges belongs to the noise's tail, and only a spell is NLOS.
_LONE = 0.02
#: The built-in NLOS share counts as so many seconds of one link.
_PRIOR_TIME = 150.0


def line_of_sight(
    observations: Observations, share: float, residual: Array, variance: Array, noise: NoiseModel
) -> Array:
    """Say which residuals were probably LOS, if a link is NLOS for ``share`` of the time."""
    residual, total = residual - noise.median, variance + noise.spread**2
    scores = np.linspace(-8.0, 8.0, 161)
    shrink, errors = noise.spread / np.sqrt(total), noise.evaluate(scores) - noise.median
    logs = -(scores**2) / 2 - np.log(math.sqrt(math.tau) * noise.derivative(scores))
    direct = shrink * np.exp(np.interp(shrink * residual, errors, logs))
    width = max(nlos.PARAMETERS.excess_width, 4 * noise.spread) ** 2 + variance
    skew = (0.5 - nlos.PARAMETERS.short_share) * residual / np.sqrt(residual**2 + total)
    paired = observations.source.shape[1] == 2
    broad = (1 + 2 * skew * (not paired)) / math.pi * np.sqrt(width) / (width + residual**2)

    order = np.lexsort(observations.source.T)
    spans = np.abs(np.diff(observations.time[order], prepend=-np.inf))
    spans[1:][np.diff(observations.source[order], axis=0).any(axis=1)] = np.inf
    kept = np.exp(-np.maximum(spans, nlos.PARAMETERS.min_span) / nlos.PARAMETERS.correlation_time)
    ratio = (broad / (direct + _LONE * broad))[order]
    before = _predicted_odds(ratio, kept, share)
    after = _predicted_odds(ratio[::-1], np.roll(kept, -1)[::-1], share)[::-1]
    sound = np.empty(len(order), dtype=bool)
    sound[order] = before * ratio * after < share / (1 - share)
    return sound


def nlos_share(observations: Observations, sound: Array, prior: float) -> float:
    """Return the posterior mean of the share of the time for which a link is NLOS."""
    link, cell = observations.source[:, 0], observations.time // observations.cell
    seen = float(np.mean(~sound)) / observations.source.shape[1]
    time = len(np.unique(cell * (link.max() + 1) + link)) * observations.cell
    return min((seen * time + prior * _PRIOR_TIME) / (time + _PRIOR_TIME), 0.5)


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
