"""What phones, IMUs and flight controllers save."""

import math
import struct
import sys
import zipfile
import zlib

import numpy as np
import pytest
from log_writing import (
    DEGREE,
    DISTANCES,
    FIELD,
    FORCE,
    GYRO,
    IMU,
    ROUNDS,
    START,
    G,
    check_imu,
    crazyflie,
    expected,
    read,
    row,
    rows_read,
    save,
    says,
    site,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording
from empirical_kf.files.residuals import holds_residuals

STEPS = range(ROUNDS)
INERTIAL = ['gyro', 'accelerometer']


def headings(form, axes='XYZ'):
    return [form.format(axis) for axis in axes]


@pytest.mark.parametrize('named', [False, True])
def test_phyphox_as_a_folder_and_as_its_archive(tmp_path, named):
    sensors = {
        'Gyroscope': ('Gyroscope', 'rad/s', GYRO),
        'Accelerometer': ('Acceleration', 'm/s^2', FORCE),
        'Linear Acceleration': ('Linear Acceleration', 'm/s^2', FORCE / 100),
        'Magnetometer': ('Magnetic Field', 'µT', FIELD * 1e6),
    }
    with zipfile.ZipFile(tmp_path / 'walk.zip', 'w') as archive:
        archive.writestr('meta/device.csv', '"property","value"\n')
        for file, (name, unit, values) in sensors.items():
            form = f'"{name} {{}} ({unit})"' if named else f'"{{}} ({unit})"'
            header = row('"Time (s)"', headings(form, 'xyz' if named else 'XYZ'))
            lines = [header, *(row(k / 50, values[k]) for k in STEPS)]
            archive.write(save(tmp_path / 'walk' / f'{file}.csv', lines), f'{file}.csv')
    for path in (tmp_path / 'walk', tmp_path / 'walk.zip'):
        recording = read_recording(path)
        check_imu(recording)
        assert recording.notes == (f'{path}: did not read Linear Acceleration.csv',)
    if named:
        with pytest.raises(EmpiricalKfError, match='holds no gravity'):
            read_recording(tmp_path / 'walk' / 'Linear Acceleration.csv')


@pytest.mark.parametrize(
    ('facts', 'sign', 'total'),
    [('ios,false', -1, False), ('ios,true', 1, False), ('android,false', 1, True), ('', -1, False)],
)
def test_sensor_logger_on_either_platform(tmp_path, facts, sign, total):
    gravity = np.tile([1.0, 2.0, 9.5], (ROUNDS, 1))
    tables = {'Accelerometer': sign * (FORCE - gravity), 'Gravity': sign * gravity}
    tables |= {'Gyroscope': GYRO, 'Magnetometer': FIELD * 1e6, 'GyroscopeUncalibrated': GYRO + 1}
    for name, values in (tables | ({'TotalAcceleration': FORCE} if total else {})).items():
        lines = (row(START * 10**9 + k * 2 * 10**7, k / 50, values[k, ::-1]) for k in STEPS)
        save(tmp_path / f'{name}.csv', ['time,seconds_elapsed,z,y,x', *lines])
    if facts:
        save(tmp_path / 'Metadata.csv', ['version,platform,standardisation', f'3,{facts}'])
    recording = read_recording(tmp_path)
    check_imu(recording, START)
    assert says(recording, 'taken to face up') == (not facts)
    assert says(recording, 'GyroscopeUncalibrated.csv')
    if not total:
        (tmp_path / 'Gravity.csv').unlink()
        recording = read_recording(tmp_path)
        assert 'accelerometer' not in recording.readings and says(recording, 'holds no gravity')


def test_x_io(tmp_path):
    names = headings('Gyroscope {} (deg/s)') + headings('Accelerometer {} (g)')
    cells = np.hstack([GYRO / DEGREE, FORCE / G])
    folder = tmp_path / 'x-IMU3'
    lines = (row(20_000 * k, cells[k]) for k in STEPS)
    save(folder / 'Inertial.csv', [row('Timestamp (us)', names), *lines])
    lines = (row(20_000 * k, FIELD[k] / 50e-6) for k in STEPS)
    save(folder / 'Magnetometer.csv', [row('Timestamp (us)', headings('{} Axis (a.u.)')), *lines])
    check_imu(read_recording(folder))
    halved = read_recording(folder, {'magnetometer_scale': -25e-6}).readings['magnetometer']
    np.testing.assert_allclose(halved.values, -FIELD / 2)

    lines = (row(100 + k + k // 2, cells[k], FIELD[k] * 1e4) for k in STEPS)
    header = row('Packet number', names, headings('Magnetometer {} (G)'))
    save(tmp_path / '00001_CalInertialAndMag.csv', [header, *lines])
    check_imu(read_recording(tmp_path, {'sample_rate': 50}))


@pytest.mark.parametrize(
    ('top', 'ticks', 'unit', 'start'),
    [
        (['// Update Rate: 50.0Hz'], lambda k: '', 1, 65520 / 50),
        (['// General information:'], lambda k: 7000 + 200 * k, 1, 0.7),
        (['sep=\t'], lambda k: (2**32 - 100_000 + 20_000 * k) % 2**32, DEGREE, 4294.867296),
    ],
    ids=['MTw', 'MTi', 'DOT'],
)
def test_xsens_with_counters_that_wrap(tmp_path, top, ticks, unit, start):
    names = [headings(f'{name}_{{}}') for name in ('Acc', 'FreeAcc', 'Gyr', 'Mag')]
    lines = [*top, row('PacketCounter', 'SampleTimeFine', 'Second', *names, joint='\t')]
    for k in STEPS:
        cells = FORCE[k], [0, 0, 0], GYRO[k] / unit, FIELD[k] / 50e-6
        lines.append(row(f'{(65520 + k) % 2**16:05}', ticks(k), '', *cells, joint='\t'))
    recording = read(tmp_path / 'MT_1.txt', lines)
    check_imu(recording, start)
    assert says(recording, 'did not read the columns FreeAcc_X, FreeAcc_Y, FreeAcc_Z')
    assert not holds_residuals(tmp_path / 'MT_1.txt', {})


@pytest.mark.parametrize(
    ('forms', 'stamp', 'start', 'encoding'),
    [
        (['Acc{}(g)', 'As{}(°/s)', 'H{}(uT)'], '2025-6-15 15:6:40:{}', START, 'utf-8'),
        (
            ['Acceleration {}(g)', 'Angular velocity {}(°/s)', 'Magnetic field {}(μt)'],
            ' 01:00:00.{:03}',
            3600,
            'gbk',
        ),
        (
            ['加速度{}(g)', '角速度{}(°/s)', '磁场{}(ʯt)'],
            '2025-06-15T15:06:40.{:03}',
            START,
            'utf-8',
        ),
    ],
)
def test_witmotion_with_rows_in_bursts_and_two_devices(tmp_path, forms, stamp, start, encoding):
    lines = [row('Time', 'Device name', *map(headings, forms), joint='\t')]
    for k in STEPS:
        cells = FORCE[k] / G, GYRO[k] / DEGREE, FIELD[k] * 1e6
        lines.append(row(stamp.format(20 * (k | 3)), 'WT901(aa)', *cells, joint='\t'))
    check_imu(read_recording(save(tmp_path / 'data.txt', lines, encoding)), start)
    save(tmp_path / 'data.txt', [*lines, lines[1].replace('(aa)', '(bb)')], encoding)
    with pytest.raises(EmpiricalKfError, match='several devices.*imu_topic'):
        read_recording(tmp_path / 'data.txt')
    check_imu(read_recording(tmp_path / 'data.txt', {'imu_topic': 'aa'}), start)


def test_witmotions_older_software(tmp_path):
    names = [headings(form, 'xyz') for form in ('a{}(g)', 'w{}(deg/s)', 'h{}')]
    lines = ['StartTime: 2025-06-15 01:00:00.000', row('address', 'Time(s)', *names, joint='\t')]
    for k in STEPS:
        cells = FORCE[k] / G, GYRO[k] / DEGREE, FIELD[k] * 1e8
        lines.append(row('0x50', f' 01:00:00.{20 * k:03}', *cells, joint='\t'))
    recording = read(tmp_path / 'data.txt', lines)
    check_imu(recording, 3600, INERTIAL)
    assert says(recording, 'did not read the columns hx, hy, hz')
    check_imu(read(tmp_path / 'data.txt', lines, magnetometer_scale=1e-8), 3600)


def test_px4s_csv_files(tmp_path):
    names = headings('gyro_rad[{}]', '012') + headings('accelerometer_m_s2[{}]', '012')
    lines = (row(10**7 + 20_000 * k, GYRO[k], FORCE[k]) for k in STEPS)
    save(tmp_path / 'log_sensor_combined_0.csv', [row('timestamp', names), *lines])
    lines = [row(10**7 + 20_000 * k, 0, 7, FIELD[k] * 1e4) for k in STEPS]
    save(tmp_path / 'log_sensor_mag_0.csv', ['timestamp,timestamp_sample,device_id,x,y,z', *lines])
    save(tmp_path / 'log_estimator_status_0.csv', ['timestamp,vx,wz', '1,2,3'])
    recording = read_recording(tmp_path)
    check_imu(recording, 10)
    assert recording.parameters == dict.fromkeys(
        ['imu_rotation', 'magnetometer_rotation'], (math.pi, 0, 0)
    )
    assert says(recording, 'did not read log_estimator_status_0.csv')


def test_an_old_px4_log_repeats_a_field_until_the_next(tmp_path):
    names = ['magnetometer_timestamp_relative', *headings('magnetometer_ga[{}]', '012')]
    lines = [row(10**7 + 10_000 * k, -10_000 * (k % 2), FIELD[k // 2] * 1e4) for k in range(80)]
    lines = [row('timestamp', names), f'9000000,{2**31 - 1},0,0,0', *lines]
    check_imu(read(tmp_path / 'log.csv', lines), 10, ['magnetometer'])


def ulog():
    def message(kind, body):
        return struct.pack('<Hc', len(body), kind) + body

    formats = {
        'sensor_combined': 'float[3] gyro_rad;float[3] accelerometer_m_s2;',
        'vehicle_magnetometer': 'float[3] magnetometer_ga;',
        'sensor_uwb': 'uint16_t mac;uint16_t mac_dest;float distance;',
        'vehicle_air_data': 'float baro_alt_meter;float baro_pressure_pa;',
    }
    parts = [b'ULog\x01\x12\x35\x01' + bytes(8)]
    parts += [message(b'F', f'{k}:uint64_t timestamp;{v}'.encode()) for k, v in formats.items()]
    for at, name in enumerate(formats):
        parts.append(message(b'A', struct.pack('<BH', 0, at) + name.encode()))
    for k in STEPS:
        time = 10**7 + 100_000 * k
        parts.append(message(b'D', struct.pack('<HQ6f', 0, time, *GYRO[k], *FORCE[k])))
        parts.append(message(b'D', struct.pack('<HQ3f', 1, time, *FIELD[k] * 1e4)))
        parts.append(message(b'D', struct.pack('<HQ2f', 3, time, 100 + k, 1e5)))
        for at, size in enumerate(DISTANCES[k]):
            parts.append(message(b'D', struct.pack('<HQHHf', 2, time, 9, at, size)))
    return b''.join(parts)


def sd_card():
    events = {
        'estDistance': ['id(B)', 'distance(f)'],
        'fixedFrequency': headings('acc.{}(f)', 'xyz')
        + headings('gyro.{}(f)', 'xyz')
        + ['baro.asl(f)'],
    }
    data = struct.pack('<BHH', 0xBC, 2, 2)
    for key, (name, variables) in enumerate(events.items()):
        data += struct.pack('<H', key) + f'{name}\0'.encode() + struct.pack('<H', len(variables))
        data += ''.join(f'{variable}\0' for variable in variables).encode()
    for k in STEPS:
        time = 10**7 + 100_000 * k
        data += struct.pack('<HQ7f', 1, time, *FORCE[k] / G, *GYRO[k] / DEGREE, 100 + k)
        data += b''.join(struct.pack('<HQBf', 0, time, *item) for item in enumerate(DISTANCES[k]))
    return data + struct.pack('<I', zlib.crc32(data))


def dataflash(extra=lambda time: []):
    formats = {
        'FMT': ('BBnNZ', 'Type,Length,Name,Format,Columns'),
        'IMU': ('QBffffff', 'TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ'),
        'MAG': ('QBfff', 'TimeUS,I,MagX,MagY,MagZ'),
        'BARO': ('QBff', 'TimeUS,I,Alt,Press'),
        'BCN': ('QBBffff', 'TimeUS,Health,Cnt,D0,D1,D2,D3'),
        'RFND': ('Qf', 'TimeUS,Dist'),
    }
    codes = {name: '<' + code.replace('nNZ', '4s16s64s') for name, (code, _) in formats.items()}
    messages = [
        ('FMT', 128 + at, 3 + struct.calcsize(codes[name]), *map(str.encode, (name, *texts)))
        for at, (name, texts) in enumerate(formats.items())
    ]
    for k in STEPS:
        time = 10**7 + 100_000 * k
        messages += [('IMU', time, 0, *GYRO[k], *FORCE[k]), ('MAG', time, 0, *FIELD[k] * 1e7)]
        messages += [
            ('BARO', time, 0, 100 + k, 1e5),
            *extra(time),
            ('BCN', time, 1, 4, *DISTANCES[k]),
        ]
    return b''.join(
        bytes([0xA3, 0x95, 128 + list(codes).index(name)]) + struct.pack(codes[name], *values)
        for name, *values in messages
    )


def test_ardupilots_axes_and_what_is_left_of_its_log(tmp_path):
    pytest.importorskip('pymavlink')
    path = tmp_path / '1.BIN'
    path.write_bytes(dataflash(lambda time: [('MAG', time, 1, 0, 0, 0), ('RFND', time, 1.0)]))
    recording = read_recording(path, site(range(4)))
    np.testing.assert_allclose(recording.readings['magnetometer'].values, FIELD, rtol=1e-5)
    assert recording.parameters['imu_rotation'] == (np.pi, 0, 0)
    assert says(recording, 'did not read MAG[1], RFND')


@pytest.mark.parametrize(
    ('name', 'header'),
    [
        ('a_sensor_baro_0.csv', 'timestamp,device_id,pressure'),
        ('a_vehicle_air_data_0.csv', 'timestamp,rho,baro_alt_meter'),
        ('baro-1.csv', 'Timestamp,baro.temp,baro.pressure'),
    ],
)
def test_a_barometer_in_a_makers_table(tmp_path, name, header):
    value = 110.88 if 'alt' in header else 1000.0
    save(tmp_path / name, [header, *(f'{10**5 * k},1,{value}' for k in STEPS)])
    save(tmp_path / 'cf.csv', crazyflie())
    recording = read_recording(tmp_path, site(range(4)))
    assert rows_read(recording) == expected(range(4))
    np.testing.assert_allclose(recording.readings['barometer'].values, 110.88, atol=0.01)


@pytest.mark.parametrize(
    ('name', 'make'), [('a.ulg', ulog), ('log00', sd_card), ('1.BIN', dataflash)]
)
def test_binary_logs_whole_cut_and_damaged(tmp_path, name, make):
    if make is not sd_card:
        pytest.importorskip('pyulog' if make is ulog else 'pymavlink')
    path, data, given = tmp_path / name, make(), site(range(4))
    path.write_bytes(data)
    for source in (path, tmp_path):
        recording = read_recording(source, given)
        assert recording.readings.pop('barometer').values[:, 0].tolist() == [100 + k for k in STEPS]
        check_imu(recording, 10, INERTIAL if make is sd_card else IMU, 0.1)
        assert rows_read(recording) == expected(range(4), 10) and not recording.notes
    assert not holds_residuals(path, {})
    path.write_bytes(data[:-7])
    assert (
        rows_read(read_recording(path, given))
        == expected(range(4), 10)[: -4 if make is dataflash else -1]
    )
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        damaged = np.frombuffer(data, np.uint8)[: random.integers(1, 900)].copy()
        damaged[random.integers(len(damaged), size=2)] = random.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        try:
            outcomes.add(type(read_recording(path, given, notify=len)))
        except EmpiricalKfError as error:
            assert name in str(error)
    assert outcomes


@pytest.mark.parametrize(('module', 'make'), [('pyulog', ulog), ('pymavlink.DFReader', dataflash)])
def test_a_log_without_its_library_names_that(tmp_path, monkeypatch, module, make):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / 'log').write_bytes(make())
    with pytest.raises(EmpiricalKfError, match=f'pip install {module.split(".")[0]} numpy=='):
        read_recording(tmp_path / 'log')


def test_an_archive_is_checked(tmp_path):
    path = tmp_path / 'a.zip'
    path.write_bytes(b'PK\x03\x04' + bytes(50))
    with pytest.raises(EmpiricalKfError, match='cannot unpack .*a.zip'):
        read_recording(path)
    with zipfile.ZipFile(path, 'w') as archive:
        archive.writestr('../imu.csv', 'time,a\n0,1\n')
    with pytest.raises(EmpiricalKfError, match=r'a.zip/imu.csv: it has no measurements'):
        read_recording(path)
    assert list(tmp_path.iterdir()) == [path]


def test_px4s_failed_ranges_are_left_out(tmp_path):
    lines = ['timestamp,mac,mac_dest,status,distance', '1000000,9,1,0,2.5', '1100000,9,2,33,0']
    assert rows_read(read(tmp_path / 'log.csv', lines, **site(range(4)))) == [(1, '1', 2.5)]
