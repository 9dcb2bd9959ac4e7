"""Learn the gyro, the accelerometer and the motion from a reference attitude."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import scale_advice
from empirical_kf.estimation.recording import Series, Truth
from empirical_kf.learning.attitude import mounting
from empirical_kf.learning.attitude.track import Findings, Track, apply, floats, spread_evenly
from empirical_kf.learning.attitude.turns import Windows, unbroken
from empirical_kf.learning.robust import deviation, solve_robustly
from empirical_kf.models import InertialModel, rotation
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY

#: A gyro further than this (s) from the truth's clock is not delayed: the clocks differ.
_MAX_DELAY = 0.1
_MAX_CLOCK_OFFSET = 30.0


def synchronise(track: Track, findings: Findings) -> None:
    """Move the truth onto the gyro's clock, if their angular speeds show the two to be apart."""
    from scipy.signal import correlate

    gyro, step = track.readings(Kind.GYRO), 0.02
    grid = np.arange(gyro.time[0], min(gyro.time[-1], gyro.time[0] + 1200), step)
    reach = int(min(_MAX_CLOCK_OFFSET / step, len(grid) / 4))
    true = np.linalg.norm(_true_rates(track, grid, 5 * step), axis=1)
    if reach < 10 or np.isfinite(true).mean() < 0.25:
        return
    measured = np.interp(grid, gyro.time, np.linalg.norm(gyro.values, axis=1))
    true = np.nan_to_num(np.minimum(true, np.nanquantile(true, 0.99)) - np.nanmean(true))
    measured -= measured.mean()
    match = correlate(measured, true)[len(grid) - 1 - reach : len(grid) + reach]
    match /= max(float(np.linalg.norm(measured) * np.linalg.norm(true)), 1e-30)
    offset = (int(match.argmax()) - reach) * step
    if abs(offset) > _MAX_DELAY and match.max() > max(0.7, match[reach] + 0.02):
        assert track.truth is not None and track.truth.attitude is not None
        attitude = track.truth.attitude
        track.truth = Truth(attitude=Series(attitude.time + offset, attitude.values))
        findings.warnings.append(
            f"{track.name}: the ground truth's clock is {abs(offset):.2f} s "
            f"{'behind' if offset > 0 else 'ahead of'} the gyro's; the fit allowed for that, but "
            'the delays that it learned may share an error of 0.02 s'
        )


