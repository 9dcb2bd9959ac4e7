"""The recent events with snapshots of the filter, so that a late one is applied at its own time."""

from __future__ import annotations

import bisect
import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Snapshot
from empirical_kf.estimation.inputs.intake import Event
from empirical_kf.estimation.position.recent_ranges import LOOKBACK_EVENTS
from empirical_kf.estimation.tracker import Tracker
from empirical_kf.sensors.catalogue import NUMBERED

#: The most events that a late one can be put before, whatever the window.
MAX_HISTORY = 8192
#: The most events with one stamp. Past that the clock has stopped, and each would undo them all.
_MAX_SIMULTANEOUS = 1024
#: Events between snapshots.
_STRIDE = 8


class History:
    """Feeds a Tracker as if every event had arrived in order.

    Attributes:
        newest: The latest stamp.
        previous: The latest before that one.
    """

    def __init__(self, tracker: Tracker, window: float) -> None:
        self.tracker, self.window = tracker, window
        self.newest = self.previous = -math.inf
        self.events: list[Event] = []
        self._applied = self._unchecked = 0
        self.commit()

    def commit(self) -> None:
        """Accept no event that sorts before those held, because the filter was changed by hand."""
        self._committed = self.newest
        self._first = len(self.events)  # the index of the event that follows the first snapshot
        self._snapshots: list[Snapshot] = [self.tracker.belief.snapshot()]

    def add(self, event: Event) -> str | None:
        """Apply an event. Return the reason if it cannot be."""
        events, time = self.events, event[0]
        if time > self.newest:
            events.append(event)
            self.previous, self.newest = self.newest, time
        elif time < self.newest - self.window or time < self._committed:
            return 'late'
        else:
            index = bisect.bisect_left(events, event)
            if event in events[index : index + 1]:
                return 'repeated'
            if index < self._first:
                return 'late'
            if len(events) >= _MAX_SIMULTANEOUS and events[-_MAX_SIMULTANEOUS][0] == self.newest:
                return 'stuck stamp'
            events.insert(index, event)
            if self.previous < time < self.newest:
                self.previous = time
            if index < self._applied:
                self._rewind(index)
        self._catch_up()
        self._unchecked += 1
        if self._unchecked == 64:
            self._forget()
        return None

    def retract(self) -> list[Event]:
        """Undo the events with the newest stamp and return them: none, if it is too late to."""
        index = bisect.bisect_left(self.events, (self.newest,))
        if index < self._first or self._committed == self.newest:
            return []
        dropped, self.newest = self.events[index:], self.previous
        del self.events[index:]
        self._rewind(index)
        self._catch_up()
        return dropped

    def last(self, kind: int, age: float) -> Event | None:
        """Return the newest event of a kind, if it is no older than ``age``."""
        for event in reversed(self.events):
            if event[0] < self.newest - age:
                break
            if event[1] == kind:
                return event
        return None

    def forget_sources(self) -> None:
        """Drop the events that name a link or a cell, since those were numbered anew."""
        self.events = [event for event in self.events if event[1] not in NUMBERED]
        self._applied = len(self.events)

    def _rewind(self, index: int) -> None:
        kept = (index - self._first) // _STRIDE
        del self._snapshots[kept + 1 :]
        self.tracker.belief.restore(self._snapshots[kept])
        self._applied = self._first + kept * _STRIDE

    def _catch_up(self) -> None:
        while self._applied < len(self.events):
            self._applied += 1
            self.tracker.step(self.events[self._applied - 1], self._lookback)
            if (self._applied - self._first) % _STRIDE == 0:
                self._snapshots.append(self.tracker.belief.snapshot())

    def _lookback(self, count: int) -> Array:
        events = self.events[max(self._applied - count, 0) : self._applied]
        return np.array([event[:6] for event in events])

    def _forget(self) -> None:
        self._unchecked = 0
        needed = bisect.bisect_left(self.events, (self.previous - self.window,))
        spare = max(max(needed, len(self.events) - MAX_HISTORY) - self._first, 0) // _STRIDE
        del self._snapshots[:spare]
        self._first += spare * _STRIDE
        if self._first > 2 * LOOKBACK_EVENTS:
            del self.events[:LOOKBACK_EVENTS]
            self._first -= LOOKBACK_EVENTS
            self._applied -= LOOKBACK_EVENTS
