"""Choose the process noises and the persistence by replaying, and check them on held-out time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude.errors import SHORTEST, join
from empirical_kf.learning.attitude.learner import Knobs, Learner
from empirical_kf.learning.attitude.track import Findings, Track, spread_evenly
from empirical_kf.learning.result import Progress
from empirical_kf.learning.robust import deviation
from empirical_kf.learning.scores import log_predictive_events, region_loss
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import Model, builtin, rotation
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Kind
from empirical_kf.noise.model import about_median

#: Events replayed for each candidate. It bounds the time, however long the recordings are.
_EVENTS = 110_000 if COMPILED else 3000
#: Estimates or readings scored in each recording.
_SCORED = 1500
#: Each recording is cut into this many blocks, of which every third is held out.
_BLOCKS = 12
#: Start-up, which is not scored, s.
_SETTLING = 3.0
_MEASURED = ('gyro_noise', 'gyro_scale_noise')
#: The loss of a squared step from the first values: with no truth, with one, and with one on the
#: ground, where the next recording's motion and field differ most from this one's.
_STIFFNESS = (0.001, 0.004, 0.015)


class Trial:
    """A stretch from the middle of a recording, to be replayed with many models."""

    def __init__(self, track: Track, share: float) -> None:
        self.track, self.player = track, track.excerpt(round(share * track.effort * _EVENTS))

    def replay(self, model: Model) -> tuple[Estimates, Array]:
        """Return the estimates, and the kernel's details of each event."""
        details = np.zeros((len(self.player.events), Detail.WIDTH))
        return self.player.run(self._own(model), details), details

    def end(self, model: Model) -> Belief:
        """Return the filter after the last event. ``player.notices`` then holds what it said."""
        self.player.notices = Notices()
        details = np.zeros((len(self.player.events), Detail.WIDTH))
        return self.player.advance(self._own(model), details).belief

    def losses(self, model: Model, against_truth: bool) -> Array:
        """Return the losses over the blocks to choose by, and over those held out."""
        found = np.full(2, np.inf)
        for index, (values, covariance) in enumerate(self._scores(model, against_truth)):
            if against_truth:
                # The region's score makes the covariance honest; the error itself must fall too.
                error = np.linalg.norm(values, axis=1).mean()
                found[index] = region_loss(values, covariance)[0] + np.log(error + 1e-12)
            else:
                found[index] = -values.mean()
        return found

    def held_out(self, model: Model, against_truth: bool) -> float:
        """Return the held-out blocks' mean error (rad), or else their mean log-likelihood."""
        for values, _ in self._scores(model, against_truth)[1:]:
            return float((np.linalg.norm(values, axis=1) if against_truth else values).mean())
        return np.nan

    def _own(self, model: Model) -> Model:
        """Return the model with this recording's own offsets, where it has any to replace."""
        parts: dict[str, Any] = {}
        for kind, held in self.track.held.items():
            part = getattr(model, kind.name.lower())
            # A model that has fallen back to no calibration is judged as it is.
            if part is not None and (
                part.reference is not None or held.reference is None or any(part.offset)
            ):
                parts[kind.name.lower()] = replace(
                    part, offset=held.offset, reference=held.reference
                )
        return replace(model, **parts)

    def _scores(self, model: Model, against_truth: bool) -> list[tuple[Array, Array]]:
        """Return errors and covariances, or log-likelihoods: to choose by, and held out."""
        estimates, details = self.replay(model)
        events = self.player.events
        if estimates.quaternion is None or estimates.attitude_covariance is None:
            return []
        if against_truth:
            rows, values = self.errors(estimates)
            covariances = estimates.attitude_covariance[rows]
        else:
            applied = (events[:, 1] >= Kind.MAGNETOMETER) & (details[:, Detail.STATUS] > 0)
            rows = self._scored(events[:, 0], applied)
            tuning = self.player.site.tuning(model, self.player.settings)
            covariances = values = log_predictive_events(tuning, events[rows], details[rows])[
                :, None
            ]
        usable = np.flatnonzero(np.isfinite(values[:, 0]))
        held_out = np.arange(len(usable)) * _BLOCKS // max(len(usable), 1) % 3 == 1
        parts = (usable[~held_out], usable[held_out]) if held_out.any() else ()
        return [(values[part], covariances[part]) for part in parts]

    def errors(self, estimates: Estimates) -> tuple[Array, Array]:
        """Return the rows to score, and their rotation vectors from the truth, or NaN."""
        if estimates.quaternion is None:
            return np.empty(0, dtype=int), np.empty((0, 3))
        rows = self._scored(estimates.time, np.ones(len(estimates.time), dtype=bool))
        true = self.track.attitude(estimates.time[rows] - self.track.origin)
        turn = rotation.multiply(estimates.quaternion[rows], rotation.inverse(true))
        return rows, rotation.logarithm(turn)

    def _scored(self, times: Array, wanted: Array) -> Array:
        first, last = self.player.events[[0, -1], 0]
        settled = times >= first + min(_SETTLING, (last - first) / 4)
        return spread_evenly(np.flatnonzero(wanted & settled), _SCORED)


def tune(
    trials: Sequence[Trial],
    learners: Sequence[Learner],
    model: Model,
    against_truth: bool,
    steps: tuple[float, ...],
    progress: Progress,
) -> Model | None:
    """Return the best model found, or None if it is no better on the held-out blocks."""
    trials = [trial for trial in trials if np.isfinite(trial.losses(model, against_truth)).all()]
    tracks = [trial.track for trial in trials]
    knobs = _inertial_knobs(tracks, model, against_truth)
    for learner in learners:
        if any(track.has(learner.kind) for track in tracks):
            knobs = learner.knobs(tracks, model, against_truth, knobs)
    if not (trials and knobs):
        return None

    def losses(candidate: Model) -> Array:
        return np.mean([trial.losses(candidate, against_truth) for trial in trials], axis=0)

    values = search(
        lambda values: float(losses(_with(model, values))[0]),
        knobs,
        stiffness=_STIFFNESS[against_truth + all(trial.track.on_ground for trial in trials)],
        steps=steps,
        progress=progress,
    )
    best = _with(model, values)
    return best if losses(best)[1] < losses(model)[1] else None


