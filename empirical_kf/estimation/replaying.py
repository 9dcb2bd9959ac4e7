"""Run the filter over a whole recording."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import readout, smoothing
from empirical_kf.estimation.attitude.orbit_frame import OutputFrame
from empirical_kf.estimation.diagnostics.health import GATED, MISMATCH_LIMIT, sensor_health
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.estimator import announce_defaults
from empirical_kf.estimation.inputs import sorting
from empirical_kf.estimation.inputs.intake import Intake
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.estimation.live.prediction import run_at_rate
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.recording import Recording
from empirical_kf.estimation.settings import Settings
from empirical_kf.estimation.site import Site
from empirical_kf.estimation.tracker import Segment, Tracker
from empirical_kf.models import Model
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import (
    ATTITUDE_SENSORS,
    declared,
    measurement_models,
    pose_functions,
)

#: Events in one call of the kernel: few enough for its output to stay in the processor's cache.
_CHUNK = 4096 if COMPILED else 256
#: The lowest and the highest ``output_rate``, Hz.
RATES = (0.1, 1000.0)


class Player:
    """A recording made ready to be replayed with many models.

    Attributes:
        settings: Those given, with the unset ones filled from the recording.
        events: The usable measurements in order, one to a row.
    """

    def __init__(self, recording: Recording, settings: Settings | None = None) -> None:
        settings = settings or Settings()
        filled = {
            name: recording.parameters[name]
            for name, declared in Settings.declarations().items()
            if name in recording.parameters and getattr(settings, name) == declared.default
        }
        self.name, self.notices = recording.name, Notices()
        self.settings = replace(settings, **filled)  # type: ignore[arg-type]
        self.site = Site(recording.anchors, recording.tags)
        self.intake = Intake(self.notices, self.settings, self.site)
        self.events = self.intake.recording_events(recording)
        kinds = set(np.flatnonzero(np.bincount(self.events[:, 1].astype(int))).tolist())
        models = [model for kind, model in measurement_models().items() if kind in kinds]
        self._position = any(model.starts_position for model in models)
        heading = any(model.needs_heading for model in models)
        heading |= bool(self.site.tag_positions[:, :2].any())
        self._gyro = Kind.GYRO in kinds
        self._attitude = bool(kinds & ATTITUDE_SENSORS) or (self._position and heading)

    def part(self, start: int, stop: int) -> Player:
        """Return a player of only some of the events."""
        part = copy.copy(self)
        part.events, part.notices = self.events[start:stop], Notices()
        return part

    def with_method(self, method: str) -> Player:
        """Return a player of the same events under another method."""
        other = self.part(0, len(self.events))
        other.settings = replace(self.settings, method=method)
        return other

    def tracker(self, model: Model) -> Tracker:
        """Return a filter that has seen nothing yet."""
        return Tracker(self.site.tuning(model, self.settings), self.notices)

    def chunks(self, size: int = _CHUNK) -> Iterator[tuple[int, int]]:
        """Yield spans of about ``size`` events that part no equal stamps."""
        return sorting.spans(self.events[:, 0], size)

    def estimates(self, segments: Iterator[Segment] | list[Segment]) -> list[Estimates]:
        """Return the estimates of the segments that come after start-up."""
        found = [
            readout.estimates(part.layout, part.mode, part.rows, self._position, self._attitude)
            for part in segments
            if part.layout.reported and len(part.rows)
        ]
        return found if self._gyro else [replace(one, gyro_bias=None) for one in found]

    def advance(self, model: Model, details: Array) -> Tracker:
        """Return the filter after the last event, and fill ``details`` as `run` does."""
        tracker = self.tracker(model)
        for span in self.chunks():
            for _ in tracker.run(self.events, *span, details):
                pass
        return tracker

    def run(self, model: Model, details: Array | None = None) -> Estimates:
        """Return the filter's estimates, and fill ``details``: zeros, (n, `Detail.WIDTH`)."""
        tracker = self.tracker(model)
        segments = (
            part for span in self.chunks() for part in tracker.run(self.events, *span, details)
        )
        return Estimates.concatenate(self.estimates(segments))


