"""Apply events in order: the kernel does the arithmetic, and stops wherever policy must decide."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank, fault_modes, handover
from empirical_kf.estimation.attitude import hypotheses
from empirical_kf.estimation.attitude import policy as attitude_policy
from empirical_kf.estimation.belief import Belief, Mode
from empirical_kf.estimation.diagnostics import (
    anchors,
    datum,
    disagreement,
    shared_errors,
    spacecraft,
    tag_axes,
)
from empirical_kf.estimation.kernel import protocol, reviews
from empirical_kf.estimation.live import resuming
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import flat_sites, heights, map_frame, relocation, slots
from empirical_kf.estimation.position import policy as position_policy
from empirical_kf.estimation.position.recent_ranges import LOOKBACK_EVENTS, Lookback
from empirical_kf.fields import IDENTITY
from empirical_kf.filtering.smoother import Trace
from empirical_kf.models.process.heading import HeadingMemory
from empirical_kf.models.state import SOUND, Hypothesis, Kind, Layout, Nominal
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.catalogue import ATTITUDE_SENSORS, DIRECTIONS, REFERENCES
from empirical_kf.sensors.imu.gyro import GyroMemory
from empirical_kf.sensors.magnetometer.disturbance import FieldMemory
from empirical_kf.sensors.pose import POSE_BLOCKS, PoseMemory, PoseModel
from empirical_kf.sensors.sun.measurement import SunMemory
from empirical_kf.sensors.uwb.links import links_of

#: The attitude's policy looks back over at most this long (s).
_ATTITUDE_LOOKBACK = 10.0
#: A sensor that fails the NIS test this often may be right, and the position wrong.
_LOST_SHARE = 0.25
_POSITION = slice(protocol.ROW_HEAD, protocol.ROW_HEAD + 3)
#: The blocks that anchors in a wrong frame corrupt.
_LEARNED_FROM_ANCHORS = frozenset(
    {'heading', 'gyro_bias', 'gyro_scale', 'accelerometer_errors', 'odometry_errors'}
)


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
        self._tag_axes, self._shared_errors = tag_axes.TagAxes(), shared_errors.SharedErrors()
        self._disagreement = disagreement.Disagreement(notices)
        self.belief.mode = Mode(pending=resuming.initial(tuning.initial_yaw))
        self._hold_references()

    def retune(self, tuning: Tuning, same_links: bool) -> None:
        """Go on with another model or geometry. What was relative to the old one starts anew."""
        belief, old = self.belief, self.belief.tuning
        with belief.following_best():
            self._adopt(tuning, same_links)
        if belief.tuning.ranges != old.ranges or tuning.motion != old.motion:
            position_policy.reset_noise_scales(belief)
        if Kind.RANGE in belief.mode.running and (
            tuning.height != old.height
            or (belief.mode.mirror and not np.array_equal(tuning.links.anchor, old.links.anchor))
        ):
            belief.mode = replace(belief.mode, mirror=None)
            self._notices.resolved('mirror')
            position_policy.loosen(belief, 1.0)
        elif belief.mode.positioned and tuning.height != old.height:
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
        if (tuning.scales[0], tuning.inertial.gyro_matrix) != (
            old.scales[0],
            old.inertial.gyro_matrix,
        ):
            afresh.add('gyro_scale')
            GyroMemory(belief.state).scale_widened = False
        pairs = zip(POSE_BLOCKS.values(), tuning.pose_sensors, old.pose_sensors)
        for index, (name, sensor, before) in enumerate(pairs):
            if sensor.offset and tuning.height != old.height or sensor.model != before.model:
                afresh.add(name)
                PoseMemory(belief.state).gated[index] = np.inf
        for kind, mounted in tuning.mounted.items():
            model, moved = belief.models[kind], not np.array_equal(tuning.middle, old.middle)
            if moved or mounted.model.datum != old.mounted[kind].model.datum:
                blocks = model.blocks(belief.state.layout.configuration, tuning)
                afresh |= {block.name for block in blocks}
            elif mounted != old.mounted[kind]:
                afresh |= set(model.switch(belief.state, tuning, SOUND))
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
        if not (same_links and np.array_equal(tuning.links.anchor, old.links.anchor)):
            self._shared_errors.restart(self._notices)
            if Hypothesis(belief.state).fault_mode.any():  # The old anchors may have been wrong.
                afresh |= _LEARNED_FROM_ANCHORS
                GyroMemory(belief.state).scale_widened = False
        if not (same_links and np.array_equal(tuning.links.lever, old.links.lever)):
            self._tag_axes = tag_axes.TagAxes()
            self._notices.resolved(tag_axes.SUBJECT)
        belief.reshape(afresh)
        self._hold_references()

    def step(self, event: tuple[float, ...], lookback: Lookback) -> None:
        """Apply one event, which is the last of those that ``lookback`` returns."""
        belief = self.belief
        before = self._position_before(event)
        if not belief.kernel.step(belief.flat, event, False):
            self._review(np.array(event), lookback)
            before = self._position_before(event)
            belief.kernel.step(belief.flat, event, True)
        if before is not None:
            self._withhold(before)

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
            before = self._position_before(events[start])
            # A handover notes each event's correction, so the kernel takes them one at a time.
            end = start + 1 if belief.mode.handover else stop
            if shown is not None:
                record, index = Trace.empty(end - start, layout.size, layout.reported), next(shown)
            rows = np.empty((end - start, protocol.row_width(layout)))
            detail = None if details is None else details[start:end]
            done, written = belief.kernel.run(
                belief.flat, events[start:end], reviewed, rows, detail, record, index
            )
            if done and before is not None:
                self._withhold(before)
            if end < stop and events[end, 0] == events[start, 0]:
                written = 0  # The time's last event gives its row.
            # Copies, so that a short segment does not keep the room made for a long one.
            if stopped := start + done < end:
                rows = rows[:written].copy()
                record = record and Trace(*(part[: done + 1].copy() for part in record))
            yield Segment(
                start, start + done, layout, belief.mode, rows[:written], record, *lineage
            )
            start, reviewed = start + done, stopped
            belief.mark()
            if stopped:
                self._review(events[start], partial(_last, events[: start + 1]))

    def _review(self, event: Array, lookback: Lookback) -> None:
        belief, kind = self.belief, Kind(int(event[1]))
        if Kind.NAVSAT in belief.mode.running and kind in handover.INDOORS:
            held = handover.renewed(belief.mode.handover, belief.state, kind, belief.mode.started)
            belief.mode = replace(belief.mode, handover=held)
        before = self._position_before(event)
        self._review_event(event, lookback)
        resuming.review(belief, event[0], lookback, self._notices)
        if before is not None:
            self._withhold(before)

    def _position_before(self, event: Array | tuple[float, ...]) -> Array | None:
        """Return the position before an event that a handover withholds, or that may end it."""
        held = self.belief.mode.handover
        if held is None or (event[1] not in handover.INDOORS and event[0] <= held.end):
            return None
        return self.belief.row_at(event[0])[_POSITION]

    def _withhold(self, before: Array) -> None:
        belief = self.belief
        if held := belief.mode.handover:
            moved = belief.kernel.row(belief.flat)[_POSITION] - before
            belief.mode = replace(belief.mode, handover=held.after(moved, belief.state.time))

    def _review_event(self, event: Array, lookback: Lookback) -> None:
        belief, time, kind = self.belief, event[0], Kind(int(event[1]))
        self._release_silent_imu(time)
        datum.watch(belief, self._notices)
        self._disagreement.watch(belief, time, lookback, self._notices)
        if kind == Kind.RANGE:
            self._review_range(event, lookback)
            return
        bank_due = reviews.bank_is_due(Hypothesis(belief), belief.state.status, event)
        if bank_due and belief.state.layout.in_orbit:
            hypotheses.review(belief, time)
            spacecraft.check_inputs(belief, self._notices)
        elif bank_due:
            bank.forget(belief, time)
            bank.prune(belief, bank.ranking(belief), time)
            fault_modes.propose(belief, time)
            bank.schedule(belief, time)
        due, first = reviews.sensor_is_due(belief.state.status, event), False
        if due and kind in DIRECTIONS:
            events = lookback(LOOKBACK_EVENTS)
            recent = events[np.searchsorted(events[:, 0], time - _ATTITUDE_LOOKBACK) :]
            with belief.following_best():
                attitude_policy.review(belief, recent, self._notices)
            hypotheses.settle(belief, time)
        elif due and kind == Kind.STAR_TRACKER:
            with belief.following_best():
                attitude_policy.review_stars(belief, event)
            hypotheses.settle(belief, time)
        elif due and kind in REFERENCES:
            self._review_reference(kind)
        elif due:
            first = kind not in belief.mode.running
            self._review_sensor(event)
        if isinstance(belief.models[kind], PoseModel):
            heights.review(belief, event, first, self._notices)

    def _review_range(self, event: Array, lookback: Lookback) -> None:
        belief, time, running = self.belief, event[0], Kind.RANGE in self.belief.mode.running
        with bank.proposing(belief, Kind.RANGE) as refuted, heights.keeping_heights(belief, time):
            position_policy.review(belief, time, lookback, self._notices)
        flat_sites.note_refuted(belief, refuted)
        self._shared_errors.watch(belief, time, lookback, self._notices)
        if running:
            anchors.review(belief, slots.recent(belief), lookback, self._notices)
            self._tag_axes.watch(belief, time, lookback, self._notices)
        for link in links_of(event[2], event[3:]):
            slots.assign(belief, link, time)

    def _review_sensor(self, event: Array) -> None:
        """Take a sensor into use. If it can place the body, let it start or move the position."""
        belief, time, model = self.belief, event[0], self.belief.models[Kind(int(event[1]))]
        kind, lost = model.kind, belief.state.status.nis_failures[model.kind] > _LOST_SHARE
        if kind not in belief.mode.running:
            if kind == Kind.MAP_POSE:
                map_frame.leave_first_fix(belief)
            if model.needs_heading and not belief.state.layout.configuration.heading:
                HeadingMemory(belief).ambiguous = False  # It no longer hangs on the accelerometer.
            belief.run(kind)
            belief.reshape()
        belief.status.review_after[:, kind] = np.inf
        if not model.starts_position:
            return
        if lost or not belief.mode.positioned:
            place = model.initialise(belief.state, belief.tuning, model.unpack(event, np.inf))
            with bank.proposing(belief, kind):
                if place is not None:
                    position_policy.review_place(belief, place, time)
        waits = not belief.mode.positioned
        belief.status.watch_until[:, kind] = np.inf if waits else -np.inf
        belief.status.review_after[:, kind] = time if waits else time + relocation.SEARCH_INTERVAL

    def _release_silent_imu(self, time: float) -> None:
        """Let an odometry turn the heading while the gyro is silent. The IMU starts anew later."""
        belief, last_stamp = self.belief, self.belief.state.status.last_stamp
        if not belief.state.layout.inertial or time - last_stamp[Kind.GYRO] <= protocol.SILENCE:
            return
        live = {kind for kind in belief.mode.running if time - last_stamp[kind] <= protocol.SILENCE}
        imu = belief.mode.running & {Kind.GYRO, *ATTITUDE_SENSORS}
        if live & imu or not any(belief.models[kind].needs_heading for kind in live):
            return
        for kind in imu:
            belief.status.watch_until[:, kind] = np.inf
            belief.status.review_after[:, kind] = -np.inf
        running = belief.mode.running - imu
        belief.mode = replace(belief.mode, running=running, absolute=False, first_direction=None)
        Nominal(belief).quaternion = IDENTITY
        belief.reshape()

    def _review_reference(self, kind: Kind) -> None:
        """A reference has begun to arrive, so a frame that was only assumed must give way."""
        belief = self.belief
        belief.status.review_after[:, kind] = np.inf
        if kind == Kind.FIELD_REFERENCE and not belief.mode.absolute:
            belief.mode = replace(belief.mode, running=belief.mode.running - {Kind.MAGNETOMETER})
            belief.reshape()
            belief.status.watch_until[:, Kind.MAGNETOMETER] = np.inf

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
