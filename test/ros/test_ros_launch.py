"""The launch files, through the real `ros2 launch`."""

import json
import math
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from ros_interfaces import generated_environment
from ros_rig import anchor_parameters, as_estimates, running_rig
from sensor_example import EXAMPLE

from empirical_kf import files, learning, report
from empirical_kf.estimation import Settings
from empirical_kf.models import Model, RangeModel
from empirical_kf.noise import NoiseModel
from empirical_kf.simulation import simulate_uwb

pytest.importorskip(
    'launch_ros', reason='launch_ros has no wheel; it comes with a ROS installation'
)

from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import GetParameters
from rclpy.qos import qos_profile_sensor_data

from empirical_kf.ros.player.playback import Playback

ROOT = Path(__file__).parents[2]


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!{sys.executable}\nimport json, sys\n{body}\n')
    path.chmod(0o755)


def recorder(path):
    """Write a program that prints its arguments, in place of one that needs a screen."""
    script(path, 'print("arguments", json.dumps(sys.argv[1:]), flush=True)')


@pytest.fixture(scope='module')
def prefix(tmp_path_factory):
    """An install space for this checkout, whether or not colcon has built it."""
    folder = tmp_path_factory.mktemp('install')
    index = folder / 'share' / 'ament_index' / 'resource_index' / 'packages'
    index.mkdir(parents=True)
    for package in ('empirical_kf', 'rviz2'):
        (index / package).touch()
    for part in ('launch', 'config'):
        shutil.copytree(ROOT / part, folder / 'share' / 'empirical_kf' / part)
    for node in ('filter_node', 'fleet_node', 'noise_model_node', 'player_node'):
        body = f'from empirical_kf.ros.{node} import main\nsys.exit(main())'
        script(folder / 'lib' / 'empirical_kf' / node, body)
    recorder(folder / 'lib' / 'rviz2' / 'rviz2')
    return folder


@pytest.fixture
def rig(prefix):
    command = shutil.which('ros2') or pytest.skip('the ros2 command is not on the path')
    variables = {
        'AMENT_PREFIX_PATH': f'{prefix}:{os.environ.get("AMENT_PREFIX_PATH", "")}',
        'PYTHONUNBUFFERED': '1',
    }
    with running_rig() as running:

        def launch(name, more=None, **arguments):
            arguments['namespace'] = running.ros.namespace
            given = [f'{key}:={value}' for key, value in arguments.items()]
            line = [command, 'launch', '--noninteractive', 'empirical_kf', f'{name}.launch.py']
            running.filter = running.ros.run([*line, *given], variables | (more or {}))
            return running.filter

        running.launch = launch
        yield running


def parameters(rig, *names):
    request = GetParameters.Request(names=list(names))
    return rig.call('filter_node/get_parameters', GetParameters, request).values


def recorded_arguments(rig):
    rig.said('] arguments [')
    return json.loads(rig.filter.log.split('] arguments ')[1].splitlines()[0])


def test_the_labyrinth_track_through_the_launch_file(rig, data, tmp_path):
    folder = data / 'uwb' / 'labyrinth'
    fitted = learning.fit([files.read_recording(folder / 'learn')], Settings(tag_height=0.0))
    files.save_model(fitted.model, tmp_path / 'model.yaml')
    (tmp_path / 'given.yaml').write_text(json.dumps({'/**': {'ros__parameters': rig.patient()}}))
    process = rig.launch(
        'filter',
        params_file=tmp_path / 'given.yaml',
        model=tmp_path / 'model.yaml',
        anchors_file=folder / 'verify' / 'anchors.csv',
        tag_height=0,
    )
    rig.said(']: ready', count=2)
    rig.listen(PoseWithCovarianceStamped, 'pose')
    recording = files.read_recording(folder / 'verify')
    playback = Playback(recording)
    rig.publisher(playback.topics['uwb/range'], 'uwb/range', listeners=2)
    live = as_estimates(rig.play(playback), playback.shift)
    error = report.score(live, recording.truth, start=recording.ranges.time[0] + 3).position
    print(f'mean error {error.mean:.4f} m over {error.count} poses')
    assert error.mean < 0.135
    assert process.stop() == 0 and process.log.count('process has finished cleanly') == 2


