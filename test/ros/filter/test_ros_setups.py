"""filter_node on robots that are wired up wrongly, or unusually."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ros_interfaces import generated_environment
from ros_rig import anchor_parameters
from scipy.spatial.transform import Rotation

from empirical_kf import files
from empirical_kf.fields import stamp_of
from empirical_kf.messages import read_pose
from empirical_kf.models import Model, RangeModel
from empirical_kf.noise import NoiseModel
from empirical_kf.simulation import simulate_uwb

pytest.importorskip('rclpy')

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, MagneticField, Range

from empirical_kf.fields import set_quaternion, set_stamp, set_vector
from empirical_kf.ros.base import LATCHED
from empirical_kf.ros.player.playback import Playback

CONFIG = Path(__file__).parents[3] / 'config'
DRIVE = replace(simulate_uwb(3, 3.0, tag_height=0.3), truth=None)
ROOM = {**anchor_parameters(DRIVE.anchors), 'tag_height': 0.3}


def problem(rig, part, text):
    rig.wait(lambda: text in rig.status(part)['message'], repr(text))
    return rig.status(part)['message']


@pytest.mark.parametrize('config', ['testbed.yaml', 'satellite.yaml'])
def test_sensors_that_are_turned_off_do_not_hide_those_that_are_awaited(rig, config):
    rig.node.create_publisher(Imu, 'imu/data_raw', 1)
    rig.node.create_publisher(MagneticField, 'imu/mag', 1)
    rig.start_filter(None, '--params-file', str(CONFIG / config))
    space = rig.ros.namespace
    similar = f'similar topics are {space}/imu/data_raw (sensor_msgs/msg/Imu); choose one with imu_'
    message = problem(rig, 'filter', similar)
    assert f'{space}/sun, but nothing publishes' in message and 'range' not in message


def test_a_sensor_whose_every_message_is_skipped_says_why(rig):
    rig.start_filter({**ROOM, 'tag': 5, 'range_tag_field': 'radiation_type'})
    output, message = rig.publisher(Range, 'uwb/range'), Range(range=1.0)
    message.header.frame_id = '1'
    said = 'every range message so far was skipped: another tag'
    rig.wait(lambda: output.publish(message) or said in rig.status('range')['message'], said)
    assert rig.count('range', 'skipped: another tag') and not rig.count('range', 'received')


@pytest.mark.parametrize(
    ('rule', 'remedy'), [('odometry:=odom', 'odometry_topic'), ('attitude:=imu/data', 'imu_topic')]
)
def test_an_output_that_is_remapped_onto_an_input_is_refused(rig, rule, remedy):
    process = rig.ros.start('filter_node', None, ['-r', rule])
    assert process.popen.wait(120) == 2
    assert 'both an output and' in process.log and remedy in process.log
    rig.start_filter({remedy: 'none'}, '-r', rule)


def test_setting_the_same_model_file_reads_it_again(rig, tmp_path):
    path, variances = tmp_path / 'model.yaml', []
    rig.start_filter({**ROOM, **rig.patient(), 'output_wait': 0.05})
    events = list(Playback(DRIVE))
    for spread, part in [(0.1, events[:90]), (3.0, events[90:])]:
        files.save_model(Model(ranges=RangeModel(noise=NoiseModel.gaussian(spread))), path)
        assert rig.set('filter_node', 'model_file', str(path)).successful
        variances.append(rig.play(part)[-1].pose.covariance[0])
    assert variances[1] > 10 * variances[0]


def start_with_transforms(rig):
    rig.start_filter({**ROOM, **rig.patient('/tf')}, variables=generated_environment())
    rig.listen(type(transforms()), '/tf')


def transforms(*links, time=0.0):
    """Return one message of (parent, child, position, roll, pitch and yaw) links."""
    from tf2_msgs.msg import TFMessage

    message = TFMessage()
    for parent, child, position, angles in links:
        item = TransformStamped(child_frame_id=child)
        item.header.frame_id = parent
        set_stamp(item.header.stamp, time)
        set_vector(item.transform.translation, position)
        set_quaternion(item.transform.rotation, Rotation.from_euler('xyz', angles).as_quat())
        message.transforms.append(item)
    return message


def play_with(rig, *links):
    """Play the drive, with these transforms on /tf before each range."""
    events = []
    for event in Playback(DRIVE):
        events += [(event[0], '/tf', transforms(*links, time=stamp_of(event[2]))), event]
    rig.play(events)


def own_transforms(rig):
    items = [item for message in rig.received['/tf'] for item in message.transforms]
    return [item for item in items if item.header.frame_id == 'map']


def test_moving_frames_between_odom_and_the_body_get_no_second_parent(rig):
    start_with_transforms(rig)
    walked = ('odom', 'base_footprint', (1, 2, 0), (0, 0, 1))
    swayed = ('base_footprint', 'base_link', (0.2, 0, 0.4), (0.1, 0, 0))
    play_with(rig, swayed, walked)
    last = stamp_of(rig.poses[-1]) - 1e-6
    rig.wait(lambda: any(stamp_of(item) > last for item in own_transforms(rig)), 'the transform')
    sent = own_transforms(rig)[-1]
    body = np.add(walked[2], Rotation.from_euler('xyz', walked[3]).apply(swayed[2]))
    assert sent.child_frame_id == 'odom' and 'also broadcasts' not in rig.filter.log
    np.testing.assert_allclose((read_pose(sent)[0] + body)[:2], read_pose(rig.poses[-1])[0][:2])


def test_a_localiser_that_broadcasts_to_the_body_is_named(rig):
    start_with_transforms(rig)
    still = (0, 0, 0), (0, 0, 0)
    play_with(rig, ('odom', 'base_link', *still), ('map', 'base_link', *still))
    problem(rig, 'filter', 'another node also broadcasts map to base_link')


def test_a_static_transform_from_the_map_is_named_and_no_loop_is_made(rig):
    start_with_transforms(rig)
    still = (0, 0, 0), (0, 0, 0)
    fixed = transforms(('earth', 'map', *still), ('map', 'odom', *still))
    rig.play([(0, '/tf_static', fixed)], finish=False, quality=LATCHED)
    rig.acknowledged()
    play_with(rig, ('odom', 'base_link', *still))
    problem(rig, 'filter', 'map to odom on /tf_static')
    assert 'earth' not in {item.child_frame_id for item in own_transforms(rig)}


def test_no_pose_or_transform_puts_the_robot_at_the_origin_before_the_ranges_have_placed_it(rig):
    start_with_transforms(rig)
    events = list(Playback(replace(simulate_uwb(3, 4.0, tag_height=0.3, imu=True), truth=None)))
    attitudes, odometry = rig.listen(Imu, 'attitude'), rig.listen(Odometry, 'odometry')
    poses = rig.play(event for event in events if event[1] != 'uwb/range' or event[0] > 2)
    placed = [stamp_of(pose) for pose in poses]
    rig.wait(lambda: attitudes and odometry, 'the other outputs')
    assert max(message.pose.covariance[0] for message in poses + odometry) < 10
    assert stamp_of(attitudes[0]) < placed[0] - 1
    rig.wait(lambda: own_transforms(rig), 'a transform')
    assert stamp_of(own_transforms(rig)[0]) > placed[0] - 1e-6
