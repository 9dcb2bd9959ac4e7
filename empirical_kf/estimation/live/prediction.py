"""Give estimates at a steady rate, each predicted from the events before it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import MAX_SPAN
from empirical_kf.estimation.tracker import Segment, Tracker


def run_at_rate(
    tracker: Tracker, events: Array, start: int, stop: int, rate: float
) -> Iterator[Segment]:
    """Apply ``events[start:stop]``, and yield rows at the multiples of ``1 / rate`` s.

    Each row uses the events up to its time. The rows run up to the event at ``stop``, and pause
    once the newest event is `MAX_SPAN` old.
    """
    times = events[start:stop, 0]
    following = np.append(times[1:], events[min(stop, len(events) - 1), 0])
    first, last = _next_tick(times, rate), _next_tick(np.minimum(following, times + MAX_SPAN), rate)
    done = start
    for index in np.flatnonzero(last > first).tolist():
        *_, segment = tracker.run(events, done, start + index + 1)
        done, ticks = segment.stop, np.arange(first[index], last[index]) / rate
        if segment.layout.reported:
            rows = np.array([tracker.belief.row_at(tick) for tick in ticks])
            rows[:, 0] = ticks
            yield replace(segment, rows=rows)
    for _ in tracker.run(events, done, stop):
        pass


def _next_tick(times: Array, rate: float) -> Array:
    """Return the number of the first tick at or after each time, to within a stamp's rounding."""
    return np.ceil((times - 1e-6) * rate)
