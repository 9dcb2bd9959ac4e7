"""The order of attitude learning: clocks, gyro, each direction sensor, then the process noises."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.estimation.recording import Recording
from empirical_kf.estimation.settings import Settings
from empirical_kf.learning.attitude import (
    fallback,
    gyro,
    inertial,
    mounting,
    tuning,
    with_truth,
    without_truth,
)
from empirical_kf.learning.attitude.alignment import align
from empirical_kf.learning.attitude.calibration import usable_rows
from empirical_kf.learning.attitude.photodiodes import fit_photodiodes
from empirical_kf.learning.attitude.track import MIN_READINGS, Findings, Track
from empirical_kf.learning.result import Fit, Progress
from empirical_kf.models import InertialModel, Model, VectorModel, builtin
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import DIRECTIONS

_VECTORS = (Kind.MAGNETOMETER, Kind.SUN)
#: How far a magnetometer's delay may differ from what was learned, s.
_DELAY_CHANGE = 0.004
#: Hard iron may differ on another day by this share of itself, up to this much (T).
_IRON_CHANGE, _MOST_IRON_CHANGE = 0.4, 1.5e-6


def fit_attitude(
    recordings: Sequence[Recording],
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Learn the ``magnetometer``, ``sun``, ``photodiodes`` and ``inertial`` parts of a model.

    Raises:
        EmpiricalKfError: No recording has enough usable readings of a direction sensor.
    """
    findings, report = Findings(), progress or (lambda share: None)
    tracks = _tracks(recordings, settings or Settings(), findings)
    motion = _fit_inertial(tracks, findings)
    report(0.15)

    model, blind = Model(inertial=motion), []
    for kind in _VECTORS:
        if heard := [track for track in tracks if track.has(kind)]:
            part = None
            if covered := _covered(heard, kind):
                part = with_truth.fit_vector(covered, kind, _first_model(heard, kind), findings)
            if part is None:
                part, motion = _fit_blind(heard, kind, motion, findings)
                blind.append(kind)
            model = replace(model, inertial=motion, **{kind.name.lower(): part})  # type: ignore[arg-type]
    lit = [track for track in tracks if track.has(Kind.PHOTODIODES)]
    lit = [track for track in lit if track.references(Kind.SUN, np.zeros(1)) is not None]
    if covered := _covered(lit, Kind.PHOTODIODES):
        model = fit_photodiodes(covered, model, findings)
    elif lit:
        model = replace(model, photodiode_gain=1.0)
        blind.append(Kind.PHOTODIODES)
    report(0.25)

    model = _tune(tracks, model, blind, findings, lambda share: report(0.25 + 0.75 * share))
    for kind in _VECTORS:
        if any(track.has(kind) for track in tracks):
            part = getattr(model, kind.name.lower())
            findings.choices.extend(_describe(kind, part, kind in blind))
    if model.photodiode_gain is not None:
        full_scale = model.photodiode_gain * lit[0].settings.photodiode_full_scale
        findings.choices.append(f'photodiodes: they read {full_scale:.3g} when facing the Sun')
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
        for kind in filter(track.is_stuck, _VECTORS):
            findings.warnings.append(
                f'{track.name}: the {kind.name.lower()} readings hardly ever change, so nothing '
                'was learned from them; check that the sensor is not stuck'
            )
    tracks = [track for track in tracks if any(map(track.has, DIRECTIONS))]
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
        if track.truth is not None and not any(_covered([track], kind) for kind in DIRECTIONS):
            track.truth = None
            findings.warnings.append(
                f"{track.name}: the truth's attitude was not used, because it covers too few of "
                'the readings; check that both are stamped from one clock'
            )
    return tracks


def _covered(tracks: Sequence[Track], kind: Kind) -> list[Track]:
    return [track for track in tracks if len(usable_rows(track, kind)) >= MIN_READINGS]


def _trials(tracks: Sequence[Track], share: float) -> list[tuning.Trial]:
    return [tuning.Trial(track, share / len(tracks)) for track in tracks]


def _first_model(tracks: Sequence[Track], kind: Kind) -> VectorModel:
    if kind == Kind.SUN:
        return builtin.SUN
    if all(track.on_ground for track in tracks):
        return replace(builtin.MAGNETOMETER, delay_deviation=_DELAY_CHANGE)
    model = replace(builtin.MAGNETOMETER, delay=0.0, delay_deviation=0.0, **builtin.STEADY_FIELD)
    if any(track.has(Kind.ACCELEROMETER) for track in tracks):
        return model
    # In orbit no magnet passes, and without gravity a growing disturbance would hide a drift.
    return replace(model, disturbance_growth=0.0)


