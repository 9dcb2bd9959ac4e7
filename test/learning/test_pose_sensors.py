"""What `fit` learns of a visual odometry, a map pose and GNSS."""

from dataclasses import replace

import numpy as np
import pytest
from source_scenes import DATUM, PLANAR, coverage, errors, fixes, map_poses, scene, vio

from empirical_kf import files, learning, report
from empirical_kf.estimation import Series, kernel, replay
from empirical_kf.learning.pose_sensors import fit_pose_sensors
from empirical_kf.learning.pose_sensors.errors import learn_delay
from empirical_kf.models import Model
from empirical_kf.models.geodesy import Datum

pytestmark = pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')


def learn(recording, truth=True):
    recording = recording if truth else replace(recording, truth=None)
    fit = fit_pose_sensors([recording], PLANAR, learning.Fit(Model()))
    assert files.model_from_text(files.model_to_text(fit.model)) == fit.model
    return fit


@pytest.mark.thorough
def test_an_overconfident_localiser_is_made_honest(tmp_path):
    recording = scene(40, None, map_pose=map_poses(40, error=0.2, declared=0.04))
    fit = learning.fit([recording], PLANAR)
    (model,) = fit.model.sensors
    assert np.hypot(model.noise[0].spread, model.bias_deviation[0]) == pytest.approx(5, rel=0.5)
    assert coverage(replay(recording, PLANAR, fit.model), recording) > 0.9
    report.write_fit_report(tmp_path / 'fit.html', fit)
    assert 'map_pose yaw' in (tmp_path / 'fit.html').read_text()


def test_a_receiver_alone_teaches_its_white_noise():
    (model,) = learn(scene(40, None, navsat=fixes(40)), truth=False).model.sensors
    assert model.noise[0].spread == pytest.approx(0.2, rel=0.5) and not model.datum


@pytest.mark.parametrize('truth', [True, False])
def test_the_datum_is_found_and_starts_the_next_run_outdoors(truth):
    fit = learn(scene(40, navsat=fixes(40)), truth)
    (model,) = fit.model.sensors
    datum, (horizontal, _, yaw) = Datum(*model.datum), model.datum_deviation
    assert np.hypot(*DATUM.to_map(datum[:3])[:2]) < 3 * horizontal < 1.5
    assert abs(datum.yaw - DATUM.yaw) < 3 * yaw < 0.3
    assert any(datum.parameter() in text for text in fit.choices)
    outdoors = scene(5, lambda time: time > 4, navsat=fixes(5))
    track = replay(outdoors, PLANAR, fit.model)
    assert track.time[0] < 0.1 and errors(track, outdoors).max() < 1.0


def test_an_odometry_s_drift_scale_and_delay_are_learned():
    (model,) = learn(scene(60, vio=vio(60, scale=1.03, walk=0.008, delay=0.1))).model.sensors
    assert model.drift_noise**0.5 == pytest.approx(0.008, rel=0.5)
    assert -0.03 < model.scale < -0.01
    assert model.delay == pytest.approx(0.1, abs=0.03)


def test_a_delay_that_slow_errors_could_feign_stays_near_its_prior():
    time = np.arange(0, 20, 0.02)
    speed, slow = 0.1 * np.cos(0.3 * time), 0.05 * np.cos(0.3 * time + 0.4)
    delay = learn_delay(lambda late: [Series(time, (late * speed - slow)[:, None])], 0.0, True)
    assert 0 < delay < 0.1  # Least squares would give 0.46.
