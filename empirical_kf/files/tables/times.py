"""Settle the unit of a table's times, and find where they wrap, go back or start again."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import SECONDS
from empirical_kf.estimation.inputs.clocks import duration
from empirical_kf.estimation.kernel.protocol import MAX_SPAN
from empirical_kf.files.tables.cells import is_value, parse_number
from empirical_kf.files.tables.table import Column, Ids, Table
from empirical_kf.files.text import Remarks

#: Unix times from 2001 to 2100, in seconds. No two units' spans overlap.
_UNIX_SPAN = (1e9, 4.1e9)
#: No sensor is this many seconds between readings, as a rule.
_SLOW = 5.0
#: A sensor's usual rate in Hz: midway, by ratio, between a slow tag's and a fast IMU's.
_USUAL_RATE = 30.0
DAY = 86400.0
#: Where a count of samples may wrap.
COUNTER_PERIODS = (2**8, 2**16, 2**32)
#: The periods (s) of the clocks that microcontrollers keep.
_WRAPS = {
    2**16 / 1e3: '16-bit count of milliseconds',
    2**32 / 1e6: '32-bit count of microseconds',
    2**32 / 1e3: '32-bit count of milliseconds',
}
#: A step back is a wrap if it is the whole period, to within this share of it.
_WRAP_SLACK = 0.01
#: Rows that are only out of order step back by less than this, s.
_RESTART = 1.0


def timed_rows(
    table: Table, column: Column, time: Array, values: list[Array], ids: list[Ids]
) -> tuple[Array, list[Array], list[Ids]]:
    """Return the ``time`` of ``column`` in seconds, and the other columns, where there is one."""
    timed = np.isfinite(time)
    if not timed.any():
        raise table.error('its time column is empty; check that it was saved completely')
    if not timed.all():
        table.note(f'skipped {len(time) - np.count_nonzero(timed):,} rows that have no time')
        time, values = time[timed], [array[timed] for array in values]
        ids = [replace(item, codes=item.codes[timed]) for item in ids]
    if column.dates:
        return unwrapped(time, (DAY,)), values, ids
    return clock_seconds(table, time, bool(column.scale), ids), values, ids


def clock_seconds(table: Remarks, time: Array, is_seconds: bool, ids: Sequence[Ids] = ()) -> Array:
    """Return the seconds that a clock's numbers stand for, given in the order of their rows.

    Args:
        table: Takes the notes.
        time: Finite numbers, shape (n,).
        is_seconds: Whether their unit was stated, and has been converted.
        ids: The rows' anchors and the like. A table may be sorted by them.
    """
    for per_second in (1,) if is_seconds else (1, 1000):
        if (of_day := _time_of_day(time, per_second)) is not None:
            table.note('its times are hours, minutes and seconds run together, and were read so')
            return unwrapped(of_day, (DAY,))
    return _past_wraps(table, time if is_seconds else in_seconds(table, time), ids)


def _past_wraps(table: Remarks, time: Array, ids: Sequence[Ids]) -> Array:
    """Return seconds that go on rising where a microcontroller's clock wraps."""
    back = np.flatnonzero(time[1:] < time[:-1])
    if len(back) and len(back) > 10 * np.count_nonzero(time[1:] > time[:-1]):  # The newest first.
        return _past_wraps(table, time[::-1], [Ids(k.codes[::-1], k.names) for k in ids])[::-1]
    # Rows in no order step back by any amount.
    if not 0 < len(back) < len(time) / 10:
        return time
    starts = _sorted_by_id(time, ids)
    back = np.setdiff1d(back, starts - 1)
    for period, name in _WRAPS.items():
        misses = np.abs((time[back] - time[back + 1]) / period - 1)
        if np.any(misses < _WRAP_SLACK) and np.ptp(time) <= period >= time.max():
            table.note(f'its clock is a {name}, which wraps after {period:.0f} s; it was unwrapped')
            return np.concatenate([unwrapped(run, (period,)) for run in np.split(time, starts)])
    return time


def _sorted_by_id(time: Array, ids: Sequence[Ids]) -> Array:
    """Return the rows where time starts again because a table gives one anchor after another."""
    for item in ids:
        starts = np.flatnonzero(np.diff(item.codes)) + 1
        if 0 < len(starts) < len(item.names):
            return starts[np.abs(time[starts] - time[starts - 1]) > _RESTART]
    return np.empty(0, int)


