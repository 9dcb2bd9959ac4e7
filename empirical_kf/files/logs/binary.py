"""Read the binary logs of flight controllers into tables: PX4's, ArduPilot's and Crazyflie's."""

from __future__ import annotations

import io
import re
import struct
from array import array
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO
from zlib import crc32

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.extras import install_hint
from empirical_kf.files.tables.arrays import ArrayTable
from empirical_kf.files.tables.table import MAX_COLUMNS, Table

#: The topics that are read, best first, each with the sensor that its columns do not name.
#: sensor_mag is not calibrated, nor turned to the body.
PX4_TOPICS = {
    **dict.fromkeys(['sensor_combined', 'vehicle_magnetometer', 'sensor_uwb'], ''),
    'sensor_mag': 'magnetometer',
    **dict.fromkeys(['vehicle_air_data', 'sensor_baro'], 'barometer'),
}
#: The fields that are read of ArduPilot's messages, beside TimeUS and the instance.
_ARDUPILOT = {
    'BCN': ('Health', 'D0', 'D1', 'D2', 'D3'),
    'IMU': ('GyrX', 'GyrY', 'GyrZ', 'AccX', 'AccY', 'AccZ'),
    'MAG': ('MagX', 'MagY', 'MagZ'),
    'BARO': ('Alt',),
}
#: Sensors that a user may expect to be read, and that a note therefore names.
_PX4_UNREAD = ('distance_sensor', 'sensor_gps', 'sensor_optical_flow', 'vehicle_visual_odometry')
_ARDUPILOT_UNREAD = ('GPS', 'OF', 'RFND', 'VISP', 'IMU2', 'IMU3', 'MAG2', 'MAG3', 'BAR2')

#: Takes a file, and a list for its notes. Each table is named as a file inside the log would be.
Reader = Callable[[Path, list[str]], list[Table]]


def find_reader(path: Path) -> Reader | None:
    """Return the reader of a binary log, by the file's first bytes."""
    try:
        with path.open('rb') as file:
            start = file.read(7)
    except OSError as error:
        raise EmpiricalKfError(f'cannot read {path}: {error.strerror}; check the path') from None
    if start == b'ULog\x01\x12\x35' or path.suffix.lower() == '.ulg':
        return _read_ulog
    if start.startswith(b'\xa3\x95\x80'):
        return _read_dataflash
    return _read_crazyflie if start[:3] in (b'\xbc\x01\x00', b'\xbc\x02\x00') else None


def _read_ulog(path: Path, notes: list[str]) -> list[Table]:
    try:
        from pyulog import ULog
    except ImportError as error:
        raise EmpiricalKfError(
            f'{path}: a ULog needs the pyulog library ({error}); {install_hint("pyulog")}'
        ) from None
    topics = [*PX4_TOPICS, *_PX4_UNREAD]
    try:
        # pyulog prints its complaints, and raises whatever damaged bytes lead it to.
        with path.open('rb') as file, redirect_stdout(io.StringIO()):
            log = ULog(file, topics)
    except Exception as error:
        raise EmpiricalKfError(
            f'{path} cannot be read as a ULog ({error!s:.100}); copy it from the vehicle again'
        ) from None
    if log.file_corruption:
        notes.append(f'{path} is damaged; read the messages that are whole')
    if log.dropouts:
        lost = sum(item.duration for item in log.dropouts) / 1000
        notes.append(f'{path}: the logger dropped {lost:.2f} s in {len(log.dropouts)} places')
    tables: dict[str, Table] = {}
    for item in sorted(log.data_list, key=lambda item: (topics.index(item.name), item.multi_id)):
        name = f'{item.name}_{item.multi_id}'
        if item.name in (*tables, *_PX4_UNREAD) or 'timestamp' not in item.data:
            notes.append(f'{path}: did not read {name}')
            continue
        columns = {'timestamp': item.data['timestamp'], **item.data}
        columns = {key: value for key, value in columns.items() if not key.startswith('_padding')}
        tables[item.name] = ArrayTable(path / name, columns)
    if not tables:
        raise EmpiricalKfError(f'{path} has no message on {", ".join(PX4_TOPICS)}; log one of them')
    return list(tables.values())


