"""Split the headings of an export of ROS topics into topics, and paths within their messages."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from empirical_kf.files.tables.cells import is_value
from empirical_kf.files.tables.table import Table
from empirical_kf.messages.names import match_pattern

#: The names and indices that lead to one number or text in a message.
Path = tuple[str | int, ...]

#: Fields of the standard messages that hold further fields, and so are no part of a topic's name.
_NESTED = re.compile(
    r'header|stamp|angular_velocity|linear_acceleration|orientation|magnetic_field|position|'
    r'linear|angular|twist|pose|vector|point|transform|translation|rotation|\w*location'
)
#: No topic's name and path together are longer.
_LONGEST = 400
_TIME = re.compile(r'(?i)\W*(__|ros|rosbag)?time(stamp)?')
_WHOLE = re.compile(r'\d{1,10}')
_FIELD = re.compile(r'field(?:\.(.+)|(\d*))')
_INDEXED = re.compile(r'(\w+?)(?:\[(\d{1,4})\]|[._](\d{1,4}))')
_NUMBERED = re.compile(r'(\w*[A-Za-z])_?(\d{1,4})')
_DOTTED_HEADER = re.compile(r'\.?header\.(stamp|frame_id).*')


def _fields(text: str) -> list[str]:
    """Spell out 'a.{x,y} b[2]' as a.x, a.y, b0 and b1."""
    names = []
    for word in text.split():
        if match := re.fullmatch(r'(.*)\[(\d+)\]', word):
            names += [f'{match[1]}{index}' for index in range(int(match[2]))]
        else:
            stem, _, ends = word.rstrip('}').partition('{')
            names += [stem + end for end in ends.split(',')]
    return names


_RANGE = 'radiation_type field_of_view min_range max_range range'
_POSE = 'pose.position.{x,y,z} pose.orientation.{x,y,z,w}'
#: What follows the header in the standard messages, as `ros2 topic echo --csv` prints them.
_ECHOED = {
    len(names) + 3: ['header.stamp.sec', 'header.stamp.nanosec', 'header.frame_id', *names]
    for names in map(
        _fields,
        (
            _RANGE,
            f'{_RANGE} variance',
            'vector.{x,y,z}',
            'magnetic_field.{x,y,z} magnetic_field_covariance[9]',
            'orientation.{x,y,z,w} orientation_covariance[9] angular_velocity.{x,y,z} '
            'angular_velocity_covariance[9] linear_acceleration.{x,y,z} '
            'linear_acceleration_covariance[9]',
            _POSE,
            f'{_POSE} covariance[36]',
            f'child_frame_id {_POSE} pose.covariance[36] twist.linear.{{x,y,z}} '
            'twist.angular.{x,y,z} twist.covariance[36]',
        ),
    )
}


@dataclass(frozen=True)
class Export:
    """A table of messages.

    Attributes:
        table: The file.
        topics: For each topic, the path of each of its columns, by index.
        time: The column of the time of receipt; None if there is only the messages' stamp.
        nanoseconds: Whether times are in nanoseconds, however small they are.
        shared: Whether the topics share the rows, and leave their cells empty in each other's.
        source: The name of the `Source` of its one topic, where the file's name gives that.
    """

    table: Table
    topics: dict[str, dict[int, Path]]
    time: int | None = None
    nanoseconds: bool = False
    shared: bool = False
    source: str = ''


def find_export(table: Table, patterns: Sequence[str]) -> Export | None:
    """Return the messages in a table, if it is an export. ``patterns`` are the user's topics."""
    header, topic = table.header, _topic_of_file(table.path.stem)
    if not header:
        names = _echoed_fields(table.layout.sample)
        return Export(table, {topic: _paths(dict(enumerate(names)), '.')}) if names else None
    if max(map(len, header)) > _LONGEST:
        return None
    header = [name.lower() for name in header] if ''.join(header).isupper() else header
    time = next((at for at, name in enumerate(header) if _TIME.fullmatch(name)), None)
    rest = {at: name for at, name in enumerate(header) if at != time}
    if any(map(_DOTTED_HEADER.fullmatch, rest.values())):
        if time is None and not header[0].endswith(('sec', 'secs')):
            return None
        return Export(
            table, {topic: _paths({k: v.lstrip('.') for k, v in rest.items()}, '.')}, time
        )
    if time is None:
        return None
    if fields := {at: match for at, name in rest.items() if (match := _FIELD.fullmatch(name))}:
        # The echo of a single field has no name for it.
        named = {at: match[1] or f'data{match[2]}' for at, match in fields.items()}
        return Export(table, {topic: _paths(named, '.')}, time, nanoseconds=True)
    if not rest or (header[time] != '__time' and not any(k.startswith('/') for k in rest.values())):
        return None
    rest = {at: '/' + heading.lstrip('/') for at, heading in rest.items()}
    stamped = {name.partition('/header/')[0] for name in rest.values() if '/header/' in name}
    stamped = {name for name in stamped if not re.search(r'[\[.]', name)}
    topics: dict[str, dict[int, str]] = {}
    for at, heading in rest.items():
        name = _topic_of_heading(heading, stamped, patterns)
        topics.setdefault(name, {})[at] = heading[len(name) + 1 :] or 'data'
    return Export(
        table, {name: _paths(item, '/') for name, item in topics.items()}, time, shared=True
    )


