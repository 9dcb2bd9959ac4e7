"""One short drive and one short walk, written as each kit and tool saves them."""

import json
import math

import numpy as np

from empirical_kf.files import read_recording

START = 1_750_000_000
IDS = ['0CA8', '1151', '4E07', 'B21C']
PLACES = [(0.0, 0.0, 2.4), (9.0, 0.0, 0.5), (9.0, 7.0, 2.4), (-1.0, 7.0, 0.5)]
ROUNDS = 40
DISTANCES = np.random.default_rng(0).permutation(np.arange(101, 1300))[:160].reshape(-1, 4) / 100

_RANDOM = np.random.default_rng(1)
GYRO = _RANDOM.normal(0, 0.5, (ROUNDS, 3))
FORCE = _RANDOM.normal((1, 2, 9.5), 0.2, (ROUNDS, 3))
FIELD = _RANDOM.normal((10e-6, 20e-6, -40e-6), 1e-6, (ROUNDS, 3))
IMU = {'gyro': GYRO, 'accelerometer': FORCE, 'magnetometer': FIELD}
DEGREE, G = math.pi / 180, 9.80665


def site(ids=IDS):
    return {'anchor_ids': list(map(str, ids)), 'anchor_positions': np.ravel(PLACES).tolist()}


def expected(ids=IDS, start=0):
    return sorted(
        (round(start + k / 10, 4), str(name), size)
        for k, row in enumerate(DISTANCES.tolist())
        for name, size in zip(ids, row)
    )


def rows_read(recording):
    ranges = recording.ranges
    anchors = [ranges.links[link][0] for link in ranges.link]
    times, sizes = (np.round(values, 4).tolist() for values in (ranges.time, ranges.distance))
    return sorted(zip(times, anchors, sizes))


def save(path, lines, encoding='utf-8'):
    path.parent.mkdir(exist_ok=True)
    path.write_text(''.join(f'{line}\n' for line in lines), encoding=encoding)
    return path


def read(path, lines, **parameters):
    return read_recording(save(path, lines), parameters)


def says(recording, words):
    return any(words in note for note in recording.notes)


def row(*cells, joint=','):
    flat = [item for cell in cells for item in (cell if np.ndim(cell) else [cell])]
    return joint.join(f'{item:.9e}' if isinstance(item, float) else str(item) for item in flat)


def rounds(ids=IDS):
    """Yield each round's index and its (id, place, range), with the slots in a changing order."""
    for k, sizes in enumerate(DISTANCES.tolist()):
        items = list(zip(ids, PLACES, sizes))
        yield k, items[k % 4 :] + items[: k % 4]


def les():
    for _, items in rounds():
        parts = (f'{name}[{x:.2f},{y:.2f},{z:.2f}]={size:.2f}' for name, (x, y, z), size in items)
        yield ' '.join(parts) + ' le_us=2900 est[7.50,3.50,1.00,80]'


def lec():
    for _, items in rounds():
        parts = (
            f'AN{slot},{name},{x:.2f},{y:.2f},{z:.2f},{size:.2f}'
            for slot, (name, (x, y, z), size) in enumerate(items)
        )
        yield f'DIST,4,{",".join(parts)},POS,7.50,3.50,1.00,80'


def dwm3001_json():
    for k, items in rounds():
        results = [
            {'Addr': f'0x{name.lower()}', 'Status': 'Ok', 'D_cm': round(size * 100), 'LFoM': 0}
            for name, _, size in items
        ]
        yield json.dumps({'Block': k, 'results': results}, separators=(',', ':'))


def dwm3001_notices():
    for k, items in rounds():
        yield (
            f'SESSION_INFO_NTF: {{session_handle=1, sequence_number={k}, block_index={k}, '
            'n_measurements=4'
        )
        for at, (name, _, size) in enumerate(items):
            yield (
                f' [mac_address=0x{name}, status="SUCCESS", distance[cm]={round(size * 100)}]'
                + ';;;}'[at]
            )


def arduino():
    for k, items in rounds():
        for name, _, size in items:
            yield (
                f'00:00:{k / 10:06.3f} -> from: {name.lstrip("0")}\t Range: {size:.2f} m\t '
                'RX power: -77.10 dBm'
            )


