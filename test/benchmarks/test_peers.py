"""The benchmarks' peers must be sound, or beating them would mean nothing."""

from dataclasses import replace

import numpy as np
import pytest

from benchmark import student_t
from benchmark.peers import PEERS
from benchmark.peers.factor_graph import Loss, run_gtsam
from benchmark.peers.kalman import run_ekfs, run_ukf
from benchmark.peers.tracks import Track, Tuning
from empirical_kf.files import read_recording
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

TUNING = Tuning(process_noise=0.3, deviation=0.05, offset=0.0, offsets={})


@pytest.mark.parametrize('tag_height', [1.0, None])
@pytest.mark.parametrize(
    ('library', 'run'),
    [('filterpy', run_ukf), ('gtsam', lambda *given: run_gtsam(*given, Loss(1, 1e3)))],
    ids=['filterpy', 'gtsam'],
)
def test_the_peers_agree_on_gaussian_ranges(library, run, tag_height):
    pytest.importorskip(library)
    recording = simulate_uwb(0, 5, tag_height=tag_height, grouped=True, blocked=0, outliers=0)
    track = Track(recording, tag_height)
    ekf, other = run_ekfs(track, [TUNING])[0], run(track, TUNING)
    assert track.mean_error(ekf) < 0.1
    np.testing.assert_allclose(other.position, ekf.position, atol=0.01)
    np.testing.assert_allclose(other.position_covariance, ekf.position_covariance, atol=1e-3)


def test_gtsams_loss_forgives_the_chosen_side():
    pytest.importorskip('gtsam')
    track = Track(simulate_uwb(0, 8, tag_height=1.0, blocked=0.3, outliers=0), 1.0)
    long, short = (track.mean_error(run_gtsam(track, TUNING, Loss(side, 1))) for side in (1, -1))
    assert long < 0.1 < short


def test_gtsam_is_causal():
    pytest.importorskip('gtsam')
    recording = simulate_uwb(0, 3, tag_height=1.0)
    whole, part = (
        run_gtsam(Track(heard, 1.0), TUNING, Loss(1, 1))
        for heard in (recording, recording.between(0, 2))
    )
    np.testing.assert_allclose(part.position, whole.position[: len(part.time)])


def test_a_gate_helps_on_blocked_ranges():
    track = Track(simulate_uwb(0, 20, tag_height=1.0), 1.0)
    plain, gated = map(track.mean_error, run_ekfs(track, [TUNING, replace(TUNING, gate=3)]))
    assert gated < 0.4 * plain


def test_the_tuned_ekf_tracks_a_real_robot(data):
    learn, verify = (read_recording(data / 'uwb/labyrinth' / name) for name in ('learn', 'verify'))
    estimates = PEERS['Gaussian EKF']([learn], 0.0)(verify)
    assert score(estimates, verify.truth).position.mean == pytest.approx(0.124, abs=0.005)


def test_on_student_noise_ours_lies_between_the_specialised_filter_and_kalmans():
    states, measurements = student_t.simulate(30)
    ours = student_t.rms(student_t.run_empirical(measurements, 1000), states)[0]
    kalman, gruf, rorf = (
        student_t.rms(student_t.run_peer(peer, measurements), states)[0]
        for peer in (student_t.kalman, student_t.gruf, student_t.rorf)
    )
    assert rorf < gruf < kalman
    assert ours < min(1.04 * rorf, 0.95 * kalman)
