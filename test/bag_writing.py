"""Make messages and bags for tests, with rosbags."""

import dataclasses

import numpy as np
import pytest

pytest.importorskip('rosbags')

from rosbags import rosbag1, rosbag2  # noqa: E402
from rosbags.interfaces import Nodetype  # noqa: E402
from rosbags.typesys import Stores, get_types_from_msg, get_typestore  # noqa: E402

from empirical_kf.files import read_recording  # noqa: E402

ANCHORS = {'1': (0.0, 0.0, 0.0), '2': (8.0, 0.0, 2.0), '3': (8.0, 6.0, 0.0), '4': (0.0, 6.0, 2.5)}
START = 1_700_000_000


class Types:
    """Builds messages from nested dicts; every field left out is zero or empty."""

    def __init__(self, release=Stores.ROS2_HUMBLE, **definitions):
        self.store = get_typestore(release)
        parsed = {}
        for name, text in definitions.items():
            parsed |= get_types_from_msg(text.replace('; ', '\n') + '\n', f'kit/msg/{name}')
        self.store.register(parsed)

    def __call__(self, type_name, /, **values):
        package, _, name = type_name.rpartition('/')
        full = f'{package.removesuffix("/msg") or "kit"}/msg/{name}'
        fields = self.store.fielddefs[full][1]
        assert set(values) <= {name for name, _ in fields}
        return self.store.types[full](*(self._value(*kind, values.get(at)) for at, kind in fields))

    def _value(self, kind, detail, value):
        if kind == Nodetype.NAME:
            return value if dataclasses.is_dataclass(value) else self(detail, **(value or {}))
        if kind == Nodetype.BASE:
            return ('' if detail[0] == 'string' else 0) if value is None else value
        (item_kind, item), length = detail
        if value is None:
            value = [None] * length if kind == Nodetype.ARRAY else []
        items = [self._value(item_kind, item, one) for one in value]
        return np.array(items, item[0]) if item_kind == Nodetype.BASE else items


def header(time, frame=''):
    seconds, nanoseconds = divmod(round(time * 1e6) * 1000, 10**9)
    return {'stamp': {'sec': seconds, 'nanosec': nanoseconds}, 'frame_id': frame}


def xyz(*values):
    return dict(zip('xyzw', values))


def transform(parent, child, position=(0, 0, 0), quaternion=(0, 0, 0, 1), time=0):
    move = {'translation': xyz(*position), 'rotation': xyz(*quaternion)}
    return {'header': header(time, parent), 'child_frame_id': child, 'transform': move}


def range_messages(types, count=400, topic='/uwb/range', start=START):
    """Return (topic, time of receipt, message) at 100 Hz. No two ranges are equal."""
    distances = np.random.default_rng(0).uniform(1, 9, count).tolist()
    return [
        (
            topic,
            start + index / 100 + 0.002,
            types(
                'sensor_msgs/Range',
                header=header(start + index / 100, str(index % 4 + 1)),
                range=distance,
            ),
        )
        for index, distance in enumerate(distances)
    ]


def write(path, types, messages, storage='sqlite3', compression=None):
    """Write a bag of 'sqlite3', 'mcap' or 'ros1' storage, and return its path."""
    if storage == 'ros1':
        writer, serialize = rosbag1.Writer(path), types.store.serialize_ros1
        writer.chunk_threshold = 8000
        if compression:
            writer.set_compression(rosbag1.Writer.CompressionFormat[compression.upper()])
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        serialize = types.store.serialize_cdr
        if compression:
            mode = rosbag2.CompressionMode[compression.upper()]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    with writer:
        links = {}
        for topic, time, message in sorted(messages, key=lambda item: item[1]):
            name = message.__msgtype__
            if topic not in links:
                links[topic] = writer.add_connection(topic, name, typestore=types.store)
            writer.write(links[topic], round(time * 1e6) * 1000, serialize(message, name))
    return path


def read_bag(path, parameters=None, *, anchors=None, **options):
    """Read a bag as a user does, with the anchors given as parameters."""
    if anchors:
        places = np.ravel(list(anchors.values())).tolist()
        parameters = {**(parameters or {}), 'anchor_ids': list(anchors), 'anchor_positions': places}
    return read_recording(path, parameters, **options)


def read(path, **parameters):
    return read_bag(path, parameters, anchors=ANCHORS)


def distances(messages):
    return np.float32([message.range for _, _, message in messages]).tolist()


def says(recording, words):
    return any(words in note for note in recording.notes)
