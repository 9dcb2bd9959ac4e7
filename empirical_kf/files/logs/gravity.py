"""Put gravity back into a phone's acceleration, or leave out an acceleration that has none."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Series
from empirical_kf.files.request import Contents, Part, Request
from empirical_kf.files.tables.makers import recognise
from empirical_kf.files.tables.measurements import read_table
from empirical_kf.files.tables.table import Table
from empirical_kf.files.text import read_text
from empirical_kf.files.tracks.file_names import TABLE_SUFFIXES, find_file

_SENSOR = 'accelerometer'
#: Half of gravity, m/s². Nobody carries a phone so that it feels less, most of the time.
_WEIGHTLESS = 4.9


def restore_gravity(contents: Contents, request: Request) -> None:
    """Replace an accelerometer that has no gravity by one that has, or remove it."""
    part = next((part for part in contents.parts if part.name == _SENSOR), None)
    if part is None or not isinstance(part.rows, Series) or _size(part.rows, request) > _WEIGHTLESS:
        return
    contents.parts.remove(part)
    folder = part.path.parent
    if file := find_file(folder, 'totalacceleration', TABLE_SUFFIXES):
        contents.parts.append(_read(file, request, contents))
        contents.notes.append(f'{part.path}: it holds no gravity, so {file.name} was read instead')
    elif file := find_file(folder, 'gravity', TABLE_SUFFIXES):
        gravity = _read(file, request, contents).rows
        assert isinstance(gravity, Series)
        total = _added(part.rows, gravity)
        sign, reason = _sign(folder, gravity, contents, request)
        contents.parts.append(replace(part, rows=Series(total.time, sign * total.values)))
        contents.notes.append(f'{part.path}: it holds no gravity, so {file.name} was added{reason}')
    else:
        contents.notes.append(
            f'{part.path}: its accelerometer holds no gravity, so it was not used; record the '
            'acceleration with g, or put Gravity.csv beside it'
        )


def _size(series: Series, request: Request) -> float:
    sizes = np.linalg.norm(np.clip(np.nan_to_num(series.values), -1e9, 1e9), axis=1)
    return float(np.median(sizes)) * abs(request.get('accelerometer_scale') or 1.0)


def _read(file: Path, request: Request, contents: Contents) -> Part:
    table = Table(file)
    found = read_table(table, request, _SENSOR, recognise(table, request))
    contents.notes += found.notes
    contents.files.append(file)
    return next(part for part in found.parts if part.name == _SENSOR)


def _added(motion: Series, gravity: Series) -> Series:
    """Return the sum, at those times of ``motion`` that ``gravity`` spans."""
    gravity = gravity.select(np.argsort(gravity.time, kind='stable'))
    step = float(np.median(np.diff(gravity.time))) if len(gravity.time) > 1 else 0.0
    motion = motion.select(
        (motion.time >= gravity.time[0] - step) & (motion.time <= gravity.time[-1] + step)
    )
    axes = [np.interp(motion.time, gravity.time, axis) for axis in gravity.values.T]
    return Series(motion.time, motion.values + np.transpose(axes))


def _sign(folder: Path, gravity: Series, contents: Contents, request: Request) -> tuple[float, str]:
    """Return -1 for iOS, whose accelerations are the opposite of the specific force."""
    with suppress(EmpiricalKfError, LookupError, ValueError):
        file = find_file(folder, 'metadata', TABLE_SUFFIXES) or folder / 'Metadata.csv'
        header, row, *_ = (line.split(',') for line in [*read_text(file, 1 << 16).split('\n'), ''])
        facts = {
            name.strip('" ').lower(): cell.strip('" ').lower() for name, cell in zip(header, row)
        }
        opposite = facts['platform'] == 'ios' and facts.get('standardisation') != 'true'
        contents.files.append(file)
        return (-1.0, ', and the sign of iOS reversed') if opposite else (1.0, '')
    # A phone is held with its screen or its top upward far more often than not.
    opposite = np.nansum(gravity.values[:, 1:]) < 0
    scale = request.get('accelerometer_scale') or 1.0
    return -1.0 if opposite else 1.0, (
        f', with the sign of {"iOS" if opposite else "Android"}. There is no Metadata.csv, so the '
        f'phone was taken to face up; set accelerometer_scale:={-scale:.6g} if it faced down'
    )
