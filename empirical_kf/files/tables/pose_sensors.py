"""Read the table of a sensor of the pose, which may leave components out and give a covariance."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import QUATERNION, YAW, Raw
from empirical_kf.estimation.recording import Series
from empirical_kf.files.request import Part
from empirical_kf.files.tables.clocks import Clock, read_clocked
from empirical_kf.files.tables.named import span, unit_of
from empirical_kf.files.tables.poses import unit_quaternions
from empirical_kf.files.tables.table import Column, Table
from empirical_kf.sensors.declaration import Sensor


def read_pose_sensor(table: Table, clock: Clock, sensor: Sensor, group: list[Column]) -> Part:
    """Return the readings in the columns that `own_columns` found. What they lack is NaN."""
    entries = {at: table.find(item) for at, item in sensor.covariance_columns().items()}
    given = {at: column for at, column in entries.items() if column}
    time, arrays, _ = read_clocked(table, clock, [*group, *given.values()], [])
    values = np.column_stack(arrays[: len(group)])
    present = ~np.isnan(values).all(axis=1)
    if raw := _raw(table, sensor):
        values = np.array([[raw.convert(value)] for value in values[:, 0].tolist()])
        unit = unit_of(group[0].scale, raw.quantity.units, raw.unit)
    else:
        values = _completed(table, sensor, group, values)
        unit = unit_of(group[0].scale, sensor.units(), sensor.unit)
    covariance = None
    if given:
        covariance = np.zeros((len(time), *[1 + max(map(max, given))] * 2))
        for (row, column), entry in zip(given, arrays[len(group) :]):
            covariance[:, row, column] = covariance[:, column, row] = np.nan_to_num(entry)
    if not present.any():
        raise table.error(f'the columns of {sensor.name} are empty; fill or remove them')
    if empty := np.count_nonzero(~present):
        table.note(f'{sensor.name} has no value in {empty:,} of {len(time):,} rows')
    series = Series(time, values, covariance).select(present)
    return Part(sensor.name, series, table.path, span(table, group), unit)


def own_columns(table: Table, sensor: Sensor) -> list[Column]:
    """Return the columns of those of a sensor's components that its table has."""
    raw = _raw(table, sensor)
    if raw and (column := table.find(raw.quantity)):
        return [_with_usual_unit(table, column, raw)]
    if not _has_quaternion(sensor):
        return _present(table, sensor, len(sensor.quantities))
    turn = table.find_all(QUATERNION) or list(filter(None, [table.find(YAW)]))
    if not (turn or sensor.optional):
        table.require(sensor.quantities, ['time'])
    return _present(table, sensor, 3) + turn


def _present(table: Table, sensor: Sensor, count: int) -> list[Column]:
    wanted = enumerate(sensor.quantities[:count])
    needed = [item for at, item in wanted if at not in sensor.optional or table.find(item)]
    return table.require(needed, ['time'])


def _has_quaternion(sensor: Sensor) -> bool:
    return sensor.quantities[3:] == QUATERNION


def _completed(table: Table, sensor: Sensor, group: list[Column], values: Array) -> Array:
    """Return all of a sensor's components, from the columns that were read."""
    count = 3 if _has_quaternion(sensor) else len(sensor.quantities)
    read = [at for at, item in enumerate(sensor.quantities[:count]) if table.find(item)]
    whole = np.full((len(values), len(sensor.quantities)), np.nan)
    whole[:, read] = values[:, : len(read)]
    if len(group) > len(read):
        whole[:, count:] = unit_quaternions(table, values[:, len(read) :], group[len(read)])
    return whole


def _raw(table: Table, sensor: Sensor) -> Raw | None:
    """Return what a table must give in place of a sensor's one component, which it lacks."""
    return next((item.raw for item in sensor.quantities if item.raw and not table.find(item)), None)


def _with_usual_unit(table: Table, column: Column, raw: Raw) -> Column:
    sizes = [number for number in table.first_numbers(column.index) if number > 0]
    if column.scale or not sizes:
        return column
    scale = 10.0 ** round(math.log10(raw.usual) - math.log10(np.median(sizes)))
    if scale not in (raw.quantity.units or {}).values():
        raise table.error(
            f'a {raw.quantity.name} of {np.median(sizes):.6g} is in no usual unit; give it in '
            f'{raw.unit}, or name its unit in the heading'
        )
    return column.or_scale(scale)
