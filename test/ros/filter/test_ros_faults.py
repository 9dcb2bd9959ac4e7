"""What goes wrong on real robots, done to a real filter_node process."""

import math

import numpy as np
import pytest
from ros_rig import anchor_parameters, as_estimates, running_rig

from empirical_kf import files
from empirical_kf.models import Model, RangeModel
from empirical_kf.noise import NoiseModel

pytest.importorskip('rclpy')

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import MagneticField, Range
from std_msgs.msg import Float64, String

from empirical_kf.fields import set_pose, set_stamp, set_vector, stamp_of, xyz
from empirical_kf.ros.base import LATCHED

ANCHORS = {'1': (0, 0, 2), '2': (10, 0, 2), '3': (10, 8, 2), '4': (0, 8, 2)}
ROOM = {**anchor_parameters(ANCHORS), 'tag_height': 1}
HERE = (3.0, 2.0, 1.0)


def ranges(start, seconds, place=HERE, rate=40):
    """Return the events of a tag that stands still."""
    generator, events = np.random.default_rng(0), []
    for number in range(round(seconds * rate)):
        anchor = list(ANCHORS)[number % 4]
        message = Range(range=math.dist(place, ANCHORS[anchor]) + generator.normal(0, 0.02))
        message.header.frame_id = anchor
        set_stamp(message.header.stamp, start + number / rate)
        events.append((start + number / rate, 'uwb/range', message))
    return events


def miss(pose, place=HERE):
    return math.dist(xyz(pose.pose.pose.position), place)


def rises(poses):
    return bool(np.all(np.diff([stamp_of(pose) for pose in poses]) > 0))


@pytest.fixture(scope='module')
def shared():
    with running_rig() as running:
        running.start_filter({**ROOM, **running.patient(), 'output_wait': 0.05})
        running.now = 1.7e9
        yield running


@pytest.fixture
def room(shared):
    """A node that has been reset, and has found the tag again. `now` is its time."""
    assert shared.call('filter_node/reset').success
    shared.now += 10_000
    assert miss(shared.play(ranges(shared.now - 2, 2))[-1]) < 0.2
    return shared


def test_the_reset_service_forgets_the_position(room):
    room.call('filter_node/reset')
    poses = room.play(ranges(room.now, 1, (8, 6, 1)))
    assert max(miss(pose, (8, 6, 1)) for pose in poses) < 0.5


def test_stamps_come_back_to_the_nanosecond(room):
    events = ranges(room.now + 0.123456789, 1)
    poses = room.play(events)
    assert [pose.header.stamp for pose in poses] == [event[2].header.stamp for event in events]


def test_unknown_heading_is_marked_as_unknown(room):
    assert list(room.poses[-1].pose.covariance[[21, 28, 35]]) == [1e6] * 3
    assert room.poses[-1].pose.pose.orientation.w == 1


def test_a_bag_that_loops_resets_once_and_says_so_once(room):
    said = room.filter.log.count('time went back')
    poses = room.play(ranges(room.now - 100, 3, (8, 6, 1)))
    room.said('time went back', count=said + 1)
    assert room.filter.log.count('time went back') == said + 1
    assert rises(poses) and stamp_of(poses[-1]) < room.now - 90
    assert miss(poses[-1], (8, 6, 1)) < 0.2


def test_late_messages_are_applied_or_counted_and_stamps_only_rise(room):
    room.fresh('/diagnostics')
    late = room.count('range', 'skipped: late')
    events = ranges(room.now, 4)
    for first in range(0, 150, 5):
        events[first : first + 5] = events[first : first + 5][::-1]
    events.insert(140, events.pop(20))
    before = room.poses[-1]
    poses = room.play(events)
    assert rises([before, *poses]) and miss(poses[-1]) < 0.2
    room.wait(lambda: room.count('range', 'skipped: late') == late + 1, 'the count', 20)


