"""Tell by their names which files of a folder hold measurements."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import workbooks
from empirical_kf.files.logs.binary import PX4_TOPICS
from empirical_kf.files.orbit_files import holds_omm
from empirical_kf.files.points import YAML_SUFFIXES
from empirical_kf.files.request import RANGES
from empirical_kf.sensors.catalogue import SENSORS, pose_sensors
from empirical_kf.sensors.uwb import TDOA

TABLE_SUFFIXES = ('.csv', '.tsv', '.txt', *workbooks.SUFFIXES)
_OMM_SUFFIXES = ('.omm', '.kvn')
_LOG_SUFFIXES = (*TABLE_SUFFIXES, '.log', '.dat', '.json', '.jsonl', '.ulg', '.bin')

#: A track's own tables of measurements, and the sensor that each is named after.
TRACK_TABLES = {
    RANGES: RANGES,
    TDOA.name: TDOA.name,
    **dict.fromkeys(['imu', 'sensors', 'reference', 'references'], ''),
    **{stem: sensor.name for sensor in SENSORS for stem in sensor.files.split()},
}
#: Patterns for what apps and makers call their tables, best first, likewise.
_MAKERS_TABLES = {
    **{sensor.other_files: sensor.name for sensor in SENSORS if sensor.other_files},
    r'inertial|.*_calinertialandmag(netic)?': '',
    **{rf'(.*_)?{topic}_0': sensor for topic, sensor in PX4_TOPICS.items()},
}
_COMPANIONS = ('anchors', 'tags', 'truth', 'movement', 'parameters', 'known_points')
#: Such a table may have columns like a sensor's, but holds nothing that is read.
_NO_MEASUREMENTS = re.compile(r'.*(truth|mocap|vicon|optitrack|estimate).*|gt|anchor_ranges')
_ESTIMATES = re.compile(rb'time,(x,y,z,cov_xx|qx,qy,qz,qw,att_cov_xx),')


def own_sensor(path: Path) -> str:
    """Return the sensor that a file is named after, `RANGES`, or ''."""
    stem = path.stem.lower()
    named = (own for pattern, own in _MAKERS_TABLES.items() if re.fullmatch(pattern, stem))
    return stem if stem in pose_sensors() else TRACK_TABLES.get(stem) or next(named, '')


def sort_files(folder: Path) -> tuple[list[Path], list[Path], list[Path]]:
    """Return a folder's logs: the track's own tables, those that a maker names, and the rest.

    The table of a sensor of the pose counts as a maker's, since apps use such names too.
    """
    own = [file for stem in TRACK_TABLES if (file := find_file(folder, stem, TABLE_SUFFIXES))]
    rest = [file for file in _listing(folder) if file not in own and _may_be_log(file)]
    makers = [
        file
        for pattern in (*_MAKERS_TABLES, *pose_sensors())
        for file in rest
        if re.fullmatch(pattern, file.stem.lower()) and file.suffix.lower() in TABLE_SUFFIXES
    ]
    return own, makers, [file for file in rest if file not in makers]


def may_hold_measurements(path: Path) -> bool:
    """Say whether a file that `sort_files` left over may be tried for measurements."""
    return not _NO_MEASUREMENTS.fullmatch(path.stem.lower())


def is_track_file(path: Path) -> bool:
    """Say whether reading the folder that holds ``path`` would read it for its name."""
    stem, suffix = path.stem.lower(), path.suffix.lower()
    named = stem in (*TRACK_TABLES, *_COMPANIONS, *pose_sensors(), 'gravity')
    named = named or any(re.fullmatch(pattern, stem) for pattern in _MAKERS_TABLES)
    return (
        suffix == '.tle'
        or _is_omm(path)
        or (named and suffix in (*TABLE_SUFFIXES, *YAML_SUFFIXES, '.tum'))
    )


def find_orbit(folder: Path, stem: str | None) -> Path | None:
    """Return the TLE or else the OMM of that name, or of any name if ``stem`` is None."""
    named = [file for file in _listing(folder) if not stem or file.stem.lower() == stem.lower()]
    return find_file(folder, stem, ('.tle',)) or _only(folder, list(filter(_is_omm, named)))


def _is_omm(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in _OMM_SUFFIXES or (suffix in ('.csv', '.json', '.xml') and holds_omm(path))


def find_file(folder: Path, stem: str | None, suffixes: Sequence[str]) -> Path | None:
    """Return the file of that name in any case, or of any name if ``stem`` is None."""
    found = [
        file
        for file in _listing(folder)
        if file.suffix.lower() in suffixes and (not stem or file.stem.lower() == stem.lower())
    ]
    return _only(folder, found)


def _only(folder: Path, found: list[Path]) -> Path | None:
    if len(found) > 1:
        raise EmpiricalKfError(f'{folder} has both {found[0].name} and {found[1].name}; keep one')
    return found[0] if found else None


def _listing(folder: Path) -> list[Path]:
    try:
        found = sorted(file for file in folder.iterdir() if not file.name.startswith(('.', '~$')))
    except OSError as error:
        raise EmpiricalKfError(f'cannot read {folder}: {error.strerror}; check the path') from None
    # A workbook beside a table of its name is where that was exported from, or was looked at.
    books = {file for file in found if file.suffix.lower() in workbooks.SUFFIXES}
    texts = {k.stem.lower() for k in found if k.suffix.lower() in TABLE_SUFFIXES and k not in books}
    return [file for file in found if not (file in books and file.stem.lower() in texts)]


def _may_be_log(path: Path) -> bool:
    """Say whether a file may be a log: not the anchors or the like, nor this program's output."""
    named = path.suffix.lower() in _LOG_SUFFIXES or re.fullmatch(r'log\d+', path.name)
    if not named or path.stem.lower() in _COMPANIONS or not path.is_file() or _is_omm(path):
        return False
    try:
        with path.open('rb') as file:
            return path.stem.lower() in pose_sensors() or not _ESTIMATES.match(file.read(64))
    except OSError:
        return True
