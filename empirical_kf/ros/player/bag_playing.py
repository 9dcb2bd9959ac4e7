"""Decide how bag.launch.py plays a recording, and prepare that. This module needs no ROS."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording
from empirical_kf.files.bags.salvage import MCAP_MAGIC
from empirical_kf.files.bags.salvage_sqlite import SQLITE_MAGIC, is_cut
from empirical_kf.files.safe_yaml import read_yaml
from empirical_kf.messages import MessageSettings
from empirical_kf.messages.own_outputs import OUTPUTS
from empirical_kf.sensors.catalogue import SENSORS
from empirical_kf.sensors.declaration import Sensor

#: Where a bag's copies of the nodes' own topics are played, within the nodes' namespace.
RECORDED = 'recorded'
#: What describes the bag's messages or the site, and so is spent once the bag has been read.
_SPENT = {
    *MessageSettings.declarations(),
    *('range_scale', 'magnetometer_scale', 'anchors_file', 'anchor_ids', 'anchor_positions'),
    *('tags_file', 'tag_ids', 'tag_positions'),
} - {'base_frame'}
#: From version 9 on, which Jazzy brought, a bag spells its QoS policies as words, not as numbers.
_WORDED_QOS = re.compile(rb'reliability: [a-z]')
#: A file lists its topics within this many bytes of its start (sqlite3) or its end (MCAP).
_TOPIC_LIST = 1 << 20


def playable_topics(path: Path) -> set[str] | None:
    """Return the topics of a bag that `ros2 bag play` can open, or None if it cannot.

    A lone file lists none without being read, and is taken to hold transforms.
    """
    if not path.is_dir():
        return {'/tf'} if _is_whole(path) and not _is_too_new(path) else None
    try:
        metadata = read_yaml(path / 'metadata.yaml')['rosbag2_bagfile_information']
        parts = [path / Path(name).name for name in metadata['relative_file_paths']]
        listed = metadata['topics_with_message_count']
        topics = {item['topic_metadata']['name'] for item in listed if item['message_count'] != '0'}
    except (EmpiricalKfError, LookupError, TypeError):
        return None
    is_sound = all(part.is_file() and (part.suffix == '.zstd' or _is_whole(part)) for part in parts)
    is_readable = is_sound and not _is_too_new(path / 'metadata.yaml')
    return topics if parts and topics and is_readable else None


def quiet_options() -> list[str]:
    """Return the options that keep `ros2 bag play` from reading keys and drawing on the log."""
    has_progress_bar = _release() >= 'kilted'
    return ['--disable-keyboard-controls', *['--progress-bar-update-rate', '0'] * has_progress_bar]


def _release() -> str:
    """Return the name of the ROS 2 release, or ''. Later releases come later in the alphabet."""
    return os.environ.get('ROS_DISTRO', '')


def _is_too_new(file: Path) -> bool:
    """Say whether a bag's file is of version 9 or later, where ROS is from before Jazzy."""
    if not '' < _release() < 'jazzy':
        return False
    with file.open('rb') as stream:
        start = stream.read(_TOPIC_LIST)
        stream.seek(max(file.stat().st_size - _TOPIC_LIST, len(start)))
        ends = start + stream.read()
    version = re.search(rb'(?<!_)version: (\d+)', ends)
    return bool(_WORDED_QOS.search(ends) or (version and int(version[1]) >= 9))


def _is_whole(path: Path) -> bool:
    try:
        with path.open('rb') as stream:
            start = stream.read(len(SQLITE_MAGIC))
            if start == SQLITE_MAGIC:
                log = path.with_name(f'{path.name}-wal')
                return not is_cut(stream) and not (log.is_file() and log.stat().st_size)
            stream.seek(-len(MCAP_MAGIC), 2)
            return start.startswith(MCAP_MAGIC) and stream.read() == MCAP_MAGIC
    except OSError:
        return False


def remappings(namespace: str, tf_topic: str | None) -> list[str]:
    """Return the rules that keep a recorded run's outputs apart from the new run's.

    ``tf_topic`` is the topic of transforms, if it passes through `tf_relay`.
    """
    topics = [
        *(f'{namespace}/{name}' for name in OUTPUTS),
        '/diagnostics',
        *filter(None, [tf_topic]),
    ]
    return [f'{topic}:={namespace}/{RECORDED}/{topic.rpartition("/")[2]}' for topic in topics]


@dataclass(frozen=True)
class Prepared:
    """A recording as a track folder, for player_node.

    Attributes:
        recording: What was read.
        folder: Where it was written.
        tag_topic: The topic for the ranges of a lone tag that has a name, or ''.
    """

    recording: Recording
    folder: Path
    tag_topic: str

    def parameters(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return a listening node's parameters, given those that the user meant for the bag."""
        recording = self.recording
        result = {name: value for name, value in values.items() if name not in _SPENT}
        for name, points in (('anchors', recording.anchors), ('tags', recording.tags)):
            if points:
                result[f'{name}_file'] = str(self.folder / f'{name}.csv')
        if self.tag_topic or len(_tags(recording)) > 1:
            result['range_topics'] = ['uwb/tag_{tag}/range']
        result |= {sensor.field: ['axes'] for sensor in played(recording) if not sensor.quantities}
        own = dict(recording.parameters)
        if 'tle_file' in result:
            own.pop('tle', None)
        return own | result


def prepare(
    path: Path, values: Mapping[str, Any], folder: Path, say: Callable[[str], None]
) -> Prepared:
    """Read a recording as `replay` does, and write it to the new ``folder``."""
    recording = files.read_recording(path, values, notify=say)
    for note in recording.notes:
        say(note)
    files.write_track(recording, folder)
    tags = _tags(recording)
    is_lone = len(tags) == 1 and re.fullmatch(r'\w+', tags[0], re.ASCII)
    return Prepared(recording, folder, f'uwb/tag_{tags[0]}/range' if is_lone else '')


def played(recording: Recording) -> list[Sensor]:
    """Return the sensors whose readings are played. Cells give way to a vector on their topic."""
    held = [sensor for sensor in SENSORS if sensor.name in recording.readings]
    taken = [sensor.source for sensor in held if sensor.quantities]
    return [sensor for sensor in held if sensor.quantities or sensor.source not in taken]


def _tags(recording: Recording) -> list[str]:
    return sorted({tag for _, tag in recording.ranges.links}) if recording.ranges else []
