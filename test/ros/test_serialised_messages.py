"""The nodes' own reading and writing of CDR, held to rclpy's."""

import array
import random
import re
import struct

import numpy as np
import pytest

pytest.importorskip('rclpy')

from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu, Range

from empirical_kf.ros.deserialising import deserialiser, message_class
from empirical_kf.ros.filter.serialising import doubles, serialiser

# Between them: every kind of number, fixed and bounded arrays, lists within lists, and no field.
KINDS = [
    *(f'sensor_msgs/{name}' for name in ('Range', 'Imu', 'MagneticField', 'Joy', 'JointState')),
    *(f'std_msgs/{name}' for name in ('Empty', 'Char', 'Int8', 'UInt64', 'Int16MultiArray')),
    *('nav_msgs/Odometry', 'nav_msgs/Path', 'sensor_msgs/NavSatFix', 'sensor_msgs/PointCloud2'),
    *('rcl_interfaces/ParameterEvent', 'rcl_interfaces/ParameterDescriptor'),
    *('diagnostic_msgs/DiagnosticArray', 'visualization_msgs/MarkerArray'),
]


def random_value(text, generator):
    if found := re.fullmatch(r'sequence<(.+?)(?:, ?(\d+))?>', text):
        count = generator.randint(0, int(found[2] or 3))
        return [random_value(found[1], generator) for _ in range(count)]
    if found := re.fullmatch(r'(.+)\[(\d+)\]', text):
        return [random_value(found[1], generator) for _ in range(int(found[2]))]
    if found := re.fullmatch(r'(u?)int(\d+)', text):
        return generator.getrandbits(int(found[2])) - (0 if found[1] else 2 ** (int(found[2]) - 1))
    if '/' in text:
        kind = message_class(text)
        fields = kind.get_fields_and_field_types().items()
        return kind(**{name: random_value(item, generator) for name, item in fields})
    return {
        'string': ''.join(generator.choices('ab/_é', k=generator.randrange(9))),
        'boolean': generator.random() < 0.5,
        'octet': generator.randbytes(1),
        'float': float(np.float32(generator.gauss(0, 9))),
        'double': generator.gauss(0, 9),
    }[text]


def plain(value):
    if hasattr(value, 'get_fields_and_field_types'):
        return {name: plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
    if isinstance(value, (list, tuple, array.array, np.ndarray)):
        return list(map(plain, value))
    if hasattr(value, '__dict__'):
        return {name: plain(item) for name, item in vars(value).items()}
    return value[0] if isinstance(value, bytes) else value


def numbers(tree):
    if isinstance(tree, (dict, list)):
        parts = tree.values() if isinstance(tree, dict) else tree
        return [number for part in parts for number in numbers(part)]
    return [tree] if isinstance(tree, float) else []


@pytest.mark.parametrize('name', KINDS)
def test_reading_agrees_with_rclpy(name):
    generator, read = random.Random(name), deserialiser(message_class(name))
    for _ in range(25):
        message = random_value(name, generator)
        assert plain(read(serialize_message(message))) == plain(message)


@pytest.mark.parametrize('kind', [PoseWithCovarianceStamped, Odometry, Imu, TransformStamped])
def test_writing_agrees_with_rclpy(kind):
    generator = random.Random(0)
    for _ in range(60):
        message = random_value(f'{kind.__module__.partition(".")[0]}/{kind.__name__}', generator)
        stamp = message.header.stamp
        stamp.nanosec %= 10**9
        frames = [message.header.frame_id]
        frames += [message.child_frame_id] if hasattr(message, 'child_frame_id') else []
        write = serialiser(tuple(frames))
        data = write(stamp.sec * 10**9 + stamp.nanosec, doubles(*numbers(plain(message))))
        assert deserialize_message(data, kind) == message


@pytest.mark.parametrize('name', KINDS)
def test_damage_raises_only_value_error(name):
    generator, read = random.Random(name), deserialiser(message_class(name))
    data = serialize_message(random_value(name, generator))
    # Up to three bytes are padding, and a Range is whole without its last four.
    for length in range(min(len(data) - 7, 300)):
        with pytest.raises(ValueError, match='cut short'):
            read(data[:length])
    for _ in range(100):
        spoiled = bytearray(data)
        spoiled[generator.randrange(len(data))] = generator.choice([0, 127, 255])
        try:
            read(bytes(spoiled))
        except ValueError as error:
            assert 'damaged' in str(error)


@pytest.mark.parametrize(('start', 'order'), [(b'\0\1\0\0', '<'), (b'\0\0\0\0', '>')])
def test_a_range_from_humble_is_read_in_either_byte_order(start, order):
    data = start + struct.pack(f'{order}iII3sB4f', 7, 8, 3, b'A1', 1, 0.0, 0.5, 9.0, 2.5)
    message = deserialiser(Range)(data)
    assert (message.header.frame_id, message.header.stamp.nanosec, message.range) == ('A1', 8, 2.5)