def uci():
    for k, items in rounds():
        yield '# Ranging Data:'
        head = {'session handle': 7, 'sequence n': k, 'ranging interval': '100 ms'}
        head |= {'measurement type': 'Twr', 'Mac add size': 2, 'n of measurement': 4}
        yield from (f'        {key + ":":20}{value}' for key, value in head.items())
        for at, (name, _, size) in enumerate(items):
            yield f'        # Measurement {at + 1}:'
            body = {'status': 'Ok (0x0)', 'mac address': f'{name[:2]}:{name[2:]} hex'.lower()}
            body |= {
                'is nlos meas': 'Unknown',
                'distance': f'{size * 100:.1f} cm',
                'rssi': '-0.0 dBm',
            }
            yield from (f'            {key + ":":24}{value}' for key, value in body.items())
        yield ''


def trek(clock=100):
    for k, sizes in enumerate(DISTANCES.tolist()):
        cells = ' '.join(f'{round(size * 1000):08x}' for size in sizes)
        yield f'mc 0f {cells} {k:04x} {k:02x} {clock * k:08x} t0:0'


def mauwb(first=0, tag=0):
    for k, items in rounds(range(4)):
        sizes = ','.join(f'{size * 100:.0f}' for *_, size in items)
        yield (
            f'AT+RANGE=tid:{tag},mask:0F,seq:{(first + k) % 256},range:({sizes},0,0,0,0),'
            f'ancid:({",".join(str(item[0]) for item in items)},-1,-1,-1,-1)'
        )


def links():
    for _, items in rounds():
        found = [{'A': name.lstrip('0'), 'R': f'{size:.2f}'} for name, _, size in items]
        yield json.dumps({'links': found}, separators=(',', ':'))


def pozyx():
    for k, items in rounds():
        for name, _, size in items:
            yield f'0x{name.lower()} {100 * k} ms, {size * 1000:.0f} mm, -80 dBm'


def stamped(lines):
    return [f'{START + k / 10:.3f},{line}' for k, line in enumerate(lines)]


def nanoseconds(k):
    return START * 10**9 + k * 10**8


def rostopic_list():
    fields = ''.join(f',field.peers{at}.id,field.peers{at}.distance' for at in range(4))
    yield f'%time,field.header.seq,field.header.stamp,field.header.frame_id{fields}'
    for k, items in rounds():
        cells = ','.join(f'{name},{size:.2f}' for name, _, size in items)
        yield f'{nanoseconds(k) + 400_000},{k},{nanoseconds(k)},uwb,{cells}'


def ros2_echo():
    for k, items in rounds():
        for name, _, size in items:
            yield f'{START + k // 10},{k % 10 * 10**8},anchor_{name},1,0.0,0.0,60.0,{size:.2f}'


def plotjuggler():
    yield '__time,' + ','.join(f'/uwb/anchor_{name}/range' for name in IDS)
    for k, sizes in enumerate(DISTANCES.tolist()):
        for at, size in enumerate(sizes):
            yield f'{START + k / 10:.6f},' + ',' * at + f'{size:.9f}' + ',' * (3 - at)


def crazyflie(ids=range(4)):
    yield 'Timestamp,' + ','.join(f'ranging.distance{name}' for name in ids)
    for k, sizes in enumerate(DISTANCES.tolist()):
        yield f'{100 * k},' + ','.join(f'{size:.3f}' for size in sizes)


def plain():
    yield 'time,anchor,range'
    for time, name, size in expected():
        yield f'{time:.2f},{name},{size:.2f}'


def lists():
    yield 'time;ids;distance'
    for k, items in rounds():
        yield f'{k / 10};{[item[0] for item in items]};{[item[2] for item in items]}'


def check_imu(recording, start=0.0, sensors=IMU, step=0.02):
    assert set(recording.readings) == set(sensors)
    for name in sensors:
        series = recording.readings[name]
        np.testing.assert_allclose(series.values, IMU[name], rtol=1e-5, atol=1e-12)
        np.testing.assert_allclose(series.time - start, np.arange(ROUNDS) * step, atol=1e-4)