def test_equal_stamps_and_a_long_gap(room):
    paused = ranges(room.now, 2)
    for _, _, message in paused:
        set_stamp(message.header.stamp, room.now)
    poses = room.play(paused + ranges(room.now + 600, 4, (7, 5, 1)))
    live = as_estimates(poses)
    assert rises(poses) and np.isfinite(live.position_covariance).all()
    assert live.position_covariance[1, 0, 0] > live.position_covariance[0, 0, 0]
    assert miss(poses[-1], (7, 5, 1)) < 0.2


def test_bad_numbers_are_skipped_and_counted(room):
    room.fresh('/diagnostics')
    skipped = room.count('range', 'skipped')
    events = ranges(room.now, 2)
    for (_, _, message), value in zip(events[10:], [math.nan, math.inf, -math.inf, 0.0, -3.0]):
        message.range = value
    assert max(map(miss, room.play(events))) < 0.2
    room.wait(lambda: room.count('range', 'skipped') == skipped + 5, 'the count', 20)


def test_gross_outliers_do_not_move_the_estimate(room):
    events = ranges(room.now, 3)
    for (_, _, message), error in zip(events[5::11], [20, 270, 100, 50] * 2):
        message.range += error
    assert max(map(miss, room.play(events))) < 0.2


def test_a_robot_that_is_carried_off_is_found_within_three_seconds(room):
    assert miss(room.play(ranges(room.now, 3, (9, 7, 1)))[-1], (9, 7, 1)) < 0.3


def test_an_unknown_anchor_is_named(room):
    events = ranges(room.now, 1)
    events[3][2].header.frame_id = 'beef'
    room.play(events)
    room.said('beef')


def test_residuals_that_stop_matching_the_model_raise_a_warning(room):
    events, generator = ranges(room.now, 10), np.random.default_rng(1)
    for _, _, message in events:
        message.range += generator.normal(0, 0.7)
    room.play(events)
    room.wait(lambda: 'match the model' in room.status('range')['message'], 'it', 20)
    assert room.status('range')['level'] == 1


def test_a_silent_sensor_is_missed(room):
    room.wait(lambda: 'silent' in room.status('range')['message'], 'the warning', 20)
    assert float(room.status('range')['age (s)']) > 2
    assert '/uwb/range' in room.status('range')['message']


def test_clocks_that_are_apart_are_named_with_their_offset(room):
    events = []
    for event in ranges(room.now, 2):
        wheels = Odometry()
        set_stamp(wheels.header.stamp, event[0] - 4)
        events += [(event[0], 'odom', wheels), event]
    room.play(events)
    room.wait(lambda: 'behind' in room.status('filter')['message'], 'the diagnostic', 20)
    assert 'odometry stamps are 4.0 s behind the range' in room.status('filter')['message']


def test_a_field_in_gauss_names_the_unit_and_the_setting(room):
    events = []
    for event in ranges(room.now, 2):
        field = MagneticField()
        set_stamp(field.header.stamp, event[0])
        set_vector(field.magnetic_field, (0.0, 0.16, -0.41))
        events += [(event[0], 'imu/mag', field), event]
    room.play(events)
    room.said('magnetometer_scale')
    assert 'gauss' in room.filter.log


def test_ranges_in_millimetres_name_the_unit_and_the_setting(rig):
    rig.start_filter({**ROOM, **rig.patient()})
    events = ranges(100, 5)
    for _, _, message in events:
        message.range *= 1000
    rig.play(events, finish=False)
    rig.said('range_scale')
    assert 'millimetre' in rig.filter.log and not rig.poses


def test_coplanar_anchors_are_pointed_out_until_initialpose_picks_the_side(rig):
    rig.start_filter({**anchor_parameters(ANCHORS), **rig.patient()})
    rig.play(ranges(100, 2))
    rig.said('plane')
    given = PoseWithCovarianceStamped()
    set_pose(given.pose.pose, (3, 2, 3), None)
    given.pose.covariance[[0, 7, 14]] = 0.01
    given.header.frame_id = 'odom'
    rig.publisher(PoseWithCovarianceStamped, 'initialpose').publish(given)
    rig.said("ignored initialpose: it is in 'odom'")
    given.header.frame_id = 'map'
    rig.publishers['initialpose'].publish(given)
    rig.said('took the pose')
    assert miss(rig.play(ranges(102, 2))[-1], (3, 2, 3)) < 0.6


