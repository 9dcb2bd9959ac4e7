"""Time differences of arrival, alone and beside ranges."""

from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, compiled, fed

from empirical_kf.estimation import Difference, Differences, Estimator, Settings, kernel, replay
from empirical_kf.estimation.kernel import reference
from empirical_kf.estimation.truth import position_at
from empirical_kf.learning import fit
from empirical_kf.learning.attitude import fit_attitude
from empirical_kf.models import Model, builtin
from empirical_kf.report import score
from empirical_kf.sensors.uwb import ranging
from empirical_kf.sensors.uwb.links import LinkMemory
from empirical_kf.simulation import simulate_uwb

OFFSETS = np.array([0.15, -0.1, 0.05, -0.15, 0.1, -0.05, 0.12, -0.12])


def flight(seed, duration=15, offsets=0.0, detour=None, anchors=8, keep_ranges=False, **options):
    """A drive whose differences are between random pairs, with a noise of 0.1 m."""
    recording = simulate_uwb(seed, duration, anchors=anchors, rate=20, blocked=0, **options)
    generator, names = np.random.default_rng(seed), list(recording.anchors)
    time, count = np.arange(0.003, duration, 0.01), len(names)
    first = generator.integers(0, count, len(time))
    second = (first + generator.integers(1, count, len(time))) % count
    places = np.array(list(recording.anchors.values()))
    paths = np.linalg.norm(position_at(recording.truth, time)[:, None] - places, axis=2) + offsets
    if detour is not None:
        paths += detour(time[:, None], np.arange(count))
    rows = np.arange(len(time))
    values = paths[rows, first] - paths[rows, second] + generator.normal(0, 0.1, len(time))
    links = tuple((one, other, '') for one in names for other in names)
    return replace(
        recording,
        ranges=recording.ranges if keep_ranges else None,
        differences=Differences(time, values, first * count + second, links),
    )


def result(recording, settings=None, start=2, **options):
    return score(replay(recording, settings, **options), recording.truth, start=start).position


@compiled
@pytest.mark.parametrize('seed', range(3))
@pytest.mark.parametrize(('anchors', 'height', 'bound'), [(8, None, 0.17), (4, 1.0, 0.1)])
def test_differences_alone_start_and_track(seed, anchors, height, bound):
    recording = flight(seed, anchors=anchors, tag_height=height)
    estimates = replay(recording, Settings(tag_height=height))
    found = score(estimates, recording.truth, start=2).position
    assert estimates.time[0] < 0.5 and found.mean < bound and found.coverage > 0.9


@compiled
def test_ranges_and_smoothing_each_help():
    alone = result(flight(0)).mean
    assert result(flight(0, keep_ranges=True)).mean < alone
    assert result(flight(0), smooth=True).mean < 0.8 * alone


@compiled
def test_wild_differences_at_the_start_are_survived():
    def on_the_floor(time, anchor):
        return (time < 4) * np.isin(anchor, [0, 2, 5]) * 3.5

    assert result(flight(1, detour=on_the_floor), start=6).mean < 0.2


@compiled
def test_a_change_of_set_up_keeps_the_built_in_model_of_differences():
    recording = flight(0, 4)
    estimator = fed(recording)
    assert estimator._history.tracker.belief.tuning.ranges == builtin.DIFFERENCES
    before = estimator.estimate()
    estimator.configure(model=Model())
    np.testing.assert_array_equal(estimator.estimate().position, before.position)
    given = replay(recording, model=Model(ranges=builtin.DIFFERENCES))
    np.testing.assert_allclose(given.position, replay(recording).position, atol=1e-9)


def test_a_skewed_bias_has_its_stated_value_and_slope():
    belief = fed(flight(0, 1))._history.tracker.belief
    state, at = belief.state, belief.state.layout.start('link_bias')
    links = LinkMemory(state).link[:2].astype(int)

    def measured(first, second):
        state.mean[at : at + 2] = first, second
        return ranging.range_residual(state, belief.tuning, links, 0.0)[0]

    skew, level, moved = builtin.DIFFERENCES.bias_skew, measured(0, 0), measured(0.2, -0.1)
    assert level.measured - moved.measured == pytest.approx(0.2 + skew * 0.2**2 + 0.1)
    assert moved.linear[0, at : at + 2] == pytest.approx([1 + 2 * skew * 0.2, -1])


@compiled
def test_a_blocked_anchor_is_left_out_at_either_end():
    def blocked(time, anchor):
        return (time > 5) * (anchor == 3) * 1.5

    clean = flight(2)
    pairs = clean.differences
    its = (pairs.time > 5) & ((pairs.link // 8 == 3) | (pairs.link % 8 == 3))
    without = replace(clean, differences=pairs.select(~its))
    assert result(flight(2, detour=blocked)).mean < 1.3 * result(without).mean


def test_one_at_a_time_gives_the_same_as_a_replay_and_bad_ones_are_counted():
    recording = flight(0, 2, keep_ranges=True)
    estimator = Estimator(anchors=recording.anchors)
    for measurement in recording.measurements():
        estimator.add(measurement)
    for bad in (('1', '1', 0.0), ('1', 'x', 0.0), ('1', '2', np.nan)):
        assert not estimator.add(Difference(2.0, *bad))
    np.testing.assert_allclose(estimator.estimate().position, replay(recording).position[-1])
    assert estimator.health()['tdoa'].skipped == {
        'same anchor twice': 1,
        'unknown anchor': 1,
        'not finite': 1,
    }


@compiled
def test_the_kernels_agree(monkeypatch):
    recording = flight(3, 1.5, keep_ranges=True)
    fast = replay(recording)
    monkeypatch.setattr(kernel, 'Kernel', reference.Kernel)
    slow = replay(recording)
    np.testing.assert_allclose(fast.position, slow.position, atol=1e-7)
    np.testing.assert_allclose(fast.position_covariance, slow.position_covariance, atol=1e-7)


@compiled
@pytest.mark.thorough
@pytest.mark.parametrize('truth', [True, False])
def test_offsets_and_noise_are_learned(truth):
    learning, other = (flight(seed, 45, OFFSETS, tag_height=1.0) for seed in (0, 1))
    found = fit([learning if truth else replace(learning, truth=None)], PLANAR)
    offsets = {link.anchor: link.offset for link in found.model.ranges.links}
    np.testing.assert_allclose([offsets[name] for name in learning.anchors], OFFSETS, atol=0.08)
    assert found.residuals[0].noise.spread == pytest.approx(0.1, rel=0.2)
    assert result(other, PLANAR, model=found.model).mean < result(other, PLANAR).mean


@compiled
@pytest.mark.thorough
def test_the_attitude_is_learned_alike_beside_ranges_and_beside_differences():
    both = flight(0, 10, keep_ranges=True, imu=True)
    one, other = (replace(both, **{name: None}) for name in ('ranges', 'differences'))
    assert fit_attitude([one]).model == fit_attitude([other]).model


@compiled
@pytest.mark.thorough
def test_a_truth_tells_the_scale_from_the_offsets():
    recording = flight(0, 30, OFFSETS, tag_height=1.0)
    pairs = recording.differences
    stretched = replace(recording, differences=replace(pairs, difference=1.03 * pairs.difference))
    found = fit([stretched], PLANAR).model.ranges
    offsets = {link.anchor: link.offset for link in found.links}
    assert found.scale == pytest.approx(0.03, abs=0.003)
    np.testing.assert_allclose([offsets[name] for name in recording.anchors], OFFSETS, atol=0.02)
