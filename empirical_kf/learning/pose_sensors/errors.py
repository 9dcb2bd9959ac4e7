"""The posterior of a sensor's delay, white noise and bias, given its errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import Series
from empirical_kf.learning.error_model import CELL, ErrorModel, learn_errors
from empirical_kf.learning.pose_sensors.references import LEAST_ERRORS, Session
from empirical_kf.learning.result import Residuals
from empirical_kf.learning.robust import deviation
from empirical_kf.models import SensorModel
from empirical_kf.noise import fit_noise

#: The delays that are weighed (s), and the standard deviation of the prior about the built-in one.
_DELAYS, _DELAY_STD = np.arange(-0.2, 0.61, 0.02), 0.1
#: An error counts as at most so many standard deviations.
_CLIPPED = 3.0
#: A recording spans few correlation times, so the next one's bias may well be this much larger.
_ANOTHER_DAY = 1.3


def learn_delay(errors_at: Callable[[float], Sequence[Series]], prior: float, true: bool) -> float:
    """Return the posterior mean of a delay, given each run's errors under any delay.

    Errors that last are few, however many readings hold them, and then the prior stands. A track
    that is not ``true`` has the unknown delay of the other sensors, so a change as small is shrunk.
    """
    parts = [[part.values for part in errors_at(delay) if len(part.time)] for delay in _DELAYS]
    if not all(parts):
        return prior
    pooled = [np.concatenate([_centred(errors) for errors in runs]) for runs in parts]
    limit = _CLIPPED * np.min([[deviation(axis) for axis in one.T] for one in pooled], axis=0)
    pooled = [np.clip(errors, -limit, limit) for errors in pooled]
    log_variances = np.log([np.mean(errors**2, axis=0) + 1e-24 for errors in pooled])
    counts = [_effective_count(axis) for axis in pooled[log_variances.sum(axis=1).argmin()].T]
    log_posterior = -(log_variances @ counts + ((_DELAYS - prior) / _DELAY_STD) ** 2) / 2
    change = np.average(_DELAYS, weights=np.exp(log_posterior - log_posterior.max())) - prior
    share = 1.0 if true else change**2 / (change**2 + _DELAY_STD**2)
    return round(float(prior + share * change), 3)


def _centred(errors: Array) -> Array:
    """Return errors less their median. A component that has any NaN is zero, and shows nothing."""
    return np.nan_to_num(errors - np.median(errors, axis=0))


def _effective_count(errors: Array) -> float:
    """Return how many independent errors a series is worth, by its integrated autocorrelation."""
    power = np.abs(np.fft.rfft(errors - errors.mean(), 2 * len(errors))) ** 2
    covariance = np.fft.irfft(power)[: len(errors)]
    if not covariance[0] > 0:
        return 0.0
    first_negative = np.argmax(covariance < 0)
    return len(errors) / float(2 * covariance[:first_negative].sum() / covariance[0] - 1)


def learn_components(
    session: Session,
    prior: SensorModel,
    errors: Sequence[Series],
    true: bool,
    unit: str,
    keeps_offset: bool = False,
) -> tuple[SensorModel, list[Residuals]]:
    """Learn each component that has enough finite errors. The others keep the prior.

    Args:
        session: Names the components, and the method.
        prior: The built-in model.
        errors: Measured less true, for each run.
        true: Whether that is by a ground truth. A track that was estimated hides slow errors.
        unit: Of the errors.
        keeps_offset: Whether an offset that the bias cannot explain is the sensor's own.
    """
    noise, biases, times, residuals = list(prior.noise), list(prior.bias_deviation), [], []
    for axis, label in enumerate(session.sensor.labels):
        parts = [part.select(np.isfinite(part.values[:, axis])) for part in errors]
        series = [(part.time, part.values[:, axis]) for part in parts if len(part.time)]
        if sum(len(time) for time, _ in series) < LEAST_ERRORS:
            continue
        time, error = end_to_end(series)
        plain = fit_noise(error).model  # This refuses a sensor that is stuck.
        usual = ErrorModel(noise[axis], biases[axis], prior.bias_time)
        found, white = learn_errors(series, usual, min(CELL, float(np.median(np.diff(time)))))
        offset = found.noise.median
        shift = -offset * (not (true and keeps_offset and abs(offset) > 2 * found.bias_deviation))
        # An estimated track has slow errors too, taken to be as large as the sensor's prior.
        variance = found.bias_deviation**2 + shift**2 - (not true) * biases[axis] ** 2
        bias = _ANOTHER_DAY * max(variance, 0.0) ** 0.5
        noise[axis], white = found.noise.transformed(shift=shift), white + shift
        if true or bias > biases[axis]:
            biases[axis] = bias
            times.append(found.bias_time)
        if session.settings.method == 'paper':
            noise[axis], biases[axis], white = plain, 0.0, error
        source = np.zeros(len(error), int)
        residuals.append(Residuals(label, unit, noise[axis], white, time, error, source, (label,)))
    lasting = max(times, default=prior.bias_time)
    learned = replace(prior, noise=tuple(noise), bias_deviation=tuple(biases), bias_time=lasting)
    return learned, residuals


def end_to_end(series: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the times and the errors of several runs, laid end to end."""
    starts = np.cumsum([0.0, *(np.ptp(time) + 1 for time, _ in series)])
    times = [time - time[0] + start for (time, _), start in zip(series, starts)]
    return np.concatenate(times), np.concatenate([errors for _, errors in series])
