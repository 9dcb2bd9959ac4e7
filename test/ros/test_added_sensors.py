"""Time differences, height and a user's own sensor, through all three nodes."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip('rclpy')

from ros_rig import anchor_parameters, as_estimates
from sensor_example import EXAMPLE

from empirical_kf import files
from empirical_kf.estimation import Differences, Recording, Series, kernel
from empirical_kf.estimation.truth import position_at
from empirical_kf.fields import getter
from empirical_kf.messages import MessageSettings
from empirical_kf.ros.filter.missing_sensors import missing_sensors
from empirical_kf.ros.player.playback import Playback
from empirical_kf.ros.subscriptions import Feed
from empirical_kf.sensors import add_sensor, catalogue
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite


@pytest.fixture
def forget_sensors():
    before = list(catalogue.SENSORS)
    yield
    catalogue.SENSORS[:] = before


def write_flight(folder):
    drive, generator = simulate_uwb(0, 12.0), np.random.default_rng(0)
    names, anchors = list(drive.anchors), np.array(list(drive.anchors.values()))
    time = np.arange(0.02, 11.9, 0.02)
    place, link = position_at(drive.truth, time), np.arange(len(time)) % len(names)
    ends = [np.linalg.norm(place - anchors[at], axis=1) for at in (link, link - 1)]
    links = tuple((name, names[at - 1], '') for at, name in enumerate(names))
    pairs = Differences(time, ends[0] - ends[1] + generator.normal(0, 0.05, len(time)), link, links)
    seen = Series(time + 0.001, place + generator.normal(0, 0.02, place.shape)).select(np.s_[::5])
    readings = {
        'height': Series(seen.time, seen.values[:, 2:]),
        'barometer': Series(seen.time, seen.values[:, 2:] + 300),
    }
    files.write_track(replace(drive, ranges=None, differences=pairs, readings=readings), folder)
    rows = np.column_stack([seen.time, seen.values[:, :2]])
    np.savetxt(folder / 'gnss.csv', rows, delimiter=',', header='time,x,y', comments='')
    return drive, len(time)


@pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')
def test_they_are_played_filtered_diagnosed_and_learned(rig, tmp_path):
    drive, count = write_flight(tmp_path / 'track')
    (tmp_path / 'gnss.py').write_text(EXAMPLE)
    shared = {**anchor_parameters(drive.anchors), 'sensor_files': str(tmp_path / 'gnss.py')}
    patient = rig.patient('tdoa', 'height', 'barometer', 'gnss/point')
    rig.start_filter({**shared, **patient, 'reorder_window': 10.0, 'tdoa_topic': 'tdoa'})
    rig.said('ready', rig.ros.start('noise_model_node', {**shared, **patient}))
    playing = {'recording': str(tmp_path / 'track'), 'playback_rate': 6, 'playback_listeners': 2}
    rig.said('played to the end', rig.ros.start('player_node', {**shared, **playing}))
    for sensor in ('tdoa', 'height', 'barometer', 'gnss'):
        least = 0.9 * (count if sensor == 'tdoa' else count / 5)
        rig.wait(lambda sensor=sensor, least=least: rig.count(sensor, 'received') > least, sensor)
    live = as_estimates(rig.poses, shift=1.0)
    assert np.nanmedian(np.abs(live.position - position_at(drive.truth, live.time))) < 0.08
    assert not rig.set('filter_node', 'sensor_files', ['other.py']).successful
    answer = rig.call('noise_model_node/fit')
    assert answer.success and all(
        name in answer.message for name in ('gnss:', 'height:', 'barometer:')
    )
    assert 'waiting for range' not in rig.filter.log


def test_the_player_makes_any_message_or_says_why_not(forget_sensors):
    readings = {
        'height': Series(np.array([1.0]), np.array([[1.0]])),
        'own': Series(np.array([1.0, 2.0]), np.array([[3.0], [np.nan]])),
    }

    def playback(kind, path, simulated=False, topic='own'):
        add_sensor('own', max, ['x'], 1.0, topic=topic, message_type=kind, fields=path)
        return Playback(Recording(name='track', readings=readings), on_simulated_time=simulated)

    for kind, path, count in (
        ('sensor_msgs/Joy', 'axes[2]', 2),
        ('sensor_msgs/MagneticField', 'magnetic_field_covariance[1]', 2),
        ('std_msgs/Int32', 'data', 1),
    ):
        playing = playback(kind, path, simulated=True)
        messages = [message for _, topic, message in playing if topic == 'own']
        assert (getter(path)(messages[0]), len(messages)) == (3, count)
        assert playing.unfit['own'] == 2 - count
    for playing, reason in (
        (lambda: playback('std_msgs/Int32', 'data'), 'use_sim_time'),
        (lambda: playback('lost_msgs/Fix', 'x'), 'source the workspace'),
        (lambda: playback('sensor_msgs/Range', 'size'), 'cannot be set'),
        (lambda: playback('sensor_msgs/Range', max), 'a function'),
        (lambda: playback('sensor_msgs/Joy', 'axes[0]', topic='height'), 'another sensor'),
    ):
        assert reason in playing().unplayed['own']
        assert [topic for _, topic, _ in playing()] == ['height']


def test_it_may_share_a_topic_and_is_awaited(rig, tmp_path, forget_sensors):
    code = EXAMPLE.replace('gnss/point', 'height')
    (tmp_path / 'gnss.py').write_text(code)
    given = {'sensor_files': str(tmp_path / 'gnss.py')}
    # Its path stands in for a driver's topic, of which only the name matters.
    rig.start_filter(given, '-r', 'path:=tdoa_data')
    rig.wait(lambda: rig.node.count_publishers('tdoa_data'), 'the topic')
    files.read_settings(given)
    feeds = [Feed('gnss', 'height', '/silent')]
    ranges, own = missing_sensors(rig.node, MessageSettings(), feeds, has_anchors=True)
    assert 'choose one with tdoa_topic' in ranges and own.startswith('waiting for gnss')


@pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')
def test_a_satellites_other_inputs_are_played_and_received(rig, tmp_path):
    tumble = simulate_satellite(0, 10.0, gyro=True)
    time = tumble.truth.attitude.time
    others = {
        'star_tracker': tumble.truth.attitude,
        'currents': Series(time, np.column_stack([np.sin(time), np.cos(time)])),
        'wheel_momentum': Series(time, np.zeros((len(time), 3))),
        'orbit_position': Series(time, np.tile([7e6, 0.0, 0.0], (len(time), 1))),
    }
    files.write_track(replace(tumble, readings={**tumble.readings, **others}), tmp_path / 'track')
    rig.start_filter({'range_topics': ['none'], 'reorder_window': 10.0})
    playing = {'recording': str(tmp_path / 'track'), 'playback_rate': 3, 'playback_listeners': 1}
    rig.said('played to the end', rig.ros.start('player_node', playing))
    for sensor in others:
        rig.wait(lambda sensor=sensor: rig.count(sensor, 'received') > len(time) / 2, sensor)
        assert rig.count(sensor, 'skipped: malformed') == 0
    assert rig.status('filter')['gyro bias (rad/s)'].count(',') == 2
