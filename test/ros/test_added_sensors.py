"""Time differences, height and a user's own sensor, through all three nodes."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip('rclpy')

from ros_rig import anchor_parameters, as_estimates

from empirical_kf import files
from empirical_kf.estimation import Differences, Series, kernel
from empirical_kf.estimation.truth import position_at
from empirical_kf.simulation import simulate_uwb

PAGE = (Path(__file__).parents[2] / 'docs' / 'add-a-sensor.md').read_text()


def write_flight(folder):
    drive, generator = simulate_uwb(0, 12.0), np.random.default_rng(0)
    names, anchors = list(drive.anchors), np.array(list(drive.anchors.values()))
    time = np.arange(0.02, 11.9, 0.02)
    place, link = position_at(drive.truth, time), np.arange(len(time)) % len(names)
    ends = [np.linalg.norm(place - anchors[at], axis=1) for at in (link, link - 1)]
    links = tuple((name, names[at - 1], '') for at, name in enumerate(names))
    pairs = Differences(time, ends[0] - ends[1] + generator.normal(0, 0.05, len(time)), link, links)
    seen = Series(time + 0.001, place + generator.normal(0, 0.02, place.shape)).select(np.s_[::5])
    readings = {
        'height': Series(seen.time, seen.values[:, 2:]),
        'barometer': Series(seen.time, seen.values[:, 2:] + 300),
    }
    files.write_track(replace(drive, ranges=None, differences=pairs, readings=readings), folder)
    rows = np.column_stack([seen.time, seen.values[:, :2]])
    np.savetxt(folder / 'gnss.csv', rows, delimiter=',', header='time,x,y', comments='')
    return drive, len(time)


@pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')
def test_they_are_played_filtered_diagnosed_and_learned(rig, tmp_path):
    drive, count = write_flight(tmp_path / 'track')
    (tmp_path / 'gnss.py').write_text(re.search(r'```python\n(.*?)```', PAGE, re.S)[1])
    shared = {**anchor_parameters(drive.anchors), 'sensor_files': str(tmp_path / 'gnss.py')}
    patient = rig.patient('tdoa', 'height', 'barometer', 'gnss/point')
    rig.start_filter({**shared, **patient, 'reorder_window': 10.0, 'tdoa_topic': 'tdoa'})
    rig.said('ready', rig.ros.start('noise_model_node', {**shared, **patient}))
    playing = {'recording': str(tmp_path / 'track'), 'playback_rate': 6, 'playback_listeners': 2}
    rig.said('played to the end', rig.ros.start('player_node', {**shared, **playing}))
    for sensor in ('tdoa', 'height', 'barometer', 'gnss'):
        least = 0.9 * (count if sensor == 'tdoa' else count / 5)
        rig.wait(lambda sensor=sensor, least=least: rig.count(sensor, 'received') > least, sensor)
    live = as_estimates(rig.poses, shift=1.0)
    assert np.nanmedian(np.abs(live.position - position_at(drive.truth, live.time))) < 0.08
    assert not rig.set('filter_node', 'sensor_files', ['other.py']).successful
    answer = rig.call('noise_model_node/fit')
    assert answer.success and all(
        name in answer.message for name in ('gnss:', 'height:', 'barometer:')
    )
    assert 'waiting for range' not in rig.filter.log
