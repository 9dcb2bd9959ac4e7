"""Read the measurements in one file, or gather those in the files of a folder."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from pathlib import Path

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Series
from empirical_kf.files.logs.formats import read_file
from empirical_kf.files.logs.message_paths import Export
from empirical_kf.files.logs.ros_exports import read_exports
from empirical_kf.files.request import RANGES, Contents, Progress, Request
from empirical_kf.files.tables.measurements import NoMeasurementsError
from empirical_kf.files.tables.table import Table
from empirical_kf.files.tables.times import restart_remark
from empirical_kf.files.tracks.file_names import may_hold_measurements, own_sensor, sort_files
from empirical_kf.messages.settings import MessageSettings
from empirical_kf.sensors.catalogue import SENSORS, pose_sensors
from empirical_kf.sensors.uwb import TDOA


def read_single(path: Path, request: Request, progress: Progress | None) -> Contents:
    """Return the measurements in one file, whatever its format."""
    found = read_file(path, request, progress, renamed=bool(request.get('table_columns')))
    contents = read_exports([found], request) if isinstance(found, Export) else found
    if not contents.parts:
        raise EmpiricalKfError('; '.join(contents.notes) or f'{path} holds no measurements')
    return _with_restarts(contents)


def read_folder(folder: Path, request: Request, progress: Progress | None) -> Contents:
    """Return the measurements in a folder, with a note that names each table left unread.

    The track's own tables must be read, and those that a maker names are read for what they add.
    Other files are tried where there are neither, or for what the user asks for and they lack.
    """
    own, makers, rest = sort_files(folder)
    given = [request.get(f'{kind}_file') for kind in ('anchors', 'tags', 'truth', 'known_points')]
    known = {os.path.realpath(os.path.expanduser(file)) for file in given if file}
    rest = [file for file in rest if os.path.realpath(file) not in known]
    others = [file for file in rest if may_hold_measurements(file)]
    leading = [file for file in own + makers if own_sensor(file) not in pose_sensors()]
    topics = MessageSettings.from_parameters(request.parameters)
    makers = [file for file in makers if file in leading or topics.topic(own_sensor(file))]
    renamed = _to_rename(leading or others, request) or _to_rename(
        [file for file in makers if file not in leading], request
    )
    gathered = _Gathered(request)
    for index, file in enumerate([*own, *makers]):
        share = _share(progress, index, len(own + makers))
        if file not in gathered.contents.files:
            gathered.add(file, share, file in renamed, needed=file in own, spare=file in makers)
    alone = not leading
    asked = [sensor.name for sensor in SENSORS if request.get(sensor.field)]
    asked += [RANGES] if request.anchors or not request.need_anchors or gathered.exports else []
    asked = [name for name in asked if name != RANGES or not gathered.has(TDOA.name)]
    asked += [TDOA.name] if request.get('tdoa_field') else []
    wanted = [] if alone else [name for name in asked if not gathered.has(name)]
    if alone or wanted or gathered.exports:
        for index, file in enumerate(others):
            if file not in gathered.contents.files:
                share = _share(progress if alone else None, index, len(others))
                gathered.add(
                    file, share, file in renamed, spare=not alone, only=None if alone else wanted
                )
    contents = gathered.finish()
    if not contents.parts:
        if named := [gathered.faults[file] for file in makers if file in gathered.faults]:
            raise EmpiricalKfError(named[0])
        held = ', '.join(sorted(file.name for file in folder.iterdir())[:8]) or 'nothing'
        causes = [*gathered.faults.values(), *contents.notes][:2]
        raise EmpiricalKfError(
            '. '.join(
                [
                    f'{folder} is neither a bag nor a track folder, which has ranges.csv, '
                    f'tdoa.csv or imu.csv; it holds {held}',
                    *causes,
                ]
            )
        )
    contents.notes += [
        f'did not read {gathered.faults[file]}' for file in makers if file in gathered.faults
    ]
    unread = [file.name for file in rest if file not in contents.files]
    if not request.need_anchors:
        unread = [name for name in unread if not name.lower().startswith('anchor_ranges.')]
    if unread:
        more = f' and {len(unread) - 30} more' if len(unread) > 30 else ''
        contents.notes.append(f'{folder}: did not read {", ".join(unread[:30])}{more}')
    return _with_restarts(contents)


def _to_rename(files: Sequence[Path], request: Request) -> list[Path]:
    """Return the tables that ``table_columns`` is for: those with no header, else of its width."""
    names, tables = request.get('table_columns'), []
    for file in files if names else ():
        try:
            tables.append(Table(file))
        except EmpiricalKfError:
            continue  # Reading it will say why.
    bare = [table for table in tables if not table.header]
    fitting = [table for table in tables if table.layout.width == len(names)]
    # Tables of one width with different headers are different sensors', and none is meant.
    alike = len({tuple(table.header) for table in fitting}) == 1
    return [table.path for table in bare or (fitting if alike else [])]


class _Gathered:
    """The contents of several files, in which no sensor comes twice.

    Attributes:
        contents: What has been read so far.
        exports: Those that are still to be read.
        faults: Why a file was left out, with its name.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self.contents = Contents()
        self.exports: list[Export] = []
        self.faults: dict[Path, str] = {}

    def has(self, name: str) -> bool:
        return any(part.name == name for part in self.contents.parts)

    def add(
        self,
        file: Path,
        progress: Progress | None,
        renamed: bool,
        needed: bool = False,
        spare: bool = False,
        only: Sequence[str] | None = None,
    ) -> None:
        """Read a file. A ``needed`` one must hold something; a ``spare`` one may be faulty."""
        try:
            found = read_file(file, self._request, progress, renamed)
        except EmpiricalKfError as error:
            if needed or not (spare or isinstance(error, NoMeasurementsError)):
                raise
            self.faults[file] = str(error)
            if only and not isinstance(error, NoMeasurementsError):
                self.contents.notes.append(f'did not read {error}')
            return
        if isinstance(found, Export):
            self.exports.append(found)
            self.contents.files.append(file)
        elif only is None or any(part.name in only for part in found.parts):
            self.contents.merge(file, found, spare)

    def finish(self) -> Contents:
        """Read the exports, and return everything."""
        if self.exports:
            request = copy.copy(self._request)
            # The anchors are for those, and promise no more.
            if self.has(RANGES) or self.has(TDOA.name):
                request.set_points({}, request.tags)
            try:
                found = read_exports(self.exports, request)
            except EmpiricalKfError as error:
                if not self.contents.parts:
                    raise
                others = ', '.join(export.table.path.name for export in self.exports)
                lost = f'. So none of {others:.300} is read' if len(self.exports) > 1 else ''
                self.contents.notes.append(f'did not read {error}{lost}')
            else:
                self.contents.merge(self.exports[0].table.path, found, spare=True)
        return self.contents


def _with_restarts(contents: Contents) -> Contents:
    for part in contents.parts:
        rows = part.rows
        # A table may be sorted by anchor, so only one anchor's times can show a restart.
        time = rows.time[rows.link == rows.link[0]] if not isinstance(rows, Series) else rows.time
        if remark := restart_remark(time):
            contents.notes.append(f'{part.path}: {remark}')
    return contents


def _share(progress: Progress | None, index: int, count: int) -> Progress | None:
    return None if progress is None else lambda share: progress((index + share) / count)
