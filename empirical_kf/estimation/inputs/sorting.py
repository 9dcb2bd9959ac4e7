"""Put a recording's events in the order in which a live filter would apply them."""

from __future__ import annotations

import bisect
from collections.abc import Iterator

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import MAX_SPAN
from empirical_kf.models.state import Kind

#: Rows handled at once, so that a long recording needs little more memory than its events.
_BLOCK = 1 << 16
#: More lone stamps than this, minutes apart, are a slow sensor's.
_MAX_OUTLIERS = 100


def spans(times: Array, size: int) -> Iterator[tuple[int, int]]:
    """Yield consecutive spans of about ``size`` sorted times that part no equal ones."""
    start = 0
    while start < len(times):
        stop = min(start + size, len(times))
        stop = bisect.bisect_right(times, times[stop - 1], stop)
        yield start, stop
        start = stop


def sort_events(events: Array) -> tuple[Array, Array]:
    """Sort events in place, as tuples sort, and keep each once.

    Returns:
        A view of the rows kept, and how many repeats of each kind were dropped.
    """
    times = events[:, 0]
    if np.any(times[1:] < times[:-1]):
        order = np.argsort(times, kind='stable')
        for column in events.T:
            column[:] = column[order]
    kept, repeats = 0, np.zeros(len(Kind), dtype=int)
    for start, stop in spans(times, _BLOCK):
        block = events[start:stop]
        if np.any(block[1:, 0] == block[:-1, 0]):
            block, repeated = _sort_ties(block)
            repeats += np.bincount(block[repeated, 1].astype(int), minlength=len(Kind))
            block = np.delete(block, repeated, axis=0) if len(repeated) else block
        events[kept : kept + len(block)] = block
        kept += len(block)
    return events[:kept], repeats


def first_outlier(times: Array) -> int:
    """Return where the lone stamps from the far future begin among sorted times, or their count."""
    end = len(times)
    for _ in range(_MAX_OUTLIERS):
        first = end
        while first > 0 and times[first - 1] == times[end - 1]:
            first -= 1
        if first == 0:
            break
        step = times[first] - times[first - 1]
        if step <= MAX_SPAN:
            return end if step <= MAX_SPAN / 2 else len(times)
        end = first
    return len(times)


def _sort_ties(events: Array) -> tuple[Array, Array]:
    """Sort rows that are in order of time already. Return them, and the indices of repeats."""
    group = np.cumsum(np.diff(events[:, 0], prepend=-np.inf) > 0)
    key = (group * len(Kind) + events[:, 1].astype(int)) * 65536 + events[:, 2].astype(int)
    if np.any(key[1:] < key[:-1]):
        order = np.argsort(key, kind='stable')
        events, key = events[order], key[order]
    later = 1 + np.flatnonzero(key[1:] == key[:-1])
    tied = np.union1d(later - 1, later)
    events[tied] = events[tied[np.lexsort(events[tied].T[::-1])]]
    return events, later[(events[later] == events[later - 1]).all(axis=1)]
