"""The inertial EKF must be sound, or beating it would mean nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmark.generators.sites import generate_site
from benchmark.peers import peers_for
from benchmark.peers.inertial import InertialTuning, run_inertial
from benchmark.peers.kalman import run_ekfs
from benchmark.peers.tracks import PROCESS_NOISES, Track, Tuning
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.report import score

NOISE = 0.05
TUNING = InertialTuning(process_noise=1e-3, deviation=NOISE, offset=0.0, offsets={})


def flight(lever=(0.0, 0.0, 0.0), blocked=0.0):
    """A drone with a biased IMU among high and low anchors, with Gaussian ranges from `lever`."""
    recording, generator = generate_site(17, 20.0, aided=True).learning, np.random.default_rng(0)
    ranges, truth = recording.ranges, recording.truth
    arms = Rotation.from_quat(attitude_at(truth, ranges.time)).apply(lever)
    anchors = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])[ranges.link]
    distance = np.linalg.norm(position_at(truth, ranges.time) + arms - anchors, axis=1)
    distance += generator.normal(0, NOISE, len(distance))
    distance += 2.0 * (generator.random(len(distance)) < blocked)
    return replace(recording, ranges=replace(ranges, distance=distance), tags={'': lever})


def test_it_beats_every_constant_velocity_ekf_with_an_honest_covariance():
    track = Track(flight(), None)
    (inertial,) = run_inertial(track, [TUNING])
    others = run_ekfs(track, [Tuning(noise, NOISE, 0.0, {}) for noise in PROCESS_NOISES])
    assert track.mean_error(inertial) < 0.85 * min(map(track.mean_error, others))
    assert score(inertial, track.truth).position.coverage > 0.9


def test_it_allows_for_the_tags_lever_arm():
    track = Track(flight(lever=(0.3, -0.2, 0.2)), None)
    assert np.std(track.error) == pytest.approx(NOISE, rel=0.1)
    assert track.mean_error(run_inertial(track, [TUNING])[0]) < 0.1


def test_a_gate_and_cauchy_weights_both_resist_outliers():
    track = Track(flight(blocked=0.1), None)
    tunings = [TUNING, replace(TUNING, gate=3.0), replace(TUNING, width=1.0)]
    plain, gated, weighted = map(track.mean_error, run_inertial(track, tunings))
    assert max(gated, weighted) < min(0.1, 0.3 * plain)


def test_it_is_causal_and_tunings_do_not_mix():
    recording = flight()
    other = replace(TUNING, process_noise=1.0, gate=1.0)
    whole = run_inertial(Track(recording.between(0, 8), None), [other, TUNING])[1]
    (part,) = run_inertial(Track(recording.between(0, 5), None), [TUNING])
    np.testing.assert_allclose(part.position, whole.position[: len(part.time)], atol=1e-9)


def test_it_runs_only_where_there_is_an_imu():
    recording = flight()
    assert set(peers_for(recording)) - set(peers_for(replace(recording, readings={}))) == {
        'Inertial EKF'
    }
