"""Read the rows that survive in a cut or damaged rosbag2 database.

SQLite reaches rows through inner pages, which it may have put in the part that is lost, and then
finds none. So the leaf pages are read directly, as laid out at sqlite.org/fileformat.html.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, BinaryIO

from empirical_kf.files.bags.topic import Record, Topic

SQLITE_MAGIC = b'SQLite format 3\x00'

_TABLE_LEAF = b'\x0d'
_FIXED_SIZES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)


def is_cut(stream: BinaryIO) -> bool:
    """Return whether a database is shorter than its header says."""
    page_size, pages, length = _sizes(stream)
    return length < page_size * pages or length % page_size != 0


def scan_sqlite(stream: BinaryIO) -> Iterator[Record]:
    """Yield the messages in the pages that are whole. Each table is known by its columns."""
    names, definitions = {}, {}
    for page in _leaves(stream):
        for key, row in page:
            match row:
                case [None, str(name), str(type_name), 'cdr', *_]:
                    names[key] = name, type_name
                case [None, str(type_name), 'ros2msg' | 'ros2idl', str(text), *_]:
                    definitions[type_name] = text
                case [None, int(), *_]:
                    break  # A page holds rows of one table, and these are messages.
    topics = {
        key: Topic.of(name, type_name, definitions.get(type_name, ''))
        for key, (name, type_name) in names.items()
    }
    for _, row in chain.from_iterable(_leaves(stream)):
        match row:
            case [None, int(key), int(time), bytes(data)] if key in topics:
                yield topics[key], time, data


def _sizes(stream: BinaryIO) -> tuple[int, int, int]:
    """Return the size of a page, how many there should be, and the file's length."""
    stream.seek(0)
    header = stream.read(32)
    page_size = _number(header[16:18])
    length = stream.seek(0, os.SEEK_END)
    return 65536 if page_size == 1 else max(page_size, 512), _number(header[28:32]), length


def _leaves(stream: BinaryIO) -> Iterator[Iterator[tuple[int, list[Any]]]]:
    """Yield the key and the columns of each row, for each leaf page."""
    size, _, length = _sizes(stream)
    for start in range(size, length - size + 1, size):
        stream.seek(start)
        page = stream.read(size)
        if page.startswith(_TABLE_LEAF):
            yield _rows(stream, page, length)


def _rows(stream: BinaryIO, page: bytes, limit: int) -> Iterator[tuple[int, list[Any]]]:
    for pointer in range(8, min(8 + 2 * _number(page[3:5]), len(page)), 2):
        with suppress(IndexError, ValueError):
            yield _cell(stream, page, _number(page[pointer : pointer + 2]), limit)


def _cell(stream: BinaryIO, page: bytes, at: int, limit: int) -> tuple[int, list[Any]]:
    size = len(page)
    length, at = _varint(page, at)
    key, at = _varint(page, at)
    if length > limit:
        raise ValueError
    local = length
    if length > size - 35:
        least = (size - 12) * 32 // 255 - 23
        local = least + (length - least) % (size - 4)
        local = local if local <= size - 35 else least
    payload = bytearray(page[at : at + local])
    following = _number(page[at + local : at + local + 4])
    while len(payload) < length:
        stream.seek(max(following - 1, 0) * size)
        overflow = stream.read(size)
        if not following or len(overflow) < size:
            raise ValueError
        following = _number(overflow[:4])
        payload += overflow[4:]
    return key, _columns(bytes(payload[:length]))


def _columns(payload: bytes) -> list[Any]:
    header_end, at = _varint(payload, 0)
    start = header_end
    values: list[Any] = []
    while at < header_end:
        code, at = _varint(payload, at)
        end = start + ((code - 12) // 2 if code >= 12 else _FIXED_SIZES[code])
        data, start = payload[start:end], end
        if code >= 12:
            values.append(data.decode() if code % 2 else data)
        elif code in (8, 9):
            values.append(code - 8)
        else:
            values.append(int.from_bytes(data, 'big', signed=True) if code else None)
    return values


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9


def _number(data: bytes) -> int:
    return int.from_bytes(data, 'big')
