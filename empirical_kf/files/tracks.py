"""Read a track folder, or a single table of measurements."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.labels import Labels
from empirical_kf.estimation.recording import Ranges, Recording, Series, Truth
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.messages.settings import MessageSettings, source_of
from empirical_kf.files.orbit_files import read_tle
from empirical_kf.files.parameter_files import sections
from empirical_kf.files.points import YAML_SUFFIXES, Point, read_anchors, read_points, read_tags
from empirical_kf.files.safe_yaml import read_yaml
from empirical_kf.files.settings import InputSettings, TableSettings
from empirical_kf.files.tables.columns import ANCHOR, RANGE
from empirical_kf.files.tables.poses import read_truth_table
from empirical_kf.files.tables.ranges import guess_header, has_ranges, read_ranges
from empirical_kf.files.tables.sensors import read_sensors, sensor_columns
from empirical_kf.files.tables.table import Table
from empirical_kf.files.tables.times import note_restart

Progress = Callable[[float], None]

_TABLE_SUFFIXES = ('.csv', '.tsv', '.txt')
#: The tables of measurements that a folder may hold, and the sensor that each is named after.
#: Other files are left alone, since estimates and the truth have columns of the same names.
_MEASUREMENTS = {
    'ranges': 'ranges',
    'odometry': 'odometry',
    'odom': 'odometry',
    'imu': '',
    'sensors': '',
    'gyro': 'gyro',
    'accelerometer': 'accelerometer',
    'magnetometer': 'magnetometer',
    'mag': 'magnetometer',
    'sun': 'sun',
    'photodiodes': '',
    'reference': '',
    'references': '',
    'field_reference': 'field_reference',
    'sun_reference': 'sun_reference',
}


def read_track(
    path: Path,
    parameters: Mapping[str, Any],
    truth: bool,
    progress: Progress | None,
    need_anchors: bool,
) -> Recording:
    """Read a folder, or one table with the anchors, tags and orbit that lie beside it."""
    is_folder = path.is_dir()
    folder = path if is_folder else path.parent
    files = _measurement_files(path) if is_folder else [path]
    notes: list[str] = []
    anchors = folder_points(folder, 'anchor', read_anchors(parameters), notes)
    tags = folder_points(folder, 'tag', read_tags(parameters), notes)
    ranges, readings = _read_measurements(
        files, Labels(anchors), parameters, notes, progress, need_anchors
    )
    # A topic that is turned off is not used here either, so that a replay shows what the node does.
    topics, reference = MessageSettings.from_parameters(parameters), None
    readings = {name: part for name, part in readings.items() if topics.topic(source_of(name))}
    if truth and is_folder and topics.topic('truth') and (file := find_truth(path)):
        reference, remarks = read_truth_file(file, parameters)
        notes += remarks
    own = _own_parameters(path, notes) if is_folder else {}
    orbit = find_file(folder, None if is_folder else path.stem, ('.tle',))
    if orbit and not (parameters.get('tle') or parameters.get('tle_file')):
        own['tle'] = read_tle(orbit)
    return Recording(
        name=str(path),
        anchors=anchors,
        tags=tags,
        ranges=ranges if topics.range_patterns() else None,
        readings=readings,
        truth=reference,
        parameters=own,
        notes=tuple(dict.fromkeys(notes)),
    )


def find_truth(folder: Path) -> Path | None:
    """Return a folder's truth table, if it has one."""
    return find_file(folder, 'truth', (*_TABLE_SUFFIXES, '.tum'))


def read_truth_file(path: Path, parameters: Mapping[str, Any]) -> tuple[Truth, list[str]]:
    """Return the truth in a table, with the spans of a movement table beside it, and notes."""
    movement = find_file(path.parent, 'movement', _TABLE_SUFFIXES) if path.is_file() else None
    return read_truth_table(path, movement, TableSettings.from_parameters(parameters).time_unit)


def is_track_file(path: Path) -> bool:
    """Say whether reading the folder that holds ``path`` would read it."""
    stem, suffix = path.stem.lower(), path.suffix.lower()
    stems = (*_MEASUREMENTS, 'anchors', 'tags', 'truth', 'movement', 'parameters')
    return suffix == '.tle' or (
        stem in stems and suffix in (*_TABLE_SUFFIXES, *YAML_SUFFIXES, '.tum')
    )


def find_file(folder: Path, stem: str | None, suffixes: Sequence[str]) -> Path | None:
    """Return the file of that name in any case, or of any name if ``stem`` is None."""
    try:
        found = sorted(
            file
            for file in folder.iterdir()
            if file.suffix.lower() in suffixes
            and (file.stem.lower() == stem.lower() if stem else not file.name.startswith('.'))
        )
    except OSError as error:
        raise EmpiricalKfError(f'cannot read {folder}: {error.strerror}; check the path') from None
    if len(found) > 1:
        raise EmpiricalKfError(f'{folder} has both {found[0].name} and {found[1].name}; keep one')
    return found[0] if found else None


