"""Learn how honest the covariance of a map pose or of GNSS is, and the datum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Series, Truth
from empirical_kf.estimation.inputs.intake import checked_covariances
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.learning.pose_sensors import references
from empirical_kf.learning.pose_sensors.errors import learn_components, learn_delay
from empirical_kf.learning.pose_sensors.references import Learned, Run, Session
from empirical_kf.models import SensorModel, rotation
from empirical_kf.models.geodesy import Datum
from empirical_kf.sensors import fixes, frames
from empirical_kf.sensors.navsat import NAVSAT

#: A datum whose yaw has a larger standard deviation (rad) is not saved.
_VAGUE_YAW = 0.3


def learn(session: Session) -> Learned:
    """Return the sensor's model. Its errors are in units of the standard deviation it declares."""
    prior, own_frame = session.mounted.model, False
    true = bool(runs := _usable(session, session.against_truth()))
    runs = runs or _usable(session, session.against_others())
    if not runs:
        runs, own_frame = _usable(session, session.against_itself(prior)), True
    if not runs:
        raise EmpiricalKfError(references.TOO_FEW)
    datum = Datum(*prior.datum) if prior.datum else None
    finds = session.sensor is NAVSAT and datum is None

    def errors_at(delay: float) -> list[Series]:
        errors = partial(_errors, session, delay)
        if finds and own_frame:  # Each run's map then lies at its own first fix.
            return [errors(run, _datum(session, [run], delay)[0]) for run in runs]
        found = _datum(session, runs, delay)[0] if finds else datum
        return [errors(run, found) for run in runs]

    delay = prior.delay if own_frame else learn_delay(errors_at, prior.delay, true)
    prior = replace(prior, delay=delay, datum=())
    model, residuals = learn_components(session, prior, errors_at(delay), true, 'σ')
    white, bias = max(axis.spread for axis in model.noise[:2]), max(model.bias_deviation[:2])
    summary = (
        f'{math.hypot(white, bias):.2g} times the standard deviation that it declares or is taken '
        f'to have: a white error of {white:.2g}, and one of {bias:.2g} that lasts '
        f'{model.bias_time:.3g} s; and a delay of {delay:.2f} s'
    )
    if not finds or own_frame:
        return Learned(model, true, summary, residuals)
    model, remark = _with_datum(session, model, runs)
    return Learned(model, true, summary, residuals, [remark])


def _usable(session: Session, runs: Sequence[Run]) -> list[Run]:
    """Return the runs that have enough readings on their track, as events hold them."""
    model, found = session.sensor.measurement, []
    assert model
    for readings, track in runs:
        covariance = checked_covariances(readings, len(session.sensor.covariance))
        packed = Series(readings.time, *model.pack(readings.values, covariance))
        assert packed.covariance is not None
        sane = (np.abs(packed.values) < session.sensor.sizes[1]).all(axis=1)
        sane &= packed.covariance[:, 0, 0] < fixes.PARAMETERS.absent
        sane &= np.isfinite(position_at(track, packed.time)[:, 0])
        if sane.sum() >= references.LEAST_ERRORS:
            found.append(Run(packed.select(sane), track))
    return found


def _antenna(session: Session, track: Truth, time: Array) -> Array:
    """Return the sensor's place in the map. With no attitude, only its height is allowed for."""
    lever = session.mounted.position
    turned = rotation.matrix(attitude_at(track, time)) @ lever
    return position_at(track, time) + np.where(np.isnan(turned), lever * [0, 0, 1], turned)


def _variances(readings: Series) -> Array:
    """Return each component's, which is NaN where it is absent."""
    assert readings.covariance is not None
    variances = np.maximum(np.einsum('nii->ni', readings.covariance), 0.0)
    least = fixes.PARAMETERS.least_deviation**2
    return np.where(variances < fixes.PARAMETERS.absent, variances + least, np.nan)


