"""Old bags, damaged messages, tf2's exact stamps and parameter dumps, on a real filter_node."""

import math
import signal
import struct

import pytest
import yaml
from ros_interfaces import generated_environment
from ros_rig import anchor_parameters, running_rig

pytest.importorskip('rclpy')

from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import Range
from std_srvs.srv import Trigger

from empirical_kf import files
from empirical_kf.fields import exact_stamp
from empirical_kf.messages import read_pose
from empirical_kf.simulation import simulate_uwb

ANCHORS = {'1': (0, 0, 0), '2': (10, 0, 0), '3': (10, 8, 0), '4': (0, 8, 0)}
HERE = (3.0, 2.0, 0.0)


def humble_range(stamp, anchor):
    """Return a Range as Humble serialises it, with no variance."""
    head = struct.pack('<4siII2s', b'\0\1\0\0', *divmod(stamp, 10**9), 2, anchor.encode())
    return head + struct.pack('<Bx4f', 0, 0, 0, 0, math.dist(HERE, ANCHORS[anchor]))


@pytest.fixture(scope='module')
def played():
    """A node in Nav2's manner, with anchors that have no z, after two seconds of a Humble bag."""
    variables = generated_environment()
    from tf2_msgs.msg import TFMessage

    with running_rig() as rig:
        anchors = rig.ros.folder / 'anchors.csv'
        rows = [f'{name},{x},{y}\n' for name, (x, y, _) in ANCHORS.items()]
        anchors.write_text(''.join(['anchor,x,y\n', *rows]))
        given = {**rig.patient(), 'anchors_file': anchors, 'transform_time_offset': 0.1}
        rig.start_filter(given, '-r', '/tf:=tf', '-r', '/tf_static:=tf_static', variables=variables)
        for kind, topic in ((TFMessage, 'tf'), (Odometry, 'odometry'), (Path, 'path')):
            rig.listen(kind, topic)
        output = rig.publisher(Range, 'uwb/range')
        rig.stamps = [1_700_000_000_123_456_789 + 25_000_001 * number for number in range(80)]
        for number, stamp in enumerate(rig.stamps):
            data = humble_range(stamp, '1234'[number % 4])
            output.publish(data)
            if number % 20 == 10:
                output.publish(data[:-8])
        rig.wait(lambda: rig.poses and exact_stamp(rig.poses[-1]) == rig.stamps[-1], 'the poses')
        yield rig


def test_ranges_from_humble_give_poses_on_a_flat_site(played):
    assert read_pose(played.poses[-1])[0] == pytest.approx(HERE, abs=0.1)
    assert played.poses[-1].pose.covariance[14] == 1e-6
    assert 'tag_height is 0' in played.filter.log


def test_damaged_messages_are_counted_and_named_once(played):
    played.wait(lambda: played.count('range', 'received') == 80, 'the count')
    assert played.count('range', 'skipped: unreadable') == 4
    assert played.filter.log.count('cut short') == 1


def test_transforms_and_the_path_have_the_inputs_stamps_to_the_nanosecond(played):
    def stamps():
        return [exact_stamp(item.transforms[0]) - 100_000_000 for item in played.received['tf']]

    played.wait(lambda: played.stamps[-1] in stamps(), 'the last transform', 20)
    assert {*stamps(), *map(exact_stamp, played.fresh('path').poses)} <= set(played.stamps)
    assert played.node.count_publishers('/tf') == 0
    assert 'also broadcasts' not in played.filter.log


def test_with_no_heading_the_twist_is_not_offered_as_forward_and_left(played):
    played.wait(lambda: played.received['odometry'], 'odometry')
    assert list(played.received['odometry'][-1].twist.covariance[[0, 1, 7]]) == [1e6, 0, 1e6]


def test_a_dump_of_the_parameters_loads_again(played):
    service = 'filter_node/list_parameters'
    names = played.call(service, ListParameters).result.names
    names = [name for name in names if not name.startswith(('qos_overrides', 'start_type'))]
    request = GetParameters.Request(names=names)
    before = played.call('filter_node/get_parameters', GetParameters, request).values
    assert len(before) == len(names) > 50
    for name, value in zip(names, before):
        assert value.type != Parameter.Type.NOT_SET.value, name
        fields = value.get_fields_and_field_types()
        held = getattr(value, list(fields)[value.type])
        # As `ros2 param load` does it.
        loaded = yaml.safe_load(str(held))
        result = played.set('filter_node', name, '' if loaded is None else loaded)
        assert result.successful, result.reason
    assert 'start it again' in played.set('filter_node', 'map_frame', 'world').reason


def test_ctrl_c_during_a_fit_answers_the_caller_and_ends_the_node(rig):
    recording = simulate_uwb(0, 30.0)
    files.write_track(recording, rig.ros.folder / 'track')
    learner = rig.ros.start('noise_model_node', anchor_parameters(recording.anchors))
    rig.said('ready', learner)
    assert rig.set('noise_model_node', 'fit_files', str(rig.ros.folder / 'track')).successful
    answer = rig.request(Trigger, 'noise_model_node/fit', Trigger.Request())
    rig.said('learning from', learner)
    assert learner.stop(signal.SIGINT) == 0
    rig.wait(answer.done, 'the answer', 20)
    assert 'stopping' in answer.result().message
