"""The structured update and the smoother, against dense Gaussian algebra."""

from dataclasses import replace

import numpy as np
import pytest

from empirical_kf.estimation import Ranges, Recording, Settings, replay, smoothing
from empirical_kf.filtering import Gaussian, IplfOptions, update
from empirical_kf.filtering.local import LocalMeasurement, solve_local
from empirical_kf.filtering.smoother import Adjoint, Trace, smooth_backward
from empirical_kf.models import Model, builtin
from empirical_kf.noise import NoiseModel
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite


def random_covariance(generator, size, scale=1.0):
    root = scale * generator.normal(size=(size, size)) / np.sqrt(size)
    return root @ root.T + 0.1 * scale**2 * np.eye(size)


def posterior(covariance, result):
    reduction = result.cross.T @ result.information @ result.cross
    return covariance @ result.weights, covariance - reduction


@pytest.mark.parametrize('seed', range(5))
def test_a_linear_local_update_is_the_kalman_update(seed):
    generator = np.random.default_rng(seed)
    covariance = random_covariance(generator, 9)
    curved, linear, slopes = (generator.normal(size=shape) for shape in ((3, 9), (2, 9), (2, 3)))
    measured, deviations = generator.normal(size=2), np.array([0.5, 2.0])
    noise = [NoiseModel.gaussian(deviation) for deviation in deviations]
    measurement = LocalMeasurement(measured, lambda u: u @ slopes.T, curved, linear, noise)
    mean, reduced = posterior(covariance, solve_local(covariance, measurement, IplfOptions()))

    matrix = slopes @ curved + linear
    gain = (
        covariance
        @ matrix.T
        @ np.linalg.inv(matrix @ covariance @ matrix.T + np.diag(deviations**2))
    )
    np.testing.assert_allclose(mean, gain @ measured, atol=1e-8)
    np.testing.assert_allclose(reduced, covariance - gain @ matrix @ covariance, atol=1e-8)


@pytest.mark.parametrize('error', [0.0, 0.1, -0.3, 0.8, 3.0])
def test_a_local_range_update_is_the_papers_update_on_the_whole_state(error):
    covariance = random_covariance(np.random.default_rng(1), 8, 0.1)
    away, noise, eye = np.array([3.0, 2.0, 1.0]), NoiseModel.student(0.05, 2.0), np.eye(8)
    measured = np.array([np.linalg.norm(away) + error])
    measurement = LocalMeasurement(
        measured, lambda u: np.linalg.norm(away + u, axis=1)[:, None], eye[:3], eye[7:], [noise]
    )
    mean, reduced = posterior(covariance, solve_local(covariance, measurement, IplfOptions()))
    prior = Gaussian(np.zeros(8), covariance)
    whole = update(prior, measured, lambda x: np.linalg.norm(away + x[:3]) + x[7], noise).posterior
    np.testing.assert_allclose(mean, whole.mean, atol=0.002, rtol=0.05)
    np.testing.assert_allclose(reduced, whole.covariance, atol=2e-4)


def test_the_backward_pass_equals_conditioning_the_whole_track():
    generator, steps, size, noise = np.random.default_rng(2), 12, 3, 0.3
    transition = np.eye(size) + 0.2 * generator.normal(size=(size, size))
    process, first = random_covariance(generator, size, 0.3), random_covariance(generator, size)
    matrices, measured = generator.normal(size=(steps, size)), generator.normal(size=steps)

    trace, means, predicted = Trace.empty(steps, size, size), [], []
    mean, covariance = np.zeros(size), first
    for step, (matrix, value) in enumerate(zip(matrices, measured)):
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + process
        cross, innovation = covariance @ matrix, value - matrix @ mean
        information = 1 / (matrix @ cross + noise)
        predicted.append(matrix @ mean)
        mean = mean + cross * information * innovation
        covariance = covariance - np.outer(cross, cross) * information
        trace.transition[step], trace.rows[step] = transition, covariance
        trace.jacobian[step, 0], trace.cross[step, 0] = matrix, cross
        trace.information[step, 0, 0], trace.innovation[step, 0] = information, innovation
        trace.weights[step] = matrix * information * innovation
        means.append(mean)
    smoothed, _ = smooth_backward(trace, Adjoint(np.zeros(size), np.zeros((size, size))))

    lift = np.zeros((steps, size, steps + 1, size))
    for step in range(steps):
        for source in range(step + 2):
            lift[step, :, source] = np.linalg.matrix_power(transition, step + 1 - source)
    sources = np.array([first] + [process] * steps)
    joint = np.einsum('aisj,sjk,blsk->aibl', lift, sources, lift)
    with_signal = np.einsum('aibl,bl->aib', joint, matrices)
    signal = np.einsum('ai,aib->ab', matrices, with_signal)
    gain = with_signal @ np.linalg.inv(signal + noise * np.eye(steps))
    np.testing.assert_allclose(means + smoothed.shift, gain @ measured, atol=1e-9)
    for step in range(steps):
        expected = joint[step, :, step] - gain[step] @ with_signal[step].T
        np.testing.assert_allclose(trace.rows[step] - smoothed.reduction[step], expected, atol=1e-6)
        others = np.arange(steps) != step
        rest = signal[np.ix_(others, others)] + noise * np.eye(steps - 1)
        weights = np.linalg.solve(rest, signal[others, step])
        assert predicted[step] + smoothed.pull[step] == pytest.approx(weights @ measured[others])
        left = signal[step, step] - weights @ signal[others, step]
        assert smoothed.variance[step] == pytest.approx(left)


