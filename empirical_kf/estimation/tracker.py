"""Apply events in order: the kernel does the arithmetic, and stops wherever policy must decide."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.attitude import policy as attitude_policy
from empirical_kf.estimation.belief import Belief, Mode
from empirical_kf.estimation.diagnostics import anchors, tag_axes
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import heights, slots
from empirical_kf.estimation.position import policy as position_policy
from empirical_kf.estimation.position.recent_ranges import LOOKBACK_EVENTS, Lookback
from empirical_kf.filtering.smoother import Trace
from empirical_kf.models.state import Kind, Layout
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.catalogue import DIRECTIONS, REFERENCES
from empirical_kf.sensors.magnetometer.disturbance import FieldMemory
from empirical_kf.sensors.pose import POSE_BLOCKS, PoseMemory
from empirical_kf.sensors.sun.measurement import SunMemory

#: The attitude's policy looks back over at most this long (s).
_ATTITUDE_LOOKBACK = 10.0


@dataclass(frozen=True, eq=False)
class Segment:
    """What the kernel gave for the events from ``start`` up to ``stop``, between two reviews.

    Attributes:
        rows: One for each time that ended within the segment.
        trace: If asked for. It has one step more when the kernel stopped for a review.
        parents: Which hypothesis of the segment before each of its own was.
        origins: For each hypothesis, each state's index in the segment before, or -1.
    """

    start: int
    stop: int
    layout: Layout
    mode: Mode
    rows: Array
    trace: Trace | None
    parents: Array
    origins: Array


class Tracker:
    """The filter with its policy. Its result depends only on the events and their order."""

    def __init__(self, tuning: Tuning, notices: Notices) -> None:
        self.belief, self._notices = Belief(tuning), notices
        self._tag_axes = tag_axes.TagAxes()
        self._hold_references()

    def retune(self, tuning: Tuning, same_links: bool) -> None:
        """Go on with another model or geometry. What was relative to the old one starts anew."""
        belief, old = self.belief, self.belief.tuning
        with belief.following_best():
            self._adopt(tuning, same_links)
        if belief.tuning.ranges != old.ranges or tuning.motion != old.motion:
            position_policy.reset_noise_scales(belief)
        if 'position' in belief.state.layout and (
            tuning.height != old.height
            or (belief.mode.mirror and not np.array_equal(tuning.links.anchor, old.links.anchor))
        ):
            belief.mode = replace(belief.mode, mirror=None)
            self._notices.resolved('mirror')
            position_policy.loosen(belief, 1.0)

    def _adopt(self, tuning: Tuning, same_links: bool) -> None:
        belief, old = self.belief, self.belief.tuning
        belief.tuning, afresh = tuning, set()
        tuning = belief.tuning
        field_memory, status = FieldMemory(belief.state), belief.state.status
        if tuning.ranges != old.ranges or not same_links:
            slots.release(belief)
            afresh |= {'range_common', 'range_scale'}
        if tuning.magnetometer != old.magnetometer:
            afresh |= {'field_bias', 'field_disturbance', 'field_strength', 'field_delay'}
            field_memory.hard_iron = 0.0
        if tuning.inertial.gyro_offset != old.inertial.gyro_offset:
            afresh.add('gyro_bias')
        pairs = zip(POSE_BLOCKS.values(), tuning.pose_sensors, old.pose_sensors)
        for index, (name, sensor, before) in enumerate(pairs):
            if sensor.offset and tuning.height != old.height or sensor.model != before.model:
                afresh.add(name)
                PoseMemory(belief.state).gated[index] = np.inf
        if tuning.sun != old.sun:
            afresh.add('sun_bias')
        if tuning.orientation() != old.orientation():
            for kind in belief.mode.running & DIRECTIONS:
                status.watch_until[kind], status.review_after[kind] = np.inf, -np.inf
            field_memory.reference *= status.last_stamp[Kind.FIELD_REFERENCE] > -np.inf
            running = belief.mode.running - DIRECTIONS
            belief.mode = replace(
                belief.mode, running=running, absolute=False, first_direction=None
            )
            field_memory.hard_iron = 0.0
        if not (same_links and np.array_equal(tuning.links.lever, old.links.lever)):
            self._tag_axes = tag_axes.TagAxes()
            self._notices.resolved(tag_axes.SUBJECT)
        belief.reshape(afresh)
        self._hold_references()

    def step(self, event: tuple[float, ...], lookback: Lookback) -> None:
        """Apply one event, which is the last of those that ``lookback`` returns."""
        belief = self.belief
        if not belief.kernel.step(belief.flat, event, False):
            self._review(np.array(event), lookback)
            belief.kernel.step(belief.flat, event, True)

    def run(
        self,
        events: Array,
        start: int,
        stop: int,
        details: Array | None = None,
        shown: Iterator[int] | None = None,
    ) -> Iterator[Segment]:
        """Apply ``events[start:stop]``, and fill the same rows of ``details``.

        ``shown`` gives a hypothesis for each segment. That one alone is then reported, and traced.
        """
        belief, reviewed = self.belief, False
        belief.mark()
        while start < stop:
            layout, lineage = belief.state.layout, (belief.parents, belief.origins)
            record, index = None, 0
            if shown is not None:
                record, index = Trace.empty(stop - start, layout.size, layout.reported), next(shown)
            rows = np.empty((stop - start, protocol.row_width(layout)))
            detail = None if details is None else details[start:stop]
            done, written = belief.kernel.run(
                belief.flat, events[start:stop], reviewed, rows, detail, record, index
            )
            # Copies, so that a short segment does not keep the room made for a long one.
            if start + done < stop:
                rows = rows[:written].copy()
                record = record and Trace(*(part[: done + 1].copy() for part in record))
            yield Segment(
                start, start + done, layout, belief.mode, rows[:written], record, *lineage
            )
            start, reviewed = start + done, True
            belief.mark()
            if start < stop:
                self._review(events[start], partial(_last, events[: start + 1]))

    def _review(self, event: Array, lookback: Lookback) -> None:
        belief, time, kind = self.belief, event[0], Kind(int(event[1]))
        if kind == Kind.RANGE:
            running = kind in belief.mode.running
            with heights.keeping_heights(belief, time):
                position_policy.review(belief, time, lookback, self._notices)
            if running:
                anchors.review(belief, slots.recent(belief), lookback, self._notices)
                self._tag_axes.watch(belief, time, lookback, self._notices)
            slots.assign(belief, int(event[2]), time)
            if event[4]:
                slots.assign(belief, int(event[4]) - 1, time)
            return
        if kind in POSE_BLOCKS:
            heights.review(belief, event, self._notices)
            return
        with belief.following_best():
            self._review_other(kind, time, lookback)

    def _review_other(self, kind: Kind, time: float, lookback: Lookback) -> None:
        belief = self.belief
        status = belief.state.status
        if kind in DIRECTIONS:
            events = lookback(LOOKBACK_EVENTS)
            recent = events[np.searchsorted(events[:, 0], time - _ATTITUDE_LOOKBACK) :]
            attitude_policy.review(belief, recent, self._notices)
        elif kind not in REFERENCES:
            status.review_after[kind] = np.inf
            belief.run(kind)
            belief.reshape()
        else:
            # A reference has begun to arrive, so a frame that was only assumed must give way.
            status.review_after[kind] = np.inf
            if kind == Kind.FIELD_REFERENCE and not belief.mode.absolute:
                belief.mode = replace(
                    belief.mode, running=belief.mode.running - {Kind.MAGNETOMETER}
                )
                belief.reshape()
                belief.state.status.watch_until[Kind.MAGNETOMETER] = np.inf

    def _hold_references(self) -> None:
        """Hold the constant references, unless readings of them have come."""
        state, tuning = self.belief.state, self.belief.tuning
        status = state.status
        field, sun = tuning.magnetometer.reference, tuning.sun.reference
        if field is not None and status.last_stamp[Kind.FIELD_REFERENCE] == -np.inf:
            FieldMemory(state).reference = field
        if sun is not None and status.last_stamp[Kind.SUN_REFERENCE] == -np.inf:
            SunMemory(state).reference = np.divide(sun, math.hypot(*sun) or 1.0)


def _last(events: Array, count: int) -> Array:
    return events[-count:, :6]
