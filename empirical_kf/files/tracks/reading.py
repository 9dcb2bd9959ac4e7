"""Read a track folder or a single file, with the anchors, ground truth and settings beside it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from empirical_kf.columns import POSITION, QUATERNION, YAW
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Points, Truth
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.logs.ros_exports import as_export, read_export_truth
from empirical_kf.files.orbit_files import read_tle
from empirical_kf.files.parameter_files import all_parameters
from empirical_kf.files.points import YAML_SUFFIXES, read_points
from empirical_kf.files.request import RANGES, Contents, Progress, Request
from empirical_kf.files.safe_yaml import read_yaml
from empirical_kf.files.tables.poses import read_truth_table
from empirical_kf.files.tables.table import Table
from empirical_kf.files.tracks.file_names import TABLE_SUFFIXES, find_file, find_orbit
from empirical_kf.files.tracks.gathering import read_folder, read_single
from empirical_kf.messages.settings import MessageSettings
from empirical_kf.sensors.catalogue import SENSORS
from empirical_kf.sensors.uwb import TDOA


def read_track(
    path: Path, request: Request, progress: Progress | None, beside: Path | None = None
) -> Contents:
    """Read a folder, or one file with the anchors, tags and orbit that lie beside it.

    The anchors and tags go into ``request``. Those that a folder lacks may be in ``beside``.
    """
    is_folder = path.is_dir()
    folder = path if is_folder else path.parent
    notes: list[str] = []
    names = request.get('column_names') or ()
    points = [
        folder_points(folder, kind, given, notes, names)
        or (folder_points(beside, kind, {}, notes, names) if beside else {})
        for kind, given in (('anchor', request.anchors), ('tag', request.tags))
    ]
    request.set_points(*points)
    contents = (read_folder if is_folder else read_single)(path, request, progress)
    contents.notes = notes + contents.notes
    # A topic that is turned off is not used here either, so that a replay shows what the node does.
    topics = MessageSettings.from_parameters(request.parameters)
    off = {
        sensor.name: f'{sensor.source.name}_topic'
        for sensor in (TDOA, *SENSORS)
        if not topics.topic(sensor.source.name)
    }
    off |= {} if topics.range_patterns() else {RANGES: 'range_topics'}
    request.used |= {*off.values(), *([] if topics.topic('truth') else ['truth_topic'])}
    contents.parts = [part for part in contents.parts if part.name not in off]
    if request.truth and is_folder and topics.topic('truth') and (file := find_truth(path)):
        contents.truth, remarks = read_truth_file(file, request)
        contents.notes += remarks
    if is_folder:
        contents.parameters |= _own_parameters(path, contents.notes)
    orbit = find_orbit(folder, None if is_folder else path.stem)
    if orbit and not (request.get('tle') or request.get('tle_file')):
        contents.parameters['tle'] = read_tle(orbit)
    return contents


def find_truth(folder: Path) -> Path | None:
    """Return a folder's ground-truth table, if it has one."""
    return find_file(folder, 'truth', (*TABLE_SUFFIXES, '.tum'))


def read_truth_file(path: Path, request: Request) -> tuple[Truth, list[str]]:
    """Return a table's ground truth, with the spans of a movement table beside it, and notes."""
    movement = find_file(path.parent, 'movement', TABLE_SUFFIXES) if path.is_file() else None
    table = Table(path).renamed(request.get('column_names'))
    plain = any(map(table.find, (POSITION[0], QUATERNION[0], YAW)))
    if not plain and (export := as_export(table, request)):
        return read_export_truth(export, request)
    return read_truth_table(table, movement, request.take('time_unit') or 'auto')


def folder_points(
    folder: Path, kind: str, given: Points, notes: list[str], names: Sequence[str] = ()
) -> Points:
    """Return the anchors or tags that the parameters give, else those of a folder."""
    suffixes = (*TABLE_SUFFIXES, *YAML_SUFFIXES)
    if not given:
        file = find_file(folder, f'{kind}s', suffixes)
        return read_points(file, kind, notes, names) if file else {}
    # The parameters may be there to stand in for a file that cannot be read.
    with suppress(EmpiricalKfError):
        if (file := find_file(folder, f'{kind}s', suffixes)) and read_points(
            file, kind, names=names
        ) != given:
            notes.append(f'{file}: not used, since the parameters give other {kind}s')
    return given


def _own_parameters(folder: Path, notes: list[str]) -> dict[str, Any]:
    """Return the Estimator's settings in a folder's parameters.yaml."""
    file = find_file(folder, 'parameters', YAML_SUFFIXES)
    if file is None:
        return {}
    given = all_parameters(read_yaml(file), str(file))
    try:
        settings = Settings.from_parameters(given)
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{file}: {error}') from None
    if others := [name for name in given if name not in Settings.declarations()]:
        notes.append(
            f'{file}: ignored {", ".join(others):.200}; a track holds only estimation parameters, '
            'so check the spelling or give the file to --params-file'
        )
    return {name: getattr(settings, name) for name in Settings.declarations() if name in given}