@pytest.mark.parametrize(('name', 'view'), [('demo', 'position'), ('satellite_demo', 'attitude')])
def test_the_demos_give_poses_and_start_rviz(rig, name, view):
    rig.launch(name, rviz='true')
    rig.listen(PoseWithCovarianceStamped, 'pose')
    rig.wait(lambda: len(rig.poses) > 10, 'poses')
    arguments = recorded_arguments(rig)
    assert Path(arguments[1]).name == f'{view}.rviz' and f'__ns:={rig.ros.namespace}' in arguments
    camera = yaml.safe_load(Path(arguments[1]).read_text())['Visualization Manager']['Views']
    assert camera['Current']['Focal Point']['X'] == (6 if name == 'demo' else 0)
    assert 'unknown' not in rig.filter.log


@pytest.mark.parametrize('name', ['testbed', 'satellite'])
def test_attitude_launch_files_take_a_model_and_the_clock(rig, tmp_path, name):
    path = tmp_path / 'a: [model] #1.yaml'
    files.save_model(Model(ranges=RangeModel(noise=NoiseModel.gaussian(1.0))), path)
    rig.launch(name, model=path, use_sim_time='true')
    rig.said(']: ready', count=2)
    model, clock = parameters(rig, 'model_file', 'use_sim_time')
    assert (model.string_value, clock.bool_value) == (str(path), True)
    assert 'rviz' not in rig.filter.log


def anchors_file(folder, recording):
    files.write_track(recording, folder / 'track')
    return folder / 'track' / 'anchors.csv'


@pytest.mark.parametrize('autopilot', ['px4', 'mavros'])
def test_the_drone_s_estimate_reaches_the_autopilot_s_topic(rig, tmp_path, autopilot):
    variables, flight = generated_environment(), simulate_uwb(0, 3.0)
    from px4_msgs.msg import VehicleOdometry

    kind, topic = {
        'px4': (VehicleOdometry, 'fmu/in/vehicle_visual_odometry'),
        'mavros': (PoseWithCovarianceStamped, 'mavros/vision_pose/pose_cov'),
    }[autopilot]
    rig.launch('drone', variables, autopilot=autopilot, anchors_file=anchors_file(tmp_path, flight))
    rig.said(']: ready', count=2)
    received = rig.listen(kind, topic, qos_profile_sensor_data)
    rig.publisher(Playback(flight).topics['uwb/range'], 'uwb/range', listeners=2)
    rig.play(Playback(flight), finish=False)
    rig.wait(lambda: len(received) > 5, topic)
    assert 'unknown parameter' not in rig.filter.log


def test_the_fleet_gives_poses_and_starts_rviz(rig, tmp_path):
    drive = simulate_uwb(0, 3.0, rate=120, tags={'7': (0, 0, 0), '8': (1, 0, 0)})
    rig.launch('fleet', anchors_file=anchors_file(tmp_path, drive), output_rate=20, rviz='true')
    rig.said(']: ready')
    rig.play(Playback(drive), finish=False)
    poses = rig.listen(PoseWithCovarianceStamped, 'tag_8/pose')
    rig.wait(lambda: poses, 'a pose')
    view = yaml.safe_load(Path(recorded_arguments(rig)[1]).read_text())['Visualization Manager']
    assert view['Views']['Current']['Focal Point']['X'] == 6
    assert [item['Topic']['Value'] for item in view['Displays'][1:]] == ['markers']


def recorded_run(rig, path, storage='sqlite3', cut=False):
    """Write three seconds of a robot at (3, 2, 0), with the outputs of a filter that was wrong."""
    from bag_writing import ANCHORS, START, Stores, Types, header, transform, write

    types = Types(Stores.ROS1_NOETIC if storage == 'ros1' else Stores.ROS2_HUMBLE)
    space, messages = rig.ros.namespace, []
    old = files.model_to_text(Model(ranges=RangeModel(noise=NoiseModel.gaussian(9.0))))
    for number in range(120):
        time, anchor = START + number / 40, str(number % 4 + 1)
        stamp = header(time, anchor)
        if storage == 'ros1':
            stamp['seq'] = number
        distance = 1000 * math.dist((3, 2, 0), ANCHORS[anchor])
        messages.append(('/kit', time, types('sensor_msgs/Range', header=stamp, range=distance)))
        if storage != 'ros1':
            links = [
                transform('map', 'odom', (99, 0, 0), time=time),
                transform('odom', 'base_link', time=time),
            ]
            messages += [
                ('/tf', time, types('tf2_msgs/TFMessage', transforms=links)),
                (f'{space}/pose', time, types('geometry_msgs/PoseWithCovarianceStamped')),
                (f'{space}/noise_models', time, types('std_msgs/String', data=old)),
            ]
    write(path, types, messages, storage)
    if cut:
        (path / 'metadata.yaml').unlink()
        (part,) = path.iterdir()
        part.write_bytes(part.read_bytes()[:-40])
    given = {**anchor_parameters(ANCHORS), 'range_scale': 0.001}
    path.with_name('given.yaml').write_text(json.dumps({'/**': {'ros__parameters': given}}))
    return {
        'bag': path,
        'params_file': path.with_name('given.yaml'),
        'range_topics': '/kit',
        'tag_height': 0,
    }


