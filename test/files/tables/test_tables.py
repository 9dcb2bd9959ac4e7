"""Tables as people save them give the clean table's numbers, or a message that names the cause."""

import codecs
import re
from datetime import datetime

import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_estimates, read_recording, read_residuals
from empirical_kf.files.residuals import holds_residuals
from empirical_kf.files.tables import fast_text

ANCHORS = {'anchor_ids': ['7', '1500', 'Süd'], 'anchor_positions': list(range(9))}
ROWS = [
    (1709296200.125, '7', 3.23),
    (1709296200.125, '1500', 12.345),
    (1709296200.2501, 'Süd', 0.5),
    (1709296201.0, '7', 1234.5),
]
CLEAN = 'time,anchor,range\n' + ''.join('{},{},{}\n'.format(*row) for row in ROWS)
BODY = CLEAN.partition('\n')[2]
TABS = CLEAN.replace(',', '\t')
EUROPEAN = CLEAN.replace(',', ';').replace('.', ',')


@pytest.fixture(params=['compiled', 'python'], autouse=True)
def reader(request, monkeypatch):
    if request.param == 'python':
        monkeypatch.setattr(fast_text, 'compiled', None)


@pytest.fixture
def saved(tmp_path):
    def save(contents):
        path = tmp_path / 'log.csv'
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return path

    return save


def rows_of(path, **parameters):
    ranges = read_recording(path, ANCHORS | parameters).ranges
    anchors = [ranges.links[link][0] for link in ranges.link]
    return sorted(zip(ranges.time.tolist(), anchors, ranges.distance.tolist()))


def with_times(heading, times):
    lines = (f'{time},{anchor},{distance}\n' for time, (_, anchor, distance) in zip(times, ROWS))
    return f'{heading},anchor,range\n' + ''.join(lines)


def with_ranges(heading, distances):
    lines = (f'{time},{anchor},{value}\n' for value, (time, anchor, _) in zip(distances, ROWS))
    return f'time,anchor,{heading}\n' + ''.join(lines)


