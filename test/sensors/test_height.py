"""A barometer and a downward rangefinder, on flights among level anchors."""

from dataclasses import replace
from itertools import repeat

import numpy as np
import pytest

from benchmark.generators.sites import generate_site
from empirical_kf import files, learning
from empirical_kf.estimation import (
    Estimator,
    Ranges,
    Reading,
    Recording,
    Series,
    Settings,
    Truth,
    kernel,
    replay,
)
from empirical_kf.estimation.kernel import reference
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import position_at
from empirical_kf.learning.pose_sensors import fit_pose_sensors
from empirical_kf.models import Model
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Hypothesis

pytestmark = pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')

CORNERS = [(0, 0), (9, 0), (9, 7), (0, 7), (4, -1), (5, 8)]


def place(time, top=1.5):
    rise = np.clip((time - 4) / 3, 0, 1)
    height = 0.1 + rise**2 * (3 - 2 * rise) * (top - 0.1 + 0.3 * np.sin(0.8 * time))
    return np.column_stack([4.5 + 2 * np.sin(0.4 * time), 3.5 + 2 * np.sin(0.3 * time), height])


def flight(seed, sensors, duration=30.0, level=2.6, top=1.5, table=(0, 0), delay=0.0):
    generator = np.random.default_rng(seed)
    anchors = np.array([(x, y, level) for x, y in CORNERS])
    time = np.arange(0, duration, 1 / 60)
    link = np.arange(len(time)) % 6
    distance = np.linalg.norm(place(time, top) - anchors[link], axis=1)
    distance += generator.normal(0.1, 0.04, 6)[link] + 0.04 * generator.standard_t(4, len(time))
    stamps = np.arange(0.005, duration, 0.04)
    z, noise = place(stamps - delay, top)[:, 2], generator.standard_t(4, (2, len(stamps)))
    values = {
        'height': z + 0.01 * noise[0] - 0.75 * ((stamps > table[0]) & (stamps < table[1])),
        'barometer': z + 0.1 * noise[1] + 412.0 + 0.003 * stamps,
    }
    return Recording(
        anchors={str(at): tuple(point) for at, point in enumerate(anchors)},
        ranges=Ranges(time, distance, link, tuple((str(at), '') for at in range(6))),
        readings={name: Series(stamps, values[name][:, None]) for name in sensors},
        truth=Truth(Series(time, place(time, top))),
    )


def height_errors(recording, top=1.5, start=3.0, **options):
    track = replay(recording, **options)
    track = track.select(track.time > start)
    error = np.abs(track.position[:, 2] - place(track.time, top)[:, 2])
    return error, np.mean(error < 1.96 * np.sqrt(track.position_covariance[:, 2, 2]))


@pytest.mark.parametrize('smooth', [False, True])
@pytest.mark.parametrize('seed', range(3))
def test_a_rangefinder_gives_the_height(seed, smooth):
    error, coverage = height_errors(flight(seed, ['height']), smooth=smooth)
    assert error.mean() < 0.05
    assert coverage > 0.85


@pytest.mark.parametrize('table', [(12, 12.5), (10, 24)])
@pytest.mark.parametrize('seed', range(3))
def test_a_table_does_not_drag_the_height(seed, table):
    error, _ = height_errors(flight(seed, ['height'], table=table))
    assert error.max() < 0.2


def test_a_start_over_a_table_is_put_right_at_its_edge():
    error, _ = height_errors(flight(0, ['height'], table=(0, 14)).between(9, 30), start=18)
    assert error.max() < 0.15


@pytest.mark.parametrize('seed', range(3))
def test_a_rangefinder_settles_the_side_of_the_anchors(seed):
    error, _ = height_errors(flight(seed, ['height'], level=1.5, top=3.0).between(9, 30), 3.0, 12)
    assert error.mean() < 0.06


def test_a_barometer_follows_a_climb_through_the_anchors_plane():
    runs = [(seed, sensors) for sensors in (['barometer'], []) for seed in range(3)]
    found = [height_errors(flight(*run, level=1.5, top=3.0), 3.0)[0].mean() for run in runs]
    assert max(found[:3]) < 0.3
    assert sum(found[:3]) < 0.5 * sum(found[3:])


def test_a_jump_of_the_pressure_moves_nothing():
    recording = flight(0, ['barometer'])
    calm, _ = height_errors(recording)
    readings = recording.readings['barometer']
    readings.values[readings.time > 15] += 6.0
    assert height_errors(recording)[0].mean() < calm.mean() + 0.05


@pytest.mark.thorough
def test_the_kernels_agree(monkeypatch):
    recording = flight(0, ['height', 'barometer'], table=(9, 9.5)).between(8, 10)
    recording.readings['barometer'].values[-8:] = recording.readings['barometer'].values[-9]
    player = Player(recording)
    found = []
    for kind in (kernel.Kernel, reference.Kernel):
        monkeypatch.setattr(kernel, 'Kernel', kind)
        details, tracker = (
            np.zeros((len(player.events), Detail.WIDTH)),
            player.tracker(Model()),
        )
        parts = list(tracker.run(player.events, 0, len(details), details, repeat(0)))
        traces = [part.ravel() for part in parts[-1].trace]
        found.append(
            np.concatenate([details.ravel(), Hypothesis(tracker.belief).log_likelihood, *traces])
        )
    np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-7)


