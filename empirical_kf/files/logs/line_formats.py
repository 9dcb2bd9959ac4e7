"""Read a kit's lines by a template, such as ``from: {anchor} Range: {range:m} m``.

A template is data: its text is escaped, and only its fields become patterns. docs/logs.md gives the
notation. Each repeated part is matched one round at a time, and no round is taken back, so the time
that a damaged line takes does not grow exponentially with its length.
"""

from __future__ import annotations

import functools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from empirical_kf.columns import METRES, SECONDS, Units
from empirical_kf.errors import EmpiricalKfError

MAX_TEMPLATE = 1000
#: Each may double the ways in which a line can fit.
_MAX_CHOICES = 12

#: The fields' names, with the units that each may have. One with no name is read and dropped.
_FIELDS: dict[str, Units] = {
    **dict.fromkeys(['range', 'x', 'y', 'z'], METRES),
    **dict.fromkeys(['time', 'interval'], SECONDS),
    **{name: {} for name in ('anchor', 'tag', 'status', 'mask', 'count', 'counter', '', '*')},
}
_WORDS = ('anchor', 'tag', 'status', '')
_WHOLE_NUMBERS = ('mask', 'count', 'counter')
_TOKEN = re.compile(r'\{(\*|\w*)((?::[\w.]+)*)(?:=([^{}]+))?\}|>[*?]?|\\.|.', re.DOTALL)
_SPACE = r'\s*(?!\s)'


class KitRange(NamedTuple):
    """A range in its field's unit, NaN if the kit marks it as failed, and the anchor's x, y, z (m).

    ``anchor`` is '' if the line names none.
    """

    anchor: str
    distance: float
    place: tuple[float, ...] = ()


@dataclass(frozen=True)
class Round:
    """What one whole record holds.

    Attributes:
        ranges: To the anchors.
        tag: Whose they are, or ''.
        time: The kit's own clock, in its field's unit.
        counter: The kit's own count of its rounds.
        interval: The time between rounds, s.
    """

    ranges: list[KitRange]
    tag: str = ''
    time: float | None = None
    counter: float | None = None
    interval: float | None = None


@dataclass(frozen=True)
class _Field:
    name: str
    options: tuple[str, ...]
    good: str

    @functools.cached_property
    def unit(self) -> float | None:
        return next((_FIELDS[self.name][k] for k in self.options if k in _FIELDS[self.name]), None)

    def pattern(self) -> str:
        width = next((f'{{{k}}}' for k in self.options if k.isdigit()), '{1,19}')
        decimals = next((k[1:] for k in self.options if k.startswith('.')), '')
        if '0x' in self.options:
            return rf'0x[0-9a-f]{width}(?![0-9a-f])'
        if 'hex' in self.options:
            pairs = r'[0-9a-f]{2}(?::[0-9a-f]{2}){1,7}|' if self.name in _WORDS else ''
            return rf'(?:{pairs}(?:0x)?[0-9a-f]{width})(?![0-9a-f])'
        if self.name in _WORDS:
            return r'[\w.+-]{1,40}(?![^\W_]|\.\d)'
        if self.name in _WHOLE_NUMBERS:
            return rf'\d{width}(?!\d)'
        fraction = rf'\.\d{{{decimals},18}}' if decimals else r'(?:\.\d{1,18})?(?:e[-+]?\d\d?)?'
        return rf'(?:[-+]?\d{width}{fraction}(?!\.?\d)|nan|-?inf|ovf)'

    def value(self, text: str | None) -> str | float | None:
        if text is None or self.name in _WORDS:
            if text and self.name == 'status':
                return float(text.casefold() == self.good.casefold())
            # The bytes of an address, as in 00:a1, are one hexadecimal number.
            return '0x' + text.replace(':', '') if text and ':' in text else text
        if 'hex' in self.options or '0x' in self.options:
            number = int(text, 16)
            # Firmware prints a range below zero as an unsigned 32-bit number.
            return float(number - 2**32 * (self.name == 'range' and number >= 2**31))
        size = math.nan if text.lower() == 'ovf' else float(text)
        return size if self.name in ('range', 'time') else size * (self.unit or 1.0)


@dataclass(frozen=True)
class _Group:
    """Alternatives in angle brackets. ``suffix`` is '*' if they repeat, and '?' if optional."""

    choices: list[list[_Node]]
    suffix: str


#: A character, a field or a group.
_Node: TypeAlias = 'str | _Field | _Group'


