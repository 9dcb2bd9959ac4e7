"""Give each file to the reader of its format."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from empirical_kf.columns import TIME
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.logs.binary import Reader, find_reader
from empirical_kf.files.logs.gravity import restore_gravity
from empirical_kf.files.logs.message_paths import Export
from empirical_kf.files.logs.ros_exports import as_export, is_known
from empirical_kf.files.logs.serial_lines import OWN_FORMAT, find_kit, read_lines
from empirical_kf.files.logs.unread import explained
from empirical_kf.files.request import Contents, Progress, Request
from empirical_kf.files.tables.layout import is_heading
from empirical_kf.files.tables.makers import recognise
from empirical_kf.files.tables.measurements import (
    NoMeasurementsError,
    read_table,
    rename,
    supply_header,
)
from empirical_kf.files.tables.ranges import may_be_range, range_slots
from empirical_kf.files.tables.sensors import sensor_columns
from empirical_kf.files.tables.table import Table
from empirical_kf.files.text import TextFile
from empirical_kf.files.tracks.file_names import own_sensor


def is_log(path: Path, request: Request) -> bool:
    """Say whether a file is a binary log, a kit's lines or an export of ROS topics."""
    return bool(find_reader(path) or find_kit(path, request) or as_export(Table(path), request))


def holds_measurements(path: Path) -> bool:
    """Say whether a file looks like measurements, by its first lines and with no parameters."""
    request = Request({})
    if is_log(path, request):
        return True
    table = Table(path)
    if recognise(table, request).name or any(map(may_be_range, table.header)):
        return True
    return bool(sensor_columns(table, request) or range_slots(table, request))


def read_file(
    path: Path, request: Request, progress: Progress | None, renamed: bool
) -> Contents | Export:
    """Read a file, but for an export: those of a folder are read together."""
    try:
        return _read_file(path, request, progress, renamed)
    except NoMeasurementsError as error:
        raise NoMeasurementsError(explained(error, path, request)) from None


def _read_file(
    path: Path, request: Request, progress: Progress | None, renamed: bool
) -> Contents | Export:
    TextFile(path)  # This refuses a pipe, which could be read only once.
    if reader := find_reader(path):
        return _read_binary(path, reader, request)
    with _or_no_measurements():
        kit = find_kit(path, request)
    if kit and (kit.name == OWN_FORMAT or not _quotes_kit(path)):
        return read_lines(path, kit, request, progress)
    with _or_no_measurements():
        table = Table(path, progress).renamed(request.get('column_names'))
    if renamed and len(table.header) in (0, len(request.get('table_columns'))):
        rename(table, request)
    elif export := as_export(table, request):
        if not _is_plain(table, request) and is_known(export, request):
            return export
        # Its fields are no message that is known, so their last names may be a table's columns.
        if table.header and not _is_plain(table, request):
            table.aliases = {
                at: name.replace('field.', '/').rpartition('/')[2]
                for at, name in enumerate(table.header)
            }
    if not table.header:
        supply_header(table, request, own_sensor(path))
    return _read_table(table, request)


@contextmanager
def _or_no_measurements() -> Iterator[None]:
    try:
        yield
    except EmpiricalKfError as error:
        raise NoMeasurementsError(str(error)) from None


def _quotes_kit(path: Path) -> bool:
    """Say whether a file is a table that only has a kit's lines in one of its columns."""
    with suppress(EmpiricalKfError):
        table = Table(path)
        return bool(table.find(TIME)) and sum(map(is_heading, table.header)) > 1
    return False


def _read_binary(path: Path, reader: Reader, request: Request) -> Contents:
    notes: list[str] = []
    contents = Contents()
    for table in reader(path, notes):
        try:
            contents.merge(table.path, _read_table(table, request), spare=True)
        except NoMeasurementsError:
            notes.append(f'{path}: did not read {table.path.name}')
    contents.notes += notes
    return contents


def _read_table(table: Table, request: Request) -> Contents:
    maker = recognise(table, request)
    contents = read_table(table, request, own_sensor(table.path), maker)
    if maker.weightless:
        restore_gravity(contents, request)
    return contents


def _is_plain(table: Table, request: Request) -> bool:
    """Say whether a table that looks like an export has measurements under its own headings."""
    return bool(sensor_columns(table, request) or range_slots(table, request, guess=False))
