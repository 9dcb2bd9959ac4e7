"""Write estimates and track folders."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from empirical_kf import columns
from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import (
    Differences,
    Ranges,
    Recording,
    Series,
    Surveyed,
    Truth,
)
from empirical_kf.files.atomic import atomic_path
from empirical_kf.files.parameter_files import parameters_to_text
from empirical_kf.files.tables.cells import quote_label
from empirical_kf.files.tables.fast_text import format_rows
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.sensors.catalogue import declared
from empirical_kf.sensors.declaration import Sensor

#: Rows formatted at a time: few enough to stay in the processor's cache.
_ROWS = 4096
_UPPER = [0, 1, 2, 4, 5, 8]
_POWERS = np.array([float(10**power) for power in range(23)])


def write_estimates(path: PathLike, blocks: Estimates | Iterable[Estimates]) -> int:
    """Write estimates as CSV, atomically and in bounded memory; return the count of rows.

    Times are exact. Positions are rounded to a micrometre, and covariances as far as leaves them
    positive definite.
    """
    count = 0
    with atomic_path(path) as temporary, temporary.open('wb') as file:
        for block in _slices(blocks):
            parts = _parts(block)
            if not count:
                names = [quantity.name for quantities, _ in parts for quantity in quantities]
                file.write(','.join(names).encode() + b'\n')
            file.write(format_rows(np.column_stack([values for _, values in parts]), ','))
            count += len(block.time)
        if not count:
            raise EmpiricalKfError(f'{path} was not written: there are no estimates')
    return count


def write_tum(path: PathLike, blocks: Estimates | Iterable[Estimates]) -> int:
    """Write lines of ``time x y z qx qy qz qw``, atomically; return their count.

    A part that is not estimated is the origin, or no rotation. Rows from before both parts have
    started are left out, since the format has no way to mark a gap.
    """
    count = 0
    with atomic_path(path) as temporary, temporary.open('wb') as file:
        for block in _slices(blocks):
            rows = np.zeros((len(block.time), 8))
            rows[:, 0], rows[:, 7] = block.time, 1.0
            if block.position is not None:
                rows[:, 1:4] = _rounded(block.position, 6)
            if block.quaternion is not None:
                rows[:, 4:] = _rounded(block.quaternion, 9)
            rows = rows[np.isfinite(rows).all(axis=1)]
            file.write(format_rows(rows, ' '))
            count += len(rows)
        if not count:
            raise EmpiricalKfError(f'{path} was not written: no estimate is a whole pose; use CSV')
    return count


def _slices(blocks: Estimates | Iterable[Estimates]) -> Iterator[Estimates]:
    for block in [blocks] if isinstance(blocks, Estimates) else blocks:
        for start in range(0, len(block.time), _ROWS):
            yield block.select(slice(start, start + _ROWS))


def _parts(block: Estimates) -> list[tuple[Sequence[columns.Quantity], Array]]:
    parts: list[tuple[Sequence[columns.Quantity], Array]] = [([columns.TIME], block.time)]
    for quantities, values, places in (
        (columns.POSITION, block.position, 6),
        (columns.POSITION_COVARIANCE, block.position_covariance, None),
        (columns.QUATERNION, block.quaternion, 9),
        (columns.ATTITUDE_COVARIANCE, block.attitude_covariance, None),
        (columns.VELOCITY, block.velocity, 6),
        (columns.ANGULAR_RATE, block.angular_rate, 9),
        (columns.GYRO_BIAS, block.gyro_bias, 9),
    ):
        if values is not None:
            parts.append((quantities, _rounded(values, places) if places else _triangle(values)))
    return parts


def _rounded(values: Array, places: int) -> Array:
    # Adding zero turns -0.0 into 0.0.
    return np.round(values, places) + 0.0


def _triangle(covariance: Array) -> Array:
    """Return the upper triangles, shape (n, 6), to seven digits of the smallest variance.

    That moves each correlation by under 1e-6, which cannot make a matrix indefinite whose
    correlations have a determinant above 1e-4. Any other matrix is kept exactly.
    """
    exact = covariance.reshape(-1, 9).T[_UPPER]
    xx, xy, xz, yy, yz, zz = exact
    with np.errstate(all='ignore'):
        # An axis that is held fixed has no variance, and takes no part in either test.
        xx, yy, zz = (np.where(variance == 0, 1.0, variance) for variance in (xx, yy, zz))
        determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - 2 * xz * yz) - yy * xz**2
        places = 6 - np.floor(np.log10(np.minimum(np.minimum(xx, yy), zz)))
        safe = (determinant > 1e-4 * xx * yy * zz) & (places >= 0) & (places < len(_POWERS))
        scale = _POWERS[np.where(safe, places, 0).astype(np.intp)]
        return np.where(safe, np.rint(exact * scale) / scale + 0.0, exact).T


def write_track(recording: Recording, folder: PathLike) -> None:
    """Write a recording as a new track folder, atomically and without rounding."""
    folder = as_path(folder)
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise EmpiricalKfError(f'{folder} already exists; give a new or empty folder')
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        _write_points(temporary, 'anchor', recording.anchors)
        _write_points(temporary, 'tag', recording.tags)
        if (ranges := recording.ranges) and len(ranges.time):
            _write_linked(temporary / 'ranges.csv', 'range,anchor', ranges, ranges.distance)
        if (pairs := recording.differences) and len(pairs.time):
            header = 'difference,anchor,reference'
            _write_linked(temporary / 'tdoa.csv', header, pairs, pairs.difference)
        for sensor, series in recording.readings.items():
            names = [quantity.name for quantity in declared()[sensor].quantities]
            names = names or [f'pd{index}' for index in range(series.values.shape[1])]
            if series.covariance is not None:
                names, series = _with_covariance(declared()[sensor], names, series)
            _write_series(temporary / f'{sensor}.csv', names, series)
        if recording.truth is not None:
            _write_truth(temporary, recording.truth)
        if recording.parameters:
            (temporary / 'parameters.yaml').write_text(parameters_to_text(recording.parameters))


def _write_points(folder: Path, kind: str, points: Mapping[str, Sequence[float]]) -> None:
    surveyed = any(isinstance(point, Surveyed) for point in points.values())
    quantities = (*columns.POSITION, *(columns.DEVIATION if surveyed else ()))
    lines = [','.join([kind, *(quantity.name for quantity in quantities)])]
    for name, point in points.items():
        numbers = (*point, *getattr(point, 'deviation', (0, 0, 0)))[: len(quantities)]
        lines.append(','.join([quote_label(str(name)), *(repr(float(item)) for item in numbers)]))
    if points:
        (folder / f'{kind}s.csv').write_text('\n'.join(lines) + '\n', encoding='utf-8')


def _write_linked(path: Path, header: str, rows: Ranges | Differences, values: Array) -> None:
    tagged = any(link[-1] for link in rows.links)
    ids = (link if tagged else link[:-1] for link in rows.links)
    ends = [f',{",".join(map(quote_label, link))}\n'.encode() for link in ids]
    with path.open('wb') as file:
        file.write(f'time,{header}{",tag" * tagged}\n'.encode())
        for start in range(0, len(rows.time), _ROWS):
            part = slice(start, start + _ROWS)
            lines = format_rows(np.column_stack([rows.time[part], values[part]]), ',').splitlines()
            file.writelines(line + ends[at] for line, at in zip(lines, rows.link[part].tolist()))


def _with_covariance(sensor: Sensor, names: list[str], series: Series) -> tuple[list[str], Series]:
    """Return the headings and the rows, with the covariance's upper triangle after the values."""
    assert series.covariance is not None
    size = series.covariance.shape[1]
    entries = {at: item.name for at, item in sensor.covariance_columns().items() if at[1] < size}
    triangle = [series.covariance[:, row, column] for row, column in entries]
    values = np.column_stack([series.values, *triangle])
    return [*names, *entries.values()], Series(series.time, values)


def _write_series(path: Path, names: Sequence[str], series: Series) -> None:
    if len(series.time):
        _write_table(path, ['time', *names], np.column_stack([series.time, series.values]))


def _write_table(path: Path, names: Sequence[str], rows: Array) -> None:
    with path.open('wb') as file:
        file.write(','.join(names).encode() + b'\n')
        for start in range(0, len(rows), _ROWS):
            file.write(format_rows(rows[start : start + _ROWS], ','))


def _write_truth(folder: Path, truth: Truth) -> None:
    named = ((columns.POSITION, truth.position), (columns.QUATERNION, truth.attitude))
    parts = [(quantities, series) for quantities, series in named if series is not None]
    if parts:
        time = np.unique(np.concatenate([series.time for _, series in parts]))
        grids = [np.full((len(time), len(quantities)), np.nan) for quantities, _ in parts]
        for grid, (_, series) in zip(grids, parts):
            grid[np.searchsorted(time, series.time)] = series.values
        names = [quantity.name for quantities, _ in parts for quantity in quantities]
        _write_series(folder / 'truth.csv', names, Series(time, np.hstack(grids)))
    if truth.intervals is not None:
        _write_table(folder / 'movement.csv', ['start', 'end'], truth.intervals)
