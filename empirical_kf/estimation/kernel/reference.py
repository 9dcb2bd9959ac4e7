"""The readable kernel. Tests hold the compiled one to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.kernel.protocol import Detail
from empirical_kf.filtering.local import LocalMeasurement, solve_local
from empirical_kf.filtering.smoother import Trace
from empirical_kf.models import (
    field,
    gyro,
    inertial,
    motion,
    odometry,
    ranging,
    repeats,
    rotation,
    vectors,
)
from empirical_kf.models.state import Kind, Layout, State, Transition
from empirical_kf.models.tuning import Tuning


class Kernel:
    """Applies events to the memory of a `State` with one layout."""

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
    ) -> tuple[int, int]:
        """Apply events in order, and stop once predicted to one that needs a review.

        Args:
            memory: That of a `State`; changed in place.
            events: Shape (t, 6).
            reviewed: Whether the first event has had its review.
            rows: Shape (t, row width): filled from the top, after the last event of each time.
            details: Shape (t, `Detail.WIDTH`), zeros: filled for each event.
            trace: Zeros: filled for each event, the one stopped at included.

        Returns:
            The numbers of events applied and of rows written.
        """
        state, written = State(self._layout, memory), 0
        for index, event in enumerate(events):
            record = None if trace is None else Trace(*(part[index] for part in trace))
            if record is not None:
                record.transition[:] = np.eye(self._layout.size)
            self._predict(state, event[0], record)
            if not (reviewed and index == 0) and self._needs_review(state, event):
                return index, written
            detail = np.zeros(Detail.WIDTH) if details is None else details[index]
            self._apply(state, event, detail, record)
            if record is not None:
                record.rows[:] = state.covariance[: self._layout.reported]
            if rows is not None and (index + 1 == len(events) or events[index + 1, 0] > event[0]):
                rows[written] = self.row(memory)
                written += 1
        return len(events), written

    def row(self, memory: Array) -> Array:
        """Return the row of output for the state as it is."""
        state, count = State(self._layout, memory), self._layout.reported
        rate, covariance = np.zeros(3), state.covariance[:count, :count].copy()
        if 'attitude' in self._layout:
            at, rate = self._layout['attitude'], inertial.angular_rate(state)
            covariance[at, at] += np.diag(inertial.unseen_variances(state, self._tuning))
        if 'position' in self._layout:
            at = self._layout['position']
            covariance[at, at] += ranging.timing_covariance(state, self._tuning)
        head = [[state.held['time']], state.held['quaternion'], rate]
        return np.concatenate([*head, state.mean[:count], covariance.ravel()])

    def _needs_review(self, state: State, event: Array) -> bool:
        held, time, kind = state.held, event[0], int(event[1])
        if (
            kind == Kind.RANGE
            and self._layout.slots
            and time > held['slots_full_until']
            and ranging.find_slot(state, int(event[2])) < 0
        ):
            return True
        return time >= held['review_after'][kind] and (
            time < held['watch_until'][kind]
            or held['surprise'][kind] > protocol.SURPRISE_LIMIT
            or time - held['heard'][kind] > protocol.SILENCE
        )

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
        held, tuning = state.held, self._tuning
        time, kind, source, values = event[0], int(event[1]), int(event[2]), event[3:]
        interval = time - held['heard'][kind]
        held['heard'][kind] = time
        measurement = None
        if kind == Kind.GYRO:
            inertial.read_gyro(state, tuning, values, interval)
            measurement = gyro.rest_measurement(state, tuning)
        elif not held['enabled'][kind]:
            return
        elif kind == Kind.FIELD_REFERENCE:
            held['field_reference'] = values
        elif kind == Kind.SUN_REFERENCE:
            held['sun_reference'] = values / (np.linalg.norm(values) or 1.0)
        elif kind == Kind.ODOMETRY:
            _transform(state, odometry.drive(state, tuning, values, interval), record)
        elif kind != Kind.RANGE and repeats.is_stale(state, kind, source, values):
            return
        elif kind == Kind.ACCELEROMETER:
            _transform(state, inertial.accelerate(state, tuning, values, interval), record)
            if time - held['sway_time'] >= inertial.SWAY_INTERVAL - interval / 2:
                held['sway_time'] = time
                measurement = inertial.sway_measurement(state, tuning)
        elif kind == Kind.MAGNETOMETER:
            measurement = vectors.field_measurement(state, tuning, values, interval)
        elif kind == Kind.SUN:
            measurement = vectors.sun_measurement(state, tuning, values)
        elif kind == Kind.PHOTODIODES:
            measurement = vectors.photodiode_measurement(state, tuning, source, values[0])
        else:
            measurement = ranging.range_measurement(state, tuning, source, values[0])
            detail[Detail.BIAS] = measurement.linear[0] @ state.mean
            slot = ranging.find_slot(state, source)
            if slot >= 0:
                held['slot_heard'][slot] = time
        if measurement is not None:
            _update(state, kind, measurement, detail, record)


def _transform(state: State, step: Transition, record: Trace | None) -> None:
    covariance = step.matrix @ state.covariance @ step.matrix.T + step.noise
    state.covariance[:] = (covariance + covariance.T) / 2
    if record is not None:
        record.transition[:] = step.matrix @ record.transition


def _update(
    state: State, kind: int, measurement: LocalMeasurement, detail: Array, record: Trace | None
) -> None:
    held, count = state.held, len(measurement.measured)
    result = solve_local(state.covariance, measurement, protocol.OPTIONS)
    accepted = result.distance <= protocol.OPTIONS.gate
    unlikely = not result.distance**2 <= protocol.UNLIKELY[count - 1]
    held['surprise'][kind] += protocol.SURPRISE_WEIGHT * (unlikely - held['surprise'][kind])
    held['mismatch'][kind] += protocol.MISMATCH_WEIGHT * (unlikely - held['mismatch'][kind])
    held['rejected'][kind] += not accepted
    detail[Detail.STATUS], detail[Detail.DISTANCE] = 1 if accepted else 2, result.distance
    detail[Detail.RESIDUAL :][:count] = result.residual
    detail[Detail.VARIANCE :][:count] = result.variance
    if record is not None:
        record.jacobian[:count], record.cross[:count] = result.jacobian, result.cross
        record.innovation[:count] = result.innovation
        if accepted:
            record.information[:count, :count], record.weights[:] = (
                result.information,
                result.weights,
            )
    if not accepted:
        return
    state.mean += state.covariance @ result.weights
    reduction = result.cross.T @ result.information @ result.cross
    state.covariance -= (reduction + reduction.T) / 2
    if 'attitude' in state.layout:
        error = state['attitude']
        held['quaternion'] = rotation.multiply(rotation.exponential(error), held['quaternion'])
        error[:] = 0.0
