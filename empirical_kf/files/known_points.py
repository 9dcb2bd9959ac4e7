"""Read the measured places on which the tag stood."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from empirical_kf.columns import HEIGHT, INTERVAL, POSITION, TIME
from empirical_kf.estimation.recording import KnownPoints, Recording
from empirical_kf.estimation.site import MAX_COORDINATE
from empirical_kf.files.request import Request
from empirical_kf.files.tables.table import Table
from empirical_kf.files.tables.times import in_seconds, time_column
from empirical_kf.files.text import PathLike
from empirical_kf.files.tracks.file_names import TABLE_SUFFIXES, find_file

#: More places than anyone measures by hand. Such a table is a ground truth.
MAX_POINTS = 1000


def with_known_points(recording: Recording, path: Path, request: Request) -> Recording:
    """Add the points of ``known_points_file``, or of a known_points.csv in or beside ``path``."""
    folder = path if path.is_dir() else path.parent
    if not (recording.ranges or recording.differences):
        return recording
    file = request.take('known_points_file') or find_file(folder, 'known_points', TABLE_SUFFIXES)
    if not file:
        return recording
    points, notes = read_known_points(
        file, request.get('time_unit') or 'auto', request.get('column_names') or ()
    )
    return replace(recording, known_points=points, notes=(*recording.notes, *notes))


def read_known_points(
    path: PathLike, time_unit: str = 'auto', names: Sequence[str] = ()
) -> tuple[KnownPoints, list[str]]:
    """Return a table's points, and notes for the user."""
    table = Table(path).renamed(names)
    axes = [*table.require(POSITION[:2]), *filter(None, [table.find(HEIGHT)])]
    clock = table.find_all(INTERVAL) or table.find_all([TIME]) * 2
    clock = [time_column(table, column, time_unit) for column in clock]
    values = np.column_stack(table.read([*axes, *clock])[0])
    if len(values) > MAX_POINTS:
        raise table.error(
            f'it has {len(values):,} points, where the limit is {MAX_POINTS:,}; give a whole track '
            'as truth.csv'
        )
    position = np.full((len(values), 3), np.nan)
    position[:, : len(axes)] = values[:, : len(axes)]
    if np.isnan(position[:, :2]).any() or (np.abs(position) > MAX_COORDINATE).any():
        raise table.error('each point needs a finite x and y, in metres; fill or remove the others')
    intervals = values[:, len(axes) :]
    name = os.path.abspath(table.path)
    if np.isnan(intervals).all():
        return KnownPoints(position, None, name), table.notes
    if not np.all(np.isfinite(intervals).all(axis=1) & (intervals[:, 0] <= intervals[:, 1])):
        raise table.error(
            'each point needs a time, or a start and an end that is not before it; give them for '
            'all points or for none'
        )
    # Too few times show no rate, so only the size of a Unix time can show its unit.
    if clock[0].scale is None and intervals.max() > 1e11:
        intervals = in_seconds(table, intervals.ravel()).reshape(-1, 2)
    return KnownPoints(position, intervals, name), table.notes
