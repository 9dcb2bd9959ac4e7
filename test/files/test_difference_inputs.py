"""Time differences in tables, bags and exports, and the topics of the sensors of height."""

import numpy as np
import pytest
from bag_writing import ANCHORS, START, Types, header, range_messages, write

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError

ROWS = [(0.0, '2', '1', -2.5), (0.25, '3', '2', 1.25), (0.5, '1', '4', 0.0)]
SITE = {'anchor_ids': list(ANCHORS), 'anchor_positions': np.ravel(list(ANCHORS.values()))}
PATHS = {'tdoa_field': 'dd', 'tdoa_anchor_field': 'to', 'tdoa_reference_field': 'base'}


def rows_read(recording, start=0.0):
    return [(m.time - start, m.anchor, m.reference, m.difference) for m in recording.measurements()]


def table(heading, line):
    return '\n'.join([heading, *(line(*row) for row in ROWS)]) + '\n'


@pytest.mark.parametrize(
    ('name', 'text', 'given'),
    [
        ('tdoa.csv', table('time,anchor,reference,difference', '{},{},{},{}'.format), {}),
        (
            'TDOA.tsv',
            table('\ufeffTime\tReference\tAnchor\tDifference [m]', '{0}\t0{2}\t{1}\t{3}\r'.format),
            {},
        ),
        (
            'log.csv',
            table('t;idA;idB;tdoa_mm', lambda t, a, b, d: f'{t};{b}.0;{a}.0;{1e3 * d}'),
            {},
        ),
        (
            'tdoa.csv',
            table('time,to,base,dd', lambda *r: '{},{},{},'.format(*r) + str(r[3] * 4)),
            {**PATHS, 'range_scale': 0.25},
        ),
    ],
)
def test_a_table_is_read_and_written(tmp_path, name, text, given):
    (tmp_path / name).write_text(text, encoding='utf-8')
    recording = files.read_recording(tmp_path, {**SITE, **given})
    assert (rows_read(recording), recording.notes) == (ROWS, ())
    files.write_track(recording, tmp_path / 'copy')
    assert rows_read(files.read_recording(tmp_path / 'copy')) == ROWS


def test_a_table_says_what_it_lacks(tmp_path):
    (tmp_path / 'tdoa.csv').write_text('time,anchor,difference\n0,1,2\n')
    with pytest.raises(EmpiricalKfError, match='tdoa.csv.*no column reference'):
        files.read_recording(tmp_path, SITE)
    (tmp_path / 'tdoa.csv').write_text('time,anchor,reference,difference\n0,1,2,3\n')
    with pytest.raises(EmpiricalKfError, match='positions of the anchors'):
        files.read_recording(tmp_path)


def test_an_export_of_the_util_topic(tmp_path):
    fields = ('header.seq', 'header.stamp', 'header.frame_id', 'idA', 'idB', 'data')
    heading = ',field.'.join(['%time', *fields])

    def line(time, anchor, reference, difference):
        stamp = START * 10**9 + round(time * 1e9)
        return f'{stamp},0,{stamp},uwb,{reference},{anchor},{difference}'

    (tmp_path / 'tdoa_data.csv').write_text(table(heading, line))
    assert rows_read(files.read_recording(tmp_path / 'tdoa_data.csv', SITE), START) == ROWS


TYPES = Types(
    Tdoa='std_msgs/Header header; int32 idA; int32 idB; float32 data',
    Pair='string to; string base; float64 dd',
    Own='std_msgs/Header header; string to; string base; float64 dd; uint8 who',
    Pairs='std_msgs/Header header; Pair[] pairs',
    Round='std_msgs/Header header; uint8 base; uint8[] to; float32[] dd',
)
MESSAGES = {
    'Tdoa': ('/tdoa_data', lambda a, b, d: {'idA': int(b), 'idB': int(a), 'data': d}, {}),
    'Pairs': (
        '/kit',
        lambda a, b, d: {'pairs': [{'to': a, 'base': b, 'dd': d}]},
        {**PATHS, 'tdoa_list_field': 'pairs'},
    ),
    'Round': ('/kit', lambda a, b, d: {'to': [int(a)], 'base': int(b), 'dd': [d]}, PATHS),
    'sensor_msgs/Range': ('/robot/tdoa', lambda a, b, d: {'range': d}, {}),
}


