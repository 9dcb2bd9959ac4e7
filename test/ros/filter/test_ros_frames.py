"""Transforms and drivers' own types, with really generated message packages."""

import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pytest
import source_scenes
from ros_interfaces import generated_environment
from ros_rig import anchor_parameters, as_estimates, running_rig
from scipy.spatial.transform import Rotation

from empirical_kf import report
from empirical_kf.estimation import Series
from empirical_kf.messages import read_pose
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite

pytest.importorskip('rclpy')

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from visualization_msgs.msg import MarkerArray

from empirical_kf.fields import IDENTITY, set_quaternion, set_stamp, set_vector, stamp_of
from empirical_kf.ros.base import LATCHED
from empirical_kf.ros.player.playback import Playback

DRIVE = simulate_uwb(3, 8.0, tag_height=0.3, odometry=True)
ROOM = {**anchor_parameters(DRIVE.anchors), 'tag_height': 0.3}


@pytest.fixture
def rig():
    variables = generated_environment()
    with running_rig() as running:
        running.variables = variables
        yield running


def start(rig, parameters):
    from tf2_msgs.msg import TFMessage

    rig.start_filter({**rig.patient('/tf'), **parameters}, variables=rig.variables)
    if parameters.get('publish_transform', True):
        rig.listen(TFMessage, '/tf')


def transform(parent, child, position, quaternion=IDENTITY, time=0.0):
    from tf2_msgs.msg import TFMessage

    item = TransformStamped(child_frame_id=child)
    item.header.frame_id = parent
    set_stamp(item.header.stamp, time)
    set_vector(item.transform.translation, position)
    set_quaternion(item.transform.rotation, quaternion)
    return TFMessage(transforms=[item])


def publish_static(rig, *messages):
    messages[0].transforms = [message.transforms[0] for message in messages]
    rig.play([(0, '/tf_static', messages[0])], finish=False, quality=LATCHED)


def matrix(message):
    position, quaternion = read_pose(message)
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = Rotation.from_quat(quaternion).as_matrix(), position
    return result


def last_transform(rig):
    """Return the node's transform for its last pose."""

    def found():
        items = [message.transforms[0] for message in rig.received['/tf']]
        last = stamp_of(rig.poses[-1])
        return [i for i in items if i.header.frame_id == 'map' and stamp_of(i) > last - 1e-6]

    rig.wait(found, 'the transform', 20)
    return found()[-1]


def until_last_odometry(events):
    events = list(events)
    end = max(time for time, topic, _ in events if topic == 'odom')
    return [event for event in events if event[0] <= end]


def test_with_odometry_it_broadcasts_map_to_odom(rig):
    start(rig, ROOM)
    events = until_last_odometry(Playback(DRIVE))
    rig.play(events)
    sent = last_transform(rig)
    assert {m.transforms[0].child_frame_id for m in rig.received['/tf']} == {'odom'}
    wheels = [message for _, topic, message in events if topic == 'odom'][-1]
    body = matrix(sent) @ matrix(wheels)
    np.testing.assert_allclose(body[:2], matrix(rig.poses[-1])[:2], atol=1e-6)
    assert body[2, 3] == 0
    assert 'also broadcasts' not in rig.filter.log

    rival = transform('map', 'odom', (1, 2, 0), time=50.0)
    rig.play([(0, '/tf', rival)], finish=False)
    rig.said('another node also broadcasts map to odom')