def test_late_readings_give_what_a_replay_does():
    recording = flight(1, ['height', 'barometer'], table=(9, 10)).between(7, 12)
    estimator = Estimator(anchors=recording.anchors)
    for item in sorted(
        recording.measurements(), key=lambda m: m.time + 0.1 * isinstance(m, Reading)
    ):
        estimator.add(item)
    np.testing.assert_allclose(estimator.estimate().position, replay(recording).position[-1])
    assert not estimator.add(Reading(12.0, 'height', (1.0, 2.0)))
    assert not estimator.add(Reading(12.0, 'barometer', (101325.0,)))
    assert estimator.health()['barometer'].skipped['implausible'] == 1


def test_heights_say_that_they_are_unused_on_a_planar_site():
    said = []
    track = replay(flight(0, ['height'], 3), Settings(tag_height=0.1), notify=said.append)
    assert np.all(track.position[:, 2] == 0.1)
    assert any('no effect while tag_height' in text for text in said)


@pytest.mark.parametrize('truth', [True, False])
def test_their_noise_is_learned_and_saved(truth):
    recording = flight(0, ['height', 'barometer'], table=(10, 14), delay=0.1 * truth)
    recording = recording if truth else replace(recording, truth=None)
    fit = fit_pose_sensors([recording], Settings(), learning.Fit(Model()))
    learned = {part.sensor: part.noise for part in fit.residuals}
    assert learned['barometer'].spread == pytest.approx(0.115, rel=0.25)
    assert learned['height'].spread == pytest.approx(0.0115, rel=0.4)
    assert fit.model.sensors[-1].delay == pytest.approx(0.1 * truth, abs=0.021)
    assert files.model_from_text(files.model_to_text(fit.model)) == fit.model
    error, coverage = height_errors(
        flight(1, ['height', 'barometer'], delay=0.1 * truth), model=fit.model
    )
    assert error.mean() < 0.05
    assert coverage > 0.8


def test_their_tables_are_written_and_read(tmp_path):
    recording = flight(0, ['height', 'barometer'], 2)
    files.write_track(recording, tmp_path)
    assert (tmp_path / 'barometer.csv').read_text().startswith('time,height\n')
    (tmp_path / 'height.csv').write_text('time;Height [mm]\n0,5;1250\n1;1300\n')
    found = files.read_recording(tmp_path).readings
    assert np.array_equal(found['barometer'].values, recording.readings['barometer'].values)
    np.testing.assert_allclose(found['height'].values, [[1.25], [1.3]])
    assert 'height' not in files.read_recording(tmp_path, {'height_topic': 'none'}).readings


def test_the_floor_is_found_again_after_a_start_at_a_false_height():
    recording = flight(0, ['height'])
    ranges = recording.ranges
    early, anchors = ranges.time < 3, np.array(list(recording.anchors.values()))
    false = place(ranges.time[early]) + [0, 0, 9]
    ranges.distance[early] = np.linalg.norm(false - anchors[ranges.link[early]], axis=1)
    error, _ = height_errors(recording, start=12, settings=Settings(initial_position=(4, 3, 9)))
    assert error.mean() < 0.05


def test_a_barometer_at_one_height_vouches_for_no_side():
    recording = generate_site(22, 40.0).verifying
    true = recording.truth.position.select(np.s_[::4])
    noise = np.random.default_rng(0).normal(0, 0.1, (len(true.time), 1))
    readings = {**recording.readings, 'barometer': Series(true.time, true.values[:, 2:] + noise)}
    track = replay(replace(recording, readings=readings))
    error = track.position[:, 2] - position_at(recording.truth, track.time)[:, 2]
    assert np.mean(error**2 < 3.84 * track.position_covariance[:, 2, 2]) > 0.8


def changed(change, seed=0):
    recording = flight(seed, ['height'])
    readings = recording.readings['height']
    readings.values[:, 0] = change(readings.values[:, 0], readings.time)
    return recording


@pytest.mark.parametrize(
    'change', [lambda z, t: np.minimum(z, 1.2), lambda z, t: np.where(t < 5, z, z[t >= 5][0])]
)
def test_a_rangefinder_that_stops_changing_is_left_out(change):
    said = []
    error, coverage = height_errors(changed(change), notify=said.append)
    assert error.mean() < height_errors(flight(0, []))[0].mean() + 0.02 and coverage > 0.85
    assert any('stuck' in text for text in said)


@pytest.mark.parametrize('change', [lambda z, t: z.round(1), lambda z, t: place(t)[:, 2].round(3)])
def test_the_repeats_of_a_coarse_or_exact_rangefinder_count(change):
    said = []
    assert height_errors(changed(change), notify=said.append)[0].mean() < 0.04
    assert not any('stuck' in text for text in said)
