"""Read a recording or its truth, whether it is a track folder, a table or a bag."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Recording, Truth
from empirical_kf.files import bags
from empirical_kf.files.points import is_flat, read_anchors, read_tags
from empirical_kf.files.settings import TableSettings
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.files.tracks import Progress, find_truth, read_track, read_truth_file


def read_recording(
    path: PathLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    truth: bool = True,
    progress: Progress | None = None,
) -> Recording:
    """Read a track folder, a single table or a bag.

    Args:
        path: Where it is.
        parameters: Settings by name, such as ``anchors_file``. Those for other uses are ignored.
        truth: Whether to read the truth too. If not, no file of it is opened.
        progress: Called with the share that has been read, from 0 to 1.
    """
    return _read(_existing(path), parameters or {}, truth, progress, need_anchors=True)


def read_unsurveyed(
    path: PathLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    truth: bool = False,
    progress: Progress | None = None,
) -> Recording:
    """Read a recording as `read_recording` does, but let its ranges have no anchors."""
    return _read(_existing(path), parameters or {}, truth, progress, need_anchors=False)


def _read(
    path: Path,
    parameters: Mapping[str, Any],
    truth: bool,
    progress: Progress | None,
    need_anchors: bool,
) -> Recording:
    file = TableSettings.from_parameters(parameters).truth_file if truth else ''
    own_truth = truth and not file
    if bags.is_bag(path):
        anchors, tags = read_anchors(parameters), read_tags(parameters)
        recording = bags.read_bag(
            path,
            parameters,
            anchors=anchors,
            tags=tags,
            truth=own_truth,
            progress=progress,
            need_anchors=need_anchors,
        )
    else:
        recording = read_track(path, parameters, own_truth, progress, need_anchors)
    if recording.ranges is not None and is_flat(recording.anchors):
        recording = _on_flat_site(recording, parameters)
    if not file:
        return recording
    notes = list(recording.notes)
    reference = read_truth(file, parameters, notify=notes.append)
    return replace(recording, truth=reference, notes=tuple(notes))


def read_truth(
    path: PathLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    notify: Callable[[str], None] | None = None,
    progress: Progress | None = None,
) -> Truth:
    """Read the truth from a table, a TUM file, a track folder or a bag.

    ``notify`` is called with each remark on how it was read. The rest is as in `read_recording`.
    """
    path, parameters = _existing(path), parameters or {}
    if bags.is_bag(path):
        return bags.read_bag_truth(path, parameters, notify=notify, progress=progress)
    file = find_truth(path) if path.is_dir() else path
    if file is None:
        raise EmpiricalKfError(f'{path} has no truth.csv; give a truth table, or a bag')
    truth, notes = read_truth_file(file, parameters)
    if notify:
        for note in notes:
            notify(note)
    return truth


def _on_flat_site(recording: Recording, parameters: Mapping[str, Any]) -> Recording:
    own = {'tag_height': 0.0, **recording.parameters}
    height = own['tag_height'] if parameters.get('tag_height') is None else parameters['tag_height']
    note = f'the anchors have no z, so the site is flat: they are at 0, and tag_height is {height}'
    return replace(recording, parameters=own, notes=(*recording.notes, note))


def _existing(path: PathLike) -> Path:
    if not os.path.exists(as_path(path)) or not os.fspath(path):
        raise EmpiricalKfError(f'{os.fspath(path)!r} does not exist; check the path')
    return as_path(path)
