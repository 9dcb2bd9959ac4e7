"""docs/add-a-sensor.md, run as it is written, and what `add_sensor` refuses."""

import re
import shlex
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sensor_example import BEACON, EXAMPLE, PAGE

from empirical_kf import files
from empirical_kf.cli.main import main
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Reading, Recording, Series, Settings, kernel, replay
from empirical_kf.estimation.kernel import reference
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.messages import MessageMapper
from empirical_kf.models import Model, rotation
from empirical_kf.ros.arguments import values_for
from empirical_kf.sensors import add_sensor, catalogue, user_sensors
from empirical_kf.simulation import simulate_uwb

PLANAR, GAP = Settings(tag_height=1.0), (15.0, 30.0)

compiled = pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')


@pytest.fixture(autouse=True)
def forget_sensors(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(user_sensors, '_loaded', {})
    Path('gnss.py').write_text(EXAMPLE)
    before = list(catalogue.SENSORS)
    yield
    catalogue.SENSORS[:] = before


def drive(seed, duration=40.0, gap=GAP):
    """Return a drive with no ranges in the gap, and fixes of which a few are metres off."""
    recording, generator = simulate_uwb(seed, duration, tag_height=1.0), np.random.default_rng(seed)
    time = np.arange(0.1, duration - 0.1, 0.2)
    fixes = position_at(recording.truth, time)[:, :2] + 0.15 * np.sin(time[:, None] / [4, 7])
    fixes += 0.15 * generator.standard_t(2, fixes.shape)
    heard = (recording.ranges.time < gap[0]) | (recording.ranges.time > gap[1])
    return replace(recording, ranges=recording.ranges.select(heard)), Series(time, fixes)


def save(folder, recording, fixes):
    files.write_track(recording, folder)
    rows = np.column_stack([fixes.time, fixes.values])
    np.savetxt(f'{folder}/gnss.csv', rows, delimiter=',', header='time,x,y', comments='')


@compiled
@pytest.mark.parametrize('options', [['--report', 'fit.html'], ['--no-truth']])
@pytest.mark.thorough
def test_the_example_carries_a_robot_through_a_gap(options):
    save('monday', *drive(1, 30.0, (0, 0)))
    save('tuesday', *(tuesday := drive(2)))
    lines = re.findall('^empirical-kf .*', PAGE.replace('station.py', 'gnss.py'), re.M)
    fit, play = (shlex.split(line)[1:] for line in lines)
    assert main([*fit, *options]) == 0
    (learned,) = files.load_model('model.yaml').sensors
    assert [noise.spread for noise in learned.noise] == pytest.approx([0.2, 0.2], rel=0.5)
    assert options == ['--no-truth'] or 'Errors of the gnss x' in Path('fit.html').read_text()
    means = []
    for more in ([], ['--smooth']):
        assert main([*play, *more]) == 0
        track = files.read_estimates('estimate.csv')
        track = track.select((track.time > GAP[0]) & (track.time < GAP[1]))
        error = (track.position - position_at(tuesday[0].truth, track.time))[:, :2]
        pull = np.linalg.solve(track.position_covariance[:, :2, :2], error[..., None])[..., 0]
        assert len(error) > 70
        assert np.mean(np.sum(error * pull, axis=1) < 5.99) > 0.8
        means.append(np.hypot(*error.T).mean())
    assert means[1] < means[0] < 0.4


@compiled
def test_a_function_of_the_rotation_gives_the_same_in_both_kernels(monkeypatch):
    add_sensor('nose', lambda _, turn: turn[:, :2, 0], ['cosine', 'sine'], 0.02, unit='')
    recording = simulate_uwb(3, 2.0, rate=30, tag_height=1.0, odometry=True)
    time = np.arange(0.11, 1.9, 0.1)
    nose = rotation.matrix(attitude_at(recording.truth, time))[:, :2, 0]
    recording = replace(recording, readings={**recording.readings, 'nose': Series(time, nose)})
    fast = replay(recording, PLANAR)
    assert rotation.matrix(fast.quaternion[-1])[:2, 0] @ nose[-1] > 0.98
    monkeypatch.setattr(kernel, 'Kernel', reference.Kernel)
    np.testing.assert_allclose(replay(recording, PLANAR).position, fast.position, atol=1e-6)


@pytest.mark.parametrize('measure', [lambda *_: 1 / 0, lambda p, _: p, lambda p, _: p[:, 0] / 0])
def test_a_function_that_fails_is_reported_and_changes_nothing(measure):
    add_sensor('odd', measure, ['x'], 1.0)
    recording = simulate_uwb(0, 1.0, tag_height=1.0)
    estimator = Estimator(PLANAR, None, recording.anchors)
    for item in recording.measurements():
        estimator.add(item)
    before = estimator.estimate()
    estimator.add(Reading(before.time, 'odd', (3.0,)))
    assert np.array_equal(estimator.estimate().position, before.position)
    assert any('odd readings are skipped' in text for text in estimator.problems())


@pytest.mark.parametrize(
    'change',
    [
        {'name': 'gyro'},
        {'name': 'truth'},
        {'name': '../x'},
        {'columns': []},
        {'columns': [*'abcdefg']},
        {'columns': ['time']},
        {'deviation': 0},
        {'fields': ['a', 'b']},
        {'message_type': 'Point'},
        {'message_type': int},
        {'measure': 3},
        {'deviation': [1, 2]},
        {'fields': ['point..x']},
        {'topic': 'my fix'},
    ],
)
def test_a_wrong_declaration_is_refused(change):
    with pytest.raises(EmpiricalKfError):
        add_sensor(**{'name': 'a', 'measure': max, 'columns': ['x'], 'deviation': 1, **change})


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('\n1 / 0', 'line 2: ZeroDiv'),
        ('', 'no sensor'),
        ('def f(:', 'SyntaxError'),
        ('raise SystemExit', 'line 1: SystemExit'),
        (2 * EXAMPLE, 'again by gnss.py'),
        (EXAMPLE.replace("'gnss'", "'height'"), r'line \d+: the name'),
    ],
    ids=range(6),
)
def test_a_wrong_file_is_named(text, cause):
    Path('gnss.py').write_text(text)
    with pytest.raises(EmpiricalKfError, match=f'gnss.py.*{cause}'):
        files.read_settings({'sensor_files': 'gnss.py'})


