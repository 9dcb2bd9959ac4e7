"""What is needed of the optional libraries."""

from __future__ import annotations

import bz2
import sys
from importlib import import_module
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.extras import install_hint

#: No record or chunk of a sound bag is larger, so a damaged length cannot exhaust the memory.
MAX_RECORD = 2**30

_ZSTD = 'compression.zstd' if sys.version_info >= (3, 14) else 'backports.zstd'


def require_rosbags(path: object) -> None:
    """Raise with the install command unless a recent rosbags can be imported."""
    try:
        import_module('rosbags.rosbag2')
        zstd()
    except ImportError as error:
        raise EmpiricalKfError(
            f'{path}: bags need the rosbags library ({error}); '
            + install_hint('rosbags>=0.11.9,<0.12')
        ) from None


def zstd() -> Any:
    """Return the Zstandard module that rosbags depends on."""
    return import_module(_ZSTD)


def unpack(compression: str, data: bytes) -> bytes:
    """Return as much as can be decompressed of a chunk, which may be cut short or damaged."""
    try:
        if compression == 'zstd':
            return zstd().ZstdDecompressor().decompress(data, MAX_RECORD)
        if compression == 'bz2':
            return bz2.BZ2Decompressor().decompress(data, MAX_RECORD)
        return import_module('lz4.frame').LZ4FrameDecompressor().decompress(data)
    except (OSError, RuntimeError, zstd().ZstdError):
        return b''
