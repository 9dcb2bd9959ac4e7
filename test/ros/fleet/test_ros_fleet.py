"""fleet_node, as a real process, with good tags, bad tags and too many."""

import math
from dataclasses import replace

import numpy as np
import pytest
from ros_interfaces import generated_environment
from ros_rig import anchor_parameters, as_dict, as_estimates, running_rig

from empirical_kf.estimation import Settings, replay
from empirical_kf.fields import set_stamp, stamp_of, xyz
from empirical_kf.messages import read_pose
from empirical_kf.simulation import simulate_uwb

pytest.importorskip('rclpy')

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Range
from visualization_msgs.msg import MarkerArray

from empirical_kf.ros.base import LATCHED


def drive(seed):
    recording = simulate_uwb(seed, 3.0, tag_height=1.0, grouped=True)
    ranges = recording.ranges
    single = ranges.distance.astype(np.float32)
    return replace(recording, ranges=replace(ranges, time=ranges.time + 100, distance=single))


DRIVES = {'7': drive(1), 'forklift': drive(2)}
TAGS = [*DRIVES, '66', '99']


def send(rig, tag, time, anchor, distance):
    message = Range(range=distance)
    message.header.frame_id = anchor
    set_stamp(message.header.stamp, time)
    rig.publishers[f'uwb/tag_{tag}/range'].publish(message)


def summary(rig):
    return rig.status('filter', 'fleet_node')


@pytest.fixture(scope='module')
def fleet():
    """Tag 66 sends nonsense, stamped at any time, between the others' ranges."""
    variables = generated_environment()
    from tf2_msgs.msg import TFMessage

    with running_rig() as rig:
        topics = [f'uwb/tag_{tag}/range' for tag in TAGS]
        given = {**anchor_parameters(DRIVES['7'].anchors), **rig.patient(*topics), 'tag_height': 1}
        given |= {'range_topics': 'uwb/tag_{tag}/range', 'max_tags': 3, 'use_sim_time': True}
        rig.filter = rig.ros.start('fleet_node', given, variables=variables)
        rig.said('ready')
        for kind, topic in [(DiagnosticArray, '/diagnostics'), (TFMessage, '/tf')]:
            rig.listen(kind, topic)
        for topic in topics:
            rig.publisher(Range, topic)
        for tag in TAGS[:3]:
            send(rig, tag, 99.0, '1', math.nan)
        for tag in DRIVES:
            rig.listen(PoseWithCovarianceStamped, f'tag_{tag}/pose')
        noise = np.random.default_rng(0)
        for items in zip(*(recording.measurements() for recording in DRIVES.values())):
            for tag, item in zip(DRIVES, items):
                send(rig, tag, item.time, item.anchor, item.distance)
            wild = float(noise.choice([math.inf, -1, 1e30, 5, 50]))
            send(rig, '66', noise.choice([1, 101, 2e9]), str(noise.integers(9)), wild)
        for tag, recording in DRIVES.items():
            poses, end = rig.received[f'tag_{tag}/pose'], recording.ranges.time[-1] - 1e-6
            rig.wait(lambda: poses and stamp_of(poses[-1]) > end, tag)  # noqa: B023
        yield rig


def last_position(fleet, tag):
    return read_pose(fleet.received[f'tag_{tag}/pose'][-1])[0]


@pytest.mark.parametrize('tag', DRIVES)
def test_each_tag_is_tracked_as_if_it_were_alone(fleet, tag):
    live = as_estimates(fleet.received[f'tag_{tag}/pose'])
    alone = replay(DRIVES[tag], Settings(tag_height=1.0))
    np.testing.assert_allclose(live.time, alone.time, rtol=0, atol=1e-6)
    np.testing.assert_allclose(live.position, alone.position, atol=1e-6)
    statuses = fleet.listen(DiagnosticStatus, f'tag_{tag}/status', LATCHED)
    fleet.wait(lambda: statuses, 'the latched status')
    assert (statuses[-1].message, statuses[-1].hardware_id) == ('tracking', f'tag_{tag}')


def test_each_tag_has_a_transform_and_a_label(fleet):
    def newest():
        items = [item for message in fleet.received['/tf'] for item in message.transforms]
        return {item.child_frame_id: (item.header.frame_id, read_pose(item)[0]) for item in items}

    expected = {f'tag_{tag}': ('map', last_position(fleet, tag)) for tag in DRIVES}
    fleet.wait(lambda: newest().items() >= expected.items(), 'the transforms')
    fleet.listen(MarkerArray, 'markers')
    labels = {m.text: xyz(m.pose.position) for m in fleet.fresh('markers').markers}
    for tag in DRIVES:
        assert labels[f'tag_{tag}'][:2] == pytest.approx(last_position(fleet, tag)[:2])


def test_a_tag_over_the_limit_waits_for_a_silent_one_to_time_out(fleet):
    send(fleet, '99', 103.0, '1', 5.0)
    fleet.said("3 tags are being followed, so further ones are skipped, such as '99'")
    fleet.wait(lambda: 'tag_66: ' in summary(fleet)['message'], 'the bad tag to be named')
    statuses = fleet.listen(DiagnosticStatus, 'tag_7/status', LATCHED)
    clock, tick = fleet.publisher(Clock, '/clock'), Clock()
    tick.clock.sec = 200
    fleet.wait(lambda: clock.publish(tick) or summary(fleet).get('tags') == '0', 'the time-out')
    fleet.wait(lambda: statuses[-1].message == 'lost', 'the last status')

    for item in DRIVES['7'].measurements():
        send(fleet, '7', item.time + 100, item.anchor, item.distance)
    fleet.wait(lambda: statuses[-1].message == 'tracking', 'the tag to return')
    assert int(as_dict(statuses[-1])['jumps']) >= 1
    send(fleet, '99', 203.0, '1', 5.0)
    fleet.said('following tag_99')
    gone = f'{fleet.ros.namespace}/tag_forklift/pose'
    fleet.wait(lambda: not fleet.node.count_publishers(gone), 'the silent tag to make room')
