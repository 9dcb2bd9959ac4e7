"""The readable kernel. Tests hold the compiled one to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.kernel.protocol import Detail
from empirical_kf.filtering.local import LocalMeasurement, LocalUpdate, solve_local
from empirical_kf.filtering.smoother import Trace
from empirical_kf.models import motion, rotation
from empirical_kf.models.state import Kind, Layout, State, Transition
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors import pose, repeats
from empirical_kf.sensors.catalogue import APPLY, DIRECTIONS
from empirical_kf.sensors.imu import inertial
from empirical_kf.sensors.magnetometer import field
from empirical_kf.sensors.uwb import blockage, levels, ranging


class Kernel:
    """Applies events to the memory of one or more `State`s with one layout, the leader's first."""

    def __init__(self, layout: Layout, tuning: Tuning) -> None:
        self._layout, self._tuning = layout, tuning
        self._decay, self._variance = tuning.slow_states(layout)

    def step(self, memory: Array, event: Sequence[float], reviewed: bool) -> bool:
        """Predict to an event and apply it, unless it needs a review. Say if it was applied."""
        return self.run(memory, np.array([event], dtype=float), reviewed)[0] == 1

    def run(
        self,
        memory: Array,
        events: Array,
        reviewed: bool,
        rows: Array | None = None,
        details: Array | None = None,
        trace: Trace | None = None,
        shown: int = 0,
    ) -> tuple[int, int]:
        """Apply events in order, and stop once predicted to one that needs a review.

        Args:
            memory: That of each hypothesis in turn; changed in place.
            events: Shape (t, 6).
            reviewed: Whether the first event has had its review.
            rows: Shape (t, row width): filled from the top, after the last event of each time.
            details: Shape (t, `Detail.WIDTH`), zeros: filled for each event.
            trace: Zeros: filled for each event, the one stopped at included.
            shown: Whose details and trace are kept. With a trace, the rows are its alone too.

        Returns:
            The numbers of events applied and of rows written.
        """
        states, written = self._states(memory), 0
        for index, event in enumerate(events):
            record = None if trace is None else Trace(*(part[index] for part in trace))
            if record is not None:
                record.transition[:] = np.eye(self._layout.size)
            due = not (reviewed and index == 0) and (
                self._needs_review(states[0], event)
                or _rivals_due(states, event)
                or self._pose_due(states, int(event[1]))
            )
            for number, state in enumerate(states):
                own = record if number == shown else None
                self._predict(state, event[0], own)
                if not due:
                    wanted = details[index] if details is not None and number == shown else None
                    detail = np.zeros(Detail.WIDTH) if wanted is None else wanted
                    self._apply(state, event, detail, own)
            if due:
                return index, written
            if record is not None:
                record.rows[:] = states[shown].covariance[: self._layout.reported]
            if rows is not None and (index + 1 == len(events) or events[index + 1, 0] > event[0]):
                rows[written] = self.row(memory) if trace is None else self._row(states[shown])
                written += 1
        return len(events), written

    def row(self, memory: Array) -> Array:
        """Return the row of output. Its covariance is the mean square error over all hypotheses."""
        states, count = self._states(memory), self._layout.reported
        row, leader = self._row(states[0]), states[0]
        if len(states) > 1:
            mean, covariance = np.split(row[protocol.ROW_HEAD :], [count])
            held = np.array([state.held for state in states])
            weights = np.exp(np.minimum(held['weight'] - held['weight'][0], 50.0))
            shares = weights * np.exp(held['favour'] - held['favour'][0]) * held['blended']
            shares[0] = 1.0
            mean[:6] = np.average([state.mean[:6] for state in states], axis=0, weights=shares)
            for state, weight in zip(states, weights / weights.sum()):
                apart = state.mean[:count] - mean
                wider = self._widened(
                    leader, (state.covariance - leader.covariance)[:count, :count]
                )
                covariance += weight * (wider + np.outer(apart, apart)).ravel()
        return row

    def _widened(self, state: State, covariance: Array) -> Array:
        """Return a covariance whose position is scaled for the errors that leave no residual."""
        scales, factor = np.ones(len(covariance)), self._tuning.ranges.covariance_factor
        scales[:3] = (factor * levels.unseen_factor(state, self._tuning)) ** 0.5
        return covariance * np.outer(scales, scales)

    def _states(self, memory: Array) -> list[State]:
        return [State(self._layout, part) for part in memory.reshape(-1, self._layout.memory_size)]

    def _row(self, state: State) -> Array:
        count = self._layout.reported
        rate, covariance = np.zeros(3), state.covariance[:count, :count].copy()
        if 'attitude' in self._layout:
            at, rate = self._layout['attitude'], inertial.angular_rate(state)
            covariance[at, at] += np.diag(inertial.unseen_variances(state, self._tuning))
        if 'position' in self._layout:
            at = self._layout['position']
            covariance = self._widened(state, covariance)
            covariance[at, at] += ranging.timing_covariance(state, self._tuning)
        head = [[state.held['time']], state.held['quaternion'], rate]
        return np.concatenate([*head, state.mean[:count], covariance.ravel()])

    def _needs_review(self, state: State, event: Array) -> bool:
        held, time, kind = state.held, event[0], int(event[1])
        if (
            kind == Kind.RANGE
            and self._layout.slots
            and time > held['slots_full_until']
            and any(ranging.find_slot(state, link) < 0 for link in ranging.links_of(event))
        ):
            return True
        return time >= held['review_after'][kind] and (
            time < held['watch_until'][kind]
            or held['surprise'][kind] > protocol.SURPRISE_LIMIT
            or time - held['heard'][kind] > protocol.SILENCE
        )

    def _pose_due(self, states: list[State], kind: int) -> bool:
        if kind < Kind.POSE_0 or not states[0].held['enabled'][kind]:
            return False
        sensor = self._tuning.pose_sensors[kind - Kind.POSE_0]
        return any(pose.is_due(state, sensor, kind) for state in states)

    def _predict(self, state: State, time: float, record: Trace | None) -> None:
        layout, tuning = self._layout, self._tuning
        span = min(time - state.held['time'], protocol.MAX_SPAN)
        if span <= 0:
            return
        state.held['time'] = time
        step, kept = Transition(layout), np.exp(-self._decay * span)
        if field.adapts(layout, tuning) and field.is_held(state):
            at = layout['field_disturbance']
            kept[at] = 1 - (1 - kept[at]) * field.STILL_PACE
        step.matrix *= kept
        step.noise += np.diag(self._variance * (1 - kept**2))
        state.mean *= kept
        if 'position' in layout:
            motion.move_position(state, tuning, span, step)
        if 'heading' in layout:
            motion.move_heading(state, tuning, span, step)
        if 'attitude' in layout:
            inertial.move_attitude(state, tuning, span, step)
        _transform(state, step, record)

    def _apply(self, state: State, event: Array, detail: Array, record: Trace | None) -> None:
        time, kind, source, values = event[0], int(event[1]), int(event[2]), event[3:]
        interval = time - state.held['heard'][kind]
        state.held['heard'][kind] = time
        # The gyro's reading is held even before the attitude starts.
        if not (state.held['enabled'][kind] or kind == Kind.GYRO):
            return
        if kind == Kind.RANGE:
            self._measure_range(state, event, min(interval, 1.0), detail, record)
        elif kind >= Kind.POSE_0:
            self._measure_pose(state, event, interval, detail, record)
        elif not (kind in DIRECTIONS and repeats.is_stale(state, kind, source, values)):
            for step in APPLY[kind](state, self._tuning, source, values, interval):
                if isinstance(step, Transition):
                    _transform(state, step, record)
                elif step is not None:
                    _update(state, kind, step, detail, record)

    def _measure_pose(
        self, state: State, event: Array, interval: float, detail: Array, record: Trace | None
    ) -> None:
        kind, component = int(event[1]), int(event[2])
        sensor, gate = self._tuning.pose_sensors[kind - Kind.POSE_0], protocol.OPTIONS.gate
        if interval > 0:
            _transform(state, pose.age(state, sensor, kind, interval), record)
        if pose.is_stale(state, kind, component, event[3]):
            return
        if measurement := pose.measurement(state, sensor, kind, component, event[3]):
            result = solve_local(state.covariance, measurement, protocol.OPTIONS)
            result, detail[Detail.LIKELIHOOD] = pose.judge(
                state, self._tuning, kind, component, result, gate
            )
            _note_surprise(state, kind, not result.distance**2 <= protocol.UNLIKELY[0])
            _commit(state, kind, result, detail, record)

    def _measure_range(
        self,
        state: State,
        event: Array,
        interval: float,
        detail: Array,
        record: Trace | None,
    ) -> None:
        held, tuning, links, value = state.held, self._tuning, ranging.links_of(event), event[3]
        slots = [ranging.find_slot(state, link) for link in links]
        spans = [held['time'] - held['slot_heard'][slot] if slot >= 0 else 1.0 for slot in slots]
        for link, slot, span in zip(links, slots, spans):
            if slot >= 0:
                held['slot_heard'][slot] = held['time']
                _transform(state, ranging.age_link(state, tuning, link, slot, span), record)
        paired, copied = len(links) == 2, links[0] // tuning.tags == held['copy']
        if slots[0] >= 0 and (blockage.is_stuck(state, paired, slots[0], value) or copied):
            if not paired:
                held['slot_blocked'][slots[0]] = 1.0
            return
        measurement, detail[Detail.BIAS] = ranging.range_measurement(state, tuning, links, value)
        result = solve_local(state.covariance, measurement, protocol.OPTIONS)
        share, accepted = tuning.ranges.blocked_share, result.distance <= protocol.OPTIONS.gate
        verdict = blockage.judge(state, slots, spans, share, result, measurement.noise[0], accepted)
        # An anchor's error is much the same through each tag.
        held['weight'] += verdict.evidence / tuning.tags
        doubt = 1 - verdict.trust if result.distance**2 <= protocol.UNLIKELY[0] else 1.0
        _note_surprise(state, Kind.RANGE, doubt / 2 if verdict.residual > 0 or paired else doubt)
        detail[Detail.LIKELIHOOD] = verdict.likelihood
        levels.learn(state, tuning, result, verdict.trust, interval)
        levels.learn_slow(state, tuning, links[0], spans[0], verdict.trust, interval)
        _commit(state, Kind.RANGE, blockage.discount(result, verdict.trust), detail, record)