def _fit_inertial(tracks: Sequence[Track], findings: Findings) -> InertialModel:
    model = InertialModel(sway=builtin.INERTIAL.sway)
    if ground := [track for track in tracks if track.on_ground]:
        model = replace(builtin.INERTIAL, alignment_deviation=builtin.GRAVITY_ALIGNMENT)
        model = gyro.fit_noise(ground, model)
    model = inertial.fit_rate_noise(tracks, model)
    if (delay := tracks[0].given_delay(Kind.GYRO)) is not None:
        model = replace(model, gyro_delay=delay, accelerometer_delay=delay, common_delay=0.0)
    if covered := _covered(tracks, Kind.GYRO):
        model = inertial.fit_gyro(covered, model, findings)
    for track in _covered(tracks, Kind.ACCELEROMETER):
        inertial.check_gravity(track, findings)
    return model


def _fit_blind(
    tracks: Sequence[Track], kind: Kind, motion: InertialModel, findings: Findings
) -> tuple[VectorModel, InertialModel]:
    part, iron = _first_model(tracks, kind), False
    if kind == Kind.MAGNETOMETER:
        part, iron = without_truth.fit_magnetometer(tracks, part, findings)
    if tracks[0].settings.method == 'paper':
        part = replace(part, bias_deviation=0.0, disturbance_deviation=0.0)
    usual = [track for track in tracks if track.has(Kind.GYRO) and kind not in track.held]
    if usual:
        part, bias = align(usual, kind, part, motion, iron, findings)
        motion = replace(motion, gyro_bias_deviation=max(motion.gyro_bias_deviation, 1.5 * bias))
    return part, motion


def _tune(
    tracks: Sequence[Track],
    model: Model,
    blind: Sequence[Kind],
    findings: Findings,
    progress: Progress,
) -> Model:
    # A truth that some sensor contradicts cannot judge the filter.
    doubted = any(_covered(tracks, kind) for kind in blind)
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
            first = tuning.tune(trials, model, False, (1.0,), lambda share: progress(0.4 * share))
            model = first or model
        # The first shapes make the filter better, and so its innovations truer.
        model = without_truth.fit_innovations(trials, model, blind, Findings())
        model = without_truth.fit_innovations(trials, model, blind, findings)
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
                trials, model, bool(judged), steps, lambda part: progress(done + (1 - done) * part)
            )
        tuning.describe(best is not None, bool(judged), findings)
        model = best or model
    if COMPILED and not ground:
        model = fallback.choose(trials, model, bool(judged), findings)
    if ground and (field := model.magnetometer) is not None and field.bias_deviation:
        change = min(_IRON_CHANGE * float(np.linalg.norm(field.offset)), _MOST_IRON_CHANGE)
        field = replace(field, bias_deviation=max(field.bias_deviation, change))
        model = replace(model, magnetometer=field)
    fallback.compare(trials, model, bool(judged), findings)
    return model


def _describe(kind: Kind, model: VectorModel, blind: bool) -> list[str]:
    name = kind.name.lower()
    factor, unit = (1e6, ' µT') if kind == Kind.MAGNETOMETER else (1.0, '')

    def amounts(values: Sequence[float]) -> str:
        return ', '.join(f'{factor * value:.3g}' for value in values) + unit

    matrix = np.reshape(model.matrix, (3, 3))
    stretch = np.abs(np.linalg.svd(matrix, compute_uv=False) - 1).max()
    found = [f'offset {amounts(model.offset)}' if any(model.offset) else 'no offset']
    if not np.array_equal(matrix, np.eye(3)):
        found.append(f'scaled by up to {stretch:.1%} and turned {mounting.turn_angle(matrix):.1f}°')
    found.append(f'delay {1e3 * model.delay:.1f} ms')
    if model.reference is not None:
        found.append(f'reference {amounts(model.reference)}')
    noise = [f'white noise {amounts([axis.spread for axis in model.noise])}']
    for slow, frame in (('disturbance', 'world'), ('bias', 'sensor')):
        if size := getattr(model, f'{slow}_deviation'):
            time = getattr(model, f'{slow}_time')
            noise.append(f"{amounts([size])} lasting {time:.3g} s in the {frame}'s frame")
    source = 'with no truth' if blind else 'against the truth'
    return [f'{name}, {source}: {"; ".join(found)}', f'{name}: {"; ".join(noise)}']