def _measurement_files(folder: Path) -> list[Path]:
    files = [file for stem in _MEASUREMENTS if (file := find_file(folder, stem, _TABLE_SUFFIXES))]
    if not files:
        held = ', '.join(sorted(file.name for file in folder.iterdir())[:8]) or 'nothing'
        raise EmpiricalKfError(
            f'{folder} is neither a bag nor a track folder, which has ranges.csv or imu.csv; '
            f'it holds {held}'
        )
    return files


def folder_points(
    folder: Path, kind: str, given: dict[str, Point], notes: list[str]
) -> dict[str, Point]:
    """Return the anchors or tags that the parameters give, else those of a folder."""
    suffixes = (*_TABLE_SUFFIXES, *YAML_SUFFIXES)
    if not given:
        file = find_file(folder, f'{kind}s', suffixes)
        return read_points(file, kind, notes) if file else {}
    # The parameters may be there to stand in for a file that cannot be read.
    with suppress(EmpiricalKfError):
        if (file := find_file(folder, f'{kind}s', suffixes)) and read_points(file, kind) != given:
            notes.append(f'{file}: not used, since the parameters give other {kind}s')
    return given


def _read_measurements(
    files: list[Path],
    anchors: Labels,
    parameters: Mapping[str, Any],
    notes: list[str],
    progress: Progress | None,
    need_anchors: bool,
) -> tuple[Ranges | None, dict[str, Series]]:
    units = InputSettings.from_parameters(parameters)
    settings = TableSettings.from_parameters(parameters)
    tag = MessageSettings.from_parameters(parameters).tag
    parts: dict[str, Any] = {}
    sources: dict[str, Path] = {}
    for index, file in enumerate(files):
        table = Table(file, _share(progress, index, len(files)))
        own = _MEASUREMENTS.get(file.stem.lower(), '')
        if not table.header:
            _supply_header(table, own, anchors, settings)
        found: dict[str, Any] = {}
        if sensors := sensor_columns(table, own):
            found |= read_sensors(table, sensors, settings.time_unit, units.magnetometer_scale)
        if own == 'ranges' or has_ranges(table, anchors) or (not sensors and _is_for_ranges(table)):
            if need_anchors:
                _need_anchors(table, anchors)
            found['ranges'] = read_ranges(
                table, anchors, settings.time_unit, units.range_scale, tag
            )
        if not found:
            raise table.lacks(
                'no measurements',
                ['time, anchor, range; or time and the ids of anchors_file; or time, mx, my, mz'],
            )
        for name, rows in found.items():
            # A table may be sorted by anchor, so only one anchor's times can show a restart.
            note_restart(
                table, rows.time[rows.link == rows.link[0]] if name == 'ranges' else rows.time
            )
            if sources.setdefault(name, file) != file:
                raise table.error(f'{sources[name].name} also holds the {name}; keep one')
        parts |= found
        notes += table.notes
    return parts.pop('ranges', None), parts


def _share(progress: Progress | None, index: int, count: int) -> Progress | None:
    return None if progress is None else lambda share: progress((index + share) / count)


def _is_for_ranges(table: Table) -> bool:
    return bool(table.find(RANGE) or table.find(ANCHOR))


def _need_anchors(table: Table, anchors: Labels) -> None:
    if not anchors.names:
        raise table.error(
            "its ranges need the anchors' positions; put anchors.csv, with the columns "
            'anchor,x,y,z, beside it, or set anchors_file'
        )


def _supply_header(table: Table, own: str, anchors: Labels, settings: TableSettings) -> None:
    if settings.table_columns:
        if len(settings.table_columns) < table.layout.width:
            raise table.error(
                f'it has {table.layout.width} columns, but table_columns names '
                f'{len(settings.table_columns)}; name each, the unused ones as you like'
            )
        table.header = list(settings.table_columns)
    elif anchors.names and own in ('', 'ranges'):
        table.header = guess_header(table, anchors)
    else:
        raise table.error(
            'it has no header; add one, give it as table_columns or, if its columns are a time '
            'and a range for each anchor, set anchors_file'
        )


def _own_parameters(folder: Path, notes: list[str]) -> dict[str, Any]:
    """Return the Estimator's settings in a folder's parameters.yaml."""
    file = find_file(folder, 'parameters', YAML_SUFFIXES)
    if file is None:
        return {}
    given = {
        k: v for _, section in sections(read_yaml(file), str(file)) for k, v in section.items()
    }
    try:
        settings = Settings.from_parameters(given)
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{file}: {error}') from None
    if others := [name for name in given if name not in Settings.declarations()]:
        notes.append(
            f'{file}: ignored {", ".join(others):.200}; a track holds only estimation parameters, '
            'so check the spelling or give the file to --params-file'
        )
    return {name: getattr(settings, name) for name in Settings.declarations() if name in given}
