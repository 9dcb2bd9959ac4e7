"""`empirical-kf fit`: recordings in, model out."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from empirical_kf import files, learning
from empirical_kf.cli.console import note, printable, progress_bar, say
from empirical_kf.cli.outputs import check_outputs
from empirical_kf.cli.parameters import direct_names, gather, note_ignored
from empirical_kf.cli.workers import Progress, run_jobs
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimates, Recording, Settings, replay, split_fleet
from empirical_kf.files.residuals import holds_residuals, pooled
from empirical_kf.files.text import as_path
from empirical_kf.learning.result import Fit
from empirical_kf.models import Model

#: A tag of a fleet with fewer estimates only passed by, and has no part to hold out.
_SHORTEST_TRACK = 50


def run(arguments: argparse.Namespace) -> int:
    """Learn a model, save it, and say what was chosen."""
    parameters = gather(arguments, 'noise_model_node')
    paths = arguments.recordings
    check_outputs([arguments.out, arguments.report], [*paths, *arguments.params_file], parameters)
    settings = files.read_settings(parameters)
    models = [name for name in direct_names(arguments) if name.startswith(('model.', 'model_file'))]
    note_ignored(models, 'on fit, which learns a new model')
    recordings: list[Recording] = []
    if _are_residuals(paths, parameters):
        scales = ('range_scale', 'magnetometer_scale', 'column_names', *models)
        note_ignored([k for k in direct_names(arguments) if k not in scales], 'on residuals')
        result = _fit_residuals(paths, parameters)
    else:
        jobs = [partial(_read, path, parameters, not arguments.no_truth) for path in paths]
        recordings = run_jobs('reading', jobs)
        for remark in dict.fromkeys(remark for item in recordings for remark in item.notes):
            note(remark)
        recordings = [part for item in recordings for part in _bodies(item, settings)]
        with progress_bar('learning') as progress:
            result = learning.fit(recordings, settings, progress=progress)
    files.save_model(result.model, arguments.out)
    if arguments.report:
        _write_report(arguments.report, result, recordings, settings)
    for choice in result.choices:
        print(printable(choice), flush=True)
    for warning in result.warnings:
        say(f'warning: {warning}')
    say(f'wrote {" and ".join(filter(None, [arguments.out, arguments.report]))}')
    return 0


def _are_residuals(paths: Sequence[str], parameters: Mapping[str, Any]) -> bool:
    residuals = [path for path in map(as_path, paths) if holds_residuals(path, parameters)]
    if 0 < len(residuals) < len(paths):
        raise EmpiricalKfError(
            f'{residuals[0]} has no measurements in time, unlike another input; give only '
            "recordings, such as a track's folder in place of its files, or only residuals"
        )
    return bool(residuals)


def _fit_residuals(paths: Sequence[str], parameters: Mapping[str, Any]) -> Fit:
    tables = [files.read_residuals(path, parameters) for path in paths]
    for path, table in zip(paths, tables):
        counts = (f'{len(values):,} {key} residuals' for key, values in table.items())
        note(f'{path}: read {", ".join(counts)}')
    try:
        return learning.fit_residuals(pooled(tables))
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{", ".join(paths)}: {error}') from None


def _read(path: str, parameters: Mapping[str, Any], truth: bool, progress: Progress) -> Recording:
    def notify(text: str) -> None:
        note(f'{path}: {text}')

    return files.read_recording(
        path, parameters, truth=truth, fleet=True, progress=progress, notify=notify
    )


def _bodies(recording: Recording, settings: Settings) -> list[Recording]:
    """Return each tag's part of a fleet's recording, but for those that would spoil the fit."""
    if not (tags := split_fleet(recording)):
        return [recording]
    note(f'{recording.name}: its {len(tags)} tags are taken as independent, with one model')
    usable = {tag: part for tag, part in tags.items() if _is_tracked(part, settings)}
    if left_out := [tag for tag in tags if tag not in usable]:
        note(f'{recording.name}: left out tags with too short a track: {", ".join(left_out):.200}')
    return list((usable or tags).values())


def _is_tracked(recording: Recording, settings: Settings) -> bool:
    try:
        return len(replay(recording, settings).time) >= _SHORTEST_TRACK
    except EmpiricalKfError:
        return False


def _write_report(
    path: str, result: Fit, recordings: Sequence[Recording], settings: Settings
) -> None:
    from empirical_kf import report

    jobs = [partial(_replay, recording, settings, result.model) for recording in recordings]
    if settings.tle:  # whose eclipses the report shades
        recordings = [
            replace(one, parameters={**one.parameters, 'tle': settings.tle}) for one in recordings
        ]
    tracks = [(item, run) for item, run in zip(recordings, run_jobs('replaying', jobs)) if run]
    report.write_fit_report(path, result, tracks, settings)


def _replay(
    recording: Recording, settings: Settings, model: Model, progress: Progress
) -> Estimates | None:
    try:
        # A ground truth is in the world frame.
        return replay(
            recording, replace(settings, attitude_frame='world'), model, progress=progress
        )
    except EmpiricalKfError as error:
        note(f'the report lacks a track: {error}')
        return None
