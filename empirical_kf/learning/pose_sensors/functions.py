"""Learn a sensor whose reading is a function of the pose: a height, or a user's own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Series, Truth
from empirical_kf.estimation.inputs.intake import checked_covariances
from empirical_kf.estimation.position.heights import LEAST_STEP
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.learning.pose_sensors import references
from empirical_kf.learning.pose_sensors.errors import learn_components, learn_delay
from empirical_kf.learning.pose_sensors.references import Learned, Run, Session
from empirical_kf.learning.robust import deviation
from empirical_kf.models import rotation
from empirical_kf.models.tuning import Offset
from empirical_kf.sensors.declaration import Sensor
from empirical_kf.sensors.pose import in_usual_units

#: The share of a rangefinder's readings that are taken to be of the floor, at the least.
_FLOOR_SHARE = 0.2
#: An offset's walk is told from its changes over this long, s. The prior counts as so many.
_WALK_LAG, _WALK_PRIOR = 10.0, 1.0


def learn(session: Session) -> Learned:
    """Return the sensor's model."""
    sensor, pose = session.sensor, session.sensor.pose
    assert pose
    if pose.function is None and session.settings.tag_height is not None:
        raise EmpiricalKfError('it has no effect while tag_height is set')
    runs = session.against_truth()
    true = bool(_errors(sensor, runs, 0.0))
    timed = partial(_errors, sensor, runs if true else session.against_others())
    prior = replace(pose.model, delay=learn_delay(timed, pose.model.delay, true))
    if not (
        errors := _errors(sensor, runs if true else session.against_itself(prior), prior.delay)
    ):
        raise EmpiricalKfError(references.TOO_FEW)
    drifts = pose.offset == Offset.DRIFTING
    model, residuals = learn_components(session, prior, errors, true, sensor.unit, not drifts)
    if drifts and true:
        model = replace(model, offset_noise=_walk(errors, prior.offset_noise))
    summary = (
        f'a white error of {max(axis.spread for axis in model.noise):.2g} {sensor.unit}, one of '
        f'{max(model.bias_deviation):.2g} {sensor.unit} that lasts {model.bias_time:.3g} s, and a '
        f'delay of {model.delay:.2f} s'
    )
    return Learned(model, true, summary, residuals)


def predicted(sensor: Sensor, track: Truth, time: Array, delay: float = 0.0) -> Array:
    """Return what the sensor would read on this track, with no error."""
    assert sensor.pose
    turn = rotation.matrix(attitude_at(track, time))
    if isinstance(track, references.Estimated) and track.attitude is None:
        turn[:] = np.diag([0.0, 0.0, 1.0])  # as in the filter, the mean over all headings
    try:
        with np.errstate(all='ignore'):
            return sensor.pose.measure(position_at(track, time - delay), turn)
    except Exception as error:  # A user's code may raise anything.
        raise EmpiricalKfError(f'its function failed ({error!r:.200})') from None


def _errors(sensor: Sensor, runs: Sequence[Run], delay: float) -> list[Series]:
    """Return measured less true, for each run that has enough."""
    assert sensor.pose
    found = []
    for readings, track in runs:
        values = readings.values - predicted(sensor, track, readings.time, delay)
        if readings.covariance is not None and sensor.covariance:
            unit = in_usual_units(sensor.pose, checked_covariances(readings, values.shape[1]))
            values = np.einsum('nij,nj->ni', unit, values)
        errors = Series(readings.time, values).select(np.isfinite(values).all(axis=1))
        if len(errors.time) < references.LEAST_ERRORS:
            continue
        if sensor.pose.offset == Offset.SURFACE:
            floor = np.quantile(errors.values, 1 - _FLOOR_SHARE)
            errors = errors.select(np.abs(errors.values[:, 0] - floor) < LEAST_STEP)
        elif sensor.pose.offset == Offset.DRIFTING:
            errors = Series(errors.time, errors.values - np.median(errors.values))
        found.append(errors)
    return found


def _walk(errors: Sequence[Series], prior: float) -> float:
    """Return an offset's random walk, from how far the errors' median moves between stretches."""
    changes: list[float] = []
    for part in errors:
        stretch = (part.time - part.time[0]) // _WALK_LAG
        medians = [np.median(part.values[stretch == at]) for at in np.unique(stretch)]
        changes += np.diff(medians).tolist()
    if not changes:
        return prior
    # The means of a walk over adjoining stretches differ by two thirds of its variance in one.
    seen = 1.5 * deviation(np.append(changes, np.negative(changes))) ** 2 / _WALK_LAG
    return (len(changes) * seen + _WALK_PRIOR * prior) / (len(changes) + _WALK_PRIOR)
