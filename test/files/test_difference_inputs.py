"""Time differences in tables, bags and exports, and the topics of the sensors of height."""

import numpy as np
import pytest
from bag_writing import ANCHORS, START, Types, header, range_messages, write

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError

ROWS = [(0.0, '2', '1', -2.5), (0.25, '3', '2', 1.25), (0.5, '1', '4', 0.0)]
SITE = {'anchor_ids': list(ANCHORS), 'anchor_positions': np.ravel(list(ANCHORS.values()))}
PATHS = {'tdoa_field': 'dd', 'tdoa_anchor_field': 'to', 'tdoa_reference_field': 'base'}


def heard(recording, start=0.0):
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
    assert (heard(recording), recording.notes) == (ROWS, ())
    files.write_track(recording, tmp_path / 'copy')
    assert heard(files.read_recording(tmp_path / 'copy')) == ROWS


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
    assert heard(files.read_recording(tmp_path / 'tdoa_data.csv', SITE), START) == ROWS


TYPES = Types(
    Tdoa='std_msgs/Header header; int32 idA; int32 idB; float32 data',
    Pair='string to; string base; float64 dd',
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
    assert heard(recording, START) == ROWS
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