def _rivals_due(states: list[State], event: Array) -> bool:
    standing = [state.held['weight'] + state.held['favour'] for state in states]
    overtaken = max(standing) > standing[0] + protocol.OVERTAKING
    return event[1] == Kind.RANGE and (overtaken or event[0] >= states[0].held['search_due'])


def _transform(state: State, step: Transition, record: Trace | None) -> None:
    covariance = step.matrix @ state.covariance @ step.matrix.T + step.noise
    state.covariance[:] = (covariance + covariance.T) / 2
    state.sensitivity[:] = state.sensitivity @ step.matrix.T
    if record is not None:
        record.transition[:] = step.matrix @ record.transition


def _update(
    state: State, kind: int, measurement: LocalMeasurement, detail: Array, record: Trace | None
) -> None:
    result = solve_local(state.covariance, measurement, protocol.OPTIONS)
    unlikely = not result.distance**2 <= protocol.UNLIKELY[len(measurement.measured) - 1]
    _note_surprise(state, kind, unlikely)
    _commit(state, kind, result, detail, record)


def _note_surprise(state: State, kind: int, unlikely: float) -> None:
    held = state.held
    held['surprise'][kind] += protocol.SURPRISE_WEIGHT * (unlikely - held['surprise'][kind])
    held['mismatch'][kind] += protocol.MISMATCH_WEIGHT * (unlikely - held['mismatch'][kind])


def _commit(
    state: State, kind: int, result: LocalUpdate, detail: Array, record: Trace | None
) -> None:
    held, count = state.held, len(result.residual)
    accepted = result.distance <= protocol.OPTIONS.gate
    held['rejected'][kind] += not accepted
    detail[Detail.STATUS], detail[Detail.DISTANCE] = 1 if accepted else 2, result.distance
    detail[Detail.RESIDUAL :][:count] = result.residual
    detail[Detail.VARIANCE :][:count] = result.variance
    if record is not None:
        record.jacobian[:count], record.cross[:count] = result.jacobian, result.cross
        record.innovation[:count] = result.innovation
        if accepted:
            record.information[:count, :count] = result.information
            record.weights[:] = result.weights
    if not accepted:
        return
    state.mean += state.covariance @ result.weights
    reduction = result.cross.T @ result.information @ result.cross
    state.covariance -= (reduction + reduction.T) / 2
    if 'attitude' in state.layout:
        error = state['attitude']
        held['quaternion'] = rotation.multiply(rotation.exponential(error), held['quaternion'])
        error[:] = 0.0
