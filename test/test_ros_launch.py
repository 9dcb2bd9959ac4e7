"""The launch files, through the real `ros2 launch`."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from ros_rig import as_estimates, running_rig

from empirical_kf import files, learning, report
from empirical_kf.estimation import Settings
from empirical_kf.models import Model, RangeModel
from empirical_kf.noise import NoiseModel

pytest.importorskip(
    'launch_ros', reason='launch_ros has no wheel; it comes with a ROS installation'
)

from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import GetParameters

from empirical_kf.ros.playback import Playback

ROOT = Path(__file__).parents[1]


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!{sys.executable}\nimport json, sys\n{body}\n')
    path.chmod(0o755)


def recorder(path):
    """Write a program that prints its arguments, in place of one that needs a screen or a bag."""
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
    for node in ('filter_node', 'noise_model_node', 'player_node'):
        body = f'from empirical_kf.ros.{node} import main\nsys.exit(main())'
        script(folder / 'lib' / 'empirical_kf' / node, body)
    recorder(folder / 'lib' / 'rviz2' / 'rviz2')
    recorder(folder / 'bin' / 'ros2')
    return folder


@pytest.fixture
def rig(prefix):
    command = shutil.which('ros2') or pytest.skip('the ros2 command is not on the path')
    variables = {
        'AMENT_PREFIX_PATH': f'{prefix}:{os.environ.get("AMENT_PREFIX_PATH", "")}',
        'PATH': f'{prefix / "bin"}:{os.environ["PATH"]}',
        'PYTHONUNBUFFERED': '1',
    }
    with running_rig() as running:

        def launch(name, **arguments):
            arguments['namespace'] = running.ros.namespace
            given = [f'{key}:={value}' for key, value in arguments.items()]
            line = [command, 'launch', '--noninteractive', 'empirical_kf', f'{name}.launch.py']
            running.filter = running.ros.run([*line, *given], variables)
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
def test_the_demos_give_poses_and_start_rviz(rig, prefix, name, view):
    rig.launch(name, rviz='true')
    rig.listen(PoseWithCovarianceStamped, 'pose')
    rig.wait(lambda: len(rig.poses) > 10, 'poses')
    shown = prefix / 'share' / 'empirical_kf' / 'config' / f'{view}.rviz'
    arguments = recorded_arguments(rig)
    assert arguments[:2] == ['-d', str(shown)] and f'__ns:={rig.ros.namespace}' in arguments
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


def test_a_bag_is_played_on_simulated_time_and_its_path_stays_one_word(rig, tmp_path):
    bag = tmp_path / 'my bag; $(date) "1"'
    bag.mkdir()
    rig.launch('bag', bag=bag, rate=2, range_topics='/uwb/{anchor}/range')
    arguments = recorded_arguments(rig)
    assert arguments[:3] == ['bag', 'play', str(bag)] and '--clock' in arguments
    assert arguments[arguments.index('--rate') + 1] == '2'
    rig.said(']: ready', count=2)
    clock, topics = parameters(rig, 'use_sim_time', 'range_topics')
    assert clock.bool_value and topics.string_array_value == ['/uwb/{anchor}/range']


@pytest.mark.parametrize('typed', ['[/a,b/{anchor}]', "['/a', 'b/{anchor}']", '/a,b/{anchor}'])
def test_range_topics_takes_a_list(rig, typed):
    rig.launch('filter', range_topics=typed)
    rig.said(']: ready', count=2)
    assert parameters(rig, 'range_topics')[0].string_array_value == ['/a', 'b/{anchor}']


@pytest.mark.parametrize('argument', ['params_file', 'anchors_file'])
def test_a_missing_file_ends_the_launch_with_its_name(rig, argument):
    process = rig.launch('filter', **{argument: 'absent.yaml'})
    process.popen.wait(60)
    assert 'absent.yaml' in process.log
