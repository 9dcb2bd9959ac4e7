"""Tell the user what was read, and which parameters had no effect."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import MAX_SPAN
from empirical_kf.estimation.recording import Ranges, Recording
from empirical_kf.files.links import joined
from empirical_kf.files.request import RANGES, Part, Request
from empirical_kf.files.settings import TableSettings
from empirical_kf.messages.settings import MessageSettings
from empirical_kf.sensors.catalogue import SENSORS

#: A step of this many usual ones is a jump of the clock, or a pause, even for a slow sensor.
_JUMP = 100
#: The parameters that have an effect whenever there are ranges, and else none.
_OF_RANGES = (
    'anchors_file',
    'anchor_ids',
    'anchor_positions',
    'tags_file',
    'tag_ids',
    'tag_positions',
    'tag_height',
    'process_noise',
)


def what_was_read(parts: Sequence[Part]) -> str:
    """Return a sentence with each sensor's count, rate, file, columns and unit."""
    clauses = []
    for name in dict.fromkeys(part.name for part in parts):
        own = [part for part in parts if part.name == name]
        rows = (
            joined([p.rows for p in own if isinstance(p.rows, Ranges)])
            if name == RANGES
            else own[0].rows
        )
        cells = any(sensor.name == name and sensor.count for sensor in SENSORS)
        what = f'{len(rows.time):,} {name.replace("_", " ").removesuffix("s" * cells)} readings'
        if isinstance(rows, Ranges):
            links = np.flatnonzero(np.bincount(rows.link))
            what = (
                f'{len(rows.time):,} ranges to {len({rows.links[at][0] for at in links})} anchors'
            )
        files = own[0].path.name + (f' and {len(own) - 1} more' if len(own) > 1 else '')
        details = ', '.join(filter(None, [own[0].columns, own[0].unit and f'in {own[0].unit}']))
        clauses.append(
            f'{what}{_rate(rows.time)} from {files or own[0].path}'
            + (f' ({details})' if details else '')
        )
    return f'read {"; ".join(clauses) or "nothing"}'


def _rate(time: Array) -> str:
    """Return the rate of the middle rows, which neither an outlier nor a clock's jump changes."""
    stride = len(time) // 10_000 + 1
    ordered = np.sort(time[::stride])
    first, last = (np.searchsorted(ordered, ordered[len(ordered) * k // 20]) for k in (1, 19))
    steps = np.diff(ordered[first : last + 1])
    if len(rising := steps[steps > 0]):
        usual = np.median(rising)
        steps[steps > max(MAX_SPAN, _JUMP * usual)] = usual
    span = float(steps.sum())
    return f' at {stride * int(last - first) / span:.4g} Hz' if span > 0 else ''


def without_effect(recording: Recording, request: Request) -> str:
    """Return a sentence that names the parameters that had no effect on a recording, or ''."""
    present = [sensor for sensor in SENSORS if sensor.name in recording.readings]
    used = request.used | {name for sensor in present for name in sensor.settings.split()}
    # Each table notes the columns that it renames, and the anchors' are read with no request.
    used |= {
        'column_names',
        'base_frame',
        *(_OF_RANGES if recording.ranges or recording.differences else ()),
    }
    concerned = {
        *TableSettings.declarations(),
        *MessageSettings.declarations(),
        *_OF_RANGES,
        'range_scale',
        *(name for sensor in SENSORS for name in (sensor.scale, *sensor.settings.split())),
    }
    unused = [name for name in request.given if name in concerned and name not in used]
    if not unused:
        return ''
    reason = ''
    converted = {sensor.scale for sensor in present}
    converted |= {'range_scale'} if recording.ranges or recording.differences else set()
    cells = [item for item in SENSORS if item.pattern and item.count in unused]
    if cells:
        what = cells[0].name.removesuffix('s')
        reason = f': no {what} columns were found; name them with {cells[0].field}'
    elif fields := [name for name in unused if name.endswith('_field')]:
        reason = f': no column that is read has the name that {fields[0]} gives'
    elif converted.intersection(unused):
        reason = ': the input gives its own unit; if a heading names the wrong one, correct that'
    verb = 'has' if len(unused) == 1 else 'have'
    return f'{", ".join(unused)} {verb} no effect on {recording.name}{reason}'
