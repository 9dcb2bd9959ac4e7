"""Columns that parameters name, flags of validity, and the names of units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import Units, combined_unit, is_factor, split_unit
from empirical_kf.files.request import Request
from empirical_kf.files.tables.cells import is_value, parse_number
from empirical_kf.files.tables.table import Column, Ids, Table
from empirical_kf.files.text import Remarks

_TRUE = ('true', 'yes', 'y', 'on', 'ok', 'good', 'valid', 'success')
_FALSE = ('false', 'no', 'n', 'off')
_SYMBOLS = {
    'rads': 'rad/s',
    'degs': 'deg/s',
    'ms2': 'm/s²',
    'ms': 'm/s',
    'cms': 'cm/s',
    'mms': 'mm/s',
    'kmh': 'km/h',
    'hpa': 'hPa',
    'kpa': 'kPa',
}
_FIELD_SYMBOLS = {'t': 'T', 'mt': 'mT', 'ut': 'µT', 'nt': 'nT', 'g': 'gauss', 'mg': 'milligauss'}


def named_index(table: Table, request: Request, parameter: str) -> int | None:
    """Return the column that a parameter names, if it is set and the table has that column."""
    name = (request.get(parameter) or '').partition('=')[0]
    index = table.index_of(name) if name else None
    if index is not None:
        request.take(parameter)
    return index


def flag_column(table: Table, request: Request, parameter: str) -> Column | None:
    """Return the column of a rule such as ``valid`` or ``status=0``."""
    index = named_index(table, request, parameter)
    return None if index is None else Column(index)


def passes(flags: Ids, rule: str) -> Array:
    """Return whether each row's flag is true or, if the rule has a value, equals that."""
    _, equals, wanted = rule.partition('=')
    meanings = [_meaning(name) for name in flags.names]
    if equals:
        good = [meaning == _meaning(wanted) for meaning in meanings]
    else:
        good = [
            meaning in _TRUE if isinstance(meaning, str) else meaning != 0 for meaning in meanings
        ]
    return np.array(good, bool)[flags.codes]


def _meaning(text: str) -> float | str:
    text = text.strip().lower()
    if text in _TRUE[:4] + _FALSE:
        return float(text in _TRUE)
    try:
        return parse_number(text) if is_value(text) else text
    except ValueError:
        return text


def span(table: Table, columns: list[Column]) -> str:
    """Return the first and the last of some columns' headings, without their units."""
    headings = (table.header[column.index][:60] for column in (columns[0], columns[-1]))
    names = (name if split_unit(name)[1].isdigit() else split_unit(name)[0] for name in headings)
    return ' to '.join(dict.fromkeys(names))


def with_scale(
    table: Remarks, column: Column, parameter: str, scale: float | None, units: Units
) -> Column:
    """Return a column in the unit that its heading and a scale parameter give together."""
    if scale and column.scale == 1 and is_factor(scale, units):
        table.note(
            f'{parameter} names another unit than the headings do, and was applied; unset it if '
            'the headings are right'
        )
    return replace(column, scale=combined_unit(column.scale, scale, units))


def with_parameter(
    table: Remarks, request: Request, parameter: str, columns: list[Column], units: Units
) -> list[Column]:
    """Apply the size of a scale parameter to columns, and record whether it has an effect."""
    scale = request.get(parameter)
    scaled = [with_scale(table, item, parameter, scale and abs(scale), units) for item in columns]
    if scale and (scale < 0 or scaled != columns):
        request.take(parameter)
    return scaled


def unit_of(scale: float | None, units: Units | None, usual: str) -> str:
    """Return the name of the unit of size ``scale``, in SI units that are called ``usual``."""
    if scale in (None, 1.0) or not units:
        return usual
    name = next((name for name, size in units.items() if size == scale), None)
    symbols = _FIELD_SYMBOLS if usual == 'T' else _SYMBOLS
    return f'units of {scale:.6g} {usual}' if name is None else symbols.get(name, name)
