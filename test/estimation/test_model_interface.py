"""The models that docs/design.md adds, which have no compiled twin."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from empirical_kf import columns
from empirical_kf.estimation import Estimator, Recording, Series, Settings, kernel, replay
from empirical_kf.estimation.kernel import reference
from empirical_kf.estimation.truth import position_at
from empirical_kf.filtering import IplfOptions, local
from empirical_kf.models import interface, state
from empirical_kf.models.process import PROCESS_MODELS
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors import catalogue, declaration
from empirical_kf.simulation import simulate_uwb

PAGE = Path(__file__).resolve().parents[2] / 'docs' / 'design.md'
PLANAR = Settings(tag_height=1.0)
compiled = pytest.mark.skipif(not kernel.COMPILED, reason='the Cython kernel is not built')


@pytest.fixture
def examples():
    names = {'np': np, 'NoiseModel': NoiseModel}
    for module in (columns, local, interface, state, declaration):
        names.update(vars(module))
    for code in re.findall(r'```python\n(.*?)```', PAGE.read_text(), re.S):
        exec(code.replace('Kind.FIX', 'Kind.POSE_5'), names)
    sensors, processes = list(catalogue.SENSORS), list(PROCESS_MODELS)
    catalogue.SENSORS[:] = [one for one in sensors if not (one.pose and one.pose.function)]
    catalogue.SENSORS.append(names['FIX'])
    yield names
    catalogue.SENSORS[:], PROCESS_MODELS[:] = sensors, processes


def with_fixes(seconds, shift=0.0, variance=None):
    recording = simulate_uwb(0, seconds, tag_height=1.0)
    time = np.arange(0.05, seconds - 0.1, 0.1)
    values = position_at(recording.truth, time)[:, :2] + shift * (time > seconds / 2)[:, None]
    values += np.random.default_rng(0).normal(0, 0.03, values.shape)
    covariance = None if variance is None else np.tile(variance * np.eye(2), (len(time), 1, 1))
    return replace(recording, readings={'fix': Series(time, values, covariance)})


def alone(recording):
    return Recording(readings=recording.readings, truth=recording.truth)


def errors(estimates, recording):
    return np.linalg.norm(estimates.position - position_at(recording.truth, estimates.time), axis=1)


def test_any_sensor_starts_the_position(examples):
    recording = alone(with_fixes(10))
    estimates = replay(recording, PLANAR)
    assert estimates.time[0] == 0.05 and errors(estimates, recording).mean() < 0.06


def test_live_readings_give_what_a_replay_does(examples):
    recording, estimator = alone(with_fixes(4, variance=0.01)), Estimator(PLANAR)
    for measurement in recording.measurements():
        assert estimator.add(measurement)
    assert estimator.estimate().position == pytest.approx(replay(recording, PLANAR).position[-1])


def test_a_covariance_counts(examples):
    first = [replay(alone(with_fixes(1, variance=one)), PLANAR) for one in (None, 25.0, np.nan)]
    plain, vague, absent = (one.position_covariance[0, 0, 0] for one in first)
    assert absent == plain < vague / 3


@compiled
def test_ranges_join_a_position_that_another_sensor_started_with_no_step(examples):
    recording = with_fixes(12)
    late = replace(recording, ranges=recording.ranges.select(recording.ranges.time > 6))
    assert np.nanmax(errors(replay(late, PLANAR), recording)[10:]) < 0.25


@compiled
def test_a_sensor_that_begins_to_lie_is_left_out(examples):
    recording = with_fixes(30, shift=np.array([0.8, 0.0]))
    estimates = replay(recording, PLANAR)
    without = replay(replace(recording, readings={}), PLANAR)
    late, expected = (np.nanmean(errors(e, recording)[e.time > 18]) for e in (estimates, without))
    assert late < 1.1 * expected


def test_a_process_model_moves_the_state(examples):
    recording = alone(with_fixes(3))
    plain = replay(recording, PLANAR)
    PROCESS_MODELS.append(examples['Drag']())
    slowed = replay(recording, PLANAR)
    assert np.abs(slowed.velocity).mean() < 0.97 * np.abs(plain.velocity).mean()


@compiled
@pytest.mark.parametrize('smooth', [False, True])
def test_both_kernels_call_such_models_alike(examples, monkeypatch, smooth):
    PROCESS_MODELS.append(examples['Drag']())
    recording = with_fixes(2, variance=0.01)
    fast = replay(recording, PLANAR, smooth=smooth)
    monkeypatch.setattr(kernel, 'Kernel', reference.Kernel)
    slow = replay(recording, PLANAR, smooth=smooth)
    np.testing.assert_allclose(fast.position, slow.position, atol=1e-8)
    np.testing.assert_allclose(fast.position_covariance, slow.position_covariance, atol=1e-8)


def test_an_error_in_a_model_is_raised(examples):
    examples['Fix'].residual = lambda *_: 1 / 0
    with pytest.raises(ZeroDivisionError):
        replay(alone(with_fixes(1)), PLANAR)


@compiled
@pytest.mark.parametrize('size', [1, 2, 3])
def test_the_compiled_iplf_is_the_reference(size):
    from empirical_kf.estimation.kernel._compiled import solve_local

    random = np.random.default_rng(size)
    root, noise = random.normal(size=(5, 5)), [NoiseModel.student(0.3, 3.0)] * size
    residual, jacobian = 3 * random.normal(size=size), random.normal(size=(size, 5))
    measurement = local.linear_measurement(residual, jacobian, noise, 0.1)
    solvers = (solve_local, local.solve_local)
    for fast, slow in zip(*(one(root @ root.T, measurement, IplfOptions()) for one in solvers)):
        np.testing.assert_allclose(fast, slow, rtol=1e-7, atol=1e-10)
