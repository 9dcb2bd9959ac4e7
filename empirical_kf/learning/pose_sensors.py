"""Learn the noise, the persistent error and the delay of any sensor of the pose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimates, Recording, Series, Settings, Truth, replay
from empirical_kf.estimation.position.heights import LEAST_STEP
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.learning.result import Fit, Residuals
from empirical_kf.models import Model, SensorModel, rotation
from empirical_kf.models.builtin import HEAVY_TAILED
from empirical_kf.models.tuning import Offset, PoseSensor
from empirical_kf.noise import NoiseModel, fit_noise
from empirical_kf.sensors.catalogue import find, pose_sensors

#: A recording with fewer errors of a sensor teaches nothing of it.
_LEAST_ERRORS = 40
#: The built-in shape counts as so many errors.
_LENT = 400
#: The white error is what is left after the median of so many neighbours on either side.
_NEIGHBOURS = 5
#: The delays that are tried (s), and the share of the error under which one must bring it.
_DELAYS, _DELAY_GAIN = np.arange(-0.1, 0.51, 0.02), 0.97
#: A truth may show persistent errors down to this share of the built-in ones, or of twice the
#: white error if that is less.
_LEAST_SHARE = 0.3
#: A recording spans few correlation times, so the next one's bias may well be this much larger.
_ANOTHER_DAY = 1.3
#: A learned model is kept unless it leaves this many times the built-in one's error.
_TOLERANCE = 1.1
#: The share of a rangefinder's readings that are taken to be of the floor, at the least.
_FLOOR_SHARE = 0.2

#: A sensor's readings, and the track that they are compared with.
_Run = tuple[Series, Truth]


def without_pose_sensors(recording: Recording) -> Recording:
    """Return a recording with only its other sensors."""
    kept = {name: rows for name, rows in recording.readings.items() if name not in pose_sensors()}
    return replace(recording, readings=kept)


def fit_pose_sensors(recordings: Sequence[Recording], settings: Settings, fit: Fit) -> Fit:
    """Return ``fit`` with a model for each sensor of the pose that the recordings hold."""
    for name, sensor in pose_sensors().items():
        holding = [item for item in recordings if name in item.readings]
        if holding and not find(name).measurement:
            try:
                fit = _fit_sensor(holding, settings, fit, sensor)
            except EmpiricalKfError as error:
                warning = f'No {name} model was learned: {error}.'
                fit = replace(fit, warnings=(*fit.warnings, warning))
    return fit


def _fit_sensor(
    recordings: Sequence[Recording], settings: Settings, fit: Fit, sensor: PoseSensor
) -> Fit:
    name, unit = sensor.model.name, find(sensor.model.name).unit
    if sensor.function is None and settings.tag_height is not None:
        raise EmpiricalKfError('it has no effect while tag_height is set')
    runs = [(_in_order(item.readings[name]), item.truth) for item in recordings if item.truth]
    true = bool(_errors(sensor, runs, 0.0))
    if not true:
        runs = [
            _held_out(item, settings, fit.model, name, np.s_[:0], np.s_[:]) for item in recordings
        ]
    delay = _delay(sensor, runs)
    if not true:
        timed = replace(fit.model, sensors=(*fit.model.sensors, replace(sensor.model, delay=delay)))
        runs = [
            _held_out(item, settings, timed, name, np.s_[::2], np.s_[1::2]) for item in recordings
        ]
    if not (errors := _errors(sensor, runs, delay)):
        raise EmpiricalKfError(f'under {_LEAST_ERRORS} of its readings fall on the track')
    learned, residuals = _fit_errors(sensor, errors, true)
    learned = replace(learned, delay=delay)
    if settings.method == 'paper':
        learned = replace(learned, noise=tuple(fit_noise(part.error).model for part in residuals))
        learned = replace(learned, bias_deviation=(0.0,) * len(residuals))
    model = replace(fit.model, sensors=(*fit.model.sensors, learned))
    error = partial(_error, sensor, recordings, settings)
    if true and error(model) > _TOLERANCE * error(fit.model):
        model, choice = fit.model, f'{name}: the built-in model tracks better, and is kept'
    else:
        choice = (
            f'{name}: {"against the truth" if true else "with no truth"}, a white error of '
            f'{max(axis.spread for axis in learned.noise):.2g} {unit}, one of '
            f'{max(learned.bias_deviation):.2g} {unit} that lasts {learned.bias_time:.2g} s, and a '
            f'delay of {delay:.2f} s'
        )
    return Fit(model, (*fit.choices, choice), fit.warnings, (*fit.residuals, *residuals))


def _in_order(readings: Series) -> Series:
    usable = np.isfinite(readings.time) & np.isfinite(readings.values).all(axis=1)
    readings = readings.select(usable)
    return readings.select(np.unique(readings.time, return_index=True)[1])


def _held_out(
    recording: Recording, settings: Settings, model: Model, name: str, used: slice, held: slice
) -> _Run:
    """Return the readings that are ``held`` out, and the track smoothed with those ``used``."""
    readings = _in_order(recording.readings[name])
    half = replace(recording, readings={**recording.readings, name: readings.select(used)})
    return readings.select(held), _as_truth(replay(half, settings, model, smooth=True))


def _as_truth(track: Estimates) -> Truth:
    parts = [
        None if part is None else Series(track.time, part)
        for part in (track.position, track.quaternion)
    ]
    return _Estimated(parts[0], parts[1])


class _Estimated(Truth):
    """A track that stands in for a truth."""


def _predicted(sensor: PoseSensor, truth: Truth, time: Array, delay: float = 0.0) -> Array:
    """Return what the sensor would read on this track, with no error."""
    turn = rotation.matrix(attitude_at(truth, time))
    if isinstance(truth, _Estimated) and truth.attitude is None:
        turn[:] = np.diag([0.0, 0.0, 1.0])  # as in the filter, the mean over all headings
    try:
        with np.errstate(all='ignore'):
            return sensor.measure(position_at(truth, time - delay), turn)
    except Exception as error:  # A user's code may raise anything.
        raise EmpiricalKfError(f'its function failed ({error!r:.200})') from None


def _errors(sensor: PoseSensor, runs: Sequence[_Run], delay: float) -> list[Series]:
    """Return measured less true, for each run that has enough."""
    found = []
    for readings, truth in runs:
        true = _predicted(sensor, truth, readings.time, delay)
        errors = _in_order(Series(readings.time, readings.values - true))
        if sensor.offset == Offset.SURFACE and len(errors.time):
            floor = np.quantile(errors.values, 1 - _FLOOR_SHARE)
            errors = errors.select(np.abs(errors.values[:, 0] - floor) < LEAST_STEP)
        if len(errors.time) >= _LEAST_ERRORS:
            found.append(errors)
    return found


def _delay(sensor: PoseSensor, runs: Sequence[_Run]) -> float:
    def size(delay: float) -> float:
        parts = [part.values - np.median(part.values, 0) for part in _errors(sensor, runs, delay)]
        return _size(np.concatenate(parts)) if parts else np.inf

    best = min(_DELAYS.round(2).tolist(), key=size)
    # Among so many delays, one gains about a standard error by chance.
    gain = min(_DELAY_GAIN, 1 - 2 / np.sqrt(max(sum(len(rows.time) for rows, _ in runs), 1)))
    return best if size(best) < gain * size(sensor.model.delay) else sensor.model.delay


def _size(errors: Array) -> float:
    """Return a deviation that the largest tenth of the errors hardly moves."""
    clipped = np.minimum(np.abs(errors), np.quantile(np.abs(errors), 0.9))
    return max(float(np.sqrt(np.mean(clipped**2))) / 0.912, 1e-12)


def _fit_errors(
    sensor: PoseSensor, errors: Sequence[Series], true: bool
) -> tuple[SensorModel, list[Residuals]]:
    """Fit each component. An estimated track follows the sensor, and so hides its slow errors."""
    prior, declared, drifts = (
        sensor.model,
        find(sensor.model.name),
        sensor.offset == Offset.DRIFTING,
    )
    least = _LEAST_SHARE if true else 1.0
    starts = np.cumsum([0.0, *(np.ptp(part.time) + 1 for part in errors)])
    time = np.concatenate([part.time - part.time[0] + at for part, at in zip(errors, starts)])
    interval = float(np.median(np.diff(time)))
    residuals, slow = [], []
    for axis, quantity in enumerate(declared.quantities):
        series = [part.values[:, axis] for part in errors]
        series = [values - drifts * np.median(values) for values in series]
        error = np.concatenate(series)
        white = np.concatenate([_white(values) for values in series])
        deviation, lasting, walk = _persistence(series, interval, drifts)
        # A median that the bias can explain is not the sensor's own, and would mislead tomorrow.
        median = float(np.median(error))
        constant = median * (true and abs(median) > 2 * deviation)
        white += constant - np.median(white)
        slow.append((_ANOTHER_DAY * np.hypot(deviation, median - constant), lasting, walk))
        label = f'{prior.name} {quantity.name}' if len(declared.quantities) > 1 else prior.name
        noise, source = _shape(white), np.zeros(len(error), int)
        residuals.append(
            Residuals(label, declared.unit, noise, white, time, error, source, (label,))
        )
    deviations, times, walks = np.transpose(slow)
    floors = np.array(prior.bias_deviation)
    if true:
        floors = least * np.minimum(floors, [2 * part.noise.spread for part in residuals])
    return replace(
        prior,
        noise=tuple(part.noise for part in residuals),
        bias_deviation=tuple(np.maximum(deviations, floors).tolist()),
        bias_time=float(times.max()) if (deviations > floors).any() else prior.bias_time,
        offset_noise=max(float(walks.max()), least**2 * prior.offset_noise),
    ), residuals


def _shape(white: Array) -> NoiseModel:
    """Fit errors together with a heavy-tailed sample of their size, which steadies a short run."""
    from scipy.special import ndtri

    median = np.median(white)
    lent = HEAVY_TAILED.evaluate(ndtri((np.arange(_LENT) + 0.5) / _LENT))
    fit_noise(white)  # This refuses a sensor that is stuck.
    return fit_noise([*white, *(median + lent * _size(white - median) / _size(lent))]).model


def _white(errors: Array) -> Array:
    windows = sliding_window_view(errors, 2 * _NEIGHBOURS + 1)
    return windows[:, _NEIGHBOURS] - np.median(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)


def _persistence(series: Sequence[Array], interval: float, drifts: bool) -> tuple[float, ...]:
    """Return a bias's deviation and time, and an offset's walk, from the errors' variogram.

    Half the mean square change over a lag is
    ``white + bias^2 (1 - exp(-lag / time)) + walk lag / 2``.
    """
    from scipy.optimize import nnls

    steps = np.unique(np.geomspace(1, max(map(len, series)) // 3, 24).astype(int))
    changes = [np.concatenate([values[k:] - values[:-k] for values in series]) for k in steps]
    halves, lags = np.array([_size(change) ** 2 / 2 for change in changes]), interval * steps
    fits = []
    for time in np.geomspace(2 * interval, lags[-1], 16):
        terms = np.column_stack([np.ones(len(lags)), 1 - np.exp(-lags / time), drifts * lags / 2])
        (_, variance, walk), misfit = nnls(terms / halves[:, None], np.ones(len(lags)))
        fits.append((misfit, float(np.sqrt(variance)), float(time), float(walk)))
    return min(fits)[1:]


def _error(
    sensor: PoseSensor, recordings: Sequence[Recording], settings: Settings, model: Model
) -> float:
    """Return the sum of the tracks' mean errors, in what the sensor measures."""
    total = 0.0
    for recording in recordings:
        if recording.truth:
            time = _in_order(recording.readings[sensor.model.name]).time
            tracks = _as_truth(replay(recording, settings, model)), recording.truth
            found, true = (_predicted(sensor, track, time) for track in tracks)
            sizes = np.linalg.norm(found - true, axis=1)
            total += float(np.nansum(sizes)) / max(int(np.isfinite(sizes).sum()), 1)
    return total
