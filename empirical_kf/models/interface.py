"""What a process model and a measurement model provide. docs/design.md has a worked example.

A model is a stateless object. Its unknowns are blocks of the Gaussian, and anything else that it
must remember is a `Memory`. So it is rewound, branched and smoothed with no code of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models.kalman_step import EVIDENCE, KalmanStep
from empirical_kf.models.memory import Memory
from empirical_kf.models.state import (
    FAULTY,
    SOUND,
    Block,
    Configuration,
    Hypothesis,
    Kind,
    Layout,
    State,
    Transition,
)
from empirical_kf.models.tuning import Tuning

#: A proposal is scored against the readings of this long, s.
RECENT = 2.0
#: The log odds against a sensor becoming faulty between two reviews of the bank, and against its
#: recovering. Most faults are brief.
ONSET, RECOVERY = 6.0, 2.0


class Measurement(NamedTuple):
    """One event, as its model gets it.

    Attributes:
        time: s.
        source: Which link, cell or part of the reading is to be applied.
        values: Shape (m,).
        interval: The time since the sensor's last event, s. Infinite at first, and zero for a
            reading's later parts.
        covariance: Shape (m, m), if the reading came with one.
    """

    time: float
    source: int
    values: Array
    interval: float
    covariance: Array | None = None


class Place(NamedTuple):
    """Where a measurement alone puts the body: shape (3,) in the world frame, and (3, 3)."""

    position: Array
    covariance: Array
    #: If not, z is a mere guess.
    has_height: bool = True


class StateModel:
    """What both sorts of model declare.

    Attributes:
        memory: What it keeps in each hypothesis.
        compiled: Whether a ``.pxi`` file holds its twin. If not, the compiled kernel calls it.
    """

    memory: ClassVar[tuple[type[Memory], ...]] = ()
    compiled: bool = False

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        """Return the states that it adds."""
        return ()

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        """Return the tuning, with its own part suited to what is being estimated."""
        return tuning


class ProcessModel(StateModel):
    """How some states move between measurements."""

    def is_active(self, layout: Layout) -> bool:
        """Say whether the states that it moves are there."""
        raise NotImplementedError

    def predict(self, state: State, tuning: Tuning, span: float, step: Transition) -> None:
        """Move the mean through the ``span`` seconds up to ``state.time``, and fill in the step."""
        raise NotImplementedError


class MeasurementModel(StateModel):
    """What a sensor's readings say of the state. Most need only `residual` and `is_usable`.

    Attributes:
        kind: Of its events.
        size: The number of values in its events.
        parts: Into how many events a reading is made, each with all the values. An event makes at
            most one update, of up to three components.
        takes_covariance: Whether a reading may come with one.
        always_applied: Whether it holds an input, which must not wait for the filter to start.
        needs_heading: Whether it reads in the body's horizontal axes.
        starts_position: Whether it shows where the body is. It then has `initialise`, and is one of
            the sensors that judge the others' fault modes.
        scores_proposals: Whether it has `recent_log_likelihood`.
        fault_modes: The likely causes of each mode after `SOUND`, in words for the user.
    """

    kind: Kind
    size: int = 3
    parts: int = 1
    takes_covariance: bool = False
    always_applied: bool = False
    needs_heading: bool = False
    starts_position: bool = False
    scores_proposals: bool = False
    fault_modes: tuple[str, ...] = ()

    def is_usable(self, layout: Layout) -> bool:
        """Say whether the states that it reads are there. If not, its events are passed over."""
        return True

    def residual(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> LocalMeasurement | None:
        """Return the reading less its prediction, with its Jacobian and noise. None skips it."""
        raise NotImplementedError

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        """Update one hypothesis. An input such as a gyro overrides this, to move the state."""
        if self.fault_mode(step.state) == FAULTY:
            step.weigh_omission(measurement.interval, EVIDENCE.rate_looseness)
        elif (residual := self.residual(step.state, step.tuning, measurement)) is not None:
            update = step.update(residual)
            if self.fault_modes:
                step.weigh_misfit(update.distance, len(update.residual))

    def initialise(self, state: State, tuning: Tuning, measurement: Measurement) -> Place | None:
        """Return where to start the position, if one reading can tell."""
        return None

    def recent_log_likelihood(self, state: State, tuning: Tuning) -> float:
        """Return the evidence of the last `RECENT` seconds' readings for a hypothesis."""
        return 0.0

    def fault_mode(self, state: State) -> int:
        """Return the mode that a hypothesis holds the sensor to be in."""
        return int(Hypothesis(state).fault_mode[self.kind])

    def switches(self, state: State) -> dict[int, float]:
        """Return the modes that may follow a hypothesis's, with the log odds against each."""
        if not self.fault_modes:
            return {}
        return {FAULTY: ONSET} if self.fault_mode(state) == SOUND else {SOUND: RECOVERY}

    def switch(self, state: State, tuning: Tuning, mode: int) -> Iterable[str]:
        """Make a new hypothesis ready for another mode. Return the blocks to start anew."""
        return ()

    def pack(self, values: Array, covariance: Array) -> tuple[Array, Array]:
        """Return readings (n, k) and their covariances as its events hold them. NaN skips a row."""
        return values, covariance

    def unpack(self, event: Array, interval: float) -> Measurement:
        """Return an event's measurement. A covariance's upper triangle follows its values."""
        values, triangle, covariance = event[3 : 3 + self.size], event[3 + self.size :], None
        if self.takes_covariance and triangle.any():
            covariance, at = np.zeros((self.size, self.size)), np.triu_indices(self.size)
            covariance[at] = covariance[at[::-1]] = triangle[: len(at[0])]
        return Measurement(event[0], int(event[2]), values, interval, covariance)

    def needs_review(self, states: Sequence[State], tuning: Tuning, event: Array) -> bool:
        """Say whether policy must decide something before this event. The best state is first.

        Only a compiled model is asked. Any other calls `State.watch` instead.
        """
        return False

    def adjust_decay(self, state: State, tuning: Tuning, kept: Array) -> None:
        """Change the share of its Gauss-Markov states that a prediction keeps."""
