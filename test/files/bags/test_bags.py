"""Each format of bag, whole, damaged, split and old."""

import shutil
import sqlite3
import sys
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from bag_writing import (
    ANCHORS,
    START,
    Stores,
    Types,
    distances,
    range_messages,
    read,
    read_bag,
    says,
    write,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.bags import is_bag, storage, write_bag

TYPES = Types()
FORMATS = [
    ('sqlite3', None),
    ('sqlite3', 'file'),
    ('sqlite3', 'message'),
    ('mcap', None),
    ('mcap', 'file'),
    ('mcap', 'message'),
    ('mcap', 'storage'),
    ('ros1', None),
    ('ros1', 'bz2'),
    ('ros1', 'lz4'),
]


def storage_file(bag):
    return bag if bag.is_file() else next(item for item in bag.iterdir() if item.stem != 'metadata')


@pytest.fixture(scope='module', params=FORMATS, ids=lambda pair: f'{pair[0]}-{pair[1]}')
def any_bag(request, tmp_path_factory):
    """A bag of each format, long enough to span several blocks of compression, and its ranges."""
    ros1 = request.param[0] == 'ros1'
    types = Types(Stores.ROS1_NOETIC) if ros1 else TYPES
    messages = range_messages(types, 5000)
    path = tmp_path_factory.mktemp('bag') / ('drive.bag' if ros1 else 'drive')
    return write(path, types, messages, *request.param), distances(messages)


def test_every_format_gives_the_ranges_that_were_written(any_bag):
    path, expected = any_bag
    for given in {path, storage_file(path)}:
        shares = []
        recording = read_bag(given, anchors=ANCHORS, progress=shares.append)
        assert is_bag(given)
        assert recording.ranges.distance.tolist() == expected
        assert recording.ranges.time == pytest.approx(START + np.arange(5000) / 100, abs=1e-6)
        assert recording.ranges.links == (('1', ''), ('2', ''), ('3', ''), ('4', ''))
        assert recording.notes == ('reading range from /uwb/range',)
        assert len(shares) > 2
        assert shares == sorted(shares)
        assert shares[-1] == 1


def test_a_truncated_bag_gives_what_is_readable_and_says_so(any_bag, tmp_path):
    path, expected = any_bag
    whole = storage_file(path)
    cut = tmp_path / whole.name
    cut.write_bytes(whole.read_bytes()[: whole.stat().st_size * 3 // 4])
    recording = read(cut)
    found = recording.ranges.distance.tolist()
    assert says(recording, 'truncated')
    assert len(found) > 1500
    assert found == expected[: len(found)]


@pytest.mark.parametrize('kind', ['sqlite3', 'mcap', 'ros1'])
def test_any_damage_gives_a_recording_or_a_message(kind, tmp_path):
    types = Types(Stores.ROS1_NOETIC) if kind == 'ros1' else TYPES
    name = 'drive.bag' if kind == 'ros1' else 'drive'
    file = storage_file(write(tmp_path / name, types, range_messages(types, 150), kind))
    whole = file.read_bytes()
    random = np.random.default_rng(2)
    readable = 0
    for trial in range(40):
        at = int(random.integers(len(whole)))
        rest = random.bytes(30) + whole[at + 30 :] if trial % 2 else b''
        file.write_bytes(whole[:at] + rest)
        try:
            readable += len(read(file).ranges.time) > 0
        except EmpiricalKfError as error:
            assert file.name in str(error)
    assert readable > 10


def test_reading_goes_on_past_a_damaged_chunk(tmp_path):
    types = Types(Stores.ROS1_NOETIC)
    messages = range_messages(types, 1000)
    path = write(tmp_path / 'drive.bag', types, messages, 'ros1', 'bz2')
    data = bytearray(path.read_bytes())
    at = data.index(b'BZh', len(data) // 2) + 20
    data[at : at + 8] = bytes(8)
    path.write_bytes(data)
    recording = read(path)
    found = recording.ranges.distance.tolist()
    assert says(recording, f'{1000 - len(found)} messages could not be read')
    assert 850 < len(found) == len(set(found)) < 1000
    assert found[-1] == distances(messages)[-1]


def test_a_large_ros1_bag_is_streamed_without_its_index(tmp_path, monkeypatch):
    types = Types(Stores.ROS1_NOETIC)
    messages = range_messages(types)
    monkeypatch.setattr(storage, '_LARGEST_INDEXED_ROS1', 0)
    recording = read(write(tmp_path / 'drive.bag', types, messages, 'ros1', 'lz4'))
    assert recording.ranges.distance.tolist() == distances(messages)
    assert not says(recording, 'truncated')


def test_messages_left_in_the_write_ahead_log_are_read(tmp_path):
    file = storage_file(write(tmp_path / 'live', TYPES, range_messages(TYPES, 100)))
    with closing(sqlite3.connect(file, isolation_level=None)) as recorder:
        recorder.execute('PRAGMA journal_mode=WAL')
        recorder.execute(
            'INSERT INTO messages SELECT NULL, topic_id, timestamp, data FROM messages'
        )
        killed = shutil.copytree(file.parent, tmp_path / 'killed')
    assert len(read(killed).ranges.time) == 200


@pytest.mark.parametrize('kind', ['sqlite3', 'mcap'])
def test_a_split_bag_is_read_in_order_and_missing_parts_are_named(kind, tmp_path):
    messages = range_messages(TYPES, 110)
    bag = tmp_path / 'split #1?'
    bag.mkdir()
    names = []
    for part in range(11):
        source = write(tmp_path / f'split_{part}', TYPES, messages[part * 10 :][:10], kind)
        names.append(storage_file(source).name)
        shutil.copy(storage_file(source), bag)
    recording = read(bag)
    assert recording.ranges.distance.tolist() == distances(messages)
    assert says(recording, 'no metadata.yaml')
    assert not says(recording, 'truncated')

    text = f'rosbag2_bagfile_information:\n  relative_file_paths: {names}\n'
    (bag / 'metadata.yaml').write_text(text)
    shutil.copy(bag / names[0], bag / 'stray.mcap')
    (bag / names[3]).unlink()
    (bag / names[10]).write_bytes(b'')
    recording = read(bag / 'metadata.yaml')
    assert recording.ranges.distance.tolist() == distances(messages[:30] + messages[40:100])
    assert says(recording, f'lacks {names[3]}')
    assert says(recording, f'{names[10]} is empty')


@pytest.mark.parametrize(
    ('content', 'cause'),
    [
        (b'', 'is empty'),
        (b'time,anchor,range\n', 'not an MCAP, sqlite3 or ROS 1 bag'),
        (b'version https://git-lfs.github.com/spec/v1\n', 'git lfs pull'),
        (b'\x89MCAP0\r\n', 'no readable message'),
    ],
)
def test_a_file_that_is_no_bag_is_refused(content, cause, tmp_path):
    (tmp_path / 'drive.mcap').write_bytes(content)
    with pytest.raises(EmpiricalKfError, match=cause):
        read(tmp_path / 'drive.mcap')


def test_a_track_folder_with_a_bag_in_it_is_no_bag(tmp_path):
    assert not is_bag(tmp_path)
    (tmp_path / 'estimate.mcap').touch()
    (tmp_path / 'anchors.csv').touch()
    assert is_bag(tmp_path)
    (tmp_path / 'ranges.csv').touch()
    assert not is_bag(tmp_path)


def without_definitions(bag):
    with closing(sqlite3.connect(storage_file(bag), isolation_level=None)) as database:
        database.execute('DROP TABLE message_definitions')
        database.execute('UPDATE schema SET schema_version = 3')
    return bag


@pytest.mark.parametrize('release', [Stores.ROS2_HUMBLE, Stores.ROS2_JAZZY])
def test_an_old_bag_of_standard_types_needs_no_definitions(release, tmp_path):
    types = Types(release)
    messages = range_messages(types, 20)
    bag = without_definitions(write(tmp_path / 'old', types, messages))
    assert read(bag).ranges.distance.tolist() == distances(messages)


def test_an_old_bag_of_custom_types_is_read_with_its_msg_files(tmp_path, monkeypatch):
    texts = {'Anchor': 'string id\nfloat64 dist', 'UWBMeas': 'Anchor[] measurements'}
    types = Types(**texts)
    message = types('UWBMeas', measurements=[{'id': '2', 'dist': 1.5}])
    bag = without_definitions(write(tmp_path / 'old', types, [('/kit', START, message)]))
    with pytest.raises(EmpiricalKfError, match='no definition of kit/msg/UWBMeas.*message_files'):
        read(bag)

    folder = tmp_path / 'install' / 'share' / 'kit' / 'msg'
    folder.mkdir(parents=True)
    for name, text in texts.items():
        saved = f'# saved on Windows\n{text}'.replace('\n', '\r\n')
        (folder / f'{name}.msg').write_bytes(saved.encode('utf-8-sig'))
    for given in (folder / 'UWBMeas.msg', tmp_path / 'install'):
        assert read(bag, message_files=str(given)).ranges.distance.tolist() == [1.5]
    monkeypatch.setenv('AMENT_PREFIX_PATH', str(tmp_path / 'install'))
    assert read(bag).ranges.distance.tolist() == [1.5]

    (folder / 'Anchor.msg').write_text('string id\nfloat64 dist\nfloat64 added_later\n')
    with pytest.raises(EmpiricalKfError, match='/kit: .*do not match the definition'):
        read(bag)
    (folder / 'Anchor.msg').write_text('<html>')
    with pytest.raises(EmpiricalKfError, match='Anchor.msg is not a valid message definition'):
        read(bag)


def test_definitions_in_idl_are_read(tmp_path):
    types = Types(SensorUwb='uint16 mac_dest; float32 distance')
    message = types('SensorUwb', mac_dest=2, distance=1.5)
    bag = write(tmp_path / 'bag', types, [('/kit', START, message)])
    idl = 'module kit { module msg { struct SensorUwb { uint16 mac_dest; float distance; }; }; };'
    with closing(sqlite3.connect(storage_file(bag), isolation_level=None)) as database:
        database.execute(
            "UPDATE message_definitions SET encoding = 'ros2idl', encoded_message_definition = ?",
            [f'{"=" * 80}\nIDL: kit/msg/SensorUwb\n{idl}\n'],
        )
    assert read(bag).ranges.distance.tolist() == [1.5]


@pytest.mark.parametrize('kind', ['sqlite3', 'mcap'])
def test_memory_does_not_follow_the_size_of_the_bag(kind, tmp_path):
    image = TYPES('sensor_msgs/Image')
    image.data = np.zeros(200_000, np.uint8)
    images = [('/camera', START + index / 50, image) for index in range(200)]
    bag = write(tmp_path / 'bag', TYPES, range_messages(TYPES) + images, kind)
    file = storage_file(bag)
    for size in (file.stat().st_size, 39_000_000):
        with file.open('r+b') as stream:
            stream.truncate(size)
        tracemalloc.start()
        count = len(read(bag).ranges.time)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count > 300
        assert peak < 12e6


def test_without_rosbags_the_install_command_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, 'rosbags.rosbag2', None)
    (tmp_path / 'drive.mcap').touch()
    for attempt in (read, lambda path: write_bag(path, [], {})):
        with pytest.raises(EmpiricalKfError, match='pip install'):
            attempt(tmp_path / 'drive.mcap')