@pytest.mark.parametrize('topic', ['vio', 'odom', '/tf'])
def test_with_a_visual_odometry_and_fixes_it_needs_no_anchors(rig, topic):
    from sensor_msgs.msg import NavSatFix

    readings = {'vio': source_scenes.vio(8), 'navsat': source_scenes.fixes(8, 0.02, (0.5, 0, 1))}
    recording = source_scenes.scene(8, None, **readings)
    given = {'datum': list(source_scenes.DATUM), 'tag_height': 0.5, 'reorder_window': 10.0}
    given |= {'vio_topic': '/tf', 'vio_frame': 'vio'} if topic == '/tf' else {}
    start(rig, {**given, **rig.patient(topic, 'navsat')})
    rig.listen(NavSatFix, 'navsat_filtered')
    rig.listen(MarkerArray, 'markers')
    publish_static(rig, transform('base_link', 'antenna', (0.5, 0, 1)))
    events = []
    for time, name, message in Playback(replace(recording, truth=None)):
        if name == 'navsat':
            message.header.frame_id = 'antenna'
        elif (last := message) and topic == '/tf':
            message = transform('vio', 'base_link', *read_pose(message), stamp_of(message))
        events.append((time, topic if name == 'vio' else name, message))
    rig.play(events)
    position = read_pose(rig.poses[-1])[0]
    assert position == pytest.approx(source_scenes.pose(np.array([7.91]))[0][0], abs=0.15)
    sent = last_transform(rig)
    assert sent.child_frame_id == 'vio'
    if topic != '/tf':  # which the broadcaster follows apart, and may lag in so fast a playback
        np.testing.assert_allclose((matrix(sent) @ matrix(last))[:2, 3], position[:2], atol=1e-6)
    filtered, markers = rig.received['navsat_filtered'], rig.received['markers']
    rig.wait(lambda: filtered and stamp_of(filtered[-1]) == stamp_of(rig.poses[-1]), 'the fix')
    place = filtered[-1].latitude, filtered[-1].longitude, filtered[-1].altitude
    position = read_pose(rig.poses[-1])[0]  # More poses may have come during the wait.
    assert source_scenes.DATUM.to_map(place) == pytest.approx(position, abs=1e-4)
    rig.wait(lambda: any(item.ns == 'navsat' for one in markers for item in one.markers), 'it')


def test_odometry_on_tf_alone_keeps_the_body_from_having_two_parents(rig):
    start(rig, ROOM)
    rise = transform('base_footprint', 'base_link', (0.1, 0, 0.3))
    publish_static(rig, rise)
    turn = Rotation.from_euler('z', 1.0).as_quat()
    events = []
    for event in Playback(replace(DRIVE, readings={})):
        if event[1] == 'uwb/range':
            stamp = stamp_of(event[2])
            moved = transform('wheels', 'base_footprint', (stamp, 2, 0), turn, stamp)
            events += [(event[0], '/tf', moved), event]
    rig.play(events)
    sent = last_transform(rig)
    assert sent.child_frame_id == 'wheels'
    body = matrix(sent) @ matrix(moved.transforms[0]) @ matrix(rise.transforms[0])
    np.testing.assert_allclose(body[:3, 3], read_pose(rig.poses[-1])[0], atol=1e-6)


def test_without_odometry_it_broadcasts_map_to_the_body_and_reads_lever_arms(rig):
    tags = {'1': (0.5, 0.0, 0.0), '2': (-0.5, 0.4, 0.0), '3': (-0.5, -0.4, 0.0)}
    recording = simulate_uwb(1, 8.0, rate=180, tag_height=0.3, tags=tags, blocked=0.0)
    playback = Playback(recording)
    given = {**ROOM, **rig.patient(*playback.topics), 'range_topics': 'uwb/tag_{tag}/range'}
    start(rig, {**given, 'transform_time_offset': 0.25})
    publish_static(rig, *(transform('base_link', f'tag_{tag}', arm) for tag, arm in tags.items()))
    live = as_estimates(rig.play(playback), playback.shift)
    late = live.select(live.time > 4)
    assert np.degrees(report.score(late, recording.truth).heading.mean) < 10
    rig.wait(lambda: stamp_of(last_transform(rig)) > stamp_of(rig.poses[-1]) + 0.2499, 'it', 20)
    sent = last_transform(rig)
    assert sent.child_frame_id == 'base_link'
    np.testing.assert_allclose(matrix(sent), matrix(rig.poses[-1]), atol=1e-9)


@pytest.mark.parametrize('source', ['tf_static', 'parameters'])
def test_a_sensor_that_is_mounted_upside_down(rig, source):
    recording = simulate_satellite(1, 20.0, eclipse=(2.0, 2.0))
    mounting = Rotation.from_euler('xyz', [math.pi, 0, math.pi / 2])
    field = recording.readings['magnetometer']
    turned = Series(field.time, mounting.inv().apply(field.values))
    playback = Playback(replace(recording, readings={**recording.readings, 'magnetometer': turned}))
    events = list(playback)
    for _, topic, message in events:
        if topic == 'imu/mag':
            message.header.frame_id = 'compass'
    if source == 'parameters':
        start(rig, {'magnetometer_rotation': [math.pi, 0, math.pi / 2], 'publish_transform': False})
        assert rig.node.count_publishers('/tf') == 0
    else:
        # The transform may well come after the first readings.
        start(rig, {})
        rig.play(events[:100])
        publish_static(rig, transform('base_link', 'compass', (0, 0, 0), mounting.as_quat()))
    live = as_estimates(rig.play(events[100:]), playback.shift)
    assert np.degrees(report.score(live, recording.truth, start=10).attitude.rms) < 2


