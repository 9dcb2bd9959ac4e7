"""Read and write the fields of any message, which a path such as ``ranges[0].range`` names.

Only attributes are used, so rclpy's messages and rosbags' serve equally.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

Getter = Callable[[Any], Any]
Position = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

_STEP = r'[A-Za-z]\w*(\[\d{1,6}\])?'
#: From 2001 to the end of ROS time. No clock that starts at boot gets so far.
_UNIX_MICROSECONDS = range(10**15, 2**31 * 10**6)
PATH = re.compile(rf'{_STEP}(\.{_STEP})*', re.ASCII)
IDENTITY, ORIGIN = (0.0, 0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
_NO_QUATERNION = (math.nan, math.nan, math.nan, math.nan)


def getter(path: str) -> Getter:
    """Return a function that reads ``path`` from a message; the empty path is the message."""
    path = path.strip()
    if path and '[' not in path:
        return attrgetter(path)
    steps = [int(step) if step.isdigit() else step for step in re.findall(r'\w+', path)]

    def get(value: Any) -> Any:
        for step in steps:
            value = value[step] if isinstance(step, int) else getattr(value, step)
        return value

    return get


def put(message: Any, path: str, value: float) -> None:
    """Write a number at ``path``, in the type of its field. A list of numbers grows to hold it."""
    if match := re.fullmatch(r'(.*)\[(\d+)\]', path):
        items, index = getter(match[1])(message), int(match[2])
        while len(items) <= index:
            items.append(0)
        items[index] = type(items[index])(value)
    else:
        parent, _, name = path.rpartition('.')
        setattr(getter(parent)(message), name, type(getter(path)(message))(value))


def has(message: Any, path: str) -> bool:
    """Return whether a message has the field at ``path``."""
    try:
        getter(path)(message)
    except (AttributeError, IndexError, TypeError):
        return False
    return True


def is_list(value: Any) -> bool:
    """Return whether a field holds a list or an array."""
    return hasattr(value, '__len__') and not isinstance(value, (str, bytes))


def plain(value: Any) -> Any:
    """Return a field's value, with rclpy's `byte` as the number that rosbags gives."""
    return value[0] if isinstance(value, bytes) and len(value) == 1 else value


def xyz(vector: Any) -> tuple[float, float, float]:
    """Return the components of a Vector3 or a Point."""
    return vector.x, vector.y, vector.z


def read_pose(message: Any) -> tuple[Position, Quaternion]:
    """Return the position and unit quaternion of any Pose, Point, Odometry or Transform message.

    The quaternion is NaN for a point, and where the message leaves it zero.
    """
    while hasattr(message, 'pose'):
        message = message.pose
    message = getattr(message, 'transform', message)
    if hasattr(message, 'translation'):
        position, turn = message.translation, message.rotation
    elif hasattr(message, 'orientation'):
        position, turn = message.position, message.orientation
    else:
        return xyz(getattr(message, 'point', message)), _NO_QUATERNION
    length = math.hypot(turn.x, turn.y, turn.z, turn.w)
    if not 1e-6 < length < math.inf:
        return xyz(position), _NO_QUATERNION
    return xyz(position), (turn.x / length, turn.y / length, turn.z / length, turn.w / length)


def find_vector(message: Any, paths: tuple[str, ...]) -> tuple[str]:
    """Return the first of the paths that leads to a vector or a list."""
    for path in paths:
        if has(message, path):
            value = getter(path)(message)
            if is_list(value) or has(value, 'z'):
                return (path,)
    raise ValueError('it holds no vector that is known')


def numbers(first: Any, paths: tuple[str, ...]) -> Getter:
    """Return a function that gives the numbers at ``paths`` as a tuple."""
    getters = [getter(path) for path in paths]
    get = getters[0]
    if len(paths) == 1 and is_list(get(first)):
        return lambda message: tuple(map(float, get(message)))
    if len(paths) == 1 and has(get(first), 'z'):
        return lambda message: tuple(map(float, xyz(get(message))))
    return lambda message: tuple(float(get(message)) for get in getters)


def exactly(length: int, values: tuple[float, ...]) -> tuple[float, ...]:
    """Return the values, or raise if they are not so many."""
    if len(values) != length:
        raise ValueError(f'it has {len(values)} values where {length} are needed')
    return values


def validity(rule: str) -> tuple[str, Callable[[Any], bool]]:
    """Split ``flag``, ``flag=1`` or ``flag=OK`` into its path and a test of the value there."""
    path, equals, wanted = (part.strip() for part in rule.partition('='))
    if not equals:
        return path, lambda value: bool(plain(value))
    try:
        number = float({'true': '1', 'false': '0'}.get(wanted.lower(), wanted))
    except ValueError:
        number = None
    return path, lambda value: value == wanted if isinstance(value, str) else plain(value) == number


def frame_of(message: Any) -> str:
    """Return a message's frame without ROS 1's leading slash, or '' if it has none."""
    return getattr(getattr(message, 'header', None), 'frame_id', '').lstrip('/')


def stamp_of(message: Any) -> float:
    """Return a message's stamp in seconds, or zero if it has none."""
    try:
        stamp = getattr(message, 'header', message).stamp
        return stamp.sec + stamp.nanosec * 1e-9
    except AttributeError:
        seconds, nanoseconds = divmod(exact_stamp(message), 10**9)
        return seconds + nanoseconds * 1e-9


