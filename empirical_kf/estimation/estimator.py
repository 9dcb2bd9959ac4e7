"""The Estimator: time-stamped measurements in, in any order; estimates out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import attitude_policy, kernel, position_policy, readout
from empirical_kf.estimation.estimates import Estimate
from empirical_kf.estimation.history import History
from empirical_kf.estimation.intake import Event, Intake
from empirical_kf.estimation.measurements import Range, Reading
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.recording import Points
from empirical_kf.estimation.settings import Settings
from empirical_kf.estimation.site import MAX_COORDINATE, Site
from empirical_kf.estimation.tracker import Tracker
from empirical_kf.models import Model, rotation, vectors
from empirical_kf.models.state import Kind

#: A sensor no longer matches its model when more of its updates are unlikely. 5% should be.
MISMATCH_LIMIT = 0.25
#: Time has gone back once this many events in a row, spanning this long (s), were too late.
_BEHIND_EVENTS, _BEHIND_SPAN = 10, 0.3


@dataclass(frozen=True)
class SensorHealth:
    """What was heard from one sensor.

    Attributes:
        received: The number of measurements.
        last_time: The stamp of the last, s.
        skipped: How many were not applied, by reason.
        matches_model: False while far more residuals are large than the model expects.
    """

    received: int
    last_time: float
    skipped: Mapping[str, int]
    matches_model: bool


class Estimator:
    """Estimates whatever its measurements can give: position, attitude, or both.

    It starts itself, never reads a clock, and is not safe to share between threads.

    Args:
        settings: Facts about the robot.
        model: What `fit` learned. Parts that it lacks are built in.
        anchors: x, y, z of each anchor in the world frame, m.
        tags: x, y, z of each tag in the body frame, m. Without them, one tag is at the origin.

    Attributes:
        resets: How often it has started again. Its time falls only then.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        model: Model | None = None,
        anchors: Points | None = None,
        tags: Points | None = None,
    ) -> None:
        self._settings, self._model = settings or Settings(), model or Model()
        self._anchors, self._tags = dict(anchors or {}), dict(tags or {})
        self._site, self._notices = Site(self._anchors, self._tags), Notices()
        self._intake = Intake(self._notices, self._settings, self._site)
        self._tuning = self._site.tuning(self._model, self._settings)
        self._start()
        self.resets = 0

    def add(self, measurement: Range | Reading) -> bool:
        """Apply a measurement at its own time. Return False if it was skipped; see `health`."""
        applied = False
        for event in self._intake.events(measurement):
            applied = self._add(event)
        return applied

    def estimate(self) -> Estimate | None:
        """Return the estimate at the newest measurement's time, or None before start-up."""
        belief = self._history.tracker.belief
        state = belief.state
        if not state.layout.reported or self._history.newest == -math.inf:
            return None
        return readout.estimate(state.layout, belief.mode, belief.kernel.row(state.memory))

    def configure(
        self,
        *,
        settings: Settings | None = None,
        model: Model | None = None,
        anchors: Points | None = None,
        tags: Points | None = None,
    ) -> None:
        """Change what is given and keep the state. If it is refused, nothing changes."""
        settings, model = settings or self._settings, model or self._model
        anchors = self._anchors if anchors is None else dict(anchors)
        tags = self._tags if tags is None else dict(tags)
        site = Site(anchors, tags)
        tuning = site.tuning(model, settings)
        self._intake.configure(settings, site)
        same_links = (site.anchors.names, site.tags.names) == (
            self._site.anchors.names,
            self._site.tags.names,
        )
        if not same_links or len(tuning.normals) != len(self._tuning.normals):
            self._history.forget_sources()
        self._settings, self._model, self._anchors, self._tags = settings, model, anchors, tags
        self._site, self._tuning = site, tuning
        self._history.tracker.retune(tuning, same_links)
        self._history.window = settings.reorder_window
        self._history.commit()

    def reset(self) -> None:
        """Forget the state, and start again from the next measurements."""
        self._start()
        self.resets += 1

    def set_pose(self, position: ArrayLike, quaternion: ArrayLike, covariance: ArrayLike) -> None:
        """Start from a given pose. The arguments are as in `Estimate`; a variance of 0 is unknown.

        An attitude that gravity or a magnetometer already gives is kept, and only turned in yaw.
        """
        place, turn, spread = _checked_pose(position, quaternion, covariance)
        belief = self._history.tracker.belief
        if len(self._anchors):
            if spread[2, 2] == 0 and 'position' in belief.state.layout:
                place[2] = belief.state['position'][2]
            variances = np.diag(spread)[:3]
            position_policy.place(belief, place, np.diag(np.where(variances > 0, variances, 1.0)))
            self._notices.resolved('mirror')
        layout = belief.state.layout
        variances = np.diag(spread)[3:]
        variances = np.where(variances > 0, variances, attitude_policy.UNKNOWN)
        if 'heading' in layout:
            frame = rotation.matrix(turn)
            if layout.inertial:
                frame = frame @ rotation.matrix(belief.state.held['quaternion']).T
            yaw = math.atan2(frame[1, 0] - frame[0, 1], frame[0, 0] + frame[1, 1])
            mean = math.exp(-variances[2] / 2) * np.array([math.cos(yaw), math.sin(yaw)])
            across = np.array([-math.sin(yaw), math.cos(yaw)])
            share = (1 - math.exp(-2 * variances[2])) / 2
            second = (1 - share) * np.eye(2) + (2 * share - 1) * np.outer(across, across)
            belief.restart(layout['heading'], mean, second - np.outer(mean, mean))
        elif 'attitude' in layout and 'sway' not in layout:
            attitude_policy.place(belief, turn, np.diag(variances))
        self._history.commit()

    def take_notices(self) -> list[str]:
        """Return the sentences for the user that are new since the last call."""
        announce_defaults(self._notices, self._model, self._history.tracker.belief.mode.running)
        return self._notices.take()

    def problems(self) -> list[str]:
        """Return the notices that still hold."""
        return list(self._notices.problems.values())

    def health(self) -> dict[str, SensorHealth]:
        """Return the counts of each sensor heard: ``'range'``, or a name in `SENSORS`."""
        held, found = self._history.tracker.belief.state.held, {}
        for sensor, counts in self._intake.counts.items():
            kind = Kind[sensor.upper()]
            skipped = {**counts.skipped, 'outside the gate': int(held['rejected'][kind])}
            found[sensor] = SensorHealth(
                received=counts.received,
                last_time=counts.last_time,
                skipped={reason: count for reason, count in skipped.items() if count},
                matches_model=bool(held['mismatch'][kind] <= MISMATCH_LIMIT),
            )
        return found

    def directions(self) -> dict[str, tuple[Array, Array]]:
        """Return each vector sensor's (measured, predicted) unit vectors in the body frame.

        A sensor that has been silent for 2 s is left out.
        """
        belief, tuning = self._history.tracker.belief, self._tuning
        held, found = belief.state.held, {}
        sensors = {
            Kind.ACCELEROMETER: (None, tuning.imu_mounting, np.array([0.0, 0.0, 1.0])),
            Kind.MAGNETOMETER: (
                tuning.magnetometer,
                tuning.magnetometer_mounting,
                held['field_reference'],
            ),
            Kind.SUN: (tuning.sun, tuning.sun_mounting, held['sun_reference']),
        }
        for kind in sensors.keys() & belief.mode.running:
            model, mounting, reference = sensors[kind]
            event = self._history.last(kind, 2.0)
            if event is not None:
                values = np.array(event[3:])
                measured = mounting @ (
                    values if model is None else vectors.corrected(model, values)
                )
                predicted = reference @ rotation.matrix(held['quaternion'])
                if measured.any() and predicted.any():
                    found[kind.name.lower()] = (
                        measured / np.linalg.norm(measured),
                        predicted / np.linalg.norm(predicted),
                    )
        return found

    def _start(self) -> None:
        tracker = Tracker(self._tuning, self._notices)
        self._history = History(tracker, self._settings.reorder_window)
        self._stamps: dict[tuple[int, int], float] = {}
        self._behind: list[Event] = []
        self._fell = False
        self._notices.resolved('mirror', *(f'clock {kind}' for kind in range(len(Kind))))

    def _add(self, event: Event) -> bool:
        reason = self._history.add(event)
        if reason is None:
            self._stamps[event[1:3]] = event[0]
            if self._behind:
                self._behind, self._fell = [], False
            if self._notices.problems:
                self._notices.resolved(f'clock {event[1]}')
            return True
        self._intake.count_skipped(event[1], reason)
        return self._history.newest - event[0] > self._history.window and self._lagging(event)

    def _lagging(self, event: Event) -> bool:
        """Tell a clock that lags from time that went back. Say if the event was applied after all."""
        time, kind = event[:2]
        lag = self._history.newest - time
        leader = int(self._history.tracker.belief.state.held['heard'].argmax())
        previous = self._stamps.get(event[1:3], time)
        self._stamps[event[1:3]] = time
        self._fell |= previous - time > self._history.window
        self._behind.append(event)
        span = time - self._behind[0][0]
        # With no fall in any sensor's own stamps, the one that led may just have gone silent.
        if len(self._behind) >= _BEHIND_EVENTS and (
            span >= (_BEHIND_SPAN if self._fell else 5.0) or len(self._behind) >= 5000
        ):
            behind = self._behind
            self._notices.say(
                f'time went back {self.resets}' if self.resets < 20 else 'time went back',
                f'time went back by {lag + span:.1f} s, as when a bag loops or seeks, so the '
                'estimate was reset'
            )
            self.reset()
            for earlier in behind:
                self._intake.count_skipped(earlier[1], 'late', -1)
                self._add(earlier)
            return True
        if not self._fell and kind != leader and previous < time:
            self._notices.problem(
                f'clock {kind}',
                f'the {Kind(kind).name.lower()} stamps are {lag:.1f} s behind the '
                f'{Kind(leader).name.lower()} stamps, so they are skipped as late; stamp both from '
                'one clock, or raise reorder_window if they only arrive late',
            )
        return False


