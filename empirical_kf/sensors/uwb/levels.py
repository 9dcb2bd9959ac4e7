"""Learn the size of the noises as the filter runs.

Each `Level` is the log of a factor on the model's variance. It is tracked by a scalar filter of its
own, from the slope of each range's log-likelihood, and fades back to the model's value.

For a process noise the slope is that of the prediction error method. The state's `sensitivity` is
how its mean would differ had the gains on the moving states been higher. If that would have
predicted the next range better, the noise is too small.
"""

from __future__ import annotations

import numpy as np

from empirical_kf.filtering.local import LocalUpdate
from empirical_kf.models.state import Level, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb import ranging

#: For each level: how long it is remembered (s), and its bounds. Real errors are smooth, so a
#: narrower white noise or a wider bias predicts them better while it follows the tag worse.
TIMES = (20.0, 20.0, 60.0, 60.0)
LOWEST = (-4.0, -5.0, -1.5, 0.0)
HIGHEST = (2.0, 0.5, 0.0, 5.0)
#: Ranges whose white noise has this level, 3.5 times as wide, no longer match their model.
WIDENED = 2.5
#: A gain grows as about this power of the process noise.
GAIN_POWER = 0.4
#: No range counts as more than this many deviations squared.
MOST_SQUARE = 9.0
#: The slow errors are averaged over this long (s).
SLOW_TIME = 10.0
#: With this share of ranges blocked, those that pass for direct begin to hide many detours.
MURKY_SHARE = 0.12


def learn(state: State, tuning: Tuning, result: LocalUpdate, trust: float, interval: float) -> None:
    """Learn from a range, before it is applied, ``interval`` seconds after the range before."""
    learn_motion(state, tuning, result, trust, interval)
    share, excess = result.noise_share, min(result.distance**2, MOST_SQUARE) - 1
    _step(state, tuning, Level.WHITE, trust * share * excess / 2, trust * share**2 / 2, interval)


def learn_motion(
    state: State, tuning: Tuning, result: LocalUpdate, trust: float, interval: float
) -> None:
    """Learn the process noises alone, from any measurement with one component."""
    gain, innovation = trust * result.information[0, 0], result.innovation[0]
    shifts = state.sensitivity @ result.jacobian[0]
    for level, shift in zip((Level.MOTION, Level.CLIMB), GAIN_POWER * shifts):
        _step(state, tuning, level, shift * gain * innovation, shift**2 * gain, interval)
    state.sensitivity -= np.outer(shifts, gain * result.cross[0])
    for index in range(6):
        level = Level.CLIMB if index % 3 == 2 else Level.MOTION
        state.sensitivity[level, index] += gain * innovation * result.cross[0, index]


def learn_slow(
    state: State, tuning: Tuning, link: int, span: float, trust: float, interval: float
) -> None:
    """Compare a link's bias and offset with the sizes that they should be found to have."""
    layout, held, slot = state.layout, state.held, ranging.find_slot(state, link)
    if slot < 0 or 'link_bias' not in layout or 'link_offset' not in layout:
        return
    at = [layout.start('link_bias') + slot, layout.start('link_offset') + slot]
    bias, offset = ranging.slow_variances(state, tuning, link)
    found, unknown = state.mean[at], state.covariance[np.ix_(at, at)]
    expected = max(bias - unknown[0, 0], 0.05 * bias)
    information = trust * min(ranging.bias_ageing(state, tuning, span), 1.0) * expected / bias
    excess = min(found[0] ** 2 / expected, MOST_SQUARE) - 1
    _step(state, tuning, Level.BIAS, information * excess, information, interval)
    squares = np.array([found.sum() ** 2, bias + offset - unknown.sum()])
    held['slow_square'] += trust * interval / SLOW_TIME * (squares - held['slow_square'])
    held['murk'] += interval / SLOW_TIME * (1 - trust - held['murk'])


def unseen_factor(state: State, tuning: Tuning) -> float:
    """Return the factor on the position's published covariance.

    Errors that merely move the track leave no residual. They are taken to exceed the model's by as
    much as those that do leave one.
    """
    if not tuning.level_variances[Level.BIAS]:
        return 1.0
    found, expected = state.held['slow_square']
    murk = (state.held['murk'] / MURKY_SHARE) ** 2
    return float(min(max(found / (max(expected, 0.0) + 1e-5), murk, 1.0), MOST_SQUARE))


def _step(
    state: State, tuning: Tuning, level: Level, slope: float, information: float, span: float
) -> None:
    held, lost = state.held, span / TIMES[level]
    variance = held['level_variance'][level]
    variance += (tuning.level_variances[level] - variance) * lost
    held['level_variance'][level] = variance = variance / (1 + variance * information)
    value = held['level'][level] * (1 - lost / 2) + variance * slope
    held['level'][level] = min(max(value, LOWEST[level]), HIGHEST[level])
