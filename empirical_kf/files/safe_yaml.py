"""Load YAML within limits, with every scalar as the text that was typed.

YAML would read the id 010 as eight, 1e3 as a thousand and NO as false. Whoever knows what a value
is for converts it instead.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.text import PathLike, read_text

MAX_BYTES = 4 << 20
MAX_DEPTH = 32
MAX_VALUES = 250_000

_STANDARD_TAG = re.compile(r'!|tag:yaml\.org,2002:(str|int|float|bool|null|seq|map)')
_TOO_DEEP = f'nested too deeply; the limit is {MAX_DEPTH} levels'
_NULL = ('', '~', 'null', 'Null', 'NULL')


def read_yaml(path: PathLike) -> Any:
    """Return a file's document as dicts, lists, text and None."""
    return parse_yaml(read_text(path, MAX_BYTES), str(path))


def parse_yaml(text: str, source: str) -> Any:
    """Return the document in ``text``; ``source`` names it in messages."""
    if len(text) > MAX_BYTES:
        raise EmpiricalKfError(f'{source} is too large: the limit for YAML is {MAX_BYTES:,} bytes')
    # Text pasted from a web page brings no-break spaces and code fences with it.
    text = re.sub(r'^```\w*$', '', text.replace('\xa0', ' '), flags=re.MULTILINE)
    try:
        events = yaml.parse(text, Loader=getattr(yaml, 'CSafeLoader', yaml.SafeLoader))
        documents = _Builder(events, source).documents()
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, 'problem_mark', None)
        place = f'{source}, line {mark.line + 1}' if mark else source
        problem = getattr(error, 'problem', None) or str(error).splitlines()[0]
        remedy = 'it is cut short or mistyped'
        if re.search(r'^ *\t', text, re.MULTILINE):
            remedy = 'indent with spaces, not tabs'
        if 'nesting' in problem:
            # libyaml scans ahead, and may meet its own limit before ours is checked.
            remedy = _TOO_DEEP
        raise EmpiricalKfError(f'{place}: not valid YAML ({problem}); {remedy}') from None
    if len(documents) > 1:
        raise EmpiricalKfError(f'{source} holds several YAML documents; keep one')
    return documents[0] if documents else None


class _Builder:
    """Builds values from the parser's events, and stops at the first one past a limit."""

    def __init__(self, events: Iterator[Any], source: str) -> None:
        self._events = events
        self._source = source
        self._count = 0
        self._deepest = 0
        # For each YAML anchor: its value, how many values that holds, and how deep they nest.
        self._named: dict[str, tuple[Any, int, int]] = {}

    def documents(self) -> list[Any]:
        values = (
            self._value(event, 1) for event in self._events if isinstance(event, yaml.NodeEvent)
        )
        return [value for value in values if value is not None]

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._named:
                raise self._error(event, f'the alias *{event.anchor:.40} refers to nothing above')
            value, size, height = self._named[event.anchor]
            self._account(event, size, depth + height)
            return value
        if event.tag and not _STANDARD_TAG.fullmatch(event.tag):
            raise self._error(event, f'the YAML tag {event.tag:.60} is not allowed; remove it')
        count, deepest, self._deepest = self._count, self._deepest, 0
        self._account(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULL else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._children()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._named[event.anchor] = (value, self._count - count, self._deepest - depth)
        self._deepest = max(deepest, self._deepest)
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._children():
            key = self._value(event, depth)
            if not isinstance(key, str):
                raise self._error(event, 'a name must stand before the colon')
            if key in mapping:
                raise self._error(event, f'{key!r:.60} is given twice; keep one')
            mapping[key] = self._value(next(self._events), depth)
        if isinstance(mapping.get('<<'), dict):
            return {**mapping.pop('<<'), **mapping}
        return mapping

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _account(self, event: Any, size: int, depth: int) -> None:
        self._count += size
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(event, _TOO_DEEP)
        if self._count > MAX_VALUES:
            raise self._error(
                event, f'too many values; the limit is {MAX_VALUES:,}, with aliases expanded'
            )

    def _error(self, event: Any, cause: str) -> EmpiricalKfError:
        return EmpiricalKfError(f'{self._source}, line {event.start_mark.line + 1}: {cause}')
