"""Which of a bag's topics, and which of its runs, are read."""

import numpy as np
import pytest
from bag_writing import (
    ANCHORS,
    START,
    Stores,
    Types,
    distances,
    header,
    range_messages,
    read,
    read_bag,
    says,
    transform,
    write,
    xyz,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_truth
from empirical_kf.files.bags import is_bag

TYPES = Types()


def series(topic, type_name, frame='', lead=0.0, **values):
    times = START + np.arange(40) / 10
    return [
        (topic, time, TYPES(type_name, header=header(time + lead, frame), **values))
        for time in times.tolist()
    ]


def poses(topic):
    pose = {'position': xyz(1, 2, 3), 'orientation': xyz(0, 0, 1, 0)}
    return series(topic, 'geometry_msgs/PoseStamped', pose=pose)


@pytest.fixture
def bag_of(tmp_path):
    return lambda *messages: write(tmp_path / 'bag', TYPES, sum(messages, []), 'mcap')


def test_several_candidates_are_listed_and_one_can_be_named(bag_of):
    battery = [('/battery', START, TYPES('std_msgs/Float64', data=12.0))]
    bag = bag_of(
        range_messages(TYPES, 9, '/uwb/tof'), range_messages(TYPES, 8, '/robot/sonar'), battery
    )
    listed = r'ranges: /robot/sonar \(Range\), /uwb/tof \(Range\)\. .*range_topics'
    with pytest.raises(EmpiricalKfError, match=listed):
        read(bag)
    assert len(read(bag, range_topics='sonar').ranges.time) == 8
    with pytest.raises(EmpiricalKfError, match='did you mean /uwb/tof'):
        read(bag, range_topics='/uwb/toff')
    with pytest.raises(EmpiricalKfError, match=r'/uwb/tof: cannot read .* as imu'):
        read(bag, range_topics='sonar', imu_topic='/uwb/tof')


@pytest.mark.parametrize('topic', ['/uwb/range', '/robot/uwb/range'])
def test_the_default_topic_of_ranges_wins_over_other_candidates(bag_of, topic):
    bag = bag_of(range_messages(TYPES, 9, topic), range_messages(TYPES, 8, '/sonar'))
    assert len(read(bag).ranges.time) == 9


def test_ground_truth_that_was_never_filled_in_is_named(bag_of):
    empty = [('/amcl_pose', START + k, TYPES('geometry_msgs/PoseStamped')) for k in range(3)]
    empty[1][2].pose.position.x = np.nan
    with pytest.raises(EmpiricalKfError, match=r'/amcl_pose: .*zero.*--no-truth'):
        read(bag_of(range_messages(TYPES), empty))


def test_numbers_on_a_topic_for_each_anchor_need_no_setting(bag_of):
    topic = '/dwm1001/tag/drone/to/anchor/AN{}/distance'.format
    messages = [(topic(k), START + k, TYPES('std_msgs/Float64', data=k / 2)) for k in (1, 2, 3)]
    recording = read(bag_of(messages))
    found = [(item.time - START, item.anchor, item.distance) for item in recording.measurements()]
    assert found == [(1, '1', 0.5), (2, '2', 1.0), (3, '3', 1.5)]
    assert says(recording, 'time of receipt')


def test_a_bag_with_no_sensor_or_no_anchors_says_what_is_missing(bag_of):
    bag = bag_of(poses('/mocap'), range_messages(TYPES))
    with pytest.raises(EmpiricalKfError, match=r'is recognised.*/mocap \(PoseStamped\)'):
        read(bag, range_topics='none')
    with pytest.raises(EmpiricalKfError, match=r'anchors \(1, 2, 3, 4\).*anchors_file'):
        read_bag(bag)


def test_ranges_of_an_unknown_layout_are_not_passed_over_in_silence(bag_of):
    unknown = [('/kit', START, TYPES('std_msgs/String', data='A0=1.5'))]
    recording = read(bag_of(unknown, series('/imu/data', 'sensor_msgs/Imu')))
    assert says(recording, 'no topic is recognised as ranges')
    assert says(recording, '/kit (String)')


def test_a_whole_robot_is_read_with_no_setting(bag_of):
    static = [
        transform('base_link', 'imu', quaternion=(1, 0, 0, 0)),
        transform('base_link', 'uwb_link', (0.25, 0, 1)),
    ]
    wheels = {'twist': {'linear': xyz(1, 0, 0)}}
    bag = bag_of(
        range_messages(TYPES),
        series('/imu/raw', 'sensor_msgs/Imu', 'imu', angular_velocity=xyz(1, 2, 3)),
        series('/compass', 'sensor_msgs/MagneticField', 'imu', magnetic_field=xyz(1e-5, 0, 0)),
        series('/reference/field', 'sensor_msgs/MagneticField', magnetic_field=xyz(0, 1e-5, 0)),
        series('/sun', 'geometry_msgs/Vector3Stamped', vector=xyz(0, 0, 1)),
        series('/base/odometry', 'nav_msgs/Odometry', 'odom', twist=wheels),
        poses('/mocap'),
        poses('/goal_pose'),
        [('/tf_static', START + 3, TYPES('tf2_msgs/TFMessage', transforms=static))],
    )
    recording = read(bag)
    assert {name: tuple(item.values[0]) for name, item in recording.readings.items()} == {
        'gyro': (1, 2, 3),
        'accelerometer': (0, 0, 0),
        'magnetometer': (1e-5, 0, 0),
        'field_reference': (0, 1e-5, 0),
        'sun': (0, 0, 1),
        'odometry': (1, 0, 0),
    }
    assert set(recording.parameters) == {'imu_rotation', 'magnetometer_rotation'}
    assert np.abs(recording.parameters['imu_rotation']) == pytest.approx([np.pi, 0, 0])
    assert recording.tags == {'': (0.25, 0, 1)}
    assert recording.truth.position.values.tolist() == [[1, 2, 3]] * 40
    assert recording.truth.attitude.values.tolist() == [[0, 0, 1, 0]] * 40
    assert read_bag(bag, anchors=ANCHORS, truth=False).truth is None
    assert 'odometry' not in read(bag, odometry_topic='none').readings


@pytest.mark.parametrize(
    ('topic', 'parameters'), [('/ground_truth/odom', {}), ('/odom', {'truth_topic': '/odom'})]
)
def test_truth_is_never_fused_as_odometry(bag_of, topic, parameters):
    pose = {'pose': {'position': xyz(1, 2, 3), 'orientation': xyz(0, 0, 0, 1)}}
    bag = bag_of(range_messages(TYPES), series(topic, 'nav_msgs/Odometry', 'odom', pose=pose))
    assert not read_bag(bag, parameters, anchors=ANCHORS, truth=False).readings
    truth = read_truth(bag, parameters)
    assert len(truth.position.time) == 40
    assert truth.attitude is None


def test_truth_is_not_guessed_among_several(bag_of):
    bag = bag_of(range_messages(TYPES), poses('/mocap'), poses('/kit/pose'))
    recording = read(bag)
    assert recording.truth is None
    assert says(recording, '/kit/pose, /mocap')
    with pytest.raises(EmpiricalKfError, match='/kit/pose, /mocap.*truth_topic'):
        read_truth(bag)


def test_clocks_that_are_seconds_apart_are_named(bag_of):
    recording = read(bag_of(range_messages(TYPES), series('/odom', 'nav_msgs/Odometry', lead=-7.5)))
    assert says(recording, 'the range stamps are 7.5 s ahead of the odometry stamps')


def test_of_several_runs_with_the_same_stamps_the_longest_is_used(bag_of):
    second = [(topic, time + 9, message) for topic, time, message in range_messages(TYPES, 500)]
    recording = read(bag_of(range_messages(TYPES, 300), second))
    assert recording.ranges.distance.tolist() == distances(second)
    assert says(recording, 'time goes back')


@pytest.mark.parametrize('counts', [(300, 300), (500, 300), (300, 500)])
def test_parts_whose_times_of_receipt_start_again_are_runs_too(tmp_path, counts):
    types = Types(Stores.ROS1_NOETIC)
    for name, count in zip(['a.bag', 'a.orig.bag'], counts):
        ranges = range_messages(types, count)
        odometry = [('/odom', time, types('nav_msgs/Odometry')) for _, time, _ in ranges[::2]]
        write(tmp_path / name, types, ranges + odometry, 'ros1')
    (tmp_path / 'imu.png').touch()
    assert is_bag(tmp_path)
    recording = read(tmp_path)
    assert len(recording.ranges.time) == 2 * len(recording.readings['odometry'].time) == max(counts)


def test_one_outlying_stamp_is_no_new_run(bag_of):
    messages = range_messages(TYPES)
    messages[100][2].header.stamp.sec += 1000
    messages[200][2].header.stamp.sec -= 1000
    assert len(read(bag_of(messages)).ranges.time) == 400