class LineFormat:
    """A compiled template.

    Attributes:
        goes_on: Finds where a further line of a record begins. None if a record is one line.
        units: The size in SI of each field's unit, by name; None where it names none.
    """

    def __init__(self, template: str) -> None:
        """Compile a template, or raise with its fault."""
        if len(template) > MAX_TEMPLATE or template.count('{*}') > _MAX_CHOICES / 2:
            raise _fault(f'is too long: the limits are {MAX_TEMPLATE} characters, and six {{*}}')
        if template.count('<') > _MAX_CHOICES:
            raise _fault(f'has over {_MAX_CHOICES} groups; repeat one with <...>*')
        nodes = _parse(_TOKEN.finditer(template.strip()), inside=False).choices[0]
        self.units = {field.name: field.unit for field in _fields(nodes)}
        if 'range' not in self.units:
            raise _fault('has no {range}; write a line with {range} and {anchor} for its values')
        parts = _parts(nodes)
        leads = [_lead(body) for body, repeats in parts if repeats or body is parts[0][0]]
        self._stops = '|'.join(self._pattern(lead) for lead in leads if lead)
        flat = [node for body, _ in parts for node in body]
        further = [_lead(flat[at + 1 :]) for at, node in enumerate(flat) if node == '\n']
        if not all(further):
            raise _fault('has a further line that does not begin with fixed text; add its label')
        self.goes_on = re.compile('|'.join(map(self._pattern, further)), re.I) if further else None
        fixed = ''.join(node if isinstance(node, str) else ' ' for node in flat).lower()
        self._signs = set(re.findall(r'\w+|[^\w\s,"]', fixed))
        self._has_cells = ',' in fixed and ';' not in fixed
        self._has_slots = len(_ranges(nodes)) > 1 or any(_ranges(b) for b, many in parts if many)
        self._nodes, self._parts = flat, parts

    @functools.cached_property
    def start(self) -> re.Pattern[str]:
        """Finds where a record begins, after any stamp that a terminal put before it."""
        return re.compile(self._pattern(_opening(self._nodes)), re.I)

    @functools.cached_property
    def _steps(self) -> list[tuple[re.Pattern[str], list[_Field], bool]]:
        """Each part's pattern, its fields, and whether it repeats."""
        return [
            (re.compile(self._pattern(body, True) + self._ahead(at), re.I), _fields(body), repeats)
            for at, (body, repeats) in enumerate(self._parts)
        ]

    def may_be_in(self, lowered: str) -> bool:
        """Say whether a lower-case text has all the fixed words, which is quick to tell."""
        return all(sign in lowered for sign in self._signs)

    def parse(self, text: str) -> Round | None:
        """Return what a record holds, from its start on; None unless it is whole."""
        if self._has_cells and (';' in text or '\t' in text):
            # A spreadsheet saved it, perhaps with decimal commas.
            text = re.sub(r'(?<=\d),(?=\d)', '.', text)
        found: defaultdict[str, list[str | float | None]] = defaultdict(list)
        at = 0
        for pattern, fields, repeats in self._steps:
            while (match := pattern.match(text, at)) and (match.end() > at or not repeats):
                for field, cell in zip(fields, match.groups()):
                    found[field.name].append(field.value(cell))
                at = match.end()
                if not repeats:
                    break
            else:
                if not repeats:
                    return None
        return self._round(found) if at == len(text) else None

    def _round(self, found: defaultdict[str, list[Any]]) -> Round | None:
        sizes = found['range']
        slots = list(map(str, range(len(sizes)))) if self._has_slots else ['']
        anchors = found['anchor'] if 'anchor' in self.units else slots
        first = {name: values[0] for name, values in found.items() if values}.get
        mask = first('mask')
        if len(anchors) != len(sizes) or first('count') not in (None, len(sizes)):
            return None
        passed = found['status'] * (len(sizes) if len(found['status']) == 1 else 1)
        places = list(zip(found['x'], found['y'], found['z']))
        ranges = []
        for at, (anchor, size) in enumerate(zip(anchors, sizes)):
            unused = size == 0 and anchors is slots and self._has_slots
            if unused or anchor == '-1' or (mask is not None and not int(mask) >> at & 1):
                continue
            failed = size is None or passed[at : at + 1] == [0.0]
            place = places[at] if at < len(places) and None not in places[at] else ()
            ranges.append(KitRange(anchor or '', math.nan if failed else size, place))
        # An id that comes twice shows two lines that ran together.
        if len({item.anchor for item in ranges}) < len(ranges):
            return None
        return Round(ranges, first('tag') or '', first('time'), first('counter'), first('interval'))

    def _ahead(self, at: int) -> str:
        """Return a look-ahead for all that may follow a part."""
        parts = self._parts
        following = [self._pattern(parts[at][0])] if parts[at][1] else []
        for body, repeats in parts[at + 1 :]:
            following.append(self._pattern(body))
            if not repeats:
                return f'(?={"|".join(following)})'
        return f'(?={"|".join([*following, "$"])})'

    def _pattern(self, nodes: Sequence[_Node], capture: bool = False) -> str:
        pieces = []
        for node in nodes:
            if isinstance(node, _Group):
                choices = '|'.join(self._pattern(choice, capture) for choice in node.choices)
                pieces.append(f'(?:{choices}){node.suffix}')
            elif isinstance(node, str):
                pieces.append(_literal(node))
            elif node.name == '*':
                # It must not hide a damaged item, nor the start of a line that ran into this one.
                pieces.append(f'(?:(?!{self._stops}).)*?' if self._stops else '.*?')
            else:
                pieces.append(f'({node.pattern()})' if capture and node.name else node.pattern())
        return ''.join(pieces)


