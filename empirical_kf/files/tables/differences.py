"""Read time differences from a table with a row for each."""

from __future__ import annotations

import numpy as np

from empirical_kf.columns import ANCHOR, METRES, TAG, Quantity
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Differences
from empirical_kf.files.links import spelling
from empirical_kf.files.request import Part, Request
from empirical_kf.files.tables.clocks import Clock, read_clocked
from empirical_kf.files.tables.named import named_index, span, unit_of, with_parameter
from empirical_kf.files.tables.ranges import rows_of_tag
from empirical_kf.files.tables.table import Column, Table
from empirical_kf.sensors.uwb import TDOA

_POWERS = {'s': 0, 'sec': 0, 'us': 2, 'ns': 3, 'ps': 4}
#: A difference may be given as the time that light takes for it.
_UNITS = {
    **METRES,
    **{unit: 299_792_458 * 1e-3**power for unit, power in _POWERS.items()},
}
_NAMES = f'{TDOA.quantities[0].others} rangediff rangedifference distancedifference timedifference'
# The plurals are named, or their s would pass for seconds.
_PLURALS = ' '.join(f'{name}s' for name in ['difference', *_NAMES.split()])
#: The quantity that each parameter may name. The UTIL data set's tables have idA and idB.
_QUANTITIES = {
    'tdoa_field': Quantity('difference', f'{_NAMES} {_PLURALS}', _UNITS),
    'tdoa_anchor_field': Quantity('anchor', f'idb {ANCHOR.others}'),
    'tdoa_reference_field': Quantity(
        'reference',
        'ida ref referenceid refid referenceanchor refanchor referenceanchorid refanchorid',
    ),
}


def difference_columns(table: Table, request: Request, own: bool = False) -> list[Column]:
    """Return the columns of the difference, the anchor and the reference, or none.

    A table that is their ``own`` must have them.
    """
    found = []
    for parameter, quantity in _QUANTITIES.items():
        index = named_index(table, request, parameter)
        column = table.find(quantity) if index is None else table.column_at(index, quantity.units)
        if column is None and own:
            error = table.lacks(f'no column {quantity.name}', ['time,anchor,reference,difference'])
            raise EmpiricalKfError(f'{error}, or set {parameter}' if table.header else str(error))
        if column is None:
            return []
        found.append(column)
    return found


def read_differences(table: Table, request: Request, clock: Clock, found: list[Column]) -> Part:
    """Return the differences in the columns that `difference_columns` found."""
    (value,) = with_parameter(table, request, 'range_scale', found[:1], _UNITS)
    named = named_index(table, request, 'range_tag_field')
    labels = [*found[1:], *filter(None, [table.find(TAG) if named is None else Column(named)])]
    time, (values,), ids = read_clocked(table, clock, [value], labels)
    kept = ~np.isnan(values)
    if not kept.all():
        table.note(f'tdoa has no value in {np.count_nonzero(~kept):,} of {len(time):,} rows')
    if len(ids) == 3 and request.get('tag'):
        kept &= rows_of_tag(table, ids[2], request.take('tag'))
    if not kept.any():
        raise table.error('its differences are all empty; check that it was saved completely')
    names = [[spelling(name, request.labels) for name in item.names] for item in ids[:2]]
    names.append(list(ids[2].names) if len(ids) == 3 else [''])
    codes = [item.codes[kept] for item in ids] + [np.zeros(kept.sum(), int)] * (3 - len(ids))
    shape = tuple(map(len, names))
    present, link = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
    spelt = [
        (names[0][a], names[1][b], names[2][c])
        for a, b, c in zip(*np.unravel_index(present, shape))
    ]
    order = {pair: at for at, pair in enumerate(sorted(set(spelt)))}
    link = np.array([order[pair] for pair in spelt])[link]
    rows = Differences(time[kept], values[kept], link, tuple(order))
    return Part(
        TDOA.name, rows, table.path, span(table, [value]), unit_of(value.scale, _UNITS, 'm')
    )
