"""Build messages from the rows of an export, so that they can be read as a bag's are."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from empirical_kf.files.logs.message_paths import Export, Path
from empirical_kf.files.tables import cells
from empirical_kf.files.tables.rows import Damage, numbered_rows
from empirical_kf.files.tables.table import MAX_COLUMNS

Build = Callable[[Sequence[str]], Any]
_Tree = dict[Any, Any]

#: An id stays text, since 4E07 and 0012 are no numbers.
_ID = re.compile(r'(.*_)?(ids?|mac(_dest)?|addr(ess)?(_\w+)?|anchors?|tag|name)|.*Ids?')
_ALWAYS_NUMBERS = ('x', 'y', 'z', 'w', 'range', 'stamp', 'sec', 'secs', 'nanosec', 'nsecs')
_FLAGS = {'true': 1.0, 'false': 0.0}
#: Where a message that holds an anchor's x, y and z is given them as one point.
PLACE = 'anchor_place'
#: An empty field of every message, which stands for the tag where none is named.
NO_TAG = 'no_tag'


class Messages:
    """The messages of one export.

    Attributes:
        export: Where they are.
    """

    def __init__(self, export: Export) -> None:
        self.export, self._table = export, export.table
        self._damage = self._table.damage = Damage(expected=True)
        self._width = len(self._table.header) or len(next(iter(export.topics.values())))
        self._texts = {
            (topic, _names(path))
            for topic, paths in export.topics.items()
            for at, path in paths.items()
            if self._is_text(at, path)
        }
        self._builder = lru_cache(len(export.topics) + 64)(self._make_builder)

    def example(self, topic: str) -> Any:
        """Return a message with every field, and the text of the first row where that fits."""
        sample = self._table.layout.sample
        first = next((row for row in sample if len(row) == self._width), [])
        row = ['0'] * self._width
        for at, path in self.export.topics[topic].items():
            if first and (topic, _names(path)) in self._texts:
                row[at] = first[at]
        build = self._builder(topic, self._width)
        assert build is not None
        return build(row)

    def records(self, topics: Sequence[str]) -> Iterator[tuple[int, str, Any]]:
        """Yield the time of receipt in nanoseconds, the topic and the message, of some topics."""
        table, shared = self._table, self.export.shared
        at = self.export.time
        for line, text in table.pieces():
            for number, row in numbered_rows(text, line, table.layout, self._damage):
                if shared:
                    row += [''] * (self._width - len(row))
                try:
                    time = f'{row[0]}.{row[1]:0>9}' if at is None else row[at]
                    received = round(self._seconds(time) * 1e9)
                    found = [
                        (received, topic, self._message(topic, row))
                        for topic in topics
                        if not shared or any(row[k] for k in self.export.topics[topic])
                    ]
                except (ValueError, IndexError, OverflowError):
                    self._damage.lines.add(number)
                    continue
                yield from found

    def _message(self, topic: str, row: list[str]) -> Any:
        build = self._builder(topic, len(row))
        if build is None:
            raise ValueError
        return build(row)

    def _seconds(self, cell: str) -> float:
        if ':' in cell:
            return cells.parse_date(cell)
        number = self._number(cell)
        # Unix time shows its unit by its size.
        power = 9 if self.export.nanoseconds else 3 * sum(number > 10.0**k for k in (11, 14, 17))
        return cells.parse_number(cell, self._table.layout.mark, -power) if power else number

    def _number(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            flag = _FLAGS.get(cell.lower())
            return cells.parse_number(cell, self._table.layout.mark) if flag is None else flag

    def _is_text(self, index: int, path: Path) -> bool:
        name = _names(path)[-1]
        if name in _ALWAYS_NUMBERS or _ID.fullmatch(name):
            return name not in _ALWAYS_NUMBERS
        rows = [row for row in self._table.layout.sample if len(row) == self._width]
        found = [row[index] for row in rows if not cells.is_missing(row[index])]
        words = [
            cell
            for cell in found
            if not (cells.is_value(cell) or cell.lower() in (*_FLAGS, 'inf', '-inf'))
        ]
        return 2 * len(words) > len(found)

    def _make_builder(self, topic: str, width: int) -> Build | None:
        paths = self.export.topics[topic]
        if width != self._width:
            resized = (
                None
                if self.export.shared or width > MAX_COLUMNS
                else _resized(paths, width - self._width)
            )
            if resized is None:
                return None
            paths = resized
        tree: _Tree = {}
        for index, path in paths.items():
            node = tree
            for step in path[:-1]:
                node = node.setdefault(step, {})
                node = node if isinstance(node, dict) else {}
            node.setdefault(path[-1], (index, (topic, _names(path)) in self._texts))
        return self._node(tree, '')

    def _node(self, tree: _Tree | tuple[int, bool], name: str) -> Build:
        """Return the function that builds one field from a row."""
        if isinstance(tree, tuple):
            index, is_text = tree
            if name == 'stamp':
                return lambda row: _stamp(self._seconds(row[index]), 0.0)
            number = self._number
            return (
                (lambda row: _id(row[index], name)) if is_text else lambda row: number(row[index])
            )
        if all(isinstance(key, int) for key in tree):
            return self._list(tree, name)
        parts = {str(key): self._node(item, str(key)) for key, item in tree.items()}
        if name == 'stamp' and len(parts) == 2:
            whole, fraction = (parts[key] for key in sorted(parts, reverse=True))
            return lambda row: _stamp(whole(row), fraction(row))
        parts |= _implied(parts, name)
        items = list(parts.items())
        return lambda row: SimpleNamespace(**{key: build(row) for key, build in items})

    def _list(self, tree: _Tree, name: str) -> Build:
        if name.endswith('covariance'):  # Only its first number is ever looked at.
            tree = {0: tree[min(tree)]}
        builds = [
            self._node(tree[key], name) if key in tree else _gap for key in range(max(tree) + 1)
        ]
        if not (self.export.shared and all(isinstance(item, dict) for item in tree.values())):
            return lambda row: [build(row) for build in builds]
        # A list that is shorter in this message than in others leaves its last items empty.
        spans = [(builds[key], _indices(tree[key])) for key in sorted(tree)]
        return lambda row: [build(row) for build, span in spans if any(row[at] for at in span)]


def _gap(_: Sequence[str]) -> float:
    return math.nan


def _names(path: Path) -> tuple[str, ...]:
    return tuple(step for step in path if isinstance(step, str))


def _indices(tree: _Tree | tuple[int, bool]) -> list[int]:
    if isinstance(tree, tuple):
        return [tree[0]]
    return [index for item in tree.values() for index in _indices(item)]


def _stamp(seconds: float, nanoseconds: float) -> SimpleNamespace:
    known = math.isfinite(seconds + nanoseconds)
    return SimpleNamespace(sec=seconds if known else 0, nanosec=nanoseconds if known else 0)


@lru_cache(4096)
def _id(cell: str, name: str) -> str | int:
    """Return a text, or a whole number that PlotJuggler wrote with decimals."""
    if (
        cell[-1:] in '01'
        and not name.endswith('frame_id')
        and re.fullmatch(r'-1|-?\d{1,20}\.0+', cell)
    ):
        return int(cell.partition('.')[0])
    return cells.parse_label(cell)


def _implied(parts: Mapping[str, Build], name: str) -> dict[str, Build]:
    """Return the fields that the mapping needs, and that an export may have left out."""
    added: dict[str, Build] = {} if name else {NO_TAG: lambda _: ''}
    vectors = ('angular_velocity', 'linear_acceleration')
    for vector in vectors if any(vector in parts for vector in vectors) else ():
        if vector not in parts or f'{vector}_covariance' not in parts:
            added[f'{vector}_covariance'] = (lambda _: [0]) if vector in parts else lambda _: [-1]
    if name == 'linear' and 'y' not in parts:
        added['y'] = lambda _: 0.0
    if 'position' in parts and name == 'pose' and 'orientation' not in parts:
        added['orientation'] = lambda _: SimpleNamespace(x=0.0, y=0.0, z=0.0, w=0.0)
    for start in ('', 'anchor_'):
        if all(start + axis in parts for axis in 'xyz') and len(parts) > 4:
            axes = {axis: parts[start + axis] for axis in 'xyz'}
            added[PLACE] = lambda row, axes=axes: SimpleNamespace(
                **{k: v(row) for k, v in axes.items()}
            )  # type: ignore[misc]
    return added


def _resized(paths: Mapping[int, Path], extra: int) -> dict[int, Path] | None:
    """Return the paths of a row with ``extra`` more cells than the header, if it can be told.

    The header shows the lists as long as they were in the first message. Those that vary are
    taken to be the lists of messages or, with none, the longest lists of numbers, side by side.
    """
    lists: dict[Path, list[Path]] = {}
    for path in paths.values():
        at = next((at for at, step in enumerate(path) if isinstance(step, int)), None)
        if at is not None and not str(path[at - 1]).endswith('covariance'):
            lists.setdefault(path[:at], []).append(path[at:])
    lengths = {name: int(items[-1][0]) + 1 for name, items in lists.items()}
    varying = [name for name, items in lists.items() if len(items[0]) > 1]
    varying = varying or [name for name in lists if lengths[name] == max(lengths.values())]
    item = {name: [path[1:] for path in lists[name] if path[0] == 0] for name in varying}
    size = sum(map(len, item.values()))
    if not size or extra % size or any(lengths[name] + extra // size < 1 for name in varying):
        return None
    resized: list[Path] = []
    for path in paths.values():
        name = next((name for name in varying if path[: len(name)] == name), None)
        if name is None:
            resized.append(path)
        elif path[len(name) :] == lists[name][0]:
            count = lengths[name] + extra // size
            resized += [(*name, index, *rest) for index in range(count) for rest in item[name]]
    return dict(enumerate(resized, min(paths)))
