"""The readable kernel, and the compiled one's oracle: a loop over events and hypotheses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel import output, protocol, reviews
from empirical_kf.filtering.local import solve_local
from empirical_kf.filtering.smoother import Trace
from empirical_kf.models.interface import MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep, Solver
from empirical_kf.models.memory import Memory
from empirical_kf.models.process import PROCESS_MODELS
from empirical_kf.models.state import Hypothesis, Layout, State, Transition
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.catalogue import measurement_models


@dataclass
class _Bank:
    data: Array
    offsets: dict[type[Memory], int]


class Kernel:
    """Applies events to the data of one or more `State`s with one layout, the best first."""

    def __init__(self, layout: Layout, tuning: Tuning, solver: Solver = solve_local) -> None:
        self._layout, self._tuning, self._solver = layout, tuning, solver
        self.processes = [model for model in PROCESS_MODELS if model.is_active(layout)]
        self.models: dict[int, MeasurementModel] = dict(measurement_models().items())

    def step(self, data: Array, event: Sequence[float], reviewed: bool) -> bool:
        """Predict to an event and apply it, unless it needs a review. Say if it was applied."""
        return self.run(data, np.array([event], dtype=float), reviewed)[0] == 1

    def run(
        self,
        data: Array,
        events: Array,
        reviewed: bool,
        rows: Array | None = None,
        details: Array | None = None,
        trace: Trace | None = None,
        shown: int = 0,
    ) -> tuple[int, int]:
        """Apply events in order, and stop once predicted to one that needs a review.

        Args:
            data: That of each hypothesis in turn; changed in place.
            events: Shape (t, 6 or more).
            reviewed: Whether the first event has had its review.
            rows: Shape (t, row width): filled from the top, after the last event of each time.
            details: Shape (t, `Detail.WIDTH`), zeros: filled for each event.
            trace: Zeros: filled for each event, the one stopped at included.
            shown: Whose details and trace are kept. With a trace, the rows are its alone too.

        Returns:
            The numbers of events applied and of rows written.
        """
        states, written = self._states(data), 0
        bank = Hypothesis(_Bank(data.reshape(len(states), -1), self._layout.offsets))
        for index, event in enumerate(events):
            record = None if trace is None else Trace(*(part[index] for part in trace))
            if record is not None:
                record.transition[:] = np.eye(self._layout.size)
            due = not (reviewed and index == 0) and self._needs_review(states, bank, event)
            for number, state in enumerate(states):
                own = record if number == shown else None
                self._predict(state, event[0], own)
                if not due:
                    kind, status = int(event[1]), state.status
                    interval, status.last_stamp[kind] = event[0] - status.last_stamp[kind], event[0]
                    status.interval[kind] = interval or status.interval[kind]
                    detail = details[index] if details is not None and number == shown else None
                    if status.enabled[kind]:
                        self.apply(state, event, interval, detail, own)
            if due:
                return index, written
            if record is not None:
                record.rows[:] = states[shown].covariance[: self._layout.reported]
            if rows is not None and (index + 1 == len(events) or events[index + 1, 0] > event[0]):
                mixed = states if trace is None else [states[shown]]
                rows[written] = output.mixture_row(mixed, self._tuning)
                written += 1
        return len(events), written

    def row(self, data: Array) -> Array:
        """Return the row of output."""
        return output.mixture_row(self._states(data), self._tuning)

    def apply(
        self, state: State, event: Array, interval: float, detail: Array | None, trace: Trace | None
    ) -> None:
        """Hand an event to its model. The compiled kernel calls this for a model with no twin."""
        model = self.models[int(event[1])]
        step = KalmanStep(state, self._tuning, model.kind, detail, trace, self._solver)
        model.apply(step, model.unpack(event, interval))

    def predict_uncompiled(self, state: State, span: float, trace: Trace | None) -> None:
        """Take a further step for each process model with no twin. Both kernels call this."""
        for model in self.processes:
            if not model.compiled:
                model.predict(state, self._tuning, span, step := Transition(self._layout))
                KalmanStep(state, self._tuning, trace=trace).transform(step)

    def _predict(self, state: State, time: float, trace: Trace | None) -> None:
        layout, tuning = self._layout, self._tuning
        span = min(time - state.time, protocol.MAX_SPAN)
        if span <= 0:
            return
        state.nominal.time = time
        step, kept = Transition(layout), np.exp(-layout.decay * span)
        for kind in layout.configuration.running:
            self.models[kind].adjust_decay(state, tuning, kept)
        step.matrix *= kept
        step.noise += np.diag(layout.variance * (1 - kept**2))
        state.mean *= kept
        for model in self.processes:
            if model.compiled:
                model.predict(state, tuning, span, step)
        KalmanStep(state, tuning, trace=trace).transform(step)
        self.predict_uncompiled(state, span, trace)

    def _needs_review(self, states: list[State], bank: Hypothesis, event: Array) -> bool:
        status, model = states[0].status, self.models[int(event[1])]
        if reviews.sensor_is_due(status, event) or reviews.bank_is_due(bank, status, event):
            return True
        return model.compiled and model.needs_review(states, self._tuning, event)

    def _states(self, data: Array) -> list[State]:
        return [State(self._layout, part) for part in data.reshape(-1, self._layout.data_size)]
