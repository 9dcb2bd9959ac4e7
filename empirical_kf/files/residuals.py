"""Read a plain file of residuals: measured minus true."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import ANCHOR, METRES, RANGE, RESIDUAL, split_unit, squash
from empirical_kf.files.bags import is_bag
from empirical_kf.files.logs.archives import is_archive
from empirical_kf.files.logs.formats import is_log
from empirical_kf.files.points import read_anchors
from empirical_kf.files.request import Request
from empirical_kf.files.settings import InputSettings, column_names
from empirical_kf.files.tables.clocks import find_clock
from empirical_kf.files.tables.makers import recognise
from empirical_kf.files.tables.ranges import range_slots
from empirical_kf.files.tables.sensors import sensor_columns
from empirical_kf.files.tables.table import Column, Table
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.files.tracks.reading import folder_points
from empirical_kf.sensors.catalogue import SENSOR_COLUMNS


def holds_residuals(path: PathLike, parameters: Mapping[str, Any]) -> bool:
    """Say whether a path is a table of residuals: it has no times, or a column named so."""
    if not os.path.isfile(path := as_path(path)) or is_bag(path):
        return False
    request = Request(parameters)
    if is_archive(path) or is_log(path, request):
        return False
    table = Table(path).renamed(request.get('column_names'))
    if not table.header:
        return table.layout.width <= 2 or len(table.layout.sample) == 1
    if recognise(table, request).name or request.get('table_columns'):
        return False
    clock = find_clock(table, request)
    if table.find(RANGE):
        return not (clock or table.find(ANCHOR))
    if not clock:
        return True
    if not table.find(RESIDUAL) or sensor_columns(table, request):
        return False
    # Beside a column for each anchor, an error is a driver's status.
    given, names = read_anchors(parameters), column_names(parameters)
    request.set_points(folder_points(path.parent, 'anchor', given, [], names), {})
    return not range_slots(table, request, guess=False)


def read_residuals(path: PathLike, parameters: Mapping[str, Any] | None = None) -> dict[str, Array]:
    """Return each kind of residual in a table, shape (n,), in metres or tesla.

    The keys are ``range``, ``magnetometer_x`` to ``_z`` and ``sun_x`` to ``_z``. A table of one
    column holds range residuals. Gaps are NaN.
    """
    settings = InputSettings.from_parameters(parameters or {})
    table = Table(path).renamed(column_names(parameters or {}))
    found: dict[str, Column] = {}
    for sensor, scale in (
        ('magnetometer', settings.magnetometer_scale and abs(settings.magnetometer_scale)),
        ('sun', None),
    ):
        for axis, column in zip('xyz', table.find_all(SENSOR_COLUMNS[sensor])):
            found[f'{sensor}_{axis}'] = column.or_scale(scale)
    if not found and table.layout.width == 1 and not table.find(RESIDUAL):
        table.header = [_as_residual(table.header)]
    if ranges := table.find(RESIDUAL):
        found['range'] = ranges.or_scale(settings.range_scale)
    if not found and not table.header:
        raise table.error(
            f'it has {table.layout.width} columns and no header; put one residual on each line, '
            'with a decimal point, or add a header that names the column residual'
        )
    if not found:
        raise table.lacks(
            'no residuals and no time', ['residual', 'or mx, my, mz', 'or sx, sy, sz']
        )
    return dict(zip(found, table.read(list(found.values()))[0]))


def pooled(tables: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    """Join the residuals of each kind in several tables."""
    keys = dict.fromkeys(key for table in tables for key in table)
    return {key: np.concatenate([table[key] for table in tables if key in table]) for key in keys}


def _as_residual(header: list[str]) -> str:
    """Rename a lone column, keeping any unit in its heading."""
    name, unit = split_unit(header[0]) if header else ('', '')
    last = re.split(r'[ _]', name)[-1]
    return f'residual [{unit or (last if squash(last) in METRES else "")}]'