@pytest.mark.parametrize(
    'part, recording',
    [
        ('position', lambda: simulate_uwb(0, 30, blocked=0.05, grouped=True)),
        ('position', lambda: simulate_uwb(1, 40, anchors=30, reach=10, blocked=0.05)),
        ('heading', lambda: simulate_uwb(2, 30, odometry=True, blocked=0.05)),
        ('attitude', lambda: simulate_satellite(3, 60)),
    ],
)
def test_smoothing_cuts_the_error_and_keeps_the_rows(part, recording):
    recording = recording()
    filtered, smoothed = replay(recording), replay(recording, smooth=True)
    np.testing.assert_array_equal(smoothed.time, filtered.time)
    before, after = (getattr(score(item, recording.truth), part) for item in (filtered, smoothed))
    assert after.mean < 0.85 * before.mean
    assert after.coverage > 0.85
    name = 'attitude_covariance' if part == 'attitude' else 'position_covariance'
    assert np.linalg.eigvalsh(getattr(smoothed, name)).min() > 0
    # Other torques and faulty wheels are unlikely alternatives, which only the filter mixes in.
    tolerance = {'position': 1e-7, 'heading': 1e-3, 'attitude': 1e-2}[part]
    np.testing.assert_allclose(getattr(smoothed, name)[-1], getattr(filtered, name)[-1], tolerance)


def test_the_smoother_does_not_depend_on_its_chunks(monkeypatch):
    recording = simulate_uwb(4, 8, grouped=True)
    whole = replay(recording, smooth=True)
    monkeypatch.setattr(smoothing, 'CHUNK', 7)
    np.testing.assert_allclose(replay(recording, smooth=True).position, whole.position, atol=1e-9)


def test_smoothing_does_not_drag_a_track_across_a_restart():
    anchors = {'1': (0, 0, 2), '2': (10, 0, 2), '3': (10, 8, 2), '4': (0, 8, 2)}
    time, link = np.arange(400) / 40, np.arange(400) % 4
    places = np.where(time[:, None] < 5, [2.0, 2.0, 1.0], [8.0, 6.0, 1.0])
    distance = np.linalg.norm(places - np.array(list(anchors.values()))[link], axis=1)
    ranges = Ranges(time, distance, link, tuple((name, '') for name in anchors))
    track = replay(Recording(anchors=anchors, ranges=ranges), Settings(tag_height=1), smooth=True)
    assert np.abs(track.position[track.time < 4] - places[0]).max() < 0.15
    assert np.abs(track.position[track.time > 8] - places[-1]).max() < 0.15


@pytest.mark.parametrize('factor', [0.25, 4.0])
def test_a_models_covariance_factor_scales_the_smoothed_covariance_too(factor):
    recording, settings = simulate_uwb(0, 3, tag_height=1.0), Settings(tag_height=1.0)
    ranges = replace(builtin.RANGES, delay_deviation=0.0)
    plain, scaled = (
        replay(recording, settings, Model(ranges=part), smooth=True).position_covariance
        for part in (ranges, replace(ranges, covariance_factor=factor))
    )
    np.testing.assert_allclose(scaled, factor * plain, rtol=1e-6, atol=1e-12)
