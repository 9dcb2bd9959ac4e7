"""Decode serialised messages, with type definitions from wherever they can be had."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.bags.topic import Topic

Decode = Callable[[bytes], Any]

_IDL_PART = re.compile(r'^={80}\nIDL: .*\n', re.M)


class Decoders:
    """Makes a decoder for each type.

    A definition comes from the bag, else from the standard types, else from ``message_files`` and
    the files beside them, else from the ROS packages that are sourced.
    """

    def __init__(self, message_files: Iterable[str]) -> None:
        self._decoders: dict[tuple[str, str, bool], Decode] = {}
        self._files: dict[str, Path] = {}
        for name in message_files:
            path = Path(name).expanduser()
            if not path.exists():
                raise EmpiricalKfError(f'message_files: there is no {path}')
            around = path.rglob('*.msg') if path.is_dir() else path.parent.glob('*.msg')
            self._files = {item.stem: item for item in sorted(around)} | self._files
            if path.is_file():
                self._files[path.stem] = path

    def decoder(self, topic: Topic) -> Decode:
        """Return a function from a topic's bytes to its messages, or raise if the type is unknown.

        The function raises EmpiricalKfError for bytes that are not of that type.
        """
        key = topic[1:]
        if key not in self._decoders:
            self._decoders[key] = self._decoder(topic)
        return self._decoders[key]

    def _decoder(self, topic: Topic) -> Decode:
        from rosbags.typesys import Stores

        # sensor_msgs/Range gained a field after Humble, and an old bag does not say which it has.
        releases = [Stores.ROS1_NOETIC] if topic.ros1 else [Stores.ROS2_HUMBLE, Stores.ROS2_KILTED]
        method = 'deserialize_ros1' if topic.ros1 else 'deserialize_cdr'
        tries = [getattr(self._store(topic, release), method) for release in releases]

        def decode(data: bytes) -> Any:
            for attempt in tries:
                try:
                    message = attempt(data, topic.type)
                except Exception:  # The generated code raises whatever the bytes lead it to.
                    continue
                if attempt is not tries[0]:
                    tries.reverse()
                return message
            raise EmpiricalKfError(
                f'its messages do not match the definition of {topic.type}; give the .msg files '
                'of the version that was recorded as message_files'
            )

        return decode

    def _store(self, topic: Topic, release: Any) -> Any:
        """Return a type store with just this type and its parts, so that no two can clash."""
        from rosbags.typesys import Stores, get_typestore

        standard = get_typestore(release).fielddefs
        known = _parse(topic.definition, topic.type, f'{topic.name}: the definition in the bag')
        needed: dict[str, Any] = {}
        waiting = [topic.type]
        while waiting:
            name = waiting.pop()
            if name not in needed:
                if name not in known and name not in standard:
                    known = self._read_file(name, topic) | known
                needed[name] = known.get(name) or standard[name]
                waiting.extend(_parts(needed[name]))
        store = get_typestore(Stores.EMPTY)
        store.register({name: parts for name, parts in needed.items() if name not in store.types})
        return store

    def _read_file(self, name: str, topic: Topic) -> dict[str, Any]:
        prefixes = os.environ.get('AMENT_PREFIX_PATH', '').split(os.pathsep)
        installed = [Path(prefix, 'share', f'{name}.msg') for prefix in prefixes if prefix]
        short = name.rpartition('/')[2]
        path = self._files.get(short) or next((item for item in installed if item.is_file()), None)
        if path is None:
            raise EmpiricalKfError(
                f'{topic.name}: the bag has no definition of {name}. Give {short}.msg, or the '
                "driver's msg folder, with -p message_files:=PATH, or source the driver's workspace"
            )
        text = path.read_text(encoding='utf-8-sig', errors='replace')
        return _parse(text or '\n', name, str(path))


def _parse(text: str, name: str, source: str) -> dict[str, Any]:
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    try:
        if _IDL_PART.match(text) or re.search(r'^\s*module \w+\s*\{', text, re.M):
            parts = [get_types_from_idl(part) for part in _IDL_PART.split(text) if part.strip()]
            return {name: fields for part in parts for name, fields in part.items()}
        return get_types_from_msg(text + '\n', name) if text else {}
    except Exception as error:  # The parser has no one kind of error.
        raise EmpiricalKfError(
            f'{source} is not a valid message definition: {str(error):.200}'
        ) from None


def _parts(definition: Any) -> list[str]:
    """Return the names of the message types that a type's fields have."""
    from rosbags.interfaces import Nodetype

    names = []
    for _, (kind, detail) in definition[1]:
        if kind in (Nodetype.ARRAY, Nodetype.SEQUENCE):
            kind, detail = detail[0]
        if kind == Nodetype.NAME:
            names.append(detail)
    return names
