"""Read MCAP and ROS 1 files from the front, which works when the index at their end is lost.

The formats are given at mcap.dev/spec and wiki.ros.org/Bags/Format/2.0.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from typing import BinaryIO

from empirical_kf.files.bags.library import MAX_RECORD, unpack
from empirical_kf.files.bags.topic import Record, Topic

MCAP_MAGIC = b'\x89MCAP0\r\n'
ROS1_MAGIC = b'#ROSBAG V2.0\n'

_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK, _MCAP_DATA_END = 3, 4, 5, 6, 15
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b'\x02', b'\x05', b'\x07'
_DAMAGE = (EOFError, KeyError, ValueError, struct.error)


def scan_mcap(stream: BinaryIO) -> Iterator[Record]:
    """Yield the messages of an MCAP file as far as they can be read."""
    stream.seek(len(MCAP_MAGIC))
    return _mcap_records(stream, {}, {}, nested=False)


def scan_ros1(stream: BinaryIO) -> Iterator[Record]:
    """Yield the messages of a ROS 1 bag as far as they can be read."""
    stream.seek(len(ROS1_MAGIC))
    return _ros1_records(stream, {}, nested=False)


def _mcap_records(
    stream: BinaryIO, schemas: dict[int, tuple[str, str]], topics: dict[int, Topic], nested: bool
) -> Iterator[Record]:
    with suppress(*_DAMAGE):
        while True:
            kind, length = _numbers(stream, '<BQ')
            if kind in (0, _MCAP_DATA_END):
                return
            if kind == _MCAP_CHUNK and not nested:
                _take(stream, 28)
                compression = _sized(stream).decode()
                (size,) = _numbers(stream, '<Q')
                if compression:  # A plain chunk's records follow as if there were no chunk.
                    chunk = BytesIO(unpack(compression, stream.read(min(size, MAX_RECORD))))
                    yield from _mcap_records(chunk, schemas, topics, nested=True)
                continue
            data = _take(stream, length)
            if kind == _MCAP_MESSAGE:
                channel, _, time = struct.unpack_from('<HIQ', data)
                if channel in topics:
                    yield topics[channel], time, data[22:]
            elif kind == _MCAP_SCHEMA:
                body = BytesIO(data)
                (key,) = _numbers(body, '<H')
                name, _, text = (_sized(body).decode(errors='replace') for _ in range(3))
                schemas[key] = name, text
            elif kind == _MCAP_CHANNEL:
                body = BytesIO(data)
                channel, key = _numbers(body, '<HH')
                name, encoding = _sized(body).decode(), _sized(body)
                if key in schemas and encoding in (b'cdr', b'ros1'):
                    topics[channel] = Topic.of(name, *schemas[key], ros1=encoding == b'ros1')


def _ros1_records(stream: BinaryIO, topics: dict[bytes, Topic], nested: bool) -> Iterator[Record]:
    with suppress(*_DAMAGE):
        while True:
            header = _ros1_fields(_sized(stream))
            (size,) = _numbers(stream, '<I')
            if header[b'op'] == _ROS1_CHUNK and not nested:
                compression = header[b'compression'].decode()
                if compression != 'none':
                    # The recorder fills in a chunk's size only when it closes the chunk.
                    data = stream.read(min(size or 2**26, MAX_RECORD))
                    yield from _ros1_records(BytesIO(unpack(compression, data)), topics, True)
                continue
            data = _take(stream, size)
            if header[b'op'] == _ROS1_MESSAGE and header[b'conn'] in topics:
                seconds, nanoseconds = struct.unpack('<II', header[b'time'])
                yield topics[header[b'conn']], seconds * 10**9 + nanoseconds, data
            elif header[b'op'] == _ROS1_CONNECTION:
                fields = _ros1_fields(data)
                parts = header[b'topic'], fields[b'type'], fields[b'message_definition']
                name, type_name, text = (part.decode(errors='replace') for part in parts)
                topics[header[b'conn']] = Topic.of(name, type_name, text, ros1=True)


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    fields, start = {}, 0
    while start < len(data):
        end = start + 4 + int.from_bytes(data[start : start + 4], 'little')
        name, value = data[start + 4 : end].split(b'=', 1)
        fields[name], start = value, end
    return fields


def _take(stream: BinaryIO, size: int) -> bytes:
    data = stream.read(size) if size <= MAX_RECORD else b''
    if len(data) < size:
        raise EOFError
    return data


def _numbers(stream: BinaryIO, form: str) -> tuple[int, ...]:
    return struct.unpack(form, stream.read(struct.calcsize(form)))


def _sized(stream: BinaryIO) -> bytes:
    return _take(stream, *_numbers(stream, '<I'))
