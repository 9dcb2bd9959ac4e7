"""The serial output of UWB kits."""

import numpy as np
import pytest
from log_writing import (
    DEGREE,
    FORCE,
    GYRO,
    IDS,
    PLACES,
    ROUNDS,
    START,
    G,
    arduino,
    check_imu,
    crazyflie,
    dwm3001_json,
    dwm3001_notices,
    expected,
    lec,
    les,
    read,
    row,
    rows_read,
    save,
    says,
    site,
    stamped,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording
from empirical_kf.files.residuals import holds_residuals


@pytest.fixture
def log(tmp_path):
    return tmp_path / 'serial.log'


@pytest.mark.parametrize('kit', [les, lec, dwm3001_json, dwm3001_notices])
def test_lines_with_no_time_need_a_rate(log, kit):
    assert rows_read(read(log, kit(), **site(), sample_rate=10)) == expected()
    assert not holds_residuals(log, {})
    with pytest.raises(EmpiricalKfError, match='serial.log.*no time; set sample_rate'):
        read_recording(log, site())


@pytest.mark.parametrize('kit', [les, lec])
def test_the_dwm1001_gives_its_anchors(log, kit):
    assert read(log, kit(), sample_rate=10).anchors == dict(zip(IDS, PLACES))
    moved = read(log, kit(), sample_rate=10, **site(IDS[::-1]))
    assert moved.anchors['B21C'] == PLACES[0] and says(moved, 'at another position')
    unset = ['1151[0.00,0.00,0.00]=1.25 0CA8[0.00,0.00,0.00]=2.25']
    with pytest.raises(EmpiricalKfError, match='positions of the anchors'):
        read(log, unset, sample_rate=10)


@pytest.mark.parametrize(
    ('form', 'start', 'settings'),
    [
        (lambda t: f'{START + t:.3f},', START, {}),
        (lambda t: f'[{t:8.3f}] ', 0, {}),
        (lambda t: f'{t * 1000:.0f}\t', 0, {'time_unit': 'ms'}),
        (lambda t: f'{START * 10**9 + round(t * 1e9)} ', START, {}),
        (lambda t: f'[2025-06-15 15:06:{40 + t:06.3f}] ', START, {}),
        (lambda t: f'01:00:{t:06.3f} > ', 3600, {}),
        (lambda t: f'[INFO] [{START + t:.6f}] [reader]: ', START, {}),
        (lambda t: 'COM3: ', 0, {'sample_rate': 10}),
    ],
)
@pytest.mark.parametrize('kit', [les, lec, dwm3001_json])
def test_a_terminals_stamps_give_the_time(log, kit, form, start, settings):
    lines = [form(k / 10) + line for k, line in enumerate(kit())]
    assert rows_read(read(log, lines, **site(), **settings)) == expected(start=start)


def test_stamps_go_on_past_midnight(log):
    clock = (f'{"23:59:5" if k < 20 else "00:00:0"}{(k / 10 + 8) % 10:.3f} -> ' for k in range(40))
    assert rows_read(read(log, map(str.__add__, clock, lec()), **site())) == expected(start=86398)


def test_the_serial_monitor_with_its_chatter(log):
    said = [
        '### TAG ###',
        'device address: 7D:00:22:EA:82:60:3B:9C',
        'delete inactive device: B21C',
    ]
    lines = list(arduino())
    save(log, [*said[:2], *lines[:50], said[2], *lines[50:]])
    log.write_bytes(bytes(range(1, 256)) + b'\n' + log.read_bytes() + lines[0][:36].encode())
    recording = read_recording(log, site())
    assert rows_read(recording) == expected()
    assert says(recording, 'skipped 5 lines')


def test_a_damaged_line_keeps_its_place_in_time_and_chatter_takes_none(log):
    lines = list(les())
    lines[5] = lines[5][:40]
    recording = read(
        log, ['Tag is starting up', 'dwm> les', *lines[:9], 'ok', *lines[9:]], sample_rate=10
    )
    assert rows_read(recording) == [item for item in expected() if item[0] != 0.5]


@pytest.mark.parametrize(
    'said', ['initf 4 2400 100 25 2 42', 'INITF -MULTI -BLOCK=100', 'RANGING_DURATION [ms]: 100,']
)
def test_the_dwm3001s_block_duration_is_taken_from_its_start(log, said):
    lines = [said, *dwm3001_json(), '{"Block":40, "results":[{"Addr":"0x1151","Status":"Err"}]}']
    del lines[3]
    recording = read(log, lines, **site())
    assert rows_read(recording) == [item for item in expected() if item[0] != 0.2]
    assert says(recording, 'left out 1 ranges')


def test_crazyflie_logs_are_in_its_own_units_and_a_folder_joins_its_blocks(tmp_path):
    rows = [line.split(',') for line in crazyflie()]
    for name, part in (('low', slice(1, 3)), ('high', slice(3, 5))):
        save(tmp_path / f'{name}-20250615T15-06-40.csv', [row(r[0], r[part]) for r in rows])
    inertial = (row(20 * k, FORCE[k] / G, GYRO[k] / DEGREE) for k in range(ROUNDS))
    save(tmp_path / 'imu-1.csv', ['Timestamp,acc.x,acc.y,acc.z,gyro.x,gyro.y,gyro.z', *inertial])
    recording = read_recording(tmp_path, site(range(4)))
    assert rows_read(recording) == expected(range(4))
    check_imu(recording, sensors=['gyro', 'accelerometer'])


def test_a_range_that_is_polled_faster_than_it_is_measured_counts_once(log):
    header, *lines = crazyflie()
    again = [f'{100 * k + 50},{line.partition(",")[2]}' for k, line in enumerate(lines)]
    mixed = [header, *np.transpose([lines, again]).ravel(), '4000,0.0,0.0,0.0,0.0']
    assert rows_read(read(log, mixed, **site(range(4)))) == expected(range(4))


def test_dotted_headings_in_si_units_are_no_crazyflies(log):
    lines = (row(k / 50, FORCE[k], GYRO[k]) for k in range(ROUNDS))
    recording = read(log, ['Timestamp,acc.x,acc.y,acc.z,gyro.x,gyro.y,gyro.z', *lines])
    check_imu(recording, sensors=['gyro', 'accelerometer'])


@pytest.mark.parametrize(('joint', 'mark'), [(';', ','), ('\t', '.'), (', ', '.')])
def test_lec_as_a_spreadsheet_saves_it(log, joint, mark):
    lines = (line.replace(',', joint).replace('.', mark) for line in stamped(lec()))
    assert rows_read(read(log, lines)) == expected(start=START)