def test_neither_a_recording_nor_a_model_runs_code(capsys):
    save('track', *drive(0, 2.0))
    Path('track/parameters.yaml').write_text(
        '/**:\n  ros__parameters:\n    sensor_files: gnss.py\n'
    )
    Path('model.yaml').write_text(files.model_to_text(Model()) + '    sensor_files: gnss.py\n')
    command = ['replay', 'track', '--out', 'estimate.csv']
    assert main([*command, '-p', 'model_file:=model.yaml']) == 0
    assert 'did not read gnss.csv' in capsys.readouterr().err
    for file in ('model.yaml', 'track/parameters.yaml'):
        assert main([*command, '--params-file', file]) != 0
        # The nodes and the launch files both read their parameter files here.
        with pytest.raises(EmpiricalKfError, match='may not set sensor_files'):
            values_for(file, '/filter_node')
    assert 'gnss' not in catalogue.declared()


def test_a_file_may_be_named_twice_but_not_a_sensor():
    files.read_settings({'sensor_files': ['gnss.py', './gnss.py']})
    Path('other.py').write_text(EXAMPLE)
    with pytest.raises(EmpiricalKfError, match='by gnss.py, and again by other.py'):
        files.read_settings({'sensor_files': ['gnss.py', 'other.py']})
    with pytest.raises(EmpiricalKfError, match='cannot read .*lost.py.*current folder'):
        files.read_settings({'sensor_files': 'lost.py'})


def test_no_output_replaces_the_file():
    save('track', *drive(0, 1.0))
    assert main(['replay', 'track', '--out', 'gnss.py', '-p', 'sensor_files:=gnss.py']) == 2
    assert Path('gnss.py').read_text() == EXAMPLE


