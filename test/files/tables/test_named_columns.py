"""Any table can be read without editing it, and advice on how is right."""

import math

import numpy as np
import pytest
from log_writing import (
    DEGREE,
    DISTANCES,
    FIELD,
    FORCE,
    GYRO,
    IDS,
    PLACES,
    ROUNDS,
    START,
    check_imu,
    expected,
    plain,
    read,
    row,
    rows_read,
    save,
    says,
    site,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording
from empirical_kf.files.recordings import read_requested
from empirical_kf.files.request import Request


@pytest.fixture
def log(tmp_path):
    return tmp_path / 'log.csv'


def long_table(header, cells):
    return [header, *(row(*cells(round(t * 10), name, size)) for t, name, size in expected())]


@pytest.mark.parametrize(
    ('header', 'parameters'),
    [
        ('Time,Address,Range_cm,Power', {}),
        ('t,Anchor_ID,Raw_Distance_cm,Filtered_Distance_cm', {'range_field': 'Raw_Distance_cm'}),
        (
            'When,Peer (hex),How far (cm),range',
            {'time_field': 'when', 'range_anchor_field': 'Peer (hex)', 'range_field': 'How far'},
        ),
        ('time,anchor,range [ticks],q', {'range_scale': 0.01}),
        ('time,range,anchor,q', {'table_columns': ['time', 'anchor', 'range_cm', 'unused']}),
    ],
)
def test_parameters_name_the_columns_of_ranges(log, header, parameters):
    lines = long_table(header, lambda k, name, size: (k / 10, name, size * 100, 1))
    recording = read(log, lines, **site(), **parameters)
    assert rows_read(recording) == expected() and not says(recording, 'no effect')


def test_an_error_names_the_parameter_that_helps(log):
    with pytest.raises(EmpiricalKfError, match="set range_field.*'raw_range'"):
        read(log, ['time,anchor,raw_range,smooth_range', '0,1,2,3'], **site())
    with pytest.raises(EmpiricalKfError, match='range_anchor_field names pere, which it does not'):
        read(log, ['time,peer,range', '0,1,2'], **site(), range_anchor_field='pere')


@pytest.mark.parametrize(
    ('rule', 'good', 'bad'),
    [('ok', '1', '0'), ('ok', 'True', 'false'), ('ok=0', '0.0', '3'), ('ok=Fine', 'FINE', '')],
)
def test_a_flag_leaves_out_ranges(log, rule, good, bad):
    lines = long_table('t,ok,id,range', lambda k, *rest: (k / 10, good if k else bad, *rest))
    recording = read(log, lines, **site(), range_valid_field=rule)
    assert rows_read(recording) == expected()[4:] and says(recording, 'left out 4 ranges')


@pytest.mark.parametrize(
    ('header', 'cells', 'start', 'parameters'),
    [
        ('sec,nanosec', lambda k: (START + k // 10, k % 10 * 10**8), START, {}),
        ('time,nanosec', lambda k: (k // 10, k % 10 * 10**8), 0, {}),
        ('stamp_sec,stamp_nsec', lambda k: (k // 10, k % 10 * 10**8), 0, {}),
        ('tv_sec,tv_usec', lambda k: (START + k // 10, k % 10 * 10**5), START, {}),
        ('a,b', lambda k: (k // 10, k % 10 * 10**8), 0, {'time_field': ['a', 'b']}),
        ('time,sec,nanosec', lambda k: (k / 10, 5, 0), 0, {}),
        ('millis', lambda k: (k * 100,), 0, {}),
        ('seq', lambda k: (k + 50,), 5, {'sample_rate': 10}),
        ('time', lambda k: (k,), 0, {'sample_rate': 10, 'time_field': 'time'}),
        ('Time', lambda k: (f'12:00:{k / 10:06.3f}',), 43200, {}),
    ],
)
def test_clocks(log, header, cells, start, parameters):
    lines = long_table(f'{header},anchor,range', lambda k, *rest: (*cells(k), *rest))
    assert rows_read(read(log, lines, **site(), **parameters)) == expected(start=start)


def test_advice_on_time_is_right(log):
    with pytest.raises(EmpiricalKfError, match="only the counter 'Counter'; set sample_rate"):
        read(log, ['Counter,gx,gy,gz', '1,0,0,0'])
    with pytest.raises(EmpiricalKfError, match='set time_field .* or, .* sample_rate'):
        read(log, ['gx,gy,gz', '0,0,0'])
    for step, unit in ((10, 'ms'), (200, 'ms'), (2500, 'us'), (20_000, 'us'), (4_000_000, 'ns')):
        with pytest.raises(EmpiricalKfError, match=f'set time_unit:={unit} if'):
            read(log, ['time,gx,gy,gz', *(f'{k * step},0,0,0' for k in range(30))])


@pytest.mark.parametrize(
    ('header', 'form'),
    [
        ('time,ids,distance', lambda t, ids, d: f'{t},"{ids}","{d}"'),
        ('time,anchors,ranges', lambda t, ids, d: f'{t},{ids},{d}'),
        ('time,ids,ranges_mm', lambda t, ids, d: f'{t},{np.array(ids)},{np.array(d) * 1000}'),
        ('time\tid\trange', lambda t, ids, d: f"{t}\t{tuple(ids)}\tarray('f', {d})"),
        ('time,ranges', lambda t, ids, d: f'{t},{row(d, joint=";")}'),
        ('ranges', lambda t, ids, d: f'"{d}"'),
        (
            't,' + ','.join(f'id{k},dist{k}' for k in range(4)),
            lambda t, *both: row(t, *zip(*(part[::-1] for part in both))),
        ),
    ],
)
def test_lists_in_a_cell_and_pairs_of_columns(log, header, form):
    lines = (form(k / 10, [0, 1, 2, 3], sizes) for k, sizes in enumerate(DISTANCES.tolist()))
    given = site(range(4)) | {'sample_rate': 10}
    assert rows_read(read(log, [header, *lines], **given)) == expected(range(4))


def test_lists_with_no_ids_follow_the_anchors_order_if_they_are_not_numbered_from_zero(log):
    lines = ['time;ranges', *(f'{k / 10};{sizes}' for k, sizes in enumerate(DISTANCES.tolist()))]
    assert rows_read(read(log, lines, **site([1, 2, 3, 4]))) == expected([1, 2, 3, 4])


def test_a_file_for_each_anchor_and_anchors_in_the_rows(tmp_path):
    for at, name in enumerate(IDS):
        lines = (row(k / 10, DISTANCES[k, at]) for k in range(ROUNDS))
        save(tmp_path / 'track' / f'{name}.csv', ['time,range', *lines])
    assert rows_read(read_recording(tmp_path / 'track', site())) == expected()
    header, places = 'time,anchor,range,anchor_x,anchor_y,anchor_z', dict(zip(IDS, PLACES))
    lines = long_table(header, lambda k, name, size: (k / 10, name, size, places[name]))
    assert read(tmp_path / 'log.csv', lines).anchors == places


def test_a_column_for_each_anchor_needs_no_anchors_for_a_survey(log):
    save(log, ['time,A0,A1,range_A2,d3', '0,1,2,3,4'])
    assert [
        name
        for _, name, _ in rows_read(
            read_requested(log, Request({}, need_anchors=False), None, None)
        )
    ] == ['3', 'A0', 'A1', 'A2']


def test_parameters_name_the_columns_of_every_sensor(log):
    header = 'p_dps,q_dps,r_dps,f.x,f.y,f.z,B [uT],speed,turn,alpha,beta,seen'
    lines = (
        row(GYRO[k] / DEGREE, FORCE[k], f'"{(FIELD[k] * 1e6).tolist()}"', 1, 2, 45, 0, int(k > 0))
        for k in range(ROUNDS)
    )
    given = {
        'gyro_field': ['p_dps', 'q_dps', 'r_dps'],
        'accelerometer_field': 'f',
        'magnetometer_field': 'B',
        'odometry_field': ['speed', 'turn'],
        'sun_field': ['alpha', 'beta'],
        'sun_angle_unit': 'deg',
        'sun_valid_field': 'seen',
    }
    recording = read(log, [header, *lines], **given, sample_rate=50)
    assert recording.notes == ()
    assert recording.readings.pop('odometry').values[0].tolist() == [1, 0, 2]
    sun = recording.readings.pop('sun').values[:2]
    np.testing.assert_allclose(sun, [[0, 0, 0], [math.sqrt(0.5), 0, math.sqrt(0.5)]])
    check_imu(recording)


def test_photodiodes_are_found_named_or_missed_aloud(log):
    normals = {'photodiode_normals': [1, 0, 0, 0, 1, 0]}
    numbered = read(log, ['t,mx,my,mz,sun3,sun2', '0,1,2,3,4,5'], **normals)
    assert numbered.readings['photodiodes'].values.tolist() == [[5, 4]]
    lines = ['t,mx,my,mz,left,right', '0,1,2,3,4,5']
    assert says(read(log, lines, **normals), 'no photodiode columns were found')
    named = read(log, lines, **normals, sun_field=['right', 'left'])
    assert named.readings['photodiodes'].values.tolist() == [[5, 4]]


def test_files_of_any_name_or_with_the_same_headings_are_told_apart(tmp_path):
    for name, values in (('gyro', GYRO), ('accelerometer', FORCE)):
        save(
            tmp_path / f'{name}.csv', ['t,a,b,c', *(row(k / 50, values[k]) for k in range(ROUNDS))]
        )
    save(tmp_path / 'compass.csv', ['t,u,v,w', *(row(k / 50, FIELD[k]) for k in range(ROUNDS))])
    given = dict.fromkeys(['gyro_field', 'accelerometer_field'], list('abc'))
    check_imu(read_recording(tmp_path, given | {'magnetometer_field': list('uvw')}))


def test_a_table_that_quotes_a_kits_lines_is_a_table(log):
    header, *lines = plain()
    lines = [f'{header},raw', *(f'{line},from: 1 Range: 9.99 m' for line in lines)]
    assert rows_read(read(log, lines, **site())) == expected()


@pytest.mark.parametrize(('unit', 'size'), [('', 90), (' [LSB]', 90), (' [deg/s]', 90)])
def test_the_estimator_is_left_to_apply_its_scale(log, unit, size):
    lines = [row('time', [f'g{axis}{unit}' for axis in 'xyz']), '0,90,0,0']
    recording = read(log, lines, gyro_scale=-0.01)
    assert recording.readings['gyro'].values[0, 0] == pytest.approx(size) and not recording.notes
    assert says(read(log, lines, gyro_scale=DEGREE), 'no effect') == ('deg' in unit)