def _literal(sign: str) -> str:
    """Return the pattern of a character, which allows for how scripts and spreadsheets save it."""
    if sign.isspace():
        return _SPACE
    if sign == ',':
        return rf'"? *[,;\t]{_SPACE}"?'
    return '["\']' if sign == '"' else re.escape(sign) + _SPACE * (sign in ':=([{')


def _parse(tokens: Iterator[re.Match[str]], inside: bool) -> _Group:
    choices: list[list[_Node]] = [[]]
    for token in tokens:
        text = token[0]
        if inside and text[0] == '>':
            return _Group(choices, text[1:])
        if inside and text == '|':
            choices.append([])
        elif text == '<':
            choices[-1].append(group := _parse(tokens, inside=True))
            if inside and group.suffix == '*':
                raise _fault('repeats a group inside another; move it out')
        elif token[1] is not None:
            choices[-1].append(_field(token))
        else:
            choices[-1] += {'\\n': '\n', '\\t': '\t'}.get(text, text.removeprefix('\\'))
    if inside:
        raise _fault('has a < with no >; write \\< for the character itself')
    return _Group(choices, '')


def _field(token: re.Match[str]) -> _Field:
    name, options = token[1], tuple(token[2].split(':')[1:])
    if name not in _FIELDS:
        raise _fault(
            f'has the field {token[0]:.40}; use {", ".join(filter(None, _FIELDS))}, or {{}}'
        )
    for option in options:
        if option not in (*_FIELDS[name], 'hex', '0x') and not re.fullmatch(r'1?\d|\.\d', option):
            raise _fault(
                f'has {token[0]:.40}; after a colon, give a unit, hex or a count of digits'
            )
    if (name == 'status') != bool(token[3]):
        raise _fault(
            f'has {token[0]:.40}; a status, and only that, has a good value: {{status=Ok}}'
        )
    return _Field(name, options, token[3] or '')


def _fields(nodes: Sequence[_Node]) -> list[_Field]:
    """Return the fields that are kept, in the order of their groups in a pattern."""
    found = []
    for node in nodes:
        if isinstance(node, _Group):
            found += [field for choice in node.choices for field in _fields(choice)]
        elif isinstance(node, _Field) and node.name not in ('', '*'):
            found.append(node)
    return found


def _ranges(nodes: Sequence[_Node]) -> list[_Field]:
    return [field for field in _fields(nodes) if field.name == 'range']


def _parts(nodes: Sequence[_Node]) -> list[tuple[list[_Node], bool]]:
    """Split a template at its repeated groups. Return each part, and whether it repeats."""
    parts: list[tuple[list[_Node], bool]] = []
    for node in nodes:
        if isinstance(node, _Group) and node.suffix == '*':
            lone = len(node.choices) == 1
            parts.append((node.choices[0] if lone else [_Group(node.choices, '')], True))
        elif parts and not parts[-1][1]:
            parts[-1][0].append(node)
        else:
            parts.append(([node], False))
    return parts


def _lead(nodes: Sequence[_Node]) -> str:
    """Return the fixed text with which some nodes begin."""
    end = next((at for at, node in enumerate(nodes) if not isinstance(node, str)), len(nodes))
    return ''.join(map(str, nodes[:end])).strip().partition('\n')[0]


def _opening(nodes: Sequence[_Node]) -> Sequence[_Node]:
    """Return the nodes of the first line, up to the field that follows its first fixed text."""
    has_text = False
    for at, node in enumerate(nodes):
        if node == '\n' or (has_text and not isinstance(node, str)):
            return nodes[: at + isinstance(node, _Field)]
        has_text |= isinstance(node, str) and not node.isspace()
    return nodes


def _fault(cause: str) -> EmpiricalKfError:
    return EmpiricalKfError(f'parameter line_format {cause}')
