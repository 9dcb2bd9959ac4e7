"""The Kalman filter's operations on one hypothesis, as a measurement model calls them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering import IplfOptions
from empirical_kf.filtering.local import LocalMeasurement, LocalUpdate, solve_local
from empirical_kf.filtering.smoother import Trace
from empirical_kf.models import rotation
from empirical_kf.models.state import Hypothesis, Kind, State, Transition
from empirical_kf.models.tuning import Tuning

OPTIONS = IplfOptions()


@dataclass(frozen=True)
class NisTest:
    """The test of each update's normalised innovation squared."""

    #: What 5% of updates exceed, for 1, 2 and 3 components.
    bounds: tuple[float, ...] = (3.84, 5.99, 7.81)
    #: The weight of the newest update in the recent share of failures, and in the lasting one.
    recent_weight: float = 1 / 8
    lasting_weight: float = 1 / 128
    #: A sensor whose recent share of failures is higher is reviewed.
    review_share: float = 0.4


@dataclass(frozen=True)
class Evidence:
    """What a measurement adds to a hypothesis's log-likelihood. Its errors are correlated."""

    #: A source counts for at most so many measurements a second, and for so much each.
    rate: float = 5.0
    most: float = 0.5
    #: Without a sensor the motion is looser, and follows the ranges' slow errors. That gains up to
    #: so much for each stamp of ranges, even if the sensor is right.
    looseness: float = 0.3
    #: And up to so much in a second without a sensor of the pose, and without one of its rates.
    pose_looseness: float = 3.0
    rate_looseness: float = 1.5
    #: With no ranges, so much in a second, for this long (s) after a map pose or a GNSS fix. Those
    #: earn nothing by fitting, so a sensor that was once left out would never be taken back.
    fix_looseness: float = 0.4
    fix_time: float = 2.0

    def share(self, span: float) -> float:
        """Return what one counts for, ``span`` seconds after the last from its source."""
        return min(span * self.rate, self.most)


NIS_TEST, EVIDENCE = NisTest(), Evidence()


class Detail(IntEnum):
    """Columns of the record that a kernel keeps of each event, for learning."""

    STATUS = 0  # 0: no update; 1: applied; 2: outside the gate
    DISTANCE = 1  # Mahalanobis length of the innovation
    RESIDUAL = 2  # three columns: measured less predicted, before the update
    VARIANCE = 5  # three columns: the state's share of the residual's variance
    BIAS = 8  # for a range: the sum of the offset and bias states before the update
    LIKELIHOOD = 9  # and the log of its density, given all before it
    WIDTH = 10


Solver = Callable[[Array, LocalMeasurement, IplfOptions], LocalUpdate]


class KalmanStep:
    """What one event does to one hypothesis: any number of transitions, then at most one update.

    Attributes:
        detail: Shape (`Detail.WIDTH`,): the event's record.
    """

    def __init__(
        self,
        state: State,
        tuning: Tuning,
        kind: int = -1,
        detail: Array | None = None,
        trace: Trace | None = None,
        solver: Solver = solve_local,
    ) -> None:
        self.state, self.tuning = state, tuning
        self.detail = np.zeros(Detail.WIDTH) if detail is None else detail
        self._kind, self._trace, self._solver = kind, trace, solver

    def transform(self, step: Transition) -> None:
        """Take the covariance through a transition, whose mean has been moved already."""
        state = self.state
        covariance = step.matrix @ state.covariance @ step.matrix.T + step.noise
        state.covariance[:] = (covariance + covariance.T) / 2
        state.sensitivity[:] = state.sensitivity @ step.matrix.T
        if self._trace is not None:
            self._trace.transition[:] = step.matrix @ self._trace.transition

    def update(self, measurement: LocalMeasurement) -> LocalUpdate:
        """Solve, test and commit a measurement. Return what was solved."""
        update = self.solve(measurement)
        self.count_nis_failure(not update.distance**2 <= NIS_TEST.bounds[len(update.residual) - 1])
        self.commit(update)
        return update

    def weigh_misfit(self, distance: float, components: int) -> None:
        """Hold against the hypothesis what a reading's NIS exceeds its bound by, up to the gate.

        A reading that fits earns only what `weigh_omission` takes from a hypothesis that leaves it
        out. A sensor that is wrong but agrees with itself fits too, and must not outvote the rest.
        """
        excess = min(distance, OPTIONS.gate) ** 2 - NIS_TEST.bounds[components - 1]
        share = EVIDENCE.share(self.state.status.interval[self._kind])
        Hypothesis(self.state).log_likelihood -= share * max(excess, 0.0) / 2

    def weigh_omission(self, span: float, most: float = EVIDENCE.pose_looseness) -> None:
        """Take back what is gained by leaving out even a sound sensor for ``span`` seconds."""
        status, rate = self.state.status, 0.0
        ages = self.state.time - status.last_stamp
        if ages[Kind.RANGE] < 1.0:
            rate = min(EVIDENCE.looseness / status.interval[Kind.RANGE], most)
        elif min(ages[Kind.MAP_POSE], ages[Kind.NAVSAT]) < EVIDENCE.fix_time:
            rate = EVIDENCE.fix_looseness
        Hypothesis(self.state).log_likelihood -= rate * min(span, 1.0)

    def solve(self, measurement: LocalMeasurement) -> LocalUpdate:
        """Return the update that the IPLF ends on, and change nothing."""
        return self._solver(self.state.covariance, measurement, OPTIONS)

    def count_nis_failure(self, failed: float) -> None:
        """Add an update to the sensor's shares of failures: 1 if it failed, 0 if it passed."""
        status, kind = self.state.status, self._kind
        recent, lasting = status.nis_failures, status.lasting_nis_failures
        recent[kind] += NIS_TEST.recent_weight * (failed - recent[kind])
        lasting[kind] += NIS_TEST.lasting_weight * (failed - lasting[kind])

    def commit(self, update: LocalUpdate) -> None:
        """Record an update, and make it unless it is outside the gate."""
        state, detail, trace, count = self.state, self.detail, self._trace, len(update.residual)
        accepted = update.distance <= OPTIONS.gate
        state.status.rejected[self._kind] += not accepted
        detail[Detail.STATUS], detail[Detail.DISTANCE] = 1 if accepted else 2, update.distance
        detail[Detail.RESIDUAL :][:count] = update.residual
        detail[Detail.VARIANCE :][:count] = update.variance
        if trace is not None:
            trace.jacobian[:count], trace.cross[:count] = update.jacobian, update.cross
            trace.innovation[:count] = update.innovation
            if accepted:
                trace.information[:count, :count] = update.information
                trace.weights[:] = update.weights
        if not accepted:
            return
        state.mean += state.covariance @ update.weights
        reduction = update.cross.T @ update.information @ update.cross
        state.covariance -= (reduction + reduction.T) / 2
        if state.layout.configuration.attitude:
            error = state['attitude']
            state.quaternion[:] = rotation.multiply(rotation.exponential(error), state.quaternion)
            error[:] = 0.0