def _topic_of_file(stem: str) -> str:
    """Return a topic from a file's name, in which tools write its slashes in several ways."""
    name = re.sub(r'_slash_|[^\w]+|_(?=(range|distance)$)', '/', stem)
    return '/' + '/'.join(filter(None, name.split('/')))


def _echoed_fields(sample: list[list[str]]) -> list[str] | None:
    """Return the fields of the standard message that rows with no header hold, if they do."""
    rows = [row for row in sample if len(row) > 3 and all(map(_WHOLE.fullmatch, row[:2]))]
    widths = sorted(map(len, rows))
    names = _ECHOED.get(widths[len(widths) // 2]) if 2 * len(rows) > len(sample) else None
    rows = [row for row in rows if names and len(row) == len(names)]
    if not names or names[3] != 'radiation_type':
        return names if not any(is_value(row[2]) for row in rows) else None
    # The frame of a range may be a number, so its constant limits must show what it is.
    constant = len({tuple(row[3:7]) for row in rows}) <= len({row[2] for row in rows})
    return names if constant and all(row[3].isdigit() and '.' in row[6] for row in rows) else None


def _topic_of_heading(heading: str, stamped: Iterable[str], patterns: Sequence[str]) -> str:
    parts = heading.split('/')
    starts = ['/'.join(parts[:end]) for end in range(2, len(parts) + 1)]
    for start in starts:
        named = (
            match_pattern(item, start, None) is not None for item in patterns if '*' not in item
        )
        if start in stamped or any(named):
            return start
    end = next((at for at, part in enumerate(parts) if re.search(r'\[|\.\d', part)), len(parts) - 1)
    while end > 2 and _NESTED.fullmatch(parts[end - 1]):
        end -= 1
    return '/'.join(parts[: max(end, 2)])


def _paths(headings: dict[int, str], joint: str) -> dict[int, Path]:
    """Return each heading's path. A number after a name is an index if the first is 0."""
    split = {at: heading.split(joint) for at, heading in headings.items()}
    pattern = _INDEXED if joint == '/' else _NUMBERED
    words = {
        word.replace('[', '').replace(']', '') if joint == '.' else word
        for parts in split.values()
        for word in parts
    }
    lists = {
        match[1]
        for match in map(pattern.fullmatch, words)
        if match and not int(match[match.lastindex or 0])
    }
    paths = {}
    for at, parts in split.items():
        path: list[str | int] = []
        for word in parts:
            match = pattern.fullmatch(
                word.replace('[', '').replace(']', '') if joint == '.' else word
            )
            indexed = match and (match[1] in lists or (joint == '/' and '[' in word))
            path += [match[1], int(match[match.lastindex or 0])] if match and indexed else [word]
        paths[at] = tuple(path)
    return paths