def test_a_new_model_keeps_the_state_and_a_bad_one_is_refused(room):
    models = room.publisher(String, 'noise_models', LATCHED)
    text = files.model_to_text(Model(ranges=RangeModel(noise=NoiseModel.gaussian(0.02))))
    models.publish(String(data=text[: len(text) // 2]))
    room.said('stays in force')
    models.publish(String(data=text))
    room.said('took a new model')
    # One range cannot start a filter, so this pose shows that the state was kept.
    assert miss(room.play(ranges(room.now, 1)[:1])[0]) < 0.2
    poses = room.play(ranges(room.now + 0.1, 2))
    assert poses[-1].pose.covariance[0] < 0.04**2
    assert 'cannot read absent.yaml' in room.set('filter_node', 'model_file', 'absent.yaml').reason


def test_settings_change_while_it_runs(room):
    assert 'from -10000 to 10000' in room.set('filter_node', 'tag_height', 1e9).reason
    assert not room.set('filter_node', 'map_frame', 'world').successful
    assert room.set('filter_node', 'tag_height', 0).successful
    assert room.play(ranges(room.now, 1, (3, 2, 0)))[-1].pose.pose.position.z == 0
    assert room.set('filter_node', 'tag_height', 1.0).successful


def test_a_best_effort_publisher_with_no_stamps_is_heard_by_default(rig):
    rig.start_filter(ROOM)
    output = rig.publisher(Range, 'uwb/range', qos_profile_sensor_data)
    before = rig.node.get_clock().now().nanoseconds * 1e-9
    for _, _, message in ranges(0, 50):
        set_stamp(message.header.stamp, 0)
        output.publish(message)
        rig.pause(0.01)
        if len(rig.poses) > 20:
            break
    assert miss(rig.poses[-1]) < 0.3 and rises(rig.poses)
    assert before < stamp_of(rig.poses[0]) < rig.node.get_clock().now().nanoseconds * 1e-9
    rig.said('time of receipt')
    assert rig.filter.log.count('time of receipt') == 1


def test_simulated_time_changes_nothing_even_if_no_clock_is_published(rig):
    rig.start_filter({**ROOM, **rig.patient(), 'use_sim_time': True})
    simulated = rig.play(ranges(100, 3))
    with running_rig() as other:
        other.start_filter({**ROOM, **other.patient()})
        assert other.play(ranges(100, 3)) == simulated


def test_one_topic_for_each_anchor_with_no_stamps_takes_simulated_time(rig):
    given = {**ROOM, 'range_topics': 'dwm/a{anchor}/distance', 'use_sim_time': True}
    rig.start_filter(given)
    outputs = {
        name: rig.node.create_publisher(Float64, f'dwm/a{name}/distance', 9) for name in '1234'
    }
    rig.wait(lambda: all(item.get_subscription_count() for item in outputs.values()), 'discovery')
    clock = rig.publisher(Clock, '/clock')
    for time, _, message in ranges(500, 30):
        tick = Clock()
        set_stamp(tick.clock, time)
        clock.publish(tick)
        rig.pause(0.005)
        if time > 500.5:
            outputs[message.header.frame_id].publish(Float64(data=message.range))
        if len(rig.poses) > 20:
            break
    assert miss(rig.poses[-1]) < 0.3 and 500 < stamp_of(rig.poses[-1]) <= time


def test_parameters_as_people_type_them(rig, tmp_path):
    own, foreign = tmp_path / 'own.yaml', tmp_path / 'foreign.yaml'
    own.write_text(
        '/**:\n  ros__parameters:\n    tag_height: 1\n    tag_hieght: 2\n    tags_file:\n'
        '    anchor_ids: [01, 0x2, 3, 1e10]\n    range_topics: []\n'
        '    anchor_positions: [0, 0, 2.0, 10, 0, 2, 10, 8, 2, 0, 8, 2]\n',
        'utf-16',
    )
    foreign.write_text('ekf_node:\n  ros__parameters:\n    tag_height: 5.0\n')
    arguments = ['--params-file', own, '--params-file', foreign, '-p', 'imu_rotation:=[3.14, 0, 0]']
    rig.start_filter(rig.patient(), *map(str, arguments))
    assert 'unknown parameter tag_hieght; did you mean tag_height?' in rig.filter.log
    assert f'{foreign} has parameters under /ekf_node' in rig.filter.log
    request = GetParameters.Request(names=['tag_height', 'anchor_ids', 'imu_rotation'])
    height, ids, angles = rig.call('filter_node/get_parameters', GetParameters, request).values
    assert (height.double_value, list(angles.double_array_value)) == (1.0, [3.14, 0.0, 0.0])
    assert ids.string_array_value == ['01', '0x2', '3', '1e10']
    assert miss(rig.play(ranges(100, 2)[:-1])[-1]) < 0.3


def test_a_wrong_topic_is_answered_with_the_similar_ones(rig):
    rig.node.create_publisher(Range, 'decawave/out', 1)
    rig.node.create_publisher(String, 'chatter', 1)
    rig.start_filter(ROOM, '-r', 'uwb/range:=tag/in')
    rig.said('similar topics are')
    rig.wait(lambda: 'similar topics are' in rig.status('filter')['message'], 'the diagnostic')
    message, space = rig.status('filter')['message'], rig.ros.namespace
    assert f'waiting for range messages on {space}/tag/in' in message
    assert f'{space}/decawave/out (sensor_msgs/msg/Range)' in message and 'chatter' not in message

    # A type that holds no range is explained, and the node lives on.
    output = rig.publisher(String, 'tag/in')
    rig.wait(lambda: output.publish(String()) or 'range_field' in rig.filter.log, 'the advice')


def test_under_overload_it_drops_counts_and_stays_current(rig):
    rig.start_filter({**ROOM, **rig.ros.reliable('uwb/range'), 'max_lag': 0.001})
    events = ranges(100, 20, rate=200)
    output = rig.publisher(Range, 'uwb/range')
    for _, _, message in events:
        output.publish(message)

    def accounted():
        keys = ('received', 'skipped: overload', 'skipped: lost')
        return sum(rig.count('range', key) for key in keys)

    rig.wait(lambda: accounted() == len(events), 'every message to be accounted for', 60)
    assert rig.count('range', 'skipped: overload') > 0
    rig.said('overloaded')
    for _, _, message in ranges(120, 100):
        output.publish(message)
        rig.pause(0.02)
        if rig.poses and stamp_of(rig.poses[-1]) > 120.5:
            break
    assert miss(rig.poses[-1]) < 0.3 and rises(rig.poses)


def test_messages_that_overflow_a_short_queue_are_counted_as_lost(rig):
    depth = f'qos_overrides.{rig.ros.namespace}/uwb/range.subscription.depth'
    rig.start_filter({**ROOM, **rig.patient(), depth: 1})
    if not hasattr(next(iter(rig.node.subscriptions)), 'CallbackType'):
        pytest.skip("Humble's rclpy gives no sequence numbers")
    events = ranges(100, 50)
    rig.play(events[:1], finish=False)
    rig.wait(lambda: rig.count('range', 'received') == 1, 'the first message')
    for _, _, message in events[1:]:
        rig.publishers['uwb/range'].publish(message)
    rig.wait(
        lambda: rig.count('range', 'received') + rig.count('range', 'skipped: lost') == len(events),
        'every message to be accounted for',
        60,
    )
    assert rig.count('range', 'skipped: lost') > 0
