"""Smooth a recording: keep snapshots going forward, and retrace each stretch going back.

Memory grows with the recording, by one snapshot of the bank for each `CHUNK` events.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import readout
from empirical_kf.estimation.kernel.protocol import ROW_HEAD
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.tracker import Segment, Tracker
from empirical_kf.filtering.smoother import Adjoint, Smoothed, smooth_backward
from empirical_kf.models import rotation

#: Events between snapshots. Each is traced with a few matrices the size of the covariance.
CHUNK = 512


@dataclass(frozen=True, eq=False)
class SmoothedSpan:
    """The smoothed segments of a span of events, and `Smoothed`'s two values for each event."""

    start: int
    segments: list[Segment]
    pull: Array
    variance: Array


def smooth(
    tracker: Tracker,
    events: Array,
    spans: Sequence[tuple[int, int]],
    progress: Callable[[float], None],
    details: Array | None = None,
) -> Iterator[SmoothedSpan]:
    """Run a tracker over consecutive spans of events, then yield them smoothed, the last first.

    What is smoothed is the line of hypotheses that leads to the last best one.
    """
    snapshots, parents = [], []
    for start, stop in spans:
        snapshots.append(tracker.belief.snapshot())
        parents.append([part.parents for part in tracker.run(events, start, stop)])
        progress(0.1 * stop / len(events))

    size = tracker.belief.state.layout.size
    later = Adjoint(np.zeros(size), np.zeros((size, size)))
    retracer = Tracker(tracker.belief.tuning, Notices())
    heir, sides_open = 0, tracker.belief.mode.mirror is not None
    for start, stop in reversed(spans):
        line: list[int] = []
        for before in reversed(parents.pop()):
            line.insert(0, heir)
            heir = int(before[heir])
        retracer.belief.restore(snapshots.pop())
        segments = list(retracer.run(events, start, stop, details, iter(line)))
        pull, variance = np.zeros((2, stop - start))
        for index, segment in reversed(list(enumerate(segments))):
            assert segment.trace is not None
            smoothed, later = smooth_backward(segment.trace, later)
            done = slice(segment.start - start, segment.stop - start)
            count = segment.stop - segment.start
            pull[done], variance[done] = smoothed.pull[:count], smoothed.variance[:count]
            times = np.append(events[segment.start : segment.stop + 1, 0], np.inf)
            steps = np.flatnonzero(np.diff(times)[:count] > 0)
            _correct(segment, smoothed, steps, tracker.belief.tuning.ranges.delay_deviation)
            if sides_open and segment.mode.mirror is not None:
                mean, covariance = readout.split(segment.layout, segment.rows)
                covariance[:, :3, :3] += segment.mode.mirror.doubt(mean[:, :3])
            segments[index] = replace(
                segment, trace=None, mode=replace(segment.mode, handover=None)
            )
            if index:
                origin = segment.origins[line[index]]
                later = _carry_back(later, origin, segments[index - 1].layout.size)
        yield SmoothedSpan(start, segments, pull, variance)
        progress(1 - 0.9 * start / len(events))


def _correct(segment: Segment, smoothed: Smoothed, steps: Array, unknown_delay: float) -> None:
    rows, layout = segment.rows, segment.layout
    mean, covariance = readout.split(layout, rows)
    reduction = (smoothed.reduction[steps] + np.swapaxes(smoothed.reduction[steps], 1, 2)) / 2
    if 'position' in layout and segment.trace is not None:
        # The published covariance is a multiple of the state's, and so is what comes off it.
        timing = np.square(unknown_delay * mean[:, 3:6]).sum(axis=1)
        published = np.trace(covariance[:, :3, :3], axis1=1, axis2=2) - timing
        own = np.trace(segment.trace.rows[steps, :3, :3], axis1=1, axis2=2)
        factor = np.sqrt(np.abs(published) / np.maximum(own, 1e-300))[:, None, None]
        reduction[:, :3] *= factor
        reduction[:, :, :3] *= factor
    mean += smoothed.shift[steps]
    rows[:, ROW_HEAD + layout.reported :] -= reduction.reshape(len(rows), layout.reported**2)
    if 'attitude' in layout:
        turn = rotation.exponential(mean[:, layout['attitude']])
        rows[:, 1:5] = rotation.multiply(turn, rows[:, 1:5])


def _carry_back(later: Adjoint, origin: Array, size: int) -> Adjoint:
    """Step back through a review. States that it started afresh say nothing of earlier ones."""
    selection = (origin[:, None] == np.arange(size)).astype(float)
    return Adjoint(later.vector @ selection, selection.T @ later.matrix @ selection)