@pytest.mark.parametrize('kind', MESSAGES)
def test_a_bag(tmp_path, kind):
    topic, fields, given = MESSAGES[kind]
    messages = [
        (topic, START + t, TYPES(kind, header=header(START + t, f'{a},{b}'), **fields(a, b, d)))
        for t, a, b, d in ROWS
    ]
    recording = files.read_recording(write(tmp_path / 'bag', TYPES, messages), {**SITE, **given})
    assert rows_read(recording, START) == ROWS
    assert recording.notes == (f'reading tdoa from {topic}',)


@pytest.mark.parametrize('default', [True, False])
def test_height_is_read_only_from_a_topic_that_is_named_or_the_default(tmp_path, default):
    names = ('/barometer', '/height') if default else ('/air', '/down')
    messages, limits = range_messages(TYPES, 8), {'min_range': 0.1, 'max_range': 4.0}
    # The standard atmosphere's table has 89,875 Pa at 1,000 m.
    for time, pressure, distance in ((START, 101325.0, 1.5), (START + 1, 89875.0, 4.0)):
        air = TYPES('sensor_msgs/FluidPressure', header=header(time), fluid_pressure=pressure)
        down = TYPES('sensor_msgs/Range', header=header(time), range=distance, **limits)
        messages += [(names[0], time, air), (names[1], time, down)]
    bag = write(tmp_path / 'bag', TYPES, messages)
    assert bool(files.read_recording(bag, SITE).readings) == default
    given = {} if default else {'barometer_topic': '/air', 'height_topic': '/down'}
    recording = files.read_recording(bag, {**SITE, **given})
    np.testing.assert_allclose(recording.readings['barometer'].values, [[0], [1000]], atol=0.2)
    np.testing.assert_array_equal(recording.readings['height'].values, [[1.5], [np.nan]])
    assert len(recording.ranges.time) == 8


@pytest.mark.parametrize(
    ('name', 'heading', 'size'),
    [
        ('tdoa', 'tdoa [ns]', 0.299792458),
        ('tdoa', 'difference [s]', 299792458),
        ('tdoa', 'differences', 1),
        ('ranges', 'range_diff', 1),
    ],
)
def test_differences_may_be_times_or_stand_in_for_ranges(tmp_path, name, heading, size):
    text = table(f'time,anchor,ref_anchor,{heading}', lambda t, a, b, d: f'{t},{a},{b},{d / size}')
    (tmp_path / f'{name}.csv').write_text(text + '0.75,1,2,\n')
    recording = files.read_recording(tmp_path, SITE)
    assert recording.differences.difference == pytest.approx([row[3] for row in ROWS])
    assert 'no value in 1 of 4 rows' in recording.notes[0]


@pytest.mark.parametrize(
    ('text', 'remedy'),
    [
        ('time,anchor,reference,difference\n0,1,2,3e-9\n', 'look like seconds'),
        ('time,anchor,other,difference\n0,1,2,3\n', 'set tdoa_reference_field'),
        ('0.0,1,2,3.5\n0.1,2,3,1.5\n', 'such as time,anchor,reference,difference$'),
    ],
)
def test_a_table_is_refused_with_its_remedy(tmp_path, text, remedy):
    (tmp_path / 'tdoa.csv').write_text(text)
    with pytest.raises(EmpiricalKfError, match=remedy):
        files.read_recording(tmp_path, SITE)


def test_one_of_several_tags_is_chosen(tmp_path):
    rows = [(*row, tag) for tag, row in zip((7, 8, 7), ROWS)]
    lines = [','.join(map(str, row)) for row in [('time', 'to', 'base', 'dd', 'who'), *rows]]
    (tmp_path / 'tdoa.csv').write_text('\n'.join(lines) + '\n')
    messages = [
        ('/kit', 1 + t, TYPES('Own', header=header(1 + t), to=a, base=b, dd=d, who=tag))
        for t, a, b, d, tag in rows
    ]
    bag = write(tmp_path / 'bag', TYPES, messages)
    given = {**SITE, **PATHS, 'range_tag_field': 'who', 'tag': '8'}
    assert rows_read(files.read_recording(tmp_path / 'tdoa.csv', given)) == [ROWS[1]]
    recording = files.read_recording(bag, given)
    assert rows_read(recording, 1) == [ROWS[1]]
    assert recording.notes[1:] == ('left out 2 time differences: another tag',)
    with pytest.raises(EmpiricalKfError, match='/kit: there is no valid time difference of tag 9'):
        files.read_recording(bag, {**given, 'tag': '9'})


