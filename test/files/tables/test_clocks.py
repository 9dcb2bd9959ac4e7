"""Clocks that wrap, jump, or run a time of day's digits together."""

import numpy as np
import pytest
from log_writing import lec, read, save, says, site
from scipy.spatial.transform import Rotation

from empirical_kf.estimation import Estimator, Settings, replay
from empirical_kf.files import read_recording

STEPS = np.arange(1500)


def gyro(tmp_path, heading, stamps, **given):
    lines = [f'{heading},gx,gy,gz', *(f'{stamp},0,0,1' for stamp in stamps)]
    recording = read(tmp_path / 'imu.csv', lines, **given)
    return recording.readings['gyro'].time, recording


def run_together(milliseconds):
    second, fraction = divmod(int(milliseconds) % 86_400_000, 1000)
    return f'{second // 3600:02}{second // 60 % 60:02}{second % 60:02}{fraction:03}'


@pytest.mark.parametrize('start', [10, 35_990, 55_917, 86_350])
@pytest.mark.parametrize(
    ('heading', 'point', 'given'),
    [('time', '', {}), ('time', '', {'time_unit': 'ms'}), ('time_ms', '', {}), ('time', '.', {})],
)
def test_a_time_of_day_with_no_colons(tmp_path, start, heading, point, given):
    stamps = [run_together(1000 * start + 100 * k) for k in STEPS]
    time, recording = gyro(tmp_path, heading, [s[:6] + point + s[6:] for s in stamps], **given)
    np.testing.assert_allclose(time, start + STEPS / 10, atol=1e-6, rtol=0)
    assert says(recording, 'hours, minutes and seconds')


def test_a_pause_is_no_new_minute(tmp_path):
    stamps = np.append(100 * STEPS[:400], 110_000 + 100 * STEPS[:400])
    time, recording = gyro(tmp_path, 'time_ms', stamps)
    assert time.tolist() == (stamps / 1000).tolist() and not recording.notes


@pytest.mark.parametrize(
    ('heading', 'per_second', 'period', 'lowest'),
    [
        ('time_us', 10**6, 2**32, 0),
        ('micros', 10**6, 2**32, -(2**31)),
        ('millis', 1000, 2**32, 0),
        ('time_ms', 1000, 2**16, 0),
    ],
)
def test_a_clock_that_wraps_goes_on(tmp_path, heading, per_second, period, lowest):
    counts = lowest + period + (STEPS - 150) * per_second // 10
    time, recording = gyro(tmp_path, heading, (counts - lowest) % period + lowest)
    np.testing.assert_allclose(time, counts / per_second, atol=1e-6, rtol=0)
    assert says(recording, 'unwrapped')
    backward = gyro(tmp_path, heading, (counts[::-1] - lowest) % period + lowest)[0]
    assert backward.tolist() == time[::-1].tolist()


def test_a_kits_lines_are_unwrapped_too(tmp_path):
    counts = 2**32 + (np.arange(40) - 20) * 10**5
    lines = (f'{count % 2**32} {line}' for count, line in zip(counts, lec()))
    time = read(tmp_path / 'log.txt', lines, time_unit='us').ranges.time
    np.testing.assert_allclose(time[::4], counts / 1e6, atol=1e-6, rtol=0)


@pytest.mark.parametrize(('start', 'count'), [(0, 655), (30_000, 500)])
def test_one_anchor_after_another_is_no_wrap(tmp_path, start, count):
    counts = start + 100 * np.arange(count)
    lines = (f'{stamp % 2**16},{anchor},1' for anchor in range(4) for stamp in counts)
    recording = read(tmp_path / 'log.csv', ['time_ms,anchor,range', *lines], **site(range(4)))
    np.testing.assert_allclose(recording.ranges.time, np.tile(counts, 4) / 1000, atol=1e-6)


def test_a_clock_that_is_set_back_is_named(tmp_path):
    recording = gyro(tmp_path, 'time', 1.7e9 + STEPS / 10 - 86400 * 3 * (STEPS > 700))[1]
    assert says(recording, 'go back by 3.0 days')


@pytest.mark.parametrize(('jump', 'words'), [(25.0, ''), (500.0, '500.0 s'), (1.9e8, '6.0 years')])
def test_the_heading_carries_on_where_the_clock_is_set_forward(tmp_path, jump, words):
    random, time = np.random.default_rng(0), np.arange(400) / 25
    rate = 0.3 * (time > 3)
    values = random.normal(0, [0.003] * 3 + [0.03] * 3, (400, 6)) + [0, 0, 0, 0, 0, 9.81]
    values[:, 2] += rate
    rows = np.column_stack([1.45e9 + time + jump * (time > 8), values]).tolist()
    lines = ['time,gx,gy,gz,ax,ay,az', *(','.join(map(str, row)) for row in rows)]
    said = []
    recording = read_recording(save(tmp_path / 'imu.csv', lines), notify=said.append)
    estimates = replay(recording, notify=said.append)
    turn = Rotation.from_rotvec([0, 0, rate.sum() / 25])
    assert (Rotation.from_quat(estimates.quaternion[-1]) * turn.inv()).magnitude() < np.radians(2)
    live = Estimator(Settings())
    for measurement in recording.measurements():
        live.add(measurement)
    np.testing.assert_allclose(live.estimate().quaternion, estimates.quaternion[-1], atol=1e-9)
    if words:
        assert 'at 25 Hz' in said[0]
        for notices in (said, live.take_notices()):
            assert sum(f'jump forward by {words}' in text for text in notices) == 1
