"""The order of attitude learning: clocks, gyro, each direction sensor, then the process noises."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.estimation.recording import Recording
from empirical_kf.estimation.settings import Settings
from empirical_kf.learning.attitude import batch, currents, fallback, gyro, inertial, tuning
from empirical_kf.learning.attitude.calibration import covered
from empirical_kf.learning.attitude.learner import Learner
from empirical_kf.learning.attitude.photodiodes import PhotodiodeLearner
from empirical_kf.learning.attitude.track import MIN_READINGS, Findings, Track
from empirical_kf.learning.attitude.vectors import VectorLearner
from empirical_kf.learning.result import Fit, Progress
from empirical_kf.models import InertialModel, Model, builtin
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import ATTITUDE_SENSORS, DIRECTIONS, VECTORS

_LEARNERS = (*map(VectorLearner, VECTORS), PhotodiodeLearner(Kind.PHOTODIODES))
#: Hard iron may differ on another day by this share of itself, up to this much (T).
_IRON_CHANGE, _MOST_IRON_CHANGE = 0.4, 1.5e-6


def fit_attitude(
    recordings: Sequence[Recording],
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Learn the ``inertial`` part of a model, and that of each sensor that shows a heading.

    Raises:
        EmpiricalKfError: No recording has enough usable readings of a direction sensor.
    """
    findings, report = Findings(), progress or (lambda share: None)
    tracks = _tracks(recordings, settings or Settings(), findings)
    model, blind = Model(inertial=_fit_inertial(tracks, findings)), []
    report(0.15)

    referenced = all(track.referenced for track in tracks)
    fields = () if referenced else currents.fit_current_fields(tracks, findings)
    taught = {learner: heard for learner in _LEARNERS if (heard := learner.heard(tracks))}
    for learner, heard in taught.items():
        model, is_blind = learner.fit(heard, model, findings)
        blind += [learner] * is_blind
    if fields and model.magnetometer:
        model = replace(model, magnetometer=replace(model.magnetometer, current_fields=fields))
    report(0.25)

    def progress_after(share: float) -> None:
        report(0.25 + 0.75 * share)

    joint = referenced and _fit_jointly(tracks, model, blind, findings, progress_after)
    model = joint or _tune(tracks, model, blind, findings, progress_after)
    if model == Model():
        taught, findings.residuals = {}, {}
    for learner, heard in taught.items():
        findings.choices.extend(learner.describe(heard, model, learner in blind))
    if model.magnetometer and model.magnetometer.current_fields:
        findings.choices.append(currents.describe(tracks, model.magnetometer.current_fields))
    for trial in _trials(tracks, 1.0):
        trial.end(model)
        findings.warnings.extend(trial.player.notices.problems.values())
        findings.warnings.extend(trial.track.player.notices.problems.values())
    report(1.0)
    warnings = tuple(dict.fromkeys(findings.warnings))
    return Fit(model, tuple(findings.choices), warnings, tuple(findings.residuals.values()))


def _tracks(recordings: Sequence[Recording], settings: Settings, findings: Findings) -> list[Track]:
    tracks = [Track(recording, settings) for recording in recordings]
    for track in tracks:
        findings.warnings.extend(track.player.notices.take())
        for kind in filter(track.is_stuck, VECTORS):
            findings.warnings.append(
                f'{track.name}: the {kind.name.lower()} readings hardly ever change, so nothing '
                'was learned from them; check that the sensor is not stuck'
            )
    tracks = [track for track in tracks if any(map(track.has, ATTITUDE_SENSORS))]
    if not tracks:
        causes = '; '.join(dict.fromkeys(findings.warnings)) or 'record for longer'
        raise EmpiricalKfError(
            f'{", ".join(recording.name for recording in recordings)}: the attitude needs at least '
            f'{MIN_READINGS} usable readings of a magnetometer, a sun sensor or an accelerometer: '
            f'{causes}'
        )
    for track in tracks:
        if track.truth is not None and track.has(Kind.GYRO):
            inertial.synchronise(track, findings)
        if track.truth is not None and not any(covered([track], kind) for kind in DIRECTIONS):
            track.truth = None
            findings.warnings.append(
                f"{track.name}: the ground truth's attitude was not used, because it covers too "
                'few of the readings; check that both are stamped from one clock'
            )
    return tracks


def _trials(tracks: Sequence[Track], share: float) -> list[tuning.Trial]:
    return [tuning.Trial(track, share / len(tracks)) for track in tracks]


