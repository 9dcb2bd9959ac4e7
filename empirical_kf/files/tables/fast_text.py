"""The compiled reader and writer of plain numbers, and what stands in where they are not built."""

from __future__ import annotations

import importlib
import os
from typing import Any

import numpy as np

from empirical_kf.arrays import Array


def _load() -> Any:
    if os.environ.get('EMPIRICAL_KF_PURE_PYTHON') == '1':
        return None
    try:
        return importlib.import_module('empirical_kf.files.tables._text')
    except ImportError:
        return None


compiled = _load()


def format_rows(rows: Array, delimiter: str) -> bytes:
    """Return a line for each of ``rows``, shape (n, k), with every number as `repr` spells it."""
    rows = np.ascontiguousarray(rows, dtype=float)
    if compiled is not None:
        return compiled.format_rows(rows, ord(delimiter))
    return ''.join([delimiter.join(map(repr, row)) + '\n' for row in rows.tolist()]).encode()


def parse_plain(
    text: str,
    delimiter: str,
    mark: str,
    width: int,
    numbers: dict[int, int],
    labels: list[int],
) -> tuple[Array, Array, list[str]] | None:
    """Read lines of plain cells, or return None to leave them to the general reader.

    Args:
        text: Whole lines.
        delimiter: Between cells; a space is any run of blanks.
        mark: The decimal mark.
        width: The most cells that a line may fill.
        numbers: For each column of numbers, the power of ten to multiply it by.
        labels: The columns of ids.

    Returns:
        The numbers, shape (len(numbers), n); each id's index, shape (len(labels), n); the ids.
    """
    if compiled is None or not mark or not text.isascii():
        return None
    slots = np.full(width, -1, np.intc)
    slots[[*numbers, *labels]] = np.arange(len(numbers) + len(labels))
    powers = np.array(list(numbers.values()), np.intc)
    lines = text.count('\n')
    values, codes = np.empty((len(numbers), lines)), np.empty((len(labels), lines), np.intc)
    count, names = compiled.parse_rows(
        text.encode(), ord(delimiter or '\n'), ord(mark), slots, powers, values, codes
    )
    return None if count < 0 else (values[:, :count], codes[:, :count], names)