def fit_innovations(
    trials: Sequence[Trial], model: Model, learners: Sequence[Learner], findings: Findings
) -> Model:
    """Fit the sensors' shapes to how each reading differs from what the filter predicted.

    A prediction is made before its reading is used, so these errors are not shrunk. They hold the
    filter's own error too.
    """
    runs = [(trial, trial.replay(model)[1]) for trial in trials]
    for learner in learners:
        parts = []
        for trial, details in runs:
            events = trial.player.events
            rows = (events[:, 1] == learner.kind) & (details[:, Detail.STATUS] > 0)
            columns = np.column_stack([details[rows], events[rows, 2]])
            parts.append(Series(events[rows, 0] - trial.track.origin, columns))
        if len((table := join(parts)).time):
            model = learner.fit_shapes([trial.track for trial in trials], model, table, findings)
    return model


def first_rate_noise(trials: Sequence[Trial], model: Model) -> Model:
    """Find the decade of the angular rate's random walk, which differs widely between bodies."""
    candidates = [_with(model, {'inertial.rate_noise': 10.0**power}) for power in range(-8, 3)]
    losses = [[trial.losses(one, False)[0] for trial in trials] for one in candidates]
    usable = np.isfinite(losses).all(axis=0)
    return candidates[np.array(losses)[:, usable].sum(axis=1).argmin()] if usable.any() else model


def first_unseen_errors(trials: Sequence[Trial], model: Model) -> Model:
    """Shrink the errors that no sensor reveals to the size of those that the filter makes."""
    errors = np.concatenate([trial.errors(trial.replay(model)[0])[1] for trial in trials])
    if model.inertial is None or not np.isfinite(errors).any():
        return model
    alignment = deviation(errors[np.isfinite(errors)]) / 2
    share = min(alignment / model.inertial.alignment_deviation, 1.0)
    names = ('alignment_deviation', 'timing_deviation')
    return _with(model, {f'inertial.{n}': share * getattr(model.inertial, n) for n in names})


def describe(tuned: bool, against_truth: bool, findings: Findings) -> None:
    """Say how the process noises were chosen."""
    judge = (
        'the error against the ground truth'
        if against_truth
        else 'how well each reading is predicted'
    )
    if not COMPILED:
        findings.warnings.append(
            "the attitude's process noises were not tuned, because that needs the compiled kernel"
        )
    elif tuned:
        findings.choices.append(f'attitude: process noises chosen by {judge}, on held-out time too')
    else:
        findings.choices.append(
            'attitude: the first process noises were kept, as tuning did not help held-out time'
        )


def _inertial_knobs(tracks: Sequence[Track], model: Model, against_truth: bool) -> Knobs:
    def present(kind: Kind) -> bool:
        return any(track.has(kind) for track in tracks)

    names = []
    if not all(track.has(Kind.GYRO) for track in tracks):
        names.append('inertial.rate_noise')
    # With gravity, the vector sensors' next readings say too little of how the gyro drifts.
    if present(Kind.GYRO) and (against_truth or not present(Kind.ACCELEROMETER)):
        names += ['inertial.gyro_scale_noise', 'inertial.gyro_noise', 'inertial.gyro_bias_noise']
    if against_truth:
        names += ['inertial.alignment_deviation', 'inertial.timing_deviation']
        names += ['inertial.sway', 'inertial.accelerometer_noise'] * present(Kind.ACCELEROMETER)
    knobs = knobs_for(names, tracks, model, against_truth)
    if against_truth and present(Kind.ACCELEROMETER) and tracks[0].settings.imu_delay is None:
        start = model.inertial.accelerometer_delay if model.inertial else 0.0
        knobs = {'inertial.accelerometer_delay': Knob(start, -0.2, 0.2, step=0.003), **knobs}
    return knobs


def knobs_for(
    names: list[str], tracks: Sequence[Track], model: Model, against_truth: bool
) -> Knobs:
    """Return a knob for each deviation, variance or time that is named ``part.field``."""
    knobs, ground = {}, all(track.on_ground for track in tracks)
    for name in names:
        part, item = name.split('.')
        value = getattr(getattr(model, part), item)
        start = 1.0 if isinstance(value, tuple) else value
        if item.endswith('time'):
            knobs[name] = Knob(start, min(SHORTEST.get(name, 0.5), start), 1e5)
        else:
            power = 2 if item.endswith('_noise') else 1
            # An error that was measured is real, even if this recording does not punish it.
            measured = against_truth and (part != 'inertial' or item in _MEASURED or ground)
            low = start / (2 if measured else 300) ** power
            knobs[name] = Knob(start, low, start * 300**power, power)
    return knobs


def _with(model: Model, values: Mapping[str, float]) -> Model:
    """Set numbers by their paths. For a field that holds shapes, the number scales them."""
    for name, value in values.items():
        if '.' not in name:
            model = replace(model, **{name: value})  # type: ignore[arg-type]
            continue
        part, item = name.split('.')
        old: Any = getattr(model, part) or builtin.SUN
        new: Any = value
        if isinstance(shapes := getattr(old, item), tuple):
            new = tuple(about_median(shape, value) for shape in shapes)
        model = replace(model, **{part: replace(old, **{item: new})})
    return model