NANOSECONDS = [1709296200125000000, 1709296200125000000, 1709296200250100000, 1709296201000000000]
MILLIMETRES = [3230, 12345, 500, 1234500]
SECONDS = ['00.125', '00.125', '00.2501', '01']
SAME = {
    'clean': CLEAN,
    'byte-order mark': codecs.BOM_UTF8 + CLEAN.encode(),
    'UTF-16': TABS.encode('utf-16'),
    'UTF-16 with no mark': CLEAN.encode('utf-16-be'),
    'UTF-32': CLEAN.encode('utf-32'),
    'Windows-1252': CLEAN.encode('cp1252'),
    'a title in another code page': 'Замер дальности\n'.encode('cp1251') + CLEAN.encode(),
    'separate accents': CLEAN.replace('ü', 'u\u0308'),
    'CRLF': CLEAN.replace('\n', '\r\n'),
    'CR': CLEAN.replace('\n', '\r'),
    'no final line end': CLEAN.strip(),
    'NUL padding': CLEAN + '\0' * 100,
    'semicolons': CLEAN.replace(',', ';'),
    'decimal commas': EUROPEAN,
    'decimal commas and tabs': TABS.replace('.', ','),
    'decimal commas and spaces': CLEAN.replace(',', ' ').replace('.', ','),
    'decimal commas in quotes': re.sub(r'(\d+)\.(\d+)', r'"\1,\2"', CLEAN),
    'thousands': EUROPEAN.replace('1234,5', '1.234,5').replace(';1500', ';1.500'),
    'aligned with spaces': CLEAN.replace(',', '    ').replace('range', 'range [m]'),
    'bars': CLEAN.replace(',', ' | '),
    'padded': CLEAN.replace(',', ' ,\t'),
    'all quoted': re.sub(r'[^,\n]+', r'"\g<0>"', CLEAN),
    'trailing separators': CLEAN.replace('\n', ',\n') + ',,,\n',
    'blank rows': CLEAN.replace('\n', '\n\n  \n'),
    'unsorted': 'time,anchor,range\n' + ''.join(reversed(BODY.splitlines(True))),
    'column order': re.sub(r'(.*),(.*),(.*)', r'\3,\1,\2', CLEAN),
    'other columns': CLEAN.replace('\n', ',"a, b\nc"\n'),
    'other names': ' Timestamp ,Anchor ID,DISTANCE\n' + BODY,
    'title': 'Range and time of each anchor, hall 2\n\n' + CLEAN,
    'export details': 'sep=;\nDate;2024-03-01\nRows;4\n' + EUROPEAN,
    'comments': '# A walk\n# ' + CLEAN + '# the end\n',
    'code fence': f'```csv\n{CLEAN}```\n',
    'repeated header': CLEAN.replace('1709296201', 'time,anchor,range\n1709296201'),
    'totals': CLEAN + 'Total,,1250.575\n',
    'ids in other spellings': CLEAN.replace(',7,', ',07,').replace('1500', '1500.0'),
    'range_mm': with_ranges('range_mm', MILLIMETRES),
    'Range [cm]': with_ranges('Range [cm]', [323, 1234.5, 50, '1.2345e5']),
    'distance in mm': with_ranges('Distance in mm', MILLIMETRES),
    'unit on a second line': with_ranges('"Range\n(mm)"', MILLIMETRES),
    'row of units': with_ranges('range\ns,-,mm', MILLIMETRES),
    'nanoseconds': with_times('time', NANOSECONDS),
    'time (ns)': with_times('time (ns)', NANOSECONDS),
    'microseconds': with_times('time', [time // 1000 for time in NANOSECONDS]),
    'ISO': with_times('time', [f'2024-03-01T12:30:{second}Z' for second in SECONDS]),
    'ISO with no zone': with_times('date', [f'2024-03-01 12:30:{second}' for second in SECONDS]),
    'ISO with an offset': with_times('t', [f'2024-03-01T09:00:{s}-03:30' for s in SECONDS]),
    'a column for each anchor': (
        'time,7,range_1500_mm,Süd [m],rssi\n1709296200.125,3.23,12345,,-80\n'
        '1709296200.2501,,,0.5,-81\n1709296201,1234.5\n'
    ),
}


@pytest.mark.parametrize('name', SAME)
def test_gives_the_clean_tables_numbers_exactly(saved, name):
    assert rows_of(saved(SAME[name])) == sorted(ROWS)


REFUSED = {
    'empty': ('', 'empty'),
    'no rows': ('time,anchor,range\n', 'no rows'),
    'missing column': (CLEAN.replace('range', 'value'), "no column range.*'time, anchor, value'"),
    'column twice': ('time,anchor,range,Range_mm\n0,7,1,1\n', 'both give range'),
    'unknown unit': (CLEAN.replace('range', 'range [ticks]'), 'unit of the column.*mm'),
    'word for a number': (CLEAN.replace('0.5', 'about 1'), "line 4, column range: 'about 1'"),
    'bare decimal commas': (CLEAN.replace('.', ','), 'line 2 has 5 cells.*decimal commas'),
    'thousands or not': (TABS.replace('12.345', '12,345'), "line 3.*'12,345'.*thousands"),
    'thousands or not, with commas': (EUROPEAN.replace('12,345', '12.345'), 'line 3.*thousands'),
    'unclosed quote': (CLEAN.replace('Süd', '"Süd'), 'line 4 .* quote'),
    'day or month first': (with_times('time', ['01/03/2024 12:30'] * 4), 'ambiguous.*ISO'),
    'no such day': (with_times('time', ['2024-02-30T12:30:00Z'] * 4), 'line 2.*not a date'),
    'workbook': (b'PK\x03\x04' + bytes(100), 'workbook.*CSV'),
    'binary': (bytes(range(256)) * 4, 'not text'),
    'endless line': ('1' * 2_000_000, 'line of over'),
    'endless row': ('1,' * 5000, 'limit is 4,096'),
    'endless cell': (CLEAN.replace('0.5', '9' * 100_000 + 'x'), 'line 4.*not a number'),
    'no header': (BODY, 'no header.*table_columns'),
    'too many ids': ('time,anchor,range\n' + ''.join(f'0,{n},1\n' for n in range(1025)), '1024'),
    'columns off by one': ('time,d7,d8\n0,1,2\n', "'d8' matches no anchor"),
}


@pytest.mark.parametrize('name', REFUSED)
def test_names_the_file_and_the_cause(saved, name):
    contents, cause = REFUSED[name]
    with pytest.raises(EmpiricalKfError, match=f'log.csv.*{cause}'):
        rows_of(saved(contents))


def test_gaps_are_kept_for_the_estimator_to_count(saved):
    recording = read_recording(saved(CLEAN + '5,7,n/a\n6,7,#DIV/0!\n,7,1\n7,7'), ANCHORS)
    assert recording.ranges.time[4:].tolist() == [5, 6, 7]
    assert np.isnan(recording.ranges.distance[4:]).all()
    assert 'skipped 1 rows that have no time' in recording.notes[0]


def test_a_headers_unit_overrides_the_setting(saved):
    for heading in ('range', 'range_mm'):
        assert rows_of(saved(with_ranges(heading, MILLIMETRES)), range_scale=1e-3) == sorted(ROWS)


def test_times_from_zero_need_a_unit_unless_only_one_is_plausible(saved):
    def times(step, **parameters):
        text = 'time,anchor,range\n' + ''.join(f'{row * step},7,1\n' for row in range(30))
        return [row[0] for row in rows_of(saved(text), **parameters)]

    tenths = [row / 10 for row in range(30)]
    assert times(100_000_000) == times(100, time_unit='ms') == tenths
    assert times(1) == list(range(30))
    with pytest.raises(EmpiricalKfError, match='100 apart.*time_unit:=ms'):
        times(100)


@pytest.mark.parametrize(('step', 'noted'), [(4, True), (1, True), (1.5, False), (0.5, False)])
def test_whole_times_that_may_be_a_fast_sensors_milliseconds_get_a_note(saved, step, noted):
    text = 'time,anchor,range\n' + ''.join(f'{row * step},7,1\n' for row in range(30))
    assert ('time_unit' in ''.join(read_recording(saved(text), ANCHORS).notes)) == noted


@pytest.mark.parametrize(
    ('start', 'form', 'factor'),
    [(0, '{:.1f}', 1), (0, '{}', 1), (1709296200, '{}', 1000), (1709296200, '{:.18e}', 10**9)],
)
def test_estimates_are_in_seconds_however_far_apart_unless_they_cannot_be(
    saved, start, form, factor
):
    times = [start + 10 * row for row in range(30)]
    text = 'time,x,y,z\n' + ''.join(f'{form.format(time * factor)},1,2,3\n' for time in times)
    assert read_estimates(saved(text)).time.tolist() == times


@pytest.mark.parametrize(
    ('rows', 'anchors', 'noted'),
    [
        ([*range(200), *range(100)], [7] * 300, True),
        ([*range(150), *range(150)], [7] * 150 + [1500] * 150, False),
        ([*range(200, 300), *range(200)], [7] * 300, False),
        ([*range(100), 9000, *range(100, 200), 0, *range(200, 298)], [7] * 300, False),
        (np.random.default_rng(0).permutation(300), [7] * 300, False),
    ],
)
def test_a_clock_that_starts_again_gets_a_note_and_mere_disorder_none(saved, rows, anchors, noted):
    text = 'time,anchor,range\n' + ''.join(f'{k / 10},{at},1\n' for k, at in zip(rows, anchors))
    assert ('times go back' in ''.join(read_recording(saved(text), ANCHORS).notes)) == noted


@pytest.mark.parametrize(
    'text', ['time,tag,anchor,range\n0,5,7,1\n0.1,06,7,2\n', 'time,tag,7\n0,5,1\n0.1,06,2\n']
)
def test_the_parameter_tag_chooses_among_a_tables_tags(saved, text):
    ranges = read_recording(saved(text), ANCHORS | {'tag': '6'}).ranges
    assert (ranges.distance.tolist(), ranges.links) == ([2], (('7', '06'),))
    with pytest.raises(EmpiricalKfError, match='no range of tag 9; set tag to one of 5, 06'):
        read_recording(saved(text), ANCHORS | {'tag': '9'})


def test_a_long_table_is_the_same_across_pieces(saved):
    lines = [f'{row / 100},{(7, 1500)[row % 2]},{row % 977}.25' for row in range(20_000)]
    expected = [(row / 100, ('7', '1500')[row % 2], row % 977 + 0.25) for row in range(20_000)]
    lines.insert(19_000, '# paused')
    assert rows_of(saved('\r\n'.join(['time,anchor,range', *lines]))) == expected
    with pytest.raises(EmpiricalKfError, match='line 20003, column time'):
        rows_of(saved('\r\n'.join(['time,anchor,range', *lines, 'x,7,1'])))


def test_decawave_logs(data):
    anchors = {'anchor_ids': ['A0', 'A1', 'A2', 'A3'], 'anchor_positions': list(range(12))}
    for path in sorted((data / 'logs' / 'trek1000').glob('op*.txt')):
        expected = np.loadtxt(path)
        clock = [datetime.strptime(f'{stamp:.0f}', '%H%M%S%f') for stamp in expected[:, 0]]
        seconds = [(moment - datetime(1900, 1, 1)).total_seconds() for moment in clock]
        names = ['time_ms', 'unused', 'd0_mm', 'd1_mm', 'd2_mm', 'd3_mm']
        scale = {'range_scale': 0.001}
        for settings in (scale, scale | {'time_unit': 'ms'}, {'table_columns': names}):
            ranges = read_recording(path, anchors | settings).ranges
            assert ranges.links == (('A0', ''), ('A1', ''), ('A2', ''), ('A3', ''))
            np.testing.assert_array_equal(ranges.time[ranges.link == 2], seconds)
            np.testing.assert_array_equal(ranges.distance.reshape(-1, 4), expected[:, 2:] / 1000)
        with pytest.raises(EmpiricalKfError, match='anchors_file'):
            read_recording(path)


@pytest.mark.parametrize(
    'text',
    [
        '0.125\n-0.5\n2\n',
        '# From a survey\n1.25e-1\n\n\u22120.5\n2',
        'Residual\n0,125\n-0,5\n2,0\n',
        'Range error [mm]\n125\n-500\n2000\n',
        'range_mm\n125\n-500\n2000\n',
        'range,true_range,error\n5.125,5,0.125\n4.5,5,-0.5\n7,5,2\n',
        'miss_cm\n12.5\n-50\n200\n',
        'time;anchor;residual_m\n0;7;0,125\n1;7;-0,5\n2;7;2\n',
    ],
)
def test_range_residuals(saved, text):
    assert read_residuals(saved(text))['range'].tolist() == [0.125, -0.5, 2.0]


def test_ranges_beside_other_columns_are_not_residuals(saved):
    with pytest.raises(EmpiricalKfError, match='no residuals'):
        read_residuals(saved('range,true_range\n5.1,5\n4.9,5\n'))


@pytest.mark.parametrize(
    ('header', 'expected'),
    [('time,anchor,rssi,true', True), ('time,7,1500,Süd', False), ('time,mx,my,mz', False)],
)
def test_a_column_of_errors_beside_measurements_is_not_residuals(saved, header, expected):
    assert holds_residuals(saved(f'{header},error\n0,1,2,3,0\n'), ANCHORS) == expected


def test_vector_residuals(saved):
    residuals = read_residuals(saved('mx_nT,my [µT],mz,sx,sy,sz\n1,2,3,4,5,\n'))
    assert list(residuals) == [
        f'{name}_{axis}' for name in ('magnetometer', 'sun') for axis in 'xyz'
    ]
    np.testing.assert_array_equal(np.ravel(list(residuals.values())), [1e-9, 2e-6, 3, 4, 5, np.nan])


def test_decimal_commas_with_no_header_are_ambiguous(saved):
    with pytest.raises(EmpiricalKfError, match='2 columns and no header'):
        read_residuals(saved('0,125\n1,5\n'))
