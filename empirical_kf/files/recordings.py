"""Read a recording or its ground truth, whether it is a track folder, a table, a log or a bag."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Recording, Truth
from empirical_kf.files import bags
from empirical_kf.files.assembly import assemble
from empirical_kf.files.bags.reading import read_bag_contents, read_bag_truth
from empirical_kf.files.known_points import with_known_points
from empirical_kf.files.logs.archives import is_archive, unpacked
from empirical_kf.files.points import read_anchors, read_tags
from empirical_kf.files.request import Progress, Request
from empirical_kf.files.summary import what_was_read, without_effect
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.files.tracks.reading import find_truth, read_track, read_truth_file

Notify = Callable[[str], None]


def read_recording(
    path: PathLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    truth: bool = True,
    fleet: bool = False,
    progress: Progress | None = None,
    notify: Notify | None = None,
) -> Recording:
    """Read a track folder, a single table or log, a ZIP archive of a folder, or a bag.

    The recording's notes say what was left unread, and which parameters had no effect.

    Args:
        path: Where it is.
        parameters: Settings by name, such as ``anchors_file``. Those for other uses are ignored.
        truth: Whether to read the ground truth too. If not, no file of it is opened.
        fleet: Whether a bag may hold several independent tags, for `split_fleet` to part.
        progress: Called with the share that has been read, from 0 to 1.
        notify: Called with a sentence that gives each sensor's count, rate, source and unit.
    """
    request = Request(parameters or {}, truth)
    request.fleet = fleet
    return read_requested(path, request, progress, notify)


def read_requested(
    place: PathLike, request: Request, progress: Progress | None, notify: Notify | None
) -> Recording:
    """Read a recording as `read_recording` does. The request may let its ranges have no anchors."""
    path, parameters = _existing(place), request.parameters
    file = request.take('truth_file') if request.truth else None
    request.truth = request.truth and not file
    request.set_points(read_anchors(parameters), read_tags(parameters))
    if bags.is_bag(path):
        contents = read_bag_contents(path, request, progress)
    elif is_archive(path):
        with unpacked(path) as (folder, restore):
            contents = read_track(folder, request, progress, beside=path.parent)
        contents.notes = list(map(restore, contents.notes))
    else:
        contents = read_track(path, request, progress)
    if file:
        request.used |= {'time_unit', 'truth_topic', 'truth_frame'}
        contents.truth = read_truth(file, parameters, notify=contents.notes.append)
    recording = with_known_points(assemble(str(path), contents, request), path, request)
    if notify:
        notify(what_was_read(contents.parts))
    unused = without_effect(recording, request)
    return replace(recording, notes=(*recording.notes, unused)) if unused else recording


def read_truth(
    path: PathLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    notify: Notify | None = None,
    progress: Progress | None = None,
) -> Truth:
    """Read the ground truth from a table, a TUM file, a topic's export, a track folder or a bag.

    ``notify`` is called with each remark on how it was read. The rest is as in `read_recording`.
    """
    path, request = _existing(path), Request(parameters or {})
    if bags.is_bag(path):
        truth, notes = read_bag_truth(path, request, progress)
    elif file := find_truth(path) if path.is_dir() else path:
        truth, notes = read_truth_file(file, request)
    else:
        raise EmpiricalKfError(f'{path} has no truth.csv; give a ground-truth table, or a bag')
    if notify:
        for note in notes:
            notify(note)
    return truth


def _existing(path: PathLike) -> Path:
    if not os.path.exists(as_path(path)) or not os.fspath(path):
        raise EmpiricalKfError(f'{os.fspath(path)!r} does not exist; check the path')
    return as_path(path)