def replay_blocks(
    recording: Recording,
    settings: Settings | None = None,
    model: Model | None = None,
    *,
    smooth: bool = False,
    output_rate: float | None = None,
    notify: Callable[[str], None] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Estimates]:
    """Yield the rows of `replay` in consecutive blocks, so that they need not all be held."""
    if output_rate is not None and not RATES[0] <= output_rate <= RATES[1]:
        raise EmpiricalKfError(
            f'output_rate is {output_rate:g}; give a value from {RATES[0]:g} to {RATES[1]:g} Hz'
        )
    player, model = Player(recording, settings), model or Model()
    tracker, events, said, started = player.tracker(model), player.events, [], False
    frame = OutputFrame(player.settings)

    def report(share: float) -> None:
        said.extend(news := player.notices.take())
        announce_defaults(player.notices, model, tracker.belief.mode.running)
        for notice in news + player.notices.take():
            if notify is not None:
                notify(notice)
        if progress is not None:
            progress(share)

    def batches() -> Iterator[list[Estimates]]:
        if smooth:
            if output_rate:
                player.notices.say('rate', 'output_rate has no effect on a smoothed track')
            spans = list(player.chunks(smoothing.CHUNK))
            backward = smoothing.smooth(tracker, events, spans, report)
            yield from reversed([player.estimates(part.segments) for part in backward])
            return
        for start, stop in player.chunks():
            if output_rate:
                yield player.estimates(run_at_rate(tracker, events, start, stop, output_rate))
            else:
                yield player.estimates(tracker.run(events, start, stop))
            report(stop / len(events))

    for batch in batches():
        if batch:
            started = True
            yield frame.many(batch[0] if len(batch) == 1 else Estimates.concatenate(batch))
    _summarise(player, tracker)
    report(1.0)
    if not started:
        # Notices that differ only in an id end in the same remedy, and one of them will do.
        distinct = {notice.rpartition('; ')[2]: notice for notice in said}
        causes = '; '.join(list(distinct.values())[-6:]) or (
            'it is too short, or holds no ranges, map pose, GNSS, magnetometer, sun sensor or '
            'accelerometer'
        )
        raise EmpiricalKfError(f'{recording.name}: nothing can be estimated: {causes}')


def replay(
    recording: Recording,
    settings: Settings | None = None,
    model: Model | None = None,
    *,
    smooth: bool = False,
    output_rate: float | None = None,
    notify: Callable[[str], None] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Estimates:
    """Return what an `Estimator` gives after each time's readings. It reads no ground truth.

    Args:
        recording: What it holds decides what is estimated.
        settings: Facts about the robot.
        model: What `fit` learned. Parts that it lacks are built in.
        smooth: Use later measurements too.
        output_rate: Give rows at this rate instead, each predicted from the readings before, Hz.
        notify: Called with each sentence for the user.
        progress: Called with the share of the work that is done.

    Raises:
        EmpiricalKfError: The filter could not start.
    """
    blocks = replay_blocks(
        recording,
        settings,
        model,
        smooth=smooth,
        output_rate=output_rate,
        notify=notify,
        progress=progress,
    )
    return Estimates.concatenate(list(blocks))


def _summarise(player: Player, tracker: Tracker) -> None:
    for sensor, health in sensor_health(player.intake, tracker.belief.state).items():
        if reasons := ', '.join(f'{count} {reason}' for reason, count in health.skipped.items()):
            each = ', counting each diode' if declared()[sensor].count else ''
            if sensor in pose_functions() and len(declared()[sensor].quantities) > 1:
                each = ', counting each component that the gate turned away'
            player.notices.repeat(
                sensor, f'{sensor}: of {health.received} readings, skipped {reasons}{each}'
            )
        if (posed := declared()[sensor].pose) and not (
            posed.function or tracker.belief.mode.positioned
        ):
            text = f'the {sensor} readings have no effect without ranges, a map pose or GNSS'
            player.notices.repeat(sensor, text)
        gated = health.skipped.get(GATED, 0)
        if not health.matches_model or gated > MISMATCH_LIMIT * health.received:
            player.notices.repeat(
                sensor,
                f'the {sensor} residuals do not match the model; check the set-up, or fit again',
            )