def _errors(session: Session, delay: float, run: Run, datum: Datum | None) -> Series:
    (readings, track), time = run, run.readings.time - delay
    assert readings.covariance is not None
    true = _antenna(session, track, time)
    if datum is None:
        yaw = frames.yaw_of(rotation.matrix(attitude_at(track, time)))
        errors = readings.values - np.column_stack([true, yaw])
        errors[:, 3] = np.angle(np.exp(1j * errors[:, 3]))
    else:
        errors = datum._replace(yaw=0.0).to_map(readings.values)
        errors[:, :2] -= true[:, :2] @ datum.to_enu[:2, :2].T
        errors[:, 2] -= true[:, 2]
    unit = fixes.whitening(readings.covariance[:, :2, :2])
    errors[:, :2] = np.einsum('nij,nj->ni', unit, errors[:, :2])
    errors[:, 2:] /= np.sqrt(_variances(readings)[:, 2:])
    return Series(readings.time, errors).select(np.isfinite(errors[:, 0]))


def _datum(session: Session, runs: Sequence[Run], delay: float) -> tuple[Datum, Array, Array]:
    """Return the datum that lays the tracks on the fixes, the tracks' x + iy, and the weights."""
    geodetic = np.concatenate([readings.values for readings, _ in runs])
    variances = np.concatenate([_variances(readings) for readings, _ in runs])
    track = np.concatenate([_antenna(session, track, rows.time - delay) for rows, track in runs])
    kept = np.isfinite(track[:, 0])
    geodetic, variances, track = geodetic[kept], variances[kept], track[kept]
    reference = Datum(*geodetic[np.argmin(variances[:, 0])].tolist())
    local, variance = reference.to_map(geodetic), variances[:, :2].mean(axis=1)
    fix, place, weights = local[:, :2] @ [1, 1j], track[:, :2] @ [1, 1j], 1 / variance
    for _ in range(5):  # Procrustes's solution, reweighted as for Student's t
        middles = [np.average(points, weights=weights) for points in (fix, place)]
        yaw = float(np.angle(np.sum(weights * (fix - middles[0]) * (place - middles[1]).conj())))
        origin = middles[0] - np.exp(1j * yaw) * middles[1]
        squares = np.abs(fix - origin - np.exp(1j * yaw) * place) ** 2 / variance
        weights = 1 / variance / (1 + squares / (4 * np.median(squares) + 1e-12))
    lifts = (local[:, 2] - track[:, 2])[np.isfinite(variances[:, 2] + track[:, 2])]
    lift = float(np.median(lifts)) if len(lifts) else 0.0
    return reference.moved([origin.real, origin.imag, lift], yaw), place, weights


def _with_datum(
    session: Session, model: SensorModel, runs: Sequence[Run]
) -> tuple[SensorModel, str]:
    """Return the model with the datum and its uncertainty, if the motion shows its yaw."""
    datum, place, weights = _datum(session, runs, model.delay)
    variances = np.concatenate([_variances(readings) for readings, _ in runs])
    duration = sum(float(np.ptp(readings.time)) for readings, _ in runs)
    # The fit has taken up part of a bias that lasts, so its size is no less than the built-in one.
    usual = session.mounted.model
    bias = max(*model.bias_deviation[:2], usual.bias_deviation[0])
    share = bias / math.sqrt(1 + duration / (2 * max(model.bias_time, usual.bias_time)))
    horizontal = share / math.sqrt(np.mean(1 / variances[:, :2].mean(axis=1)))
    vertical = share * math.sqrt(np.median(np.nan_to_num(variances[:, 2], nan=1e6)))
    apart = np.abs(place - np.average(place, weights=weights))
    yaw = horizontal / max(math.sqrt(np.average(apart**2, weights=weights)), 1e-9)
    if yaw > _VAGUE_YAW:
        return model, 'it moved too little among the other sensors to show the datum; drive further'
    model = replace(model, datum=tuple(datum), datum_deviation=(horizontal, vertical, yaw))
    return model, (
        f'the map lies at {datum.parameter()}, give or take {horizontal:.2g} m and '
        f'{math.degrees(yaw):.2g} degrees; the model holds that'
    )
