"""Read serialised (CDR) messages into plain objects with the same fields.

rclpy takes several times as long to build its own messages, and it silently drops a message that
was recorded before a field was added to its type.
"""

from __future__ import annotations

import importlib
import keyword
import re
import struct
from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

from empirical_kf.errors import EmpiricalKfError

_CODES = {
    **{'boolean': '?', 'octet': 'B', 'char': 'B', 'float': 'f', 'double': 'd'},
    **{f'int{8 << power}': code for power, code in enumerate('bhiq')},
    **{f'uint{8 << power}': code for power, code in enumerate('BHIQ')},
}
_ARRAY = re.compile(r'(.+)\[(\d+)\]')
_SEQUENCE = re.compile(r'sequence<(.+?)(, ?\d+)?>')
#: The fields that Humble lacks.
_ADDED_LATER = {('sensor_msgs.msg._range', 'variance')}
#: The first two bytes of plain CDR, and its byte order. Alignment counts from the fifth byte.
_ORDERS = {b'\0\1': '<', b'\0\0': '>'}
_DAMAGE = (struct.error, IndexError, ValueError)


def message_class(name: str) -> Any:
    """Return rclpy's class for 'package/Name' or 'package/msg/Name'."""
    package, *_, kind = name.split('/')
    return getattr(importlib.import_module(f'{package}.msg'), kind)


def installed_class(topic: str, type_name: str) -> type:
    """Return the class of a topic's messages, or raise with the remedy."""
    try:
        return message_class(type_name)
    except (ImportError, AttributeError, ValueError):
        raise EmpiricalKfError(
            f'{topic} carries {type_name}, which is not installed here; source the workspace of '
            f'{type_name.partition("/")[0]} before starting this node'
        ) from None


def deserialiser(kind: Any) -> Callable[[bytes], Any]:
    """Return a function from bytes to a message, which raises ValueError if they are damaged.

    Arrays come as tuples or lists, and a `byte` as a number.
    """
    try:
        current = _compiled(kind, '<', False)
    except NotImplementedError:
        return lambda data: _through_rclpy(data, kind)

    def read(data: bytes) -> Any:
        if data[:2] == b'\0\1':
            try:
                return current(data)
            except _DAMAGE:
                pass
        for old in (False, True) if data[:2] in _ORDERS else ():
            try:
                return _compiled(kind, _ORDERS[data[:2]], old)(data)
            except _DAMAGE:
                continue
        raise ValueError('it is cut short or damaged')

    return read


def _through_rclpy(data: bytes, kind: Any) -> Any:
    from rclpy.serialization import deserialize_message

    try:
        return deserialize_message(data, kind)
    except (RuntimeError, MemoryError) as error:
        raise ValueError(str(error)) from None


@cache
def _compiled(kind: Any, order: str, old: bool) -> Callable[[bytes], Any]:
    source = _Source(order, old)
    message = source.message(kind)
    source.flush()
    body = '\n'.join(['def read(data):', ' at = 4', *source.lines, f' return {message}'])
    exec(body, source.scope)
    return source.scope['read']


class _Source:
    """Writes the lines of one reader, in which each run of numbers is a single `unpack_from`.

    Each method takes the next field, and returns the expression that holds its value.
    """

    def __init__(self, order: str, old: bool) -> None:
        self.lines: list[str] = []
        self.scope: dict[str, Any] = {'Message': SimpleNamespace}
        self._order, self._old, self._depth = order, old, 1
        self._run: list[tuple[str, int]] = []
        self._runs = 0

    def message(self, kind: Any) -> str:
        fields = kind.get_fields_and_field_types()
        if any(map(keyword.iskeyword, fields)):
            raise NotImplementedError(kind)
        if not fields:
            self._numbers('B', 1)
        values = [
            f'{name}={self._field(text)}'
            for name, text in fields.items()
            if not (self._old and (kind.__module__, name) in _ADDED_LATER)
        ]
        return f'Message({", ".join(values)})'

    def flush(self) -> None:
        """Read the numbers that are pending, with the padding that their place calls for."""
        if self._run:
            self.scope[f'layouts{self._runs}'] = [self._layout(at) for at in range(8)]
            self._add(f'layout = layouts{self._runs}[at & 7]')
            self._add(f'run{self._runs} = layout.unpack_from(data, at)', 'at += layout.size')
            self._run, self._runs = [], self._runs + 1

    def _layout(self, start: int) -> struct.Struct:
        text = self._order
        for code, count in self._run:
            padding = (4 - start - struct.calcsize(text)) % struct.calcsize('<' + code)
            text += f'{padding}x{count}{code}'
        return struct.Struct(text)

    def _field(self, text: str) -> str:
        if found := _SEQUENCE.fullmatch(text):
            return self._list(found[1], self._length())
        if found := _ARRAY.fullmatch(text):
            if found[1] not in _CODES:
                return self._list(found[1], found[2])
            first = self._numbers(_CODES[found[1]], int(found[2]))
            return f'run{self._runs}[{first}:{first + int(found[2])}]'
        if text in _CODES:
            return f'run{self._runs}[{self._numbers(_CODES[text], 1)}]'
        if text.startswith('string'):
            length, name = self._length(), f'text{len(self.lines)}'
            self._add(f'end = at + {length}', 'if end > at and data[end - 1]: raise ValueError')
            self._add(f'{name} = data[at:end - 1].decode()', 'at = end')
            return name
        if '/' not in text:  # Wide strings and long doubles differ between middlewares.
            raise NotImplementedError(text)
        return self.message(message_class(text))

    def _length(self) -> str:
        length = self._field('uint32')
        self.flush()
        return length

    def _list(self, item: str, length: str) -> str:
        # A corrupt length ends with the bytes, since every item takes at least one.
        self.flush()
        name = f'items{len(self.lines)}'
        self._add(f'{name} = []', f'for _ in range({length}):')
        self._depth += 1
        value = self._field(item)
        self.flush()
        self._add(f'{name}.append({value})')
        self._depth -= 1
        return name

    def _numbers(self, code: str, count: int) -> int:
        first = sum(count for _, count in self._run)
        self._run.append((code, count))
        return first

    def _add(self, *lines: str) -> None:
        self.lines += [' ' * self._depth + line for line in lines]