def _fit_inertial(tracks: Sequence[Track], findings: Findings) -> InertialModel:
    usual = builtin.INERTIAL
    model = InertialModel(sway=usual.sway, gyro_scale_deviation=usual.gyro_scale_deviation)
    if ground := [track for track in tracks if track.on_ground]:
        model = replace(builtin.INERTIAL, alignment_deviation=builtin.GRAVITY_ALIGNMENT)
        model = gyro.fit_noise(ground, model)
    model = inertial.fit_rate_noise(tracks, model)
    if (delay := tracks[0].given_delay(Kind.GYRO)) is not None:
        model = replace(model, gyro_delay=delay, accelerometer_delay=delay, common_delay=0.0)
    if known := covered(tracks, Kind.GYRO):
        model = inertial.fit_gyro(known, model, findings)
    for track in covered(tracks, Kind.ACCELEROMETER):
        inertial.check_gravity(track, findings)
    return model


def _fit_jointly(
    tracks: Sequence[Track],
    rough: Model,
    blind: Sequence[Learner],
    findings: Findings,
    progress: Progress,
) -> Model | None:
    """Return the model of one batch solution, unless it predicts worse than the built-in one."""
    if any(covered(tracks, learner.kind) for learner in blind):
        for track in tracks:
            track.truth = None  # a sensor contradicts it
    own, usual = Findings(), [track for track in tracks if _has_usual_iron(track, rough)]
    if (model := batch.fit_batch(usual or tracks, rough, own, progress)) is None:
        return None
    for track in usual:
        track.held = {}
    trials = _trials(usual or tracks, 0.3)
    models = (model, Model(magnetometer=builtin.ORBIT_MAGNETOMETER))
    learned, built_in = np.mean(
        [[t.held_out(one, False) for one in models] for t in trials], axis=0
    )
    if learned < built_in:
        return None
    findings.choices, findings.residuals = own.choices, own.residuals
    if np.isfinite(learned + built_in):
        findings.choices.append(
            f'attitude: the log-likelihood of a reading is {learned:.2f} with this model, and '
            f'{built_in:.2f} with the built-in one'
        )
    return model


def _has_usual_iron(track: Track, model: Model) -> bool:
    own, usual = track.held.get(Kind.MAGNETOMETER), model.magnetometer
    return not (own and usual) or math.dist(own.offset, usual.offset) < _MOST_IRON_CHANGE


def _tune(
    tracks: Sequence[Track],
    model: Model,
    blind: Sequence[Learner],
    findings: Findings,
    progress: Progress,
) -> Model:
    # A truth that some sensor contradicts cannot judge the filter.
    doubted = any(covered(tracks, learner.kind) for learner in blind)
    judged = [] if doubted else [track for track in tracks if track.truth is not None]
    # With a gyro and gravity the filter sets its own noises. How well it predicts the next reading
    # says too little of its heading to improve on them.
    ground = all(track.on_ground for track in tracks)
    if ground:
        model = gyro.fit_offset(_trials(tracks, 1.0), model, findings)
    if blind:
        trials = _trials(tracks, 0.7)
        if COMPILED and not (judged or ground):
            if not all(track.has(Kind.GYRO) for track in tracks):
                model = tuning.first_rate_noise(trials, model)
            first = tuning.tune(
                trials, _LEARNERS, model, False, (1.0,), lambda share: progress(0.4 * share)
            )
            model = first or model
        # The first shapes make the filter better, and so its innovations truer.
        model = tuning.fit_innovations(trials, model, blind, Findings())
        model = tuning.fit_innovations(trials, model, blind, findings)
    if judged or not blind:
        trials = _trials(judged or tracks, 1.0)
    if judged and not ground:
        model = tuning.first_unseen_errors(trials, model)
    if COMPILED and ground:
        model = fallback.choose(trials, model, bool(judged), findings)
    if judged or not ground:
        best, steps = None, (1.0, 1.0, 0.5) if judged and not ground else (1.0, 0.5)
        if COMPILED:
            done = 0.0 if judged else 0.4
            best = tuning.tune(
                trials,
                _LEARNERS,
                model,
                bool(judged),
                steps,
                lambda part: progress(done + (1 - done) * part),
            )
        tuning.describe(best is not None, bool(judged), findings)
        model = best or model
    if COMPILED and not ground:
        model = fallback.choose(trials, model, bool(judged), findings)
    if ground and (field := model.magnetometer) is not None and field.bias_deviation:
        change = min(_IRON_CHANGE * float(np.linalg.norm(field.offset)), _MOST_IRON_CHANGE)
        field = replace(field, bias_deviation=max(field.bias_deviation, change))
        model = replace(model, magnetometer=field)
    return fallback.guard(trials, model, bool(judged), findings)
