"""Notice that the sensors of a recording were stamped by different clocks, or one that jumped."""

from __future__ import annotations

from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import MAX_SPAN
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.recording import Recording

#: The greatest size of a stamp, s.
MAX_TIME = 1e11
_DURATIONS = (('years', 31_557_600.0), ('days', 86400.0), ('hours', 3600.0), ('s', 1.0))


def duration(seconds: float) -> str:
    """Return a span of time in the largest unit of which it has two."""
    unit, size = next((item for item in _DURATIONS if seconds >= 2 * item[1]), _DURATIONS[-1])
    return f'{seconds / size:.1f} {unit}'


def name_jump(notices: Notices, before: float, after: float) -> None:
    """Report two consecutive stamps that are over `MAX_SPAN` apart."""
    notices.repeat(
        'time jumped',
        f'the stamps jump forward by {duration(after - before)} at {before:.3f} s, as when a clock '
        'is set or a recording is paused; the estimate carries on, with a wider covariance',
    )


def name_jumps(notices: Notices, times: Array) -> None:
    """Report the jumps in sorted times. A slow sensor's steps and a lone first stamp are none."""
    for at in np.flatnonzero(np.diff(times) > MAX_SPAN).tolist():
        first = np.searchsorted(times, times[at])
        if first and times[at] - times[first - 1] <= MAX_SPAN / 2:
            name_jump(notices, times[at], times[at + 1])


def compare_clocks(recording: Recording, notices: Notices) -> None:
    """Name the sensors whose stamps both start and end seconds away from the first one's."""
    series: dict[str, Any] = {'range': recording.ranges, 'tdoa': recording.differences}
    series.update(recording.readings)
    spans = [
        (sensor, part.time.min(), part.time.max(), len(part.time))
        for sensor, part in series.items()
        if part is not None and len(part.time) > 1
    ]
    spans = [span for span in spans if -MAX_TIME < span[1] < span[2] < MAX_TIME]
    for sensor, start, end, count in spans[1:]:
        first, first_start, first_end, first_count = spans[0]
        offsets = np.array([start - first_start, end - first_end])
        slack = 0.5 + 2 * max((end - start) / count, (first_end - first_start) / first_count)
        if np.abs(offsets).min() > 2 * slack and np.ptp(offsets) < slack:
            notices.say(
                f'span of {sensor}',
                f'the {sensor} stamps start and end {abs(offsets.mean()):.1f} s '
                f'{"ahead of" if offsets[0] > 0 else "behind"} the {first} stamps; if both '
                'were recorded together, their clocks differ: stamp them from one clock',
            )