def _time_of_day(time: Array, per_second: int) -> Array | None:
    """Return the seconds since midnight if times are written as HHMMSS, as a TREK1000 does.

    Such times have no minute or second past 59, and leap by 40 as each minute ends.
    """
    if not 0 <= time.min() < time.max() < 240_000 * per_second:
        return None
    if np.any(time[:: len(time) // 1000 + 1] / per_second % 100 >= 60):
        return None  # Most clocks show this at once.
    minutes, second = np.divmod(time / per_second, 100)
    hour, minute = np.divmod(minutes, 100)
    if second.max() >= 60 or minute.max() >= 60:
        return None
    seconds = np.round(3600 * hour + 60 * minute + second, 6)
    ordered = np.unique(unwrapped(seconds, (DAY,)))
    steps, new_minute = np.diff(ordered), np.diff(ordered // 60) > 0
    if not new_minute.any() or new_minute.all():
        return None
    # A log that only pauses now and then would not always take up again on the minute.
    return seconds if np.median(steps[new_minute]) <= 2 * steps[~new_minute].max() else None


def unwrapped(counter: Array, periods: Sequence[float]) -> Array:
    """Return a counter that goes on rising where it wraps, at one of ``periods``."""
    known = np.isfinite(counter)
    values = counter[known]
    period = next((period for period in periods if len(values) and values.max() <= period), None)
    if period is None:
        return counter
    # A step of nearly a whole period is a wrap. Any smaller one is a restart, or disorder.
    steps = np.diff(values, prepend=values[0]) / period
    counter = counter.copy()
    counter[known] -= period * np.cumsum(np.where(np.abs(steps) > 0.9, np.sign(steps), 0.0))
    return counter


def spread(time: Array) -> Array:
    """Return times that rise evenly to the stamp of each burst, for rows stamped on arrival."""
    ends = np.flatnonzero(np.diff(time, append=np.inf) != 0)
    if len(ends) in (1, len(time)) or np.any(np.diff(time) < 0):
        return time
    steps = np.diff(time[ends]) / np.diff(ends)
    # A burst after a pause was not measured all through the pause.
    steps = np.minimum(np.append(np.inf, steps), 2 * np.median(steps))
    steps[0] /= 2
    burst = np.searchsorted(ends, np.arange(len(time)))
    return time - (ends[burst] - np.arange(len(time))) * steps[burst]


def restart_remark(time: Array) -> str:
    """Tell if one source's times form a few rising runs, as when its clock is set back."""
    starts = np.flatnonzero(np.diff(time) < -_RESTART) + 1
    if not 0 < len(starts) <= len(time) / 50:
        return ''
    # A run's outermost rows are passed over, since one outlier also ends a run.
    spans = sorted((run[2], run[-3]) for run in np.split(time, starts) if len(run) >= 10)
    if any(later[0] < earlier[1] - _RESTART for earlier, later in pairwise(spans)):
        return (
            f'its times go back from {time[starts[0] - 1]:.1f} to {time[starts[0]]:.1f} s and '
            'cover the same span again, so the rows were interleaved; if the clock started again, '
            'split the table there'
        )
    first = starts[0]
    if len(spans) > 1 and time[first - 1] - time[first] > np.ptp(time[:first]) + MAX_SPAN:
        return (
            f'its times go back by {duration(time[first - 1] - time[first])} at '
            f'{time[first - 1]:.1f} s, so the rows below were taken first; if the clock was set '
            'back, split the table there'
        )
    return ''


def time_column(table: Table, column: Column, unit: str) -> Column:
    """Give a column of times the unit that the setting ``time_unit`` or its first cells show."""
    first = table.first_cells(column.index)
    if first and not column.dates and re.search(r'\d[:/]\d|\d[-.]\d+[-.]\d\d(\d\d)?\b', first[0]):
        raise table.error(
            f'the time {first[0]!r:.40} is ambiguous or incomplete; write times as seconds, or as '
            'ISO dates such as 2024-03-01T12:30:00.25Z'
        )
    if column.scale is None and unit == 'auto':
        # Unix nanoseconds exceed a float's digits, so they must be scaled while still text.
        sizes = (parse_number(cell, '.') for cell in first if len(cell) > 9 and is_value(cell))
        if any(size >= _UNIX_SPAN[0] * 1e8 for size in sizes):
            unit = 'ns'
    return column.or_scale(SECONDS.get(unit))


def in_seconds(table: Remarks, time: Array) -> Array:
    """Convert times of no stated unit, or raise if more than one unit is plausible."""
    ordered = time if np.all(time[1:] >= time[:-1]) else np.sort(time)
    steps = np.diff(ordered[:100_000])
    steps = np.sort(steps[steps > 0]) if steps.any() else np.zeros(1)
    for per_second in (1.0, 1e3, 1e6, 1e9):
        middle, usual = ordered[len(time) // 2] / per_second, steps[len(steps) // 2] / per_second
        if _UNIX_SPAN[0] <= middle <= _UNIX_SPAN[1] and usual < 600:
            return time if per_second == 1.0 else time / per_second
    # The mean sees through bursts of readings; leaving out the longest steps, through pauses.
    step = float(np.mean(steps[: max(len(steps) * 19 // 20, 1)]))
    # Whole numbers may as well be the milliseconds of a fast sensor.
    if step < 1 or (step < _SLOW and np.any(time % 1)):
        return time
    if step >= _SLOW * 1e6:
        table.note('its times were read as nanoseconds; set time_unit if they are not')
        return time / 1e9
    if step < _SLOW or (step < 600 and (len(steps) < 10 or np.any(time % 1))):
        table.note(
            f'its times were read as seconds, {step:.3g} apart; set time_unit if they are not '
            'or, if they count samples, time_field and sample_rate'
        )
        return time
    rates = {unit: 1 / (step * SECONDS[unit]) for unit in ('s', 'ms', 'us', 'ns')}
    likely, other, *_ = sorted(rates, key=lambda unit: abs(np.log(rates[unit] / _USUAL_RATE)))
    raise table.error(
        f'its times are about {step:.4g} apart, so their unit is unclear; set time_unit:={likely} '
        f'if they come at {rates[likely]:.3g} Hz ({other} would make it {rates[other]:.3g} Hz)'
    )
