"""The parts of the nodes that need no running node."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Range, Reading
from empirical_kf.files.parameter_files import sections
from empirical_kf.files.safe_yaml import parse_yaml
from empirical_kf.messages.poses import Pose
from empirical_kf.ros import loopback
from empirical_kf.ros.arguments import as_text
from empirical_kf.ros.filter.stamp_groups import Groups
from empirical_kf.ros.learner import history, jobs
from empirical_kf.ros.settings import GROUPS, KNOWN
from empirical_kf.simulation import simulate_uwb

CONFIG = Path(__file__).parents[2] / 'config'


def test_single_messages_are_not_held_back():
    groups = Groups()
    assert [groups.add('a', time) for time in range(4)] == [False, True, True, True]


def test_a_group_is_complete_at_its_usual_size_across_topics():
    groups = Groups()
    answers = [[groups.add(topic, time) for topic in 'aab'] for time in range(3)]
    assert answers[1:] == [[False, False, True]] * 2
    assert groups.add('c', 3.0) is False and groups.add('c', 4.0) is True


def test_a_size_that_no_longer_occurs_is_forgotten():
    groups = Groups()
    groups.add('a', -1.0)
    groups.add('a', -1.0)
    answers = [groups.add('a', time) for time in range(30)]
    assert answers == [False] * 20 + [True] * 10


def kept_times(times, span=10.0):
    kept = history.History(span)
    for time in times:
        kept.add(Range(time, 'a', 1.0))
    return [item.time for item in kept.items()]


def test_history_is_bounded_in_time_and_survives_an_outlying_stamp():
    times = [*np.arange(0, 95, 0.01), 1e9, *np.arange(95, 100, 0.01)]
    kept = [time for time in kept_times(times) if time < 1e9]
    assert kept[0] == pytest.approx(90, abs=0.5) and len(kept) > 990


def test_history_is_bounded_in_count_when_time_stands_still():
    assert len(kept_times([5.0] * (history.MAX_ITEMS + 100))) == history.MAX_ITEMS


def test_history_starts_again_when_time_goes_back():
    kept = kept_times([*np.arange(0, 8, 0.01), *np.arange(0, 3, 0.01)])
    assert len(kept) > 250 and np.all(np.diff(kept) > 0)


def test_history_survives_ground_truth_on_another_clock():
    kept, generator = history.History(600.0), np.random.default_rng(0)
    for time in np.arange(0, 30, 0.01):
        if generator.random() < 0.5:
            kept.add(Range(time, 'a', 1.0))
        else:
            kept.add(Pose(time + 2, (0, 0, 0), (0, 0, 0, 1)))
    assert len(kept.items()) == 3000


def test_history_keeps_the_reference_that_held_when_it_began():
    kept = history.History(10.0)
    for time, field in enumerate([(1e-5, 0, 0), (2e-5, 0, 0)]):
        kept.add(Reading(time, 'field_reference', field))
    for time in np.arange(2, 30, 0.1):
        kept.add(Reading(time, 'magnetometer', (0, 2e-5, 0)))
    readings = history.as_recording(kept.items(), {}, {}).readings
    assert readings['field_reference'].values.tolist() == [[2e-5, 0, 0]]
    assert 15 < readings['field_reference'].time[0] < readings['magnetometer'].time[0]


def test_what_was_received_makes_the_same_recording():
    recording = simulate_uwb(0, 2.0, odometry=True, imu=True)
    unknown = (math.nan,) * 4
    extra = [Pose(2.0, (1, 2, 3), unknown), Pose(1.0, (4, 5, 6), unknown)]
    rebuilt = history.as_recording([*recording.measurements(), *extra], recording.anchors, {})
    assert list(rebuilt.measurements()) == list(recording.measurements())
    assert rebuilt.truth.position.values.tolist() == [[4, 5, 6], [1, 2, 3]]
    assert rebuilt.truth.attitude is None


def test_a_reading_of_the_wrong_length_is_left_out_of_the_recording():
    items = [Reading(time, 'photodiodes', [0.5] * size) for time, size in enumerate([4, 4, 2])]
    assert history.as_recording(items, {}, {}).readings['photodiodes'].values.shape == (2, 4)


def test_live_learning_names_missing_anchors_and_a_silent_truth_topic():
    heard = replace(simulate_uwb(0, 2.0), truth=None)
    with pytest.raises(EmpiricalKfError, match='same anchors_file'):
        jobs.fit_received(replace(heard, anchors={}), {}, None, on_trial=False)
    for topic, count in [('mocap', 1), ('none', 0), ('', 0)]:
        outcome = jobs.fit_received(heard, {'truth_topic': topic}, None, on_trial=False)
        assert sum('received on mocap' in text for text in outcome.warnings) == count
        assert len(outcome.warnings) == count


@pytest.mark.parametrize(
    ('typed', 'passed'),
    [
        ('tag:=010', 'tag:="010"'),
        ('use_sim_time:=True', 'use_sim_time:=true'),
        ('filter_node:use_sim_time:=off', 'filter_node:use_sim_time:=false'),
        ('qos_overrides./a.subscription.depth:=7', 'qos_overrides./a.subscription.depth:=7'),
        ('anchor_positions:=[0, 1.5,2]', 'anchor_positions:=["0", "1.5", "2"]'),
        ('range_topics:=[/a/{anchor}, /b]', 'range_topics:=["/a/{anchor}", "/b"]'),
        ('fit_files:=["a, b", c]', 'fit_files:=["a, b", "c"]'),
        ('model_file:=', 'model_file:=""'),
    ],
)
def test_assignments_reach_ros_as_text(typed, passed, tmp_path):
    assert as_text(['node', '--ros-args', '-p', typed], tmp_path)[0][-1] == passed


def test_a_file_from_launch_is_read_and_a_nested_list_is_refused(tmp_path):
    path = tmp_path / 'given.yaml'
    path.write_text('/a/b:\n  ros__parameters:\n    tag_ids: !!python/tuple\n    - 1\n    - x\n')
    arguments, names = as_text(['node', '--params-file', str(path)], tmp_path)
    assert names == {str(path): {'/a/b': ['tag_ids']}}
    copy = json.loads(Path(arguments[-1]).read_text())
    assert copy == {'/a/b': {'ros__parameters': {'tag_ids': ['1', 'x']}}}
    path.write_text('anchor_positions: [[0, 0, 1]]')
    with pytest.raises(EmpiricalKfError, match='anchor_positions must be a flat list'):
        as_text(['node', '--params-file', str(path)], tmp_path)


def shipped(text):
    ((node, values),) = sections(parse_yaml(text, 'config'), 'config')
    assert node == '/**' and set(values) <= set(KNOWN)
    for group in GROUPS.values():
        group.from_parameters(values)
    return values


@pytest.mark.parametrize('path', sorted(CONFIG.glob('*.yaml')), ids=lambda path: path.name)
def test_config_files_and_the_settings_in_their_comments_are_valid(path):
    assert shipped(path.read_text())
    for line in path.read_text().splitlines():
        name, colon, _ = line.removeprefix('    # ').partition(': ')
        if line.startswith('    # ') and colon and name.isidentifier() and name.islower():
            assert name in shipped(f'/**:\n  ros__parameters:\n    {line[6:]}')


def test_the_demo_config_has_the_anchors_of_the_simulation():
    anchors = files.read_anchors(shipped((CONFIG / 'demo.yaml').read_text()))
    assert anchors == simulate_uwb(0, 1.0).anchors


@pytest.mark.parametrize('path', sorted(CONFIG.glob('*.rviz')), ids=lambda path: path.name)
def test_rviz_shows_only_topics_that_the_nodes_have(path):
    manager = parse_yaml(path.read_text(), path.name)['Visualization Manager']
    topics = {item['Topic']['Value'] for item in manager['Displays'] if 'Topic' in item}
    assert 'markers' in topics
    assert topics <= {'markers', 'path', 'pose', 'truth', 'truth_path', 'recent_truth'}
    assert manager['Global Options']['Fixed Frame'] == KNOWN['map_frame'].default


def test_runs_at_the_same_time_never_share_a_domain():
    with ExitStack() as stack:
        domains = {stack.enter_context(loopback._free_domain()) for _ in range(30)}
    assert len(domains) == 30


@pytest.mark.parametrize(('text', 'value'), [('no', False), ('OFF', False), ('y', True)])
def test_a_flag_may_be_written_as_ros_allows(text, value):
    assert KNOWN['publish_transform'].check('publish_transform', text) is value
