"""The ways in which noise_model_node learns. They run in its worker, and need no ROS."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from empirical_kf import files, learning
from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording
from empirical_kf.files.residuals import holds_residuals, pooled
from empirical_kf.files.text import as_path
from empirical_kf.learning.refitting import merged
from empirical_kf.learning.result import Fit
from empirical_kf.messages import MessageSettings
from empirical_kf.models import Model
from empirical_kf.ros.settings import NoiseModelNodeSettings


@dataclass(frozen=True)
class Outcome:
    """A new model, or None if the old one stays, and what to tell the user."""

    model: Model | None
    message: str
    warnings: tuple[str, ...] = ()


def fit_given(values: Mapping[str, Any], current: Model | None) -> Outcome:
    """Learn from ``fit_files`` and from the residuals among the parameters."""
    own = NoiseModelNodeSettings.from_parameters(values)
    tables = [_given_residuals(own)]
    recordings = []
    for path in map(as_path, own.fit_files):
        if holds_residuals(path, values):
            tables.append(files.read_residuals(path, values))
        else:
            recordings.append(files.read_recording(path, values))
    if any(tables) and recordings:
        raise EmpiricalKfError(
            f'{recordings[0].name} is a recording, and residuals are given too; give only '
            'recordings, or only residuals'
        )
    if recordings:
        notes = dict.fromkeys(note for recording in recordings for note in recording.notes)
        return _adopted(learning.fit(recordings, files.read_settings(values)), current, *notes)
    return _adopted(learning.fit_residuals(pooled(tables)), current)


def fit_received(
    recording: Recording, values: Mapping[str, Any], current: Model | None, on_trial: bool
) -> Outcome:
    """Learn from live data. With no ground truth, or ``on_trial``, the model must prove better."""
    if not (recording.ranges or recording.differences or recording.readings):
        raise EmpiricalKfError(
            'there is nothing to learn from: no sensor data has been received, and neither '
            'fit_files nor any residuals are set'
        )
    notes = []
    radio = recording.ranges or recording.differences
    if radio and not any(link[0] in recording.anchors for link in radio.links):
        notes.append(
            'no range is from an anchor that this node knows; give it the same anchors_file as '
            'filter_node'
        )
        if not recording.readings:
            raise EmpiricalKfError(notes[0])
    topics = MessageSettings.from_parameters(values)
    if recording.truth is None and topics.truth_topic and topics.topic('truth'):
        notes.append(f'no reference pose was received on {topics.truth_topic}; check truth_topic')
    settings = files.read_settings(values)
    if recording.truth is not None and not on_trial:
        return _adopted(learning.fit([recording], settings), current, *notes)
    return Outcome(*learning.refit(recording, settings, current), tuple(notes))


def _given_residuals(own: NoiseModelNodeSettings) -> dict[str, Array]:
    table = {'range': np.array(own.range_residuals)}
    for sensor in ('magnetometer', 'sun'):
        columns = np.reshape(getattr(own, f'{sensor}_residuals'), (-1, 3)).T
        table |= {f'{sensor}_{axis}': column for axis, column in zip('xyz', columns)}
    return {key: column for key, column in table.items() if len(column)}


def _adopted(fit: Fit, current: Model | None, *notes: str) -> Outcome:
    message = '\n'.join(fit.choices) or 'learned a model'
    return Outcome(merged(fit.model, current), message, (*notes, *fit.warnings))