def played_to_the_end(rig, **arguments):
    process = rig.launch('bag', **arguments)
    rig.node.create_subscription(PoseWithCovarianceStamped, 'pose', rig.poses.append, 1000)
    rig.wait(lambda: process.popen.poll() is not None, 'the launch to end')
    assert process.popen.returncode == 0 and len(rig.poses) > 80, process.log
    live = as_estimates(rig.poses)
    assert live.time.min() > 1e9, 'the old poses have no stamp'
    assert np.abs(live.position[20:] - (3, 2, 0)).max() < 0.5


def test_a_recorded_run_leaves_no_trace_in_the_new_one(rig, tmp_path):
    pytest.importorskip('rosbag2_py')
    from tf2_msgs.msg import TFMessage

    heard = []
    rig.node.create_subscription(TFMessage, '/tf', lambda m: heard.extend(m.transforms), 1000)
    played_to_the_end(rig, **recorded_run(rig, tmp_path / 'my bag; $(date) "1"'))
    assert 'new model' not in rig.filter.log and 'also broadcasts' not in rig.filter.log
    assert {item.child_frame_id for item in heard} >= {'odom', 'base_link'}
    assert max(item.transform.translation.x for item in heard) < 20


@pytest.mark.parametrize(('name', 'storage'), [('old.bag', 'ros1'), ('killed', 'mcap')])
def test_a_bag_that_ros_cannot_play_goes_through_the_player(rig, tmp_path, name, storage):
    played_to_the_end(rig, **recorded_run(rig, tmp_path / name, storage, cut=storage == 'mcap'))
    assert 'player_node' in rig.filter.log


def test_a_user_s_sensor_reaches_the_player_and_the_filter(rig, tmp_path):
    drive = simulate_uwb(0, 6.0, tag_height=1.0)
    truth = drive.truth.position
    files.write_track(drive.between(0, 2), tmp_path / 'track')
    fixes = np.column_stack([truth.time, truth.values[:, :2]])[:: len(truth.time) // 60]
    np.savetxt(tmp_path / 'track/gnss.csv', fixes, delimiter=',', header='time,x,y', comments='')
    (tmp_path / 'gnss.py').write_text(EXAMPLE)
    given = {'/**': {'ros__parameters': {'sensor_files': [str(tmp_path / 'gnss.py')]}}}
    (tmp_path / 'given.yaml').write_text(json.dumps(given))
    process = rig.launch(
        'bag', bag=tmp_path / 'track', params_file=tmp_path / 'given.yaml', tag_height=1
    )
    rig.node.create_subscription(PoseWithCovarianceStamped, 'pose', rig.poses.append, 1000)
    rig.wait(lambda: process.popen.poll() is not None, 'the launch to end')
    live = as_estimates(rig.poses, shift=1.0)
    assert process.popen.returncode == 0 and live.time[-1] > 5.5, process.log
    assert math.dist(live.position[-1, :2], fixes[-1, 1:]) < 0.5


def test_transforms_may_lie_in_the_namespace(rig):
    given = {'namespace_tf': 'true', 'initial_position': '[1,2.5,0]', 'gyro_scale': -1}
    rig.launch('filter', generated_environment(), **given)
    rig.said(']: ready', count=2)
    rig.wait(lambda: rig.node.count_publishers(f'{rig.ros.namespace}/tf'), 'the broadcaster')
    assert rig.node.count_publishers('/tf') == rig.node.count_subscribers('/tf_static') == 0
    place, scale = parameters(rig, 'initial_position', 'gyro_scale')
    assert (list(place.double_array_value), scale.double_value) == ([1, 2.5, 0], -1)


@pytest.mark.parametrize('typed', ['[/a,b/{anchor}]', "['/a', 'b/{anchor}']", '/a,b/{anchor}'])
def test_range_topics_takes_a_list(rig, typed):
    rig.launch('filter', range_topics=typed)
    rig.said(']: ready', count=2)
    assert parameters(rig, 'range_topics')[0].string_array_value == ['/a', 'b/{anchor}']


@pytest.mark.parametrize('argument', ['params_file', 'anchors_file'])
def test_a_missing_file_ends_the_launch_with_its_name(rig, argument):
    process = rig.launch('filter', **{argument: 'absent.yaml'})
    assert process.popen.wait(60) != 0
    assert 'absent.yaml' in process.log
