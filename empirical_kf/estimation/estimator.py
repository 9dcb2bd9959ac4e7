"""The Estimator: time-stamped measurements in, in any order; estimates out."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.estimation import kernel, readout
from empirical_kf.estimation.attitude.orbit_frame import OutputFrame
from empirical_kf.estimation.diagnostics.health import SensorHealth, sensor_health
from empirical_kf.estimation.estimates import Estimate
from empirical_kf.estimation.given_pose import GivenPose
from empirical_kf.estimation.inputs.history import History
from empirical_kf.estimation.inputs.intake import Event, Intake
from empirical_kf.estimation.inputs.timeline import Timeline
from empirical_kf.estimation.live import resuming, status
from empirical_kf.estimation.live.saved_state import Pending, SavedState
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import slots
from empirical_kf.estimation.recording import Points
from empirical_kf.estimation.settings import Settings
from empirical_kf.estimation.site import Site
from empirical_kf.estimation.tracker import Tracker
from empirical_kf.models import Model, rotation
from empirical_kf.models.geodesy import Datum
from empirical_kf.models.process import attitude
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import by_kind
from empirical_kf.sensors.directions import corrected
from empirical_kf.sensors.magnetometer.disturbance import FieldMemory
from empirical_kf.sensors.measurements import Difference, Range, Reading
from empirical_kf.sensors.navsat.measurement import find_datum
from empirical_kf.sensors.sun.measurement import SunMemory
from empirical_kf.sensors.uwb.links import LinkMemory


class Estimator:
    """Estimates whatever its measurements can give: position, attitude, or both.

    It starts itself, never reads a clock, and is not safe to share between threads.

    Args:
        settings: Facts about the robot.
        model: What `fit` learned. Parts that it lacks are built in.
        anchors: x, y, z of each anchor in the world frame, m.
        tags: x, y, z of each tag in the body frame, m. Without them, one tag is at the origin.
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
        self._frame = OutputFrame(self._settings)
        self._initial = resuming.initial(self._settings.initial_yaw)
        self._timeline = Timeline(self._new_history, self._intake, self._notices)
        self._given: GivenPose | None = None

    @property
    def resets(self) -> int:
        """How often it has started again, or taken back a false stamp. Its time falls only then."""
        return self._timeline.resets

    @property
    def time(self) -> float:
        """The newest measurement's time, s. Minus infinity before the first."""
        return self._timeline.history.newest

    def add(self, measurement: Range | Difference | Reading) -> bool:
        """Apply a measurement at its own time. Return False if it was skipped; see `health`.

        After a leap of over a minute, the first stamp's measurements wait for a second stamp to
        confirm it, and also return False.
        """
        return self._apply(self._intake.events(measurement))

    def add_together(self, measurements: Iterable[Range | Difference | Reading]) -> None:
        """Apply measurements that share a stamp. It gives what `add` does, with no rewinding."""
        self._apply(sorted(event for one in measurements for event in self._intake.events(one)))

    def estimate(self, time: float | None = None) -> Estimate | None:
        """Return the estimate at the newest measurement's time, or None before start-up.

        With a later ``time``, it is predicted to then. The filter itself does not move.
        """
        history = self._timeline.history
        belief = history.tracker.belief
        state = belief.state
        if not state.layout.reported or history.newest == -math.inf:
            return None
        if time is None or not history.newest < time < math.inf:
            row = belief.kernel.row(belief.flat)
        else:
            row = belief.row_at(time)
        gyro = attitude.rate_covariance(state, belief.tuning) if state.layout.gyro else None
        return self._frame.one(readout.estimate(state.layout, belief.mode, row, gyro))

    def aiding(self, time: float) -> status.Tracking:
        """Say whether measurements still correct the estimate at ``time``."""
        return status.aiding(self._history.tracker.belief, time)

    def awaits_position(self) -> bool:
        """Say whether a sensor that can give a position has been received."""
        belief = self._history.tracker.belief
        received = belief.state.status.last_stamp > -math.inf
        return any(
            model.starts_position and received[kind] for kind, model in belief.models.items()
        )

    def saved_state(self) -> SavedState | None:
        """Return what `resume` takes in a later run, or None before start-up."""
        estimate = self.estimate()
        return None if estimate is None else resuming.save(self._history.tracker.belief, estimate)

    def resume(self, saved: SavedState) -> None:
        """Take up an earlier run's state, as far as the first measurements bear it out."""
        self._expect(resuming.initial(self._settings.initial_yaw, saved))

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
        if (settings, model, site) == (self._settings, self._model, self._site):
            return
        tuning, history = site.tuning(model, settings), self._history
        frame = OutputFrame(settings)
        self._intake.configure(settings, site)
        same_links = site.same_links(self._site)
        cells = zip(tuning.cells.values(), self._tuning.cells.values())
        if not same_links or any(len(new.noise) != len(old.noise) for new, old in cells):
            history.forget_sources()
            self._timeline.forget_sources()
        if settings.initial_yaw != self._settings.initial_yaw:
            self._expect(resuming.initial(settings.initial_yaw))
        self._settings, self._model, self._anchors, self._tags = settings, model, anchors, tags
        self._site, self._tuning, self._frame = site, tuning, frame
        history.tracker.retune(tuning, same_links)
        history.window = settings.reorder_window
        history.commit()

    def reset(self) -> None:
        """Forget the state, and start again from the next measurements. References still hold."""
        if not resuming.is_starting(self._history.tracker.belief):
            self._initial = None
        self._timeline.reset()
        self._given = None

    def set_pose(self, position: ArrayLike, quaternion: ArrayLike, covariance: ArrayLike) -> None:
        """Start from a given pose. The arguments are as in `Estimate`; a variance of 0 is unknown.

        It may be given before the first measurement. A tilt that gravity gives is kept.
        """
        self._given = GivenPose(position, quaternion, covariance)
        if pending := self._history.tracker.belief.mode.pending:
            self._expect(Pending(replace(pending.saved, position=None, yaw=None)))
        self._given.apply(self._history, self._notices)

    def take_notices(self) -> list[str]:
        """Return the sentences for the user that are new since the last call."""
        announce_defaults(self._notices, self._model, self._history.tracker.belief.mode.running)
        return self._notices.take()

    def problems(self) -> list[str]:
        """Return the notices that still hold."""
        return list(self._notices.problems.values())

    def health(self) -> dict[str, SensorHealth]:
        """Return the counts of each sensor received: ``'range'``, or that of a `Reading`."""
        return sensor_health(self._intake, self._history.tracker.belief.state)

    def datum(self) -> Datum | None:
        """Return where the map lies on the Earth: as it was given, or as fixes have placed it."""
        belief, own = self._history.tracker.belief, self._tuning.mounted.get(Kind.NAVSAT)
        given = self._settings.datum or (own and own.model.datum)
        return find_datum(belief.state, belief.tuning) or (Datum(*given) if given else None)

    def range_trust(self) -> dict[tuple[str, str], float]:
        """Return the chance that the last range was LOS, for each (anchor, tag) in reach."""
        belief = self._history.tracker.belief
        link_memory = LinkMemory(belief.state)
        return {
            self._site.names(int(link_memory.link[slot])): 1
            - float(link_memory.nlos_probability[slot])
            for slot in slots.recent(belief)
        }

    def directions(self) -> dict[str, tuple[Array, Array]]:
        """Return each vector sensor's (measured, predicted) unit vectors in the body frame.

        A sensor that has been silent for 2 s is left out.
        """
        belief, tuning = self._history.tracker.belief, self._tuning
        found = {}
        sensors = {
            Kind.ACCELEROMETER: (None, tuning.imu_mounting, np.array([0.0, 0.0, 1.0])),
            Kind.MAGNETOMETER: (
                tuning.magnetometer,
                tuning.magnetometer_mounting,
                FieldMemory(belief.state).reference,
            ),
            Kind.SUN: (tuning.sun, tuning.sun_mounting, SunMemory(belief.state).reference),
        }
        for kind in sensors.keys() & belief.mode.running:
            model, mounting, reference = sensors[kind]
            event = self._history.last(kind, 2.0)
            if event is not None:
                values = np.array(event[3:])
                measured = mounting @ (values if model is None else corrected(model, values))
                predicted = reference @ rotation.matrix(belief.state.quaternion)
                if measured.any() and predicted.any():
                    found[kind.name.lower()] = (
                        measured / np.linalg.norm(measured),
                        predicted / np.linalg.norm(predicted),
                    )
        return found

    @property
    def _history(self) -> History:
        return self._timeline.history

    def _apply(self, events: list[Event]) -> bool:
        applied = False
        for event in events:
            applied = self._timeline.add(event)
        if self._given and applied and not self._given.follow(self._history, self._notices):
            self._given = None
        return applied

    def _new_history(self) -> History:
        tracker = Tracker(self._tuning, self._notices)
        tracker.belief.mode = replace(tracker.belief.mode, pending=self._initial)
        return History(tracker, self._settings.reorder_window)

    def _expect(self, pending: Pending | None) -> None:
        belief, self._initial = self._history.tracker.belief, pending
        belief.mode = replace(belief.mode, pending=pending and replace(pending, time=self.time))
        self._history.commit()


def announce_defaults(notices: Notices, model: Model, running: frozenset[Kind]) -> None:
    """Say which built-in models are in use, and whether the slow path runs."""
    if not kernel.COMPILED:
        notices.say(
            'kernel',
            'the compiled kernel is not available, so the much slower NumPy path runs; install a '
            'C compiler and Cython, then install again',
        )
    for kind, sensor in by_kind().items():
        learned = any(part.name == sensor.name for part in model.sensors)
        lacking = not learned if sensor.pose else sensor.model and not getattr(model, sensor.model)
        if kind in running and lacking:
            notices.say(
                f'built-in {kind}',
                f'no {sensor.name} model was given, so the built-in heavy-tailed one is '
                'used; `empirical-kf fit` learns a better one from a recording',
            )
