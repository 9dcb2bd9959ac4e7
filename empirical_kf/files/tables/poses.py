"""Read tables of poses: the ground truth, and estimates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from empirical_kf import columns
from empirical_kf.arrays import Array
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Series, Truth
from empirical_kf.files.tables.table import Column, Table
from empirical_kf.files.tables.times import in_seconds, time_column, timed_rows
from empirical_kf.files.text import PathLike

_TUM_HEADER = ['time', 'x', 'y', 'z', 'qx', 'qy', 'qz', 'qw']
_TOO_LARGE_FOR_SECONDS = re.compile(r'\d{11,}([.,]\d*)?|[1-9][.,\d]*[eE]\+?1\d')
_SYMMETRIC = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


def read_truth_table(
    table: Table, movement: Path | None, time_unit: str
) -> tuple[Truth, list[str]]:
    """Return a table's ground truth, with the spans in ``movement``, and notes for the user."""
    name_tum(table)
    position = _position_columns(table)
    attitude = table.find_all(columns.QUATERNION)
    if not attitude and (yaw := table.find(columns.YAW)):
        attitude = [yaw]
    if not position and not attitude:
        raise table.lacks('neither a position nor an attitude', _TUM_HEADER)
    time, (points, turns) = _read_groups(table, time_unit, [position, attitude])
    positions = attitudes = None
    if points is not None:
        if np.isnan(points[:, 2:]).all():
            positions = _known(time, points[:, :2])
            if positions is not None:
                padded = np.insert(positions.values, 2, np.nan, axis=1)
                positions = Series(positions.time, padded)
        else:
            positions = _known(time, points)
    if turns is not None:
        attitudes = _known(time, unit_quaternions(table, turns, attitude[0]))
    if positions is None and attitudes is None:
        raise table.error(
            'no row has a whole position or attitude; check that it is the ground truth'
        )
    intervals = None if movement is None else _read_intervals(movement, time_unit)
    return Truth(positions, attitudes, intervals), table.notes


def read_estimates(path: PathLike) -> Estimates:
    """Read estimates from a table, as `write_estimates` writes it, or from a TUM file."""
    table = Table(path)
    name_tum(table)
    groups = [
        _position_columns(table),
        table.find_all(columns.POSITION_COVARIANCE),
        table.require(columns.VELOCITY) if all(map(table.find, columns.VELOCITY)) else [],
        table.find_all(columns.QUATERNION),
        table.find_all(columns.ATTITUDE_COVARIANCE),
    ]
    if not groups[0] and not groups[3]:
        raise table.lacks('neither a position nor an attitude', _TUM_HEADER)
    if any(groups[1]) and not groups[0]:
        raise table.lacks('a covariance but no position', _TUM_HEADER[:4])
    # The setting time_unit is for recordings. These are seconds, however far apart, if they can be.
    first = table.first_cells(table.require([columns.TIME])[0].index)
    unit = 'auto' if any(map(_TOO_LARGE_FOR_SECONDS.fullmatch, first)) else 's'
    time, (position, spread, velocity, quaternion, turn_spread) = _read_groups(table, unit, groups)
    if position is not None and position.shape[1] == 2:
        raise table.lacks('no column z', _TUM_HEADER[:4])
    if quaternion is not None:
        quaternion = unit_quaternions(table, quaternion, groups[3][0])
    if not table.layout.header and position is not None and quaternion is not None:
        # The TUM format has no way to leave a part out, so writers fill it with a constant.
        if np.all(quaternion == (0.0, 0.0, 0.0, 1.0)):
            quaternion = None
        elif not position.any():
            position = None
    estimates = Estimates(
        time,
        position,
        None if spread is None else spread[:, _SYMMETRIC],
        velocity,
        quaternion,
        None if turn_spread is None else turn_spread[:, _SYMMETRIC],
    )
    return estimates if np.all(np.diff(time) > 0) else estimates.select(_last_at_each(time))


def name_tum(table: Table) -> None:
    """Give a TUM file, which has none, its header."""
    if not table.header and (table.layout.width, table.layout.delimiter) == (8, ' '):
        table.header = _TUM_HEADER


def _position_columns(table: Table) -> list[Column]:
    return table.find_all(columns.POSITION[: 3 if table.find(columns.POSITION[2]) else 2])


def _read_groups(
    table: Table, time_unit: str, groups: Sequence[list[Column]]
) -> tuple[Array, list[Array | None]]:
    """Return the times, and each group of columns in shape (n, k), or None if it is empty."""
    column = time_column(table, table.require([columns.TIME])[0], time_unit)
    time, *arrays = table.read([column, *(item for group in groups for item in group)])[0]
    time, arrays, _ = timed_rows(table, column, time, arrays, [])
    return time, [np.column_stack([arrays.pop(0) for _ in g]) if g else None for g in groups]


def unit_quaternions(table: Table, values: Array, first: Column) -> Array:
    """Return unit quaternions from quaternions or yaws; NaN where a tracker wrote zeros."""
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    if values.shape[1] == 1:
        if first.scale is None and np.any(np.abs(values) > 7.0):
            raise table.error('its yaw exceeds a full turn; name the column yaw_deg or yaw_rad')
        zero = np.zeros_like(values)
        return np.hstack([zero, zero, np.sin(values / 2), np.cos(values / 2)])
    length = np.linalg.norm(values, axis=1, keepdims=True)
    length[length == 0] = np.nan
    if np.count_nonzero(np.abs(length - 1) > 0.1) > len(length) / 2:
        raise table.error('its quaternions are not of unit length; check qx, qy, qz and qw')
    return values / length


def _known(time: Array, values: Array) -> Series | None:
    """Return the finite rows in order of time, one for each time."""
    series = Series(time, values).select(np.flatnonzero(np.isfinite(values).all(axis=1)))
    return series.select(_last_at_each(series.time)) if len(series.time) else None


def _last_at_each(time: Array) -> Array:
    order = np.argsort(time, kind='stable')
    return order[np.append(np.diff(time[order]) > 0, True)]


def _read_intervals(path: Path, time_unit: str) -> Array:
    table = Table(path)
    ends = [time_column(table, column, time_unit) for column in table.require(columns.INTERVAL)]
    intervals = np.column_stack(table.read(ends)[0])
    if not np.all(intervals[:, 0] <= intervals[:, 1]):
        raise table.error('each row needs a start, and an end that is not before it')
    if ends[0].scale is None and intervals.max() > 1e11:
        intervals = in_seconds(table, intervals.ravel()).reshape(-1, 2)
    return intervals
