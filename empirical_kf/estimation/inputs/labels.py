"""Match anchor and tag ids as people write them: 7, '7', '07', '0x1A2B', '1a2b'."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from empirical_kf.errors import EmpiricalKfError

_DECIMAL = re.compile(r'[0-9]{1,20}(\.0*)?')
_HEXADECIMAL = re.compile(r'(0x)?[0-9a-f]{1,16}')


def _readings(label: object) -> list[str | int]:
    """Return what an id may mean, likeliest first. Bare digits are decimal before hexadecimal."""
    text = str(label).strip().lstrip('/').casefold()
    readings: list[str | int] = []
    if _DECIMAL.fullmatch(text):
        readings.append(int(text.partition('.')[0]))
    if isinstance(label, str) and _HEXADECIMAL.fullmatch(text):
        readings.append(int(text, 16))
    return readings or [text]


def natural_order(names: Sequence[str]) -> list[int]:
    """Return the indices that sort ids as people do: 2 before 10, and A2 before A10."""
    keys = [re.sub(r'\d+', lambda match: match[0].zfill(20), name.casefold()) for name in names]
    return sorted(range(len(names)), key=keys.__getitem__)


class Labels:
    """A list of ids that finds each under any of its spellings."""

    def __init__(self, labels: Iterable[object]) -> None:
        self.names = tuple(str(label) for label in labels)
        self._first: dict[str | int, int] = {}
        self._second: dict[str | int, int] = {}
        self._hexadecimal: set[int] = set()
        for index, name in enumerate(self.names):
            first, *others = _readings(name)
            if first in self._first:
                raise EmpiricalKfError(
                    f'{self.names[self._first[first]]!r} and {name!r} are the same id; '
                    'keep one of them'
                )
            self._first[first] = index
            if not others:
                self._hexadecimal.add(index)
            # Short numbers are counted, not copied from a label: id 16 must not match anchor 10.
            elif len(name.strip()) >= 4:
                self._second[others[0]] = index

    def find(self, label: object) -> int | None:
        """Return the index of ``label``, or None if it is not in the list."""
        first, *others = _readings(label)
        if first in self._first:
            return self._first[first]
        if others:
            index = self._first.get(others[0])
            if index in self._hexadecimal or (index is not None and len(str(label).strip()) >= 4):
                return index
        return self._second.get(first)
