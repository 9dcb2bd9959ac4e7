"""Learn the errors of each sensor of the pose, with its built-in model as their prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings, Truth, replay
from empirical_kf.estimation.truth import position_at
from empirical_kf.learning.pose_sensors import fixes, functions, vio
from empirical_kf.learning.pose_sensors.references import Learned, Session, as_track, in_order
from empirical_kf.learning.result import Fit
from empirical_kf.models import Model, SensorModel
from empirical_kf.sensors.catalogue import find, pose_sensors
from empirical_kf.sensors.declaration import Sensor
from empirical_kf.sensors.vio import VIO

#: A learned model is kept unless it leaves this many times the built-in one's error.
_TOLERANCE = 1.1
#: They are compared on so much of each recording, s. These sensors run in NumPy.
_TRIAL_TIME = 120.0


def without_pose_sensors(recording: Recording) -> Recording:
    """Return a recording with only its other sensors."""
    kept = {name: rows for name, rows in recording.readings.items() if name not in pose_sensors()}
    return replace(recording, readings=kept)


def fit_pose_sensors(recordings: Sequence[Recording], settings: Settings, fit: Fit) -> Fit:
    """Return ``fit`` with a model for each sensor of the pose that the recordings hold."""
    for name in pose_sensors():
        if holding := [item for item in recordings if name in item.readings]:
            try:
                fit = _fit_sensor(Session(find(name), holding, settings, fit.model), fit)
            except EmpiricalKfError as error:
                warning = f'No {name} model was learned: {error}.'
                fit = replace(fit, warnings=(*fit.warnings, warning))
    return fit


def _fit_sensor(session: Session, fit: Fit) -> Fit:
    sensor, learned = session.sensor, _learn(session)
    model = replace(fit.model, sensors=(*fit.model.sensors, learned.model))
    choices = [f'{"against the truth" if learned.true else "with no truth"}, {learned.summary}']
    usual = _built_in(session, learned.model)
    if learned.true and _error(session, model) > _TOLERANCE * _error(session, usual):
        model, choices = usual, ['the built-in model tracks better, and is kept']
    choices = [f'{sensor.name}: {text}' for text in (*choices, *learned.remarks)]
    residuals = (*fit.residuals, *learned.residuals)
    return replace(fit, model=model, choices=(*fit.choices, *choices), residuals=residuals)


def _learn(session: Session) -> Learned:
    if session.sensor is VIO:
        return vio.learn(session)
    return fixes.learn(session) if session.sensor.measurement else functions.learn(session)


def _built_in(session: Session, learned: SensorModel) -> Model:
    """Return the model with the sensor's built-in errors, and any datum that was found."""
    if not (learned.datum and session.sensor.pose):
        return session.model
    own = session.sensor.pose.model
    own = replace(own, datum=learned.datum, datum_deviation=learned.datum_deviation)
    return replace(session.model, sensors=(*session.model.sensors, own))


def _error(session: Session, model: Model) -> float:
    """Return the sum of the tracks' mean errors, in what the sensor measures."""
    total = 0.0
    for recording in session.recordings:
        time = in_order(recording.readings[session.sensor.name]).time
        if recording.truth and len(time):
            trial = recording.between(time[-1] - _TRIAL_TIME, np.inf)
            tracks = as_track(replay(trial, session.settings, model)), recording.truth
            found, true = (_measured(session.sensor, track, time) for track in tracks)
            sizes = np.linalg.norm(found - true, axis=1)
            total += float(np.nansum(sizes)) / max(int(np.isfinite(sizes).sum()), 1)
    return total


def _measured(sensor: Sensor, track: Truth, time: Array) -> Array:
    if sensor.measurement:
        return position_at(track, time)[:, :2]
    return functions.predicted(sensor, track, time)