def _read_dataflash(path: Path, notes: list[str]) -> list[Table]:
    try:
        from pymavlink.DFReader import DFReader_binary
    except ImportError:
        raise EmpiricalKfError(
            f'{path} is an ArduPilot log, which needs the pymavlink library; '
            + install_hint('pymavlink')
        ) from None

    class Unindexed(DFReader_binary):
        """Reads from start to end. The index stops at a damaged message, or never ends."""

        def init_arrays(self, *arguments: Any, **options: Any) -> None:
            pass

        init_arrays_fast = init_clock = init_arrays

    rows: defaultdict[str, array[float]] = defaultdict(lambda: array('d'))
    unread, complaints, offset = set(), io.StringIO(), 0
    try:
        # pymavlink prints its complaints, and raises whatever damaged bytes lead it to.
        with (
            redirect_stdout(complaints),
            redirect_stderr(complaints),
            closing(Unindexed(str(path))) as log,
        ):
            while (message := log.recv_msg()) is not None and log.offset > offset:
                name, offset = message.get_type(), log.offset
                if name in _ARDUPILOT and not getattr(message, 'I', 0):
                    fields = ('TimeUS', *_ARDUPILOT[name])
                    rows[name].extend([float(getattr(message, key, 'nan')) for key in fields])
                elif name in _ARDUPILOT or name in _ARDUPILOT_UNREAD:
                    unread.add(f'{name}[{message.I}]' if name in _ARDUPILOT else name)
    except Exception as error:
        complaints.write(repr(error))
    if complaints.tell():
        notes.append(f'{path} is damaged; read the messages that are whole, up to byte {offset:,}')
    if unread:
        notes.append(f'{path}: did not read {", ".join(sorted(unread)):.200}')
    if not rows:
        raise EmpiricalKfError(
            f'{path} is an ArduPilot log with no message {", ".join(_ARDUPILOT)}; set LOG_BITMASK '
            'to log them, or copy it from the vehicle again'
        )
    tables: list[Table] = []
    for name, values in rows.items():
        time, *columns = np.reshape(values, (-1, 1 + len(_ARDUPILOT[name]))).T
        named = {'TimeUS': time, 'I': np.zeros(len(time)), **dict(zip(_ARDUPILOT[name], columns))}
        tables.append(ArrayTable(path / name, named))
    return tables


def _read_crazyflie(path: Path, notes: list[str]) -> list[Table]:
    with path.open('rb') as file:
        try:
            version, count = struct.unpack('<xHH', file.read(5))
            events = dict(_event_type(file, version) for _ in range(count))
        except (struct.error, ValueError, TypeError):
            raise EmpiricalKfError(
                f'{path} is cut off or damaged before its first record; copy it again'
            ) from None
        records = {key: bytearray() for key in events}
        left = path.stat().st_size - file.tell()
        while (key := file.read(2)) in events and left >= 2 + events[key][1].itemsize:
            records[key] += file.read(events[key][1].itemsize)
            left -= 2 + events[key][1].itemsize
        if left != 4 or not _checksum_fits(file):
            notes.append(f'{path} is cut off or damaged; read its records but for {left:,} bytes')
    tables: list[Table] = []
    for key, (name, kind) in events.items():
        if records[key]:
            rows = np.frombuffer(records[key], kind)
            tables.append(
                ArrayTable(path / name, {field: rows[field] for field in kind.names or ()})
            )
    return tables


def _event_type(file: BinaryIO, version: int) -> tuple[bytes, tuple[str, np.dtype[np.void]]]:
    """Return the id, the name and the layout of the next kind of record in the header."""
    key, name = file.read(2), re.sub(r'\W', '_', _text(file))
    (count,) = struct.unpack('<H', file.read(2))
    fields = [('timestamp (ms)', '<u4') if version == 1 else ('timestamp (us)', '<u8')]
    for _ in range(count):
        variable = re.fullmatch(r'(.+)\(([bBhHiIfe])\)', _text(file))
        if not variable or count > MAX_COLUMNS:
            raise ValueError
        fields.append((variable[1], f'<{variable[2]}'))
    return key, (name or 'event', np.dtype(fields))


def _text(file: BinaryIO) -> str:
    start = file.tell()
    length = file.read(256).index(0)
    file.seek(start)
    return file.read(length + 1)[:-1].decode()


def _checksum_fits(file: BinaryIO) -> bool:
    left, total = file.seek(-4, io.SEEK_END), 0
    stated = file.read(4)
    file.seek(0)
    while block := file.read(min(left, 1 << 20)):
        left, total = left - len(block), crc32(block, total)
    return struct.pack('<I', total) == stated