def test_a_bag_names_the_likely_topics_that_it_leaves(tmp_path):
    messages = [
        ('/tdoa_data', 1, TYPES('Tdoa', header=header(1), idA=1, idB=2)),
        ('/tof', 1, TYPES('sensor_msgs/Range', header=header(1, 'tof_link'), range=1.0)),
        ('/bumper', 1, TYPES('sensor_msgs/Range', header=header(1, 'front'), range=1.0)),
        ('/kit', 1, TYPES('sensor_msgs/Range', header=header(1, 'anchor_3'), range=2.0)),
        ('/barometer', 1, TYPES('std_msgs/Float64')),
    ]
    recording = files.read_recording(write(tmp_path / 'bag', TYPES, messages), SITE)
    assert recording.ranges.distance.tolist() == [2.0] and not recording.readings
    barometer, height = (note for note in recording.notes if note.startswith('did not read'))
    assert '/barometer (Float64)' in barometer and 'FluidPressure' in barometer
    assert '/tof (Range):' in height and 'height_topic' in height


@pytest.mark.filterwarnings('error')
@pytest.mark.parametrize(
    ('heading', 'size', 'unit'),
    [
        ('pressure', 1, 'Pa'),
        ('pressure', 100, 'hPa'),
        ('P (mbar)', 100, 'hPa'),
        ('p_kPa', 1e3, 'kPa'),
    ],
)
def test_a_barometer_may_give_its_pressure(tmp_path, heading, size, unit):
    text = f'time,{heading}\n0.0,{101325 / size}\n0.1,{89875 / size}\n0.2,0\n0.3,\n'
    (tmp_path / 'barometer.csv').write_text(text)
    said = []
    series = files.read_recording(tmp_path, notify=said.append).readings['barometer']
    np.testing.assert_allclose(series.values, [[0], [1000], [np.nan]], atol=0.2)
    assert said[0].endswith(f', in {unit})')


def test_a_pressure_in_no_usual_unit_is_refused(tmp_path):
    (tmp_path / 'barometer.csv').write_text('time,pressure\n0.0,14.7\n0.1,14.6\n')
    with pytest.raises(EmpiricalKfError, match='barometer.csv: a pressure of 14.65 is in no usual'):
        files.read_recording(tmp_path)


@pytest.mark.parametrize('given', [{}, {'height_topic': '/down'}])
def test_a_folder_of_exports_named_after_their_sensors(tmp_path, given):
    for name, frame, field, value in (
        ('tdoa', '"2,1"', 'range', -2.5),
        ('height', 'tof', 'range', 1.5),
        ('barometer', 'air', 'fluid_pressure', 101325.0),
    ):
        heading = f'%time,field.header.stamp,field.header.frame_id,field.{field}\n'
        (tmp_path / f'{name}.csv').write_text(f'{heading}{10**9},{10**9},{frame},{value}\n')
    recording = files.read_recording(tmp_path, {**SITE, **given})
    assert recording.ranges is None and recording.differences.difference.tolist() == [-2.5]
    values = {name: series.values.tolist() for name, series in recording.readings.items()}
    assert values == {'barometer': [[0.0]], 'height': [[1.5]]}


@pytest.mark.parametrize(
    ('name', 'text', 'given', 'values'),
    [
        ('barometer', '__time,/baro/altitude\n0.5,7.5\n', {}, [7.5]),
        ('barometer', '0.5,101325.0\n0.6,101325.0\n', {'table_columns': ['t', 'p']}, [0.0, 0.0]),
        ('height', '__time,/tof/range\n0.5,1.5\n', {}, [1.5]),
        ('height', '__time,/tof/range\n0.5,1.5\n', {'height_topic': 'none'}, []),
    ],
)
def test_a_sensor_s_table_beside_the_differences(tmp_path, name, text, given, values):
    (tmp_path / 'tdoa.csv').write_text('time,anchor,reference,difference\n0.5,1,2,3\n')
    (tmp_path / f'{name}.csv').write_text(text)
    recording = files.read_recording(tmp_path, {**SITE, **given})
    assert [v for series in recording.readings.values() for v in series.values[:, 0]] == values
    assert recording.ranges is None and not any('did not' in note for note in recording.notes)