def fit_gyro(tracks: Sequence[Track], model: InertialModel, findings: Findings) -> InertialModel:
    """Learn the gyro's scale, axes, delay and noise from how its turns differ from the true."""
    parts = [_true_turns(track, 600 // len(tracks) + 20) for track in tracks]
    parts = [part for part in parts if len(part[1]) >= 10]
    if not parts:
        return model
    given = tracks[0].given_delay(Kind.GYRO)
    source = np.repeat(np.arange(len(parts)), [len(turns) for _, turns in parts])
    first = _first_matrix(parts, tracks[0], findings)
    if first is None:
        return model

    def calibration(parameters: Array) -> tuple[Array, float, Array]:
        matrix = (np.eye(3) + parameters[:9].reshape(3, 3)) @ first
        return matrix, parameters[9] if given is None else given, parameters[10:].reshape(-1, 3)

    def errors(parameters: Array) -> Array:
        matrix, delay, biases = calibration(parameters)
        made = [windows.turns(matrix, bias, delay) for (windows, _), bias in zip(parts, biases)]
        true = np.concatenate([turns for _, turns in parts])
        return rotation.logarithm(_between(true, np.concatenate(made)))

    def solve(start: Array, rows: Array | slice, fixed: int) -> Array:
        prior = np.concatenate([[0.01] * 9, [0.02], [0.05] * 3 * len(parts)])[fixed:]
        pad = np.zeros(fixed)
        best = solve_robustly(
            lambda part: (errors(np.append(pad, part)) * weights)[rows].ravel(),
            start[fixed:],
            prior,
        )
        return np.append(pad, best)

    # A window's error grows with its speed, so windows at rest would otherwise be all that counts.
    unit = np.cbrt(np.linalg.det(first))
    speeds = unit * np.concatenate([windows.speeds() for windows, _ in parts])
    weights = 1 / (0.3 + speeds[:, None])
    plain = solve(np.zeros(10 + 3 * len(parts)), slice(None), 9)
    early = np.arange(len(source)) * 4 * len(parts) // len(source) % 2 == 0
    held_out = np.where(
        early[:, None], *(errors(solve(plain, rows, 0)) for rows in (~early, early))
    )
    fast = speeds >= np.median(speeds)
    ratio = deviation((held_out * weights)[fast]) / deviation((errors(plain) * weights)[fast])
    # A steady spin lets the matrix mimic other small errors, so only a clear gain is believed.
    adopt = ratio < 0.85
    best = solve(plain, slice(None), 0) if adopt else plain
    matrix, delay, biases = calibration(best)

    # The truth's own errors are in what is left, so half of it is laid to the gyro.
    left, slow = errors(best), speeds <= np.quantile(speeds, 0.25)
    walk = max(deviation(left[slow]) ** 2 / 2, 1e-14)
    scale_walk = deviation(left[~slow] / speeds[~slow, None]) ** 2 if any(~slow) else 0
    findings.choices.append(
        f'gyro: delay {1e3 * delay:.1f} ms; '
        + (
            f'scale and axes corrected by up to {np.abs(best[:9]).max():.2%}'
            if adopt
            else 'correcting its scale and axes did not predict held-out turns better'
        )
    )
    return replace(
        model,
        gyro_matrix=floats(matrix),
        gyro_scale_deviation=0.0,
        gyro_delay=float(delay),
        accelerometer_delay=float(delay),
        common_delay=0.0,
        gyro_noise=walk,
        gyro_bias_noise=1e-3 * walk,
        gyro_scale_noise=float(np.clip(scale_walk / 2, 1e-10, 1e-2)),
        gyro_bias_deviation=max(1.5 * float(np.sqrt(np.mean(biases**2))), 5 * walk**0.5),
    )


def fit_rate_noise(tracks: Sequence[Track], model: InertialModel) -> InertialModel:
    """Learn how fast the angular rate wanders, for when there is no gyro or it falls silent."""
    changes = [np.empty((0, 3))]
    for track in tracks:
        times = spread_evenly(track.player.events[:, 0] - track.origin, 2000)
        if track.has(Kind.GYRO):
            gyro = track.readings(Kind.GYRO)
            rates = [np.interp([times, times + 1.0], gyro.time, axis) for axis in gyro.values.T]
            changes.append(np.diff(rates, axis=1)[:, 0].T)
        else:
            changes.append(_true_rates(track, times + 1.0, 0.5) - _true_rates(track, times, 0.5))
    squares = np.concatenate(changes) ** 2
    if np.isfinite(squares).sum() < 30:
        return model
    typical = np.nanmean(np.minimum(squares, np.nanquantile(squares, 0.99)))
    return replace(model, rate_noise=max(float(typical), 1e-10))


def check_gravity(track: Track, findings: Findings) -> None:
    """Warn if the accelerometer does not point up in the truth's frame."""
    force = track.readings(Kind.ACCELEROMETER)
    world = apply(track.to_world(Kind.ACCELEROMETER, force.time), force.values)
    gravity = np.nanmean(world, axis=0)
    if np.linalg.norm(gravity - [0, 0, GRAVITY]) > 0.1 * GRAVITY:
        findings.warnings.append(
            f'{track.name}: the accelerometer averages {np.round(gravity, 1).tolist()} in the '
            "ground truth's frame, not [0, 0, 9.8]; it must be in m/s² (else set "
            "accelerometer_scale), imu_rotation must be right, and the ground truth's z must point "
            'up'
        )


def _between(before: Array, after: Array) -> Array:
    return rotation.multiply(rotation.inverse(before), after)


def _true_rates(track: Track, times: Array, span: float) -> Array:
    before, after = track.attitude(times - span / 2), track.attitude(times + span / 2)
    return rotation.logarithm(_between(before, after)) / span


def _true_turns(track: Track, most: int) -> tuple[Windows, Array]:
    """Return windows of a second that the truth covers, and the body's true turn over each."""
    gyro = track.readings(Kind.GYRO)
    starts = spread_evenly(gyro.time, 10 * most)
    turns = _between(track.attitude(starts), track.attitude(starts + 1.0))
    usable = np.isfinite(turns[:, 0]) & unbroken(gyro.time, starts, starts + 1.0)
    rows = spread_evenly(np.flatnonzero(usable), most)
    spans = np.ones(len(rows))
    return Windows.over(gyro, track.mounting(Kind.GYRO), starts[rows], spans), turns[rows]


def _first_matrix(
    parts: Sequence[tuple[Windows, Array]], track: Track, findings: Findings
) -> Array | None:
    """Find a wrong unit or mounting, which descent would not. None if nothing fits."""
    windows, true = max(parts, key=lambda part: len(part[1]))

    def misfit(matrix: Array) -> float:
        made = windows.turns(matrix, np.zeros(3), 0.0)
        return float(np.abs(rotation.logarithm(_between(true, made))).mean()) + 0.01

    degrees = np.radians(np.eye(3))
    if misfit(degrees) < misfit(np.eye(3)) / 2 and misfit(degrees) < misfit(0 * degrees) / 2:
        findings.warnings.append(
            f'the gyro reads degrees a second; {scale_advice("gyro_scale", np.pi / 180)}; fit again'
        )
        return degrees
    axes = mounting.best_axes(misfit)
    mounting.warn_if_turned(track, Kind.GYRO, axes, findings)
    if misfit(axes) > 0.3:
        findings.warnings.append(
            'the gyro does not turn with the reference attitude; check its unit (rad/s), its axes '
            'and the clocks, and that the quaternions turn the body into the world'
        )
        return None
    return axes
