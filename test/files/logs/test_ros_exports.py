"""What rostopic, ros2 topic echo and PlotJuggler write."""

import numpy as np
import pytest
from log_writing import (
    DISTANCES,
    FIELD,
    FORCE,
    GYRO,
    PLACES,
    ROUNDS,
    START,
    check_imu,
    expected,
    nanoseconds,
    plotjuggler,
    read,
    ros2_echo,
    rostopic_list,
    rounds,
    row,
    rows_read,
    save,
    says,
    site,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording, read_truth

NUMBERS = range(4)
HEADER = '%time,field.header.seq,field.header.stamp,field.header.frame_id'


@pytest.fixture
def log(tmp_path):
    return tmp_path / 'export.csv'


def rostopic(fields, rows, frame='base'):
    yield HEADER + ''.join(f',field.{name}' for name in fields)
    for k, cells in enumerate(rows):
        yield row(nanoseconds(k) + 400_000, k, nanoseconds(k), frame, *cells)


def axes(name, joint='.'):
    return [f'{name}{joint}{axis}' for axis in 'xyz']


def indexed(name, count=4):
    return [f'{name}{at}' for at in range(count)]


@pytest.mark.parametrize('tool', [rostopic_list, ros2_echo, plotjuggler])
def test_ranges_need_no_setting(log, tool):
    assert rows_read(read(log, tool(), **site())) == expected(start=START)


@pytest.mark.parametrize(
    ('fields', 'cells'),
    [
        (indexed('data'), lambda d: [d]),
        (indexed('ranges') + indexed('valid'), lambda d: [d, [1] * 4]),
        (indexed('ids') + indexed('distances'), lambda d: [[3, 2, 1, 0], d[::-1]]),
        (['id', *indexed('dis_arr', 8)], lambda d: [7, d, [0.0] * 4]),
        (indexed('range_mm'), lambda d: [d * 1000]),
        (
            ['id', *(f'nodes{at}.{name}' for at in NUMBERS for name in ('role', 'id', 'dis'))],
            lambda d: [9, *([1, at, d[at]] for at in (2, 0, 3, 1))],
        ),
    ],
)
def test_rostopics_arrays(log, fields, cells):
    recording = read(log, rostopic(fields, map(cells, DISTANCES)), **site(NUMBERS))
    assert rows_read(recording) == expected(NUMBERS, START)


def test_numbered_fields_that_are_no_array_are_columns(log):
    lines = rostopic([f'range{at}' for at in (1, 2, 3, 4)], [[sizes] for sizes in DISTANCES])
    recording = read(log, lines, **site([1, 2, 3, 4]))
    assert rows_read(recording) == expected([1, 2, 3, 4], START + 0.0004)


def test_lists_may_be_longer_or_shorter_than_in_the_first_message(log):
    header, *lines = rostopic_list()
    header, lines[0] = (line.rsplit(',', 2)[0] for line in (header, lines[0]))
    lines[4] = lines[4].rsplit(',', 4)[0]
    lost = [(START, 'B21C'), (START + 0.4, '4E07'), (START + 0.4, 'B21C')]
    kept = [item for item in expected(start=START) if item[:2] not in lost]
    assert rows_read(read(log, [header, *lines], **site())) == kept


def test_a_file_for_each_anchor_gives_the_anchors_too_and_may_be_joined(tmp_path):
    header = '%time,field.stamp,field.id,field.x,field.y,field.z,field.distanceToTag,field.rssi'
    joined = []
    for at, name in enumerate(['north', 'B2', 'B4', 'run_7']):
        cells = ((nanoseconds(k), at, PLACES[at], DISTANCES[k, at], -80) for k in range(ROUNDS))
        lines = [header, *(row(item[0] + 400_000, *item) for item in cells)]
        save(tmp_path / 'export' / f'{name}.csv', lines)
        joined += lines
    for path in (tmp_path / 'export', save(tmp_path / 'joined.csv', joined)):
        for given in ({}, {'range_field': 'field.distanceToTag'}):
            recording = read_recording(path, given)
            assert rows_read(recording) == expected(NUMBERS, START)
            assert list(recording.anchors.values()) == PLACES


@pytest.mark.parametrize('name', ['anchor_{}', '_slash_uwb_slash_an{}', 'uwb-a{}-range', '{}'])
def test_a_files_name_may_be_all_that_names_its_anchor(tmp_path, name):
    for at in NUMBERS:
        lines = (row(nanoseconds(k), DISTANCES[k, at]) for k in range(ROUNDS))
        save(tmp_path / f'{name.format(at)}.csv', ['%time,field.data', *lines])
    assert rows_read(read_recording(tmp_path, site(NUMBERS))) == expected(NUMBERS, START)


def test_parameters_give_paths_as_for_a_bag(log):
    fields = [f'seen{at}.{name}' for at in NUMBERS for name in ('peer', 'cm', 'status')]
    rows = ([[at, sizes[at] * 100, int(at == 3)] for at in NUMBERS] for sizes in DISTANCES)
    paths = {'range_list_field': 'seen', 'range_field': 'cm', 'range_anchor_field': 'peer'}
    given = site(NUMBERS) | paths | {'range_valid_field': 'status=0', 'range_scale': 0.01}
    recording = read(log, rostopic(fields, rows), **given)
    assert rows_read(recording) == [item for item in expected(NUMBERS, START) if item[1] != '3']
    assert not says(recording, 'no effect')


def test_a_folder_of_topics_with_its_truth(tmp_path):
    fields = [*axes('orientation'), 'orientation.w', *axes('angular_velocity')]
    fields += [*indexed('angular_velocity_covariance', 9), *axes('linear_acceleration')]
    rows = ([[0, 0, 0, 1], GYRO[k], [0.0] * 9, FORCE[k]] for k in range(ROUNDS))
    save(tmp_path / 'imu.csv', rostopic(fields, rows))
    save(tmp_path / 'compass.csv', rostopic(axes('magnetic_field'), FIELD))
    save(tmp_path / 'battery.csv', rostopic(['voltage'], [[12.0]] * 3))
    pose = [*axes('pose.position'), *axes('pose.orientation'), 'pose.orientation.w']
    save(tmp_path / 'truth.csv', rostopic(pose, [[1, 2, 3, 0, 0, 1, 0]] * 2))
    recording = read_recording(tmp_path)
    check_imu(recording, START, step=0.1)
    assert says(recording, 'did not read battery.csv')
    for truth in (recording.truth, read_truth(tmp_path / 'truth.csv')):
        assert truth.position.values.tolist() == [[1, 2, 3]] * 2
        assert truth.attitude.values.tolist() == [[0, 0, 1, 0]] * 2


@pytest.mark.parametrize(('frame', 'tail'), [('{}', ''), ('anchor_{}', ',0.01')])
def test_ros2s_range_with_a_number_for_a_frame_or_with_a_variance(log, frame, tail):
    lines = (
        f'{k // 10},{k % 10 * 10**8},{frame.format(name)},1,0.0,0.0,60.0,{size}{tail}'
        for k, items in rounds(NUMBERS)
        for name, _, size in items
    )
    warning = 'WARNING: topic [/uwb/range] does not appear to be published yet'
    assert rows_read(read(log, [warning, *lines], **site(NUMBERS))) == expected(NUMBERS)


def test_ros2s_other_messages_are_told_by_their_width(tmp_path):
    def echo(name, frame, cells):
        lines = (row(START + k // 10, k % 10 * 10**8, frame, *cells(k)) for k in range(ROUNDS))
        save(tmp_path / name, lines)

    none = [0.0] * 9
    echo('a.csv', 'imu_link', lambda k: [[0.0] * 4, none, GYRO[k], none, FORCE[k], none])
    echo('b.csv', '', lambda k: [FIELD[k], none])
    check_imu(read_recording(tmp_path), START, step=0.1)
    echo('c.csv', 'odom', lambda k: ['base', [0.0] * 43, [1.0, 0, 0, 0, 0, 2.0], [0.0] * 36])
    assert read_recording(tmp_path).readings['odometry'].values[0].tolist() == [1, 0, 2]


def test_table_columns_names_the_fields_of_any_other_message(log):
    names = ['sec', 'nanosec', 'anchor', 'a', 'b', 'c', 'e', 'range']
    assert rows_read(read(log, ros2_echo(), **site(), table_columns=names)) == expected(start=START)


def test_plotjuggler_with_several_topics(log):
    topics = {
        '/imu/data': [
            'header/stamp',
            *axes('angular_velocity', '/'),
            *axes('linear_acceleration', '/'),
        ],
        '/imu/mag': ['header/stamp/sec', 'header/stamp/nanosec', *axes('magnetic_field', '/')],
        '/kit': [f'peers[{at}]/{name}' for at in range(5) for name in ('id', 'range')],
        '/battery': ['voltage'],
    }
    lines = ['__time,' + ','.join(f'{k}/{name}' for k, names in topics.items() for name in names)]
    for k, items in rounds(NUMBERS):
        time = f'{START + k / 10:.6f}'
        peers = [f'{number:.9f}' for name, _, size in items for number in (name, size)]
        lines.append(row(f'{START + k / 10 + 0.01:.6f}', time, GYRO[k], FORCE[k], [''] * 16))
        lines.append(row(time, [''] * 7, START + k // 10, k % 10 * 10**8, FIELD[k], peers, ',,12'))
    recording = read(log, lines, **site(NUMBERS))
    check_imu(recording, START, step=0.1)
    assert rows_read(recording) == expected(NUMBERS, START)
    assert says(recording, 'did not read the topics /battery')


def test_plotjugglers_topics_are_chosen_as_a_bags(log):
    header, *lines = plotjuggler()
    lines = [f'{header},/sonar/range', *(f'{line},1.5' for line in lines)]
    with pytest.raises(EmpiricalKfError, match='several topics could hold the ranges'):
        read(log, lines, **site())
    for pattern in ('/uwb/*', '/uwb/anchor_{anchor}', '/uwb/anchor_{anchor}/range'):
        assert rows_read(read(log, lines, **site(), range_topics=pattern)) == expected(start=START)


def test_dotted_paths_as_bagpy_writes_them(log):
    lines = ['Time,header.seq,header.stamp.secs,header.stamp.nsecs,header.frame_id,range']
    for k, items in rounds():
        stamp = f'{START + k / 10 + 0.02:.3f},{k},{START + k // 10},{k % 10 * 10**8}'
        lines += [f'{stamp},{name},{size}' for name, _, size in items]
    np.testing.assert_equal(rows_read(read(log, lines, **site())), expected(start=START))
