"""What bag.launch.py decides and prepares, which needs no launch system."""

import numpy as np
import pytest
from bag_writing import ANCHORS, START, Stores, Types, range_messages, write

from empirical_kf import files
from empirical_kf.ros.arguments import values_for
from empirical_kf.ros.player import bag_playing


@pytest.mark.parametrize('storage', ['sqlite3', 'mcap'])
def test_ros_plays_only_a_sound_bag(storage, tmp_path, monkeypatch):
    monkeypatch.setenv('ROS_DISTRO', 'jazzy')
    bag = write(tmp_path / 'bag', Types(), range_messages(Types()), storage)
    (part,) = (path for path in bag.iterdir() if path.name != 'metadata.yaml')
    assert bag_playing.playable_topics(bag) == {'/uwb/range'}
    assert bag_playing.playable_topics(part) is not None
    whole = part.read_bytes()
    part.write_bytes(whole[:-5000])
    assert bag_playing.playable_topics(bag) is bag_playing.playable_topics(part) is None
    part.write_bytes(whole)
    (bag / 'metadata.yaml').unlink()
    assert bag_playing.playable_topics(bag) is None


@pytest.mark.parametrize('storage', ['sqlite3', 'mcap'])
def test_humble_is_given_no_bag_of_version_9(storage, tmp_path, monkeypatch):
    bag = write(tmp_path / 'bag', Types(), range_messages(Types()), storage)
    (part,) = (path for path in bag.iterdir() if path.name != 'metadata.yaml')
    metadata = bag / 'metadata.yaml'
    assert 'version: 9' in metadata.read_text()
    monkeypatch.setenv('ROS_DISTRO', 'humble')
    assert bag_playing.playable_topics(bag) is bag_playing.playable_topics(part) is None
    metadata.write_text(metadata.read_text().replace('version: 9', 'version: 5'))
    assert bag_playing.playable_topics(bag) == {'/uwb/range'}


@pytest.mark.parametrize('release', ['', 'humble', 'jazzy', 'kilted', 'lyrical', 'rolling'])
def test_the_progress_bar_is_turned_off_where_there_is_one(release, monkeypatch):
    monkeypatch.setenv('ROS_DISTRO', release)
    has_one = release in ('kilted', 'lyrical', 'rolling')
    assert bag_playing.quiet_options()[1:] == ['--progress-bar-update-rate', '0'] * has_one


def test_a_ros_1_bag_is_prepared_so_that_its_units_and_topics_count_once(tmp_path):
    types = Types(Stores.ROS1_NOETIC, Ranging='int16 anchorId; int16 tagId; int32 range')
    messages = [
        ('/kit', START + at, types('Ranging', anchorId=at % 4 + 1, tagId=5, range=250))
        for at in range(8)
    ]
    bag = write(tmp_path / 'old.bag', types, messages, 'ros1')
    assert bag_playing.playable_topics(bag) is None
    values = {
        'anchor_ids': list(ANCHORS),
        'anchor_positions': np.ravel([*ANCHORS.values()]).tolist(),
    }
    values |= {'range_topics': ['/kit'], 'range_scale': '0.01', 'tag_height': '1'}
    prepared = bag_playing.prepare(bag, values, tmp_path / 'track', lambda text: None)
    given = prepared.parameters(values)
    assert files.read_anchors(given) == ANCHORS
    assert set(given) == {'anchors_file', 'range_topics', 'tag_height'}
    assert prepared.tag_topic == given['range_topics'][0].format(tag=5)
    assert files.read_recording(prepared.folder).ranges.distance.tolist() == [2.5] * 8


def test_the_nodes_own_topics_are_moved_aside():
    rules = dict(rule.split(':=') for rule in bag_playing.remappings('/r', '/tf'))
    assert {'/r/noise_models', '/r/pose', '/r/path', '/r/markers', '/tf'} < set(rules)
    assert all(target.startswith('/r/recorded/') for target in rules.values())


def test_a_launch_reads_the_sections_that_a_node_gets(tmp_path):
    sections = {'/**': 'a: 1, b: 1, c: ', '/r/filter_node': 'b: 2', '/filter_node': 'a: 3'}
    text = ''.join(f'{name}: {{ros__parameters: {{{body}}}}}\n' for name, body in sections.items())
    (tmp_path / 'given.yaml').write_text(text)
    assert values_for(str(tmp_path / 'given.yaml'), '/r/filter_node') == {'a': '1', 'b': '2'}