def announce_defaults(notices: Notices, model: Model, running: frozenset[Kind]) -> None:
    """Say which built-in models are in use, and whether the slow path runs."""
    if not kernel.COMPILED:
        notices.say(
            'kernel',
            'the compiled kernel is not available, so the much slower NumPy path runs; install a '
            'C compiler and Cython, then install again',
        )
    parts = {
        Kind.RANGE: model.ranges,
        Kind.MAGNETOMETER: model.magnetometer,
        Kind.SUN: model.sun,
        Kind.PHOTODIODES: model.photodiodes,
    }
    for kind in sorted(running & parts.keys()):
        if not parts[kind]:
            notices.say(
                f'built-in {kind}',
                f'no {kind.name.lower()} model was given, so the built-in heavy-tailed one is '
                'used; `empirical-kf fit` learns a better one from a recording',
            )


def _checked_pose(*parts: ArrayLike) -> tuple[Array, Array, Array]:
    try:
        position, quaternion, covariance = (np.array(part, dtype=float) for part in parts)
        usable = (position.shape, quaternion.shape, covariance.shape) == ((3,), (4,), (6, 6))
    except (TypeError, ValueError):
        usable = False
    if not (
        usable
        and (np.abs(position) <= MAX_COORDINATE).all()
        and 1e-6 < np.abs(quaternion).max() < 1e6
        and np.isfinite(covariance).all()
        and (np.diag(covariance) >= 0).all()
    ):
        raise EmpiricalKfError(
            'a pose needs a finite position (3,), a quaternion (4,) that is not zero, and a finite '
            'covariance (6, 6) with no negative variance'
        )
    return position, quaternion / np.linalg.norm(quaternion), np.minimum(covariance, 1e4)
