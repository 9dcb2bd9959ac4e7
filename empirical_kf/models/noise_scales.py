"""Learn the size of the noises as the filter runs.

Each `Scale` is the log of a factor on a model's variance. A scalar filter of its own tracks it from
the gradient of each measurement's log-likelihood, and it fades back to the model's value.

For a process noise the gradient is that of the prediction error method. The state's `sensitivity`
is how its mean would differ had the gains on the moving states been higher. If that would have
predicted the next measurement better, the noise is too small.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalUpdate
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.state import State
from empirical_kf.models.tuning import Tuning


class Scale(IntEnum):
    """The noises that are learned. The first two are process noises, and have a sensitivity."""

    HORIZONTAL = 0
    VERTICAL = 1
    LINK_BIAS = 2
    RANGE_NOISE = 3


class NoiseScales(Memory):
    """Indexed by `Scale`."""

    #: The log of the factor on each variance, and the variance of that.
    log_factor = Field(len(Scale))
    variance = Field(len(Scale))


@dataclass(frozen=True)
class NoiseScaleParameters:
    """Those that are tuples are indexed by `Scale`."""

    #: How long each is remembered, s.
    memory_time: tuple[float, ...] = (20.0, 20.0, 60.0, 60.0)
    #: Their bounds. Real errors are smooth, so a narrower white noise or a wider bias predicts
    #: them better while it follows the tag worse.
    lowest: tuple[float, ...] = (-4.0, -5.0, -1.5, 0.0)
    highest: tuple[float, ...] = (7.0, 7.0, 0.0, 5.0)
    #: Past these, each also fades over so many seconds, so that a jump is soon forgotten.
    usual: tuple[float, ...] = (2.0, 0.5, 0.0, 5.0)
    excess_time: float = 1.0
    #: They suit this speed, m/s. A faster body's usual accelerations grow as its square.
    usual_speed: float = 1.5
    #: A Kalman gain grows as about this power of the process noise.
    gain_power: float = 0.4
    #: No measurement counts as a greater NIS.
    max_nis: float = 9.0


PARAMETERS = NoiseScaleParameters()


def prior_variances(tuning: Tuning) -> Array:
    """Return the variance of each `Scale` before any measurement."""
    return np.square([tuning.motion.level_deviation] * 2 + [tuning.ranges.level_deviation] * 2)


def reset_process_noise(state: State, tuning: Tuning) -> None:
    """Return to the model's process noises, as when another sensor comes to drive the motion."""
    scales, moving = NoiseScales(state), slice(Scale.LINK_BIAS)
    scales.log_factor[moving], scales.variance[moving] = 0.0, prior_variances(tuning)[moving]
    state.sensitivity[:] = 0.0


def learn_process_noise(
    state: State, tuning: Tuning, update: LocalUpdate, sound: float, interval: float
) -> None:
    """Learn from an update before it is made. ``sound`` is the chance that it is no fault."""
    gain, innovation = sound * update.information, update.innovation
    shifts = state.sensitivity @ update.jacobian.T
    for scale, shift in zip((Scale.HORIZONTAL, Scale.VERTICAL), PARAMETERS.gain_power * shifts):
        learn(state, tuning, scale, shift @ gain @ innovation, shift @ gain @ shift, interval)
    state.sensitivity -= shifts @ gain @ update.cross
    for index in range(6):
        scale = Scale.VERTICAL if index % 3 == 2 else Scale.HORIZONTAL
        state.sensitivity[scale, index] += innovation @ gain @ update.cross[:, index]


def learn(
    state: State, tuning: Tuning, scale: Scale, gradient: float, information: float, span: float
) -> None:
    """Take a step of one scale's filter, given a log-likelihood's gradient and its information."""
    scales, lost = NoiseScales(state), span / PARAMETERS.memory_time[scale]
    variance = scales.variance[scale]
    variance += (prior_variances(tuning)[scale] - variance) * lost
    scales.variance[scale] = variance = variance / (1 + variance * information)
    value = scales.log_factor[scale] * (1 - lost / 2) + variance * gradient
    if (excess := value - PARAMETERS.usual[scale]) > 0:
        speed = float(np.linalg.norm(state['velocity']))
        excess -= 4 * math.log(max(speed / PARAMETERS.usual_speed, 1.0))
        value -= max(excess, 0.0) * span / PARAMETERS.excess_time
    scales.log_factor[scale] = min(max(value, PARAMETERS.lowest[scale]), PARAMETERS.highest[scale])