@pytest.mark.parametrize(
    ('unit', 'named', 'value'),
    [('rad', 'deg', np.pi), ('mm', 'cm', 1800), ('lx', 'lx', 180), ('lx', 'klx', None)],
)
def test_a_heading_s_unit_is_converted_or_refused(unit, named, value):
    add_sensor('odd', max, [f'a ({unit})'], 1.0, unit=unit)
    Path('odd.csv').write_text(f'time,a [{named}]\n0.5,180\n')
    if value is None:
        with pytest.raises(EmpiricalKfError, match='odd.csv: the unit'):
            files.read_recording('odd.csv')
    else:
        assert files.read_recording('odd.csv').readings['odd'].values[0] == pytest.approx([value])


def test_in_a_bag_it_shares_a_topic_is_no_truth_and_is_missed():
    from bag_writing import ANCHORS, START, Types, header, range_messages, read_bag, write, xyz

    add_sensor(
        'tilt',
        max,
        ['x'],
        1.0,
        topic='imu/data',
        message_type='sensor_msgs/Imu',
        fields=['orientation.x'],
    )
    add_sensor('absent', max, ['x'], 1.0)
    types, stamp = Types(), header(START)
    pose = types('geometry_msgs/PoseStamped', header=stamp, pose={'position': xyz(1, 2, 3)})
    messages = [
        ('/imu/data', START, types('sensor_msgs/Imu', header=stamp)),
        ('/gnss/point', START, pose),
    ]
    bag = write(Path('bag'), types, range_messages(types, 4) + messages)
    recording = read_bag(bag, {'sensor_files': 'gnss.py'}, anchors=ANCHORS)
    assert {'tilt', 'gyro'} <= set(recording.readings) and recording.truth is None
    notes = ' '.join(recording.notes)
    assert 'did not read /gnss/point (PoseStamped)' in notes and 'missing: the absent' in notes


def test_the_page_s_example_needs_no_anchors():
    Path('station.py').write_text(BEACON)
    user_sensors.load_sensors(['station.py'])
    truth, time = simulate_uwb(0, 8.0, tag_height=1.0).truth, np.arange(0.1, 7.9, 0.2)
    turns = np.tile(np.eye(3), (len(time), 1, 1))
    values = catalogue.find('station').pose.measure(position_at(truth, time), turns)
    values += np.random.default_rng(0).normal(0, [0.01, 3e-4, 3e-4, 3e-4], values.shape)
    track = replay(Recording(readings={'station': Series(time, values)}), PLANAR)
    assert np.abs(track.position - position_at(truth, time)).mean() < 0.03


def test_six_components_and_a_covariance_are_read_and_count():
    columns = ['x', 'y', 'z', 'u', 'v', 'w']
    add_sensor('twins', lambda position, _: np.tile(position, 2), columns, 0.1)
    Path('track').mkdir()
    rows = [f'{step / 5},1,2,3,{2 + step / 1e4},2,3,25' for step in range(10)]
    Path('track/twins.csv').write_text('\n'.join(['time,x,y,z,u,v,w,cov_uu', *rows]))
    track = replay(files.read_recording('track'))
    assert track.position[-1] == pytest.approx([1, 2, 3], abs=0.01)


def test_its_covariance_is_read_from_a_message():
    paths = {'fields': ['at[0]', 'at[1]'], 'covariance': 'spread'}
    add_sensor('spot', lambda position, _: position[:, :2], ['x', 'y'], 0.1, **paths)
    convert = MessageMapper({}).converter('spot', '/spot', 'any/msg/Spot')
    (reading,) = convert(SimpleNamespace(at=[1, 2], spread=[4, 1, 1, 9]), 5.0)
    assert reading == Reading(5.0, 'spot', (1, 2), [(4, 1), (1, 9)])


def test_a_user_s_sensor_keeps_a_name_that_is_now_built_in():
    add_sensor('navsat', lambda position, _: position[:, :2], ['x', 'y'], 0.1)
    estimator = Estimator(PLANAR)
    assert estimator.add(Reading(1.0, 'navsat', (4.0, 5.0)))
    assert estimator.estimate().position == pytest.approx([4, 5, 1], abs=0.01)
    assert estimator.datum() is None
