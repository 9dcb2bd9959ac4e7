"""Write the messages that go out with each estimate straight as CDR. This module needs no ROS.

Filling rclpy's messages would cost several times as much as the filter. These types are the same
in every release. A stamp is in nanoseconds, and a quaternion is x, y, z, w.
"""

from __future__ import annotations

import struct
import sys
from collections.abc import Callable, Iterable
from functools import lru_cache

#: CDR in this machine's byte order, which is that of NumPy's arrays.
_START = bytes([0, sys.byteorder == 'little', 0, 0])

#: Takes a stamp, and all the message's doubles in the order of its fields.
Serialiser = Callable[[int, bytes], bytes]


def serialiser(frames: tuple[str, ...], in_list: bool = False) -> Serialiser:
    """Return a writer of messages that hold a header, any further frame, and then only doubles.

    Args:
        frames: The header's frame, and the child frame if the type has one.
        in_list: Whether the message is the one item of a list, as a transform is in a TFMessage.
    """
    head = _START + (struct.pack('=I', 1) if in_list else b'')
    names = b''
    for frame in frames:
        text = frame.encode() + b'\0'
        names += bytes(-len(names) % 4) + struct.pack('=I', len(text)) + text
    names += bytes((len(_START) - len(head) - len(names)) % 8)
    pack = struct.Struct(f'={len(head)}siI{len(names)}s').pack

    def write(stamp: int, values: bytes) -> bytes:
        return pack(head, stamp // 1_000_000_000, stamp % 1_000_000_000, names) + values

    return write


def transform_list(parent: str, transforms: Iterable[tuple[str, int, bytes]]) -> bytes:
    """Return a TFMessage of one or more transforms, each a child frame, a stamp and its doubles."""
    # Only the first item lies four bytes off the doubles' alignment, behind the count.
    items = [
        _item_writer(parent, child, not index)(stamp, values)[len(_START) + 4 * (not index) :]
        for index, (child, stamp, values) in enumerate(transforms)
    ]
    return _START + struct.pack('=I', len(items)) + b''.join(items)


@lru_cache(maxsize=4096)
def _item_writer(parent: str, child: str, is_first: bool) -> Serialiser:
    return serialiser((parent, child), in_list=is_first)


def doubles(*values: float) -> bytes:
    """Return numbers as a serialiser takes them."""
    return struct.pack(f'={len(values)}d', *values)