def spoiled(message, generator):
    """Put wild values into a tenth of a message's fields."""
    for name in message.get_fields_and_field_types():
        value = getattr(message, name)
        if hasattr(value, 'get_fields_and_field_types'):
            spoiled(value, generator)
        elif isinstance(value, list):
            for item in value:
                spoiled(item, generator)
        elif generator.random() < 0.1:
            if isinstance(value, float):
                setattr(message, name, generator.choice([math.nan, math.inf, 0.0, -1e38, 1e-40]))
            elif isinstance(value, str):
                setattr(
                    message, name, generator.choice(['', '/', 'map', 'odom', '{0}%s\n', 'é' * 999])
                )
            elif isinstance(value, np.ndarray):
                value[:] = generator.choice([math.nan, -1.0, 1e300])
            elif name in ('sec', 'nanosec'):
                setattr(message, name, generator.choice([0, 2**31 - 1, -5 if name == 'sec' else 1]))
    return message


def test_no_message_ends_the_nodes_or_spoils_an_output(rig):
    start(rig, {**ROOM, 'output_wait': 0.01})
    # It must survive learning from such messages, but what it learns is of no use to the filter.
    learner = rig.ros.start('noise_model_node', ROOM, ['-r', 'noise_models:=unused'], rig.variables)
    rig.said('ready', learner)
    rig.listen(MarkerArray, 'markers')
    rig.listen(Path, 'path')
    outputs = [rig.poses, rig.listen(Odometry, 'odometry')]
    generator, events = random.Random(0), []
    for time, topic, message in Playback(simulate_uwb(0, 6.0, odometry=True, imu=True)):
        events.append((time, topic, spoiled(message, generator) if time > 1 else message))
        if time > 1 and generator.random() < 0.05:
            given = spoiled(PoseWithCovarianceStamped(), generator)
            moved = spoiled(transform('odom', 'base_link', (1, 2, 0), time=time), generator)
            fixed = spoiled(transform('base_link', 'imu', (0, 0, 1)), generator)
            events += [(0, 'initialpose', given), (0, '/tf', moved), (0, '/tf_static', fixed)]
    rig.publisher(type(fixed), '/tf_static', LATCHED)
    rig.publisher(PoseStamped, 'truth')
    rig.play(events, finish=False)
    rig.acknowledged()
    rig.call('noise_model_node/fit')
    assert rig.call('filter_node/reset').success
    good = rig.play(Playback(replace(DRIVE, readings={}, truth=None)))
    assert report.score(as_estimates(good), DRIVE.truth, start=3).position.mean < 0.3
    for message in itertools.chain(*outputs):
        assert np.isfinite([*matrix(message).ravel(), *message.pose.covariance]).all()
    assert np.isfinite(matrix(last_transform(rig))).all()


def linktrack_frame():
    from nlink_parser.msg import LinktrackNode2, LinktrackNodeframe2

    nodes = [
        LinktrackNode2(id=int(name), dis=math.dist(place, (3, 2, 0.3)))
        for name, place in DRIVE.anchors.items()
    ]
    return LinktrackNodeframe2(system_time=12345, nodes=nodes)


@pytest.mark.parametrize('topic', ['uwb/range', 'nlink_linktrack_nodeframe2'])
def test_a_driver_type_needs_no_setting_but_the_topic(rig, topic):
    start(rig, {**ROOM, **({} if topic == 'uwb/range' else {'range_topics': [topic]})})
    frame = linktrack_frame()
    output = rig.publisher(type(frame), topic)
    rig.wait(lambda: output.publish(frame) or len(rig.poses) > 10, 'poses', 60)
    assert math.dist(read_pose(rig.poses[-1])[0], (3, 2, 0.3)) < 0.05


def test_packages_that_are_missing_are_each_named_once(rig, tmp_path):
    for package in ('tf2_msgs', 'nlink_parser'):
        (tmp_path / f'{package}.py').write_text('raise ImportError')
    path = f'{tmp_path}:{rig.variables["PYTHONPATH"]}'
    rig.start_filter(ROOM, variables={'PYTHONPATH': path})
    rig.node.create_publisher(type(linktrack_frame()), 'uwb/range', 1)
    rig.said('source the workspace of nlink_parser')
    rig.wait(lambda: 'not installed' in rig.status('filter')['message'], 'the diagnostic')
    assert rig.filter.log.count('tf2_msgs is not installed') == 1
    assert rig.filter.log.count('nlink_parser/msg/LinktrackNodeframe2, which') == 1
