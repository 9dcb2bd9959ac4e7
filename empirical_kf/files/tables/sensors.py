"""Read the vector sensors, odometry and reference vectors from a table."""

from __future__ import annotations

import numpy as np

from empirical_kf.estimation.recording import Series
from empirical_kf.files.tables.columns import PHOTODIODE, SENSOR_COLUMNS, split_unit, squash, vector
from empirical_kf.files.tables.table import Column, Table
from empirical_kf.files.tables.times import read_timed


def sensor_columns(table: Table, own: str = '') -> dict[str, list[Column]]:
    """Return the columns of each sensor in a table.

    The sensor ``own``, which the file is named after, may also have the columns x, y and z.
    """
    found = {}
    for sensor, quantities in SENSOR_COLUMNS.items():
        if sensor != 'odometry':
            found[sensor] = table.find_all(quantities)
            if sensor == own and not found[sensor]:
                plain = vector('', '', quantities[0].units)
                found[sensor] = table.find_all(plain) or table.require(quantities)
        elif own == sensor or (table.find(quantities[0]) and table.find(quantities[2])):
            forward, sideways, turn = quantities
            optional = [sideways] if table.find(sideways) else []
            found[sensor] = table.require([forward, *optional, turn])
    found['photodiodes'] = _photodiodes(table)
    return {sensor: columns for sensor, columns in found.items() if columns}


def read_sensors(
    table: Table, found: dict[str, list[Column]], time_unit: str, field_scale: float | None
) -> dict[str, Series]:
    """Return each sensor's readings; ``field_scale`` is the unit of a field that names none."""
    columns = [
        column.or_scale(field_scale) if sensor in ('magnetometer', 'field_reference') else column
        for sensor, group in found.items()
        for column in group
    ]
    time, arrays, _ = read_timed(table, time_unit, columns)
    readings = {}
    for sensor, group in found.items():
        values = np.column_stack([arrays.pop(0) for _ in group])
        # Sensors that share a table at different rates leave their cells empty in others' rows.
        heard = ~np.isnan(values).all(axis=1)
        if sensor == 'odometry' and len(group) == 2:
            values = np.insert(values, 1, 0.0, axis=1)
        if heard.all():
            readings[sensor] = Series(time, values)
            continue
        table.note(f'{sensor} has no value in {np.count_nonzero(~heard):,} of {len(time):,} rows')
        if heard.any():
            readings[sensor] = Series(time[heard], values[heard])
    if not readings:
        raise table.error(f'the columns of {", ".join(found)} are empty; fill or remove them')
    return readings


def _photodiodes(table: Table) -> list[Column]:
    """Return the photodiodes in order of their numbers or, if they have none, of their columns."""
    matches = (PHOTODIODE.fullmatch(squash(split_unit(name)[0])) for name in table.header)
    order = sorted((int(match[1] or 0), index) for index, match in enumerate(matches) if match)
    return [Column(index) for _, index in order]
