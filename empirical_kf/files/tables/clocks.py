"""Find what gives a table's rows their times: a column, a pair, a counter or their order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import SECONDS, TIME, Quantity, split_unit, squash
from empirical_kf.files.request import Request
from empirical_kf.files.tables.table import Column, Ids, Table
from empirical_kf.files.tables.times import COUNTER_PERIODS, time_column, timed_rows, unwrapped

_STAMP = r'(?:field)?(?:header)?(?:timestamp|stamp|time|tv|ts|t)?'
_WHOLE = re.compile(_STAMP + r'(?:s|secs?|seconds)')
_FRACTIONS = {
    1e9: re.compile(_STAMP + r'(?:ns|n(?:ano)?sec(?:ond)?s?|nanos)'),
    1e6: re.compile(_STAMP + r'(?:usecs?|microsec(?:ond)?s?)'),
    1e3: re.compile(_STAMP + r'(?:msecs?|millisec(?:ond)?s?)'),
}
_OTHER_TIMES = Quantity(
    'time',
    'timestamps headerstamp secondselapsed elapsed elapsedtime timeelapsed rostime systemtime '
    'hosttime pctime chiptime uptime',
    SECONDS,
)
_COUNTER = Quantity(
    'counter',
    'packetcounter samplecounter count sample samplenumber packetnumber packet seq sequence '
    'block index',
)
_STATED_RATE = re.compile(
    r'(?:sampl\w{1,3}|update|output|data)[ _]?(?:rate|frequency)\W{1,9}(\d+(?:[.,]\d+)?) ?Hz', re.I
)


@dataclass(frozen=True)
class Clock:
    """The source of a table's times.

    Attributes:
        columns: A time; whole seconds and a fraction; a counter; or none, for the rows' order.
        rate: Steps a second of the counter, of the rows, or of the fraction.
    """

    columns: tuple[Column, ...]
    rate: float | None = None


def find_clock(table: Table, request: Request) -> Clock | None:
    """Return a table's clock, or None if it has no time and no rate is known."""
    named = [table.index_of(name) for name in request.get('time_field') or ()]
    indices = [index for index in named if index is not None]
    if 0 < len(indices) == len(named) <= 2:
        request.take('time_field')
        if len(indices) == 2:
            unit = table.column_at(indices[1], SECONDS).scale or 1e-9
            return Clock(tuple(map(Column, indices)), round(1 / unit))
        if request.get('sample_rate'):
            return Clock((Column(indices[0]),), request.take('sample_rate'))
        return _of_times(table, table.column_at(indices[0], SECONDS), request)
    if pair := _seconds_and_fraction(table):
        return pair
    if column := table.find(TIME) or _other_time(table):
        return _of_times(table, column, request)
    stated = _STATED_RATE.search('\n'.join(table.preamble))
    rate = request.take('sample_rate') or (stated and float(stated[1].replace(',', '.')))
    counter = table.find(_COUNTER)
    if not rate:
        return None
    return Clock((counter,) if counter and table.first_cells(counter.index) else (), rate)


def require_clock(table: Table, request: Request) -> Clock:
    """Return a table's clock, or raise with the ways to give it one."""
    if clock := find_clock(table, request):
        return clock
    if counter := table.find(_COUNTER):
        raise table.error(
            f'it has no time, only the counter {table.header[counter.index]!r:.40}; set '
            'sample_rate to its steps a second'
        )
    raise table.error(
        f'it has no column time: its header is {", ".join(table.header)!r:.200}; set time_field '
        'to the column of times or, if there is none, sample_rate to the rows a second'
    )


def read_clocked(
    table: Table,
    clock: Clock,
    numbers: Sequence[Column],
    labels: Sequence[Column] = (),
    unlist: bool = False,
) -> tuple[Array, list[Array], list[Ids]]:
    """Return the times in seconds, and the given columns, of the rows that have a time."""
    own = clock.columns or ((Column(len(table.header)),) if unlist else ())
    arrays, ids = table.read([*own, *numbers], labels, unlist)
    values, rate = arrays[len(own) :], clock.rate
    if rate is None:
        return timed_rows(table, own[0], arrays[0], values, ids)
    if len(own) == 2:
        # Below 2 ** 53 the count of steps is exact, so that the time is rounded only once.
        steps = arrays[0] * rate + arrays[1]
        time = np.where(np.abs(steps) < 2**53, steps / rate, arrays[0] + arrays[1] / rate)
    elif clock.columns:
        time = unwrapped(arrays[0], COUNTER_PERIODS) / rate
    else:
        time = (np.cumsum(arrays[0] == 0) - 1 if unlist else np.arange(len(values[0]))) / rate
    return timed_rows(table, Column(0, 1.0), time, values, ids)


def _of_times(table: Table, column: Column, request: Request) -> Clock:
    unit = None if column.scale else request.take('time_unit')
    return Clock((time_column(table, column, unit or 'auto'),))


def _other_time(table: Table) -> Column | None:
    """Return a time under a rarer heading, or one that is only a unit, such as ``millis``."""
    names = [squash(heading) for heading in table.headings()]
    units = [at for at, name in enumerate(names) if len(name) > 1 and name in (*SECONDS, 'minute')]
    # Beside minutes or the like, such a column is only a part of the time.
    lone = len(units) == 1 and not names[units[0]].startswith('min')
    return table.find(_OTHER_TIMES) or (
        Column(units[0], SECONDS[names[units[0]]]) if lone else None
    )


def _seconds_and_fraction(table: Table) -> Clock | None:
    """Return the clock of whole seconds beside nanoseconds or microseconds, if that is the time."""
    names = [squash(heading) for heading in table.headings()]

    def below(index: int, limit: float) -> bool:
        numbers = table.first_numbers(index)
        return bool(numbers) and 10 * sum(
            not (n % 1 == 0 and 0 <= n < limit) for n in numbers
        ) < len(numbers)

    bare = [squash(split_unit(heading)[0]) for heading in table.headings()]
    times = [at for at, name in enumerate(bare) if name in TIME.spellings]
    for rate, pattern in _FRACTIONS.items():
        parts = [at for at, name in enumerate(names) if pattern.fullmatch(name) and below(at, rate)]
        wholes = [at for at, name in enumerate(names) if _WHOLE.fullmatch(name)]
        if rate == 1e9:  # Only nanoseconds are sure to be a part of a time that names no unit.
            wholes += [k for k in times if names[k] == bare[k] and not TIME.spellings[bare[k]][1]]
        # A whole time of its own, beside the two, stays the time.
        if parts and wholes and below(wholes[0], 2**32) and set(times) <= {wholes[0], parts[0]}:
            return Clock((Column(wholes[0]), Column(parts[0])), rate)
    return None