def exact_stamp(message: Any) -> int:
    """Return a message's stamp in nanoseconds, or zero if it has none.

    PX4's ``timestamp`` counts if its bridge has synchronised it, and not while it runs from boot.
    """
    try:
        stamp = getattr(message, 'header', message).stamp
        return stamp.sec * 1_000_000_000 + stamp.nanosec
    except AttributeError:
        for name in ('timestamp_sample', 'timestamp'):
            value = getattr(message, name, None)
            if isinstance(value, int) and value in _UNIX_MICROSECONDS:
                return 1000 * value
        return 0


def describe(message: Any, nested: bool = False) -> str:
    """List a message's fields, and those of its lists' items, to help a user write a path."""
    if hasattr(message, 'get_fields_and_field_types'):
        names = list(message.get_fields_and_field_types())
    elif dataclasses.is_dataclass(message):
        names = [item.name for item in dataclasses.fields(message)]
    else:
        names = list(getattr(message, '__dict__', ()))
    parts = []
    for name in names:
        if not name.startswith('_') and not name.isupper():
            value = getattr(message, name)
            if is_list(value):
                name += f'[{describe(value[0], True) if len(value) and not nested else ""}]'
            parts.append(name)
    return ', '.join(parts)


def nanoseconds(time: float) -> int:
    """Return seconds as whole nanoseconds, without the error of one large product."""
    whole = math.floor(time)
    return whole * 10**9 + round((time - whole) * 1e9)


def set_stamp(stamp: Any, time: float) -> None:
    """Write seconds into a Time or a Duration."""
    stamp.sec, stamp.nanosec = divmod(nanoseconds(time), 10**9)


def set_vector(vector: Any, values: Iterable[float]) -> None:
    """Write x, y, z into a Point or a Vector3, which take only Python's own floats."""
    vector.x, vector.y, vector.z = map(float, values)


def set_quaternion(quaternion: Any, values: Iterable[float]) -> None:
    """Write x, y, z, w into a Quaternion."""
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = map(float, values)


def set_pose(
    pose: Any, position: Iterable[float] | None, quaternion: Iterable[float] | None
) -> None:
    """Write a Pose. A part that is None is that of the world frame itself."""
    set_vector(pose.position, ORIGIN if position is None else position)
    set_quaternion(pose.orientation, IDENTITY if quaternion is None else quaternion)
