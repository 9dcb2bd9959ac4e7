"""Learning range models from simulated drives whose faults are known."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from position_scenes import PLANAR, TAGS, compiled
from scipy import integrate, stats
from scipy.spatial.transform import Rotation

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Ranges, Recording, Series, Truth, replay
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import position_at
from empirical_kf.learning import fit, fit_residuals, refit
from empirical_kf.learning.ranges import checks
from empirical_kf.learning.ranges.errors import LinkNames
from empirical_kf.learning.scores import log_predictive, region_loss
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import Model, RangeModel
from empirical_kf.noise import NoiseModel
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

OFFSETS = np.array([0.2, -0.15, 0.05, -0.1, 0.25, -0.25])


def drive(seed, duration=60, **options):
    options = {'rate': 30, 'tag_height': 1.0, 'blocked': 0.0, **options}
    return simulate_uwb(seed, duration, **options)


def distorted(recording, scale=0.0, offsets=0.0, late=0.0):
    ranges = recording.ranges
    distance = ranges.distance * (1 + scale) + (offsets + np.zeros(len(ranges.links)))[ranges.link]
    return replace(recording, ranges=replace(ranges, distance=distance, time=ranges.time + late))


def result(recording, model, settings=PLANAR):
    return score(replay(recording, settings, model), recording.truth, start=3).position


def offsets_of(model, recording):
    by_anchor = {link.anchor: link.offset for link in model.ranges.links}
    return np.array([by_anchor[anchor] for anchor, _ in recording.ranges.links])


@cache
def learned_with_truth():
    return fit([distorted(drive(0, 90), 0.03, OFFSETS)], PLANAR)


@pytest.mark.thorough
@compiled
def test_scale_and_offsets_are_found_and_carry_over():
    model, other = learned_with_truth().model, distorted(drive(1), 0.03, OFFSETS)
    assert model.ranges.scale == pytest.approx(0.03, abs=0.003)
    np.testing.assert_allclose(offsets_of(model, other), OFFSETS, atol=0.02)
    ours = result(other, model)
    assert ours.mean < 0.6 * result(other, None).mean
    assert 0.88 <= ours.coverage <= 0.995
    assert not learned_with_truth().warnings


@compiled
def test_an_unseen_anchor_gets_the_pooled_model_with_wider_uncertainty():
    model, recording = learned_with_truth().model, distorted(drive(1, 5), 0.03, OFFSETS)
    assert model.ranges.offset_deviation > 2 * model.ranges.links[0].offset_deviation
    links = tuple((f'new {anchor}', '') for anchor, _ in recording.ranges.links)
    anchors = {f'new {name}': place for name, place in recording.anchors.items()}
    unseen = replace(recording, anchors=anchors, ranges=replace(recording.ranges, links=links))
    known, unknown = (
        replay(item, PLANAR, model).position_covariance for item in (recording, unseen)
    )
    assert np.trace(unknown[-1]) > 1.5 * np.trace(known[-1])


@pytest.mark.thorough
@compiled
def test_offsets_that_do_not_carry_between_recordings_are_left_out():
    found = fit([distorted(drive(0), 0, OFFSETS), distorted(drive(1), 0, -OFFSETS)], PLANAR)
    assert all(abs(link.offset) < 0.02 for link in found.model.ranges.links)
    assert all(link.offset_deviation > 0.04 for link in found.model.ranges.links)


@pytest.mark.thorough
@compiled
def test_ids_match_across_recordings_however_they_are_spelt():
    first, second = (distorted(drive(seed, 40), 0, OFFSETS) for seed in (0, 1))
    links = tuple((f'0x{anchor}', '') for anchor, _ in second.ranges.links)
    anchors = {f'0x{name}': place for name, place in second.anchors.items()}
    second = replace(second, anchors=anchors, ranges=replace(second.ranges, links=links))
    assert len(fit([first, second], PLANAR).model.ranges.links) == 6


@pytest.mark.thorough
@compiled
def test_persistence_is_found_and_makes_the_covariance_honest():
    learning, other = (drive(seed, 150, bias_deviation=0.12) for seed in (0, 1))
    model = fit([learning], PLANAR).model
    assert 0.07 < model.ranges.bias_deviation < 0.2
    assert 1.0 < model.ranges.bias_time < 9.0
    plain = replace(PLANAR, method='paper')
    full, paper = result(other, model), result(other, fit([learning], plain).model, plain)
    assert full.coverage > max(0.9, paper.coverage)
    # With the same bias on every link, there is no better weighting of the links to find.
    assert full.mean < 1.05 * paper.mean


@pytest.mark.thorough
@compiled
def test_a_late_driver_is_learned_and_reported():
    found = fit([distorted(drive(0), late=0.2)], PLANAR)
    assert found.model.ranges.delay == pytest.approx(0.2, abs=0.02)
    assert any('clock offset' in text and '0.20 s later' in text for text in found.warnings)


@pytest.mark.thorough
@compiled
def test_antenna_shifts_are_found():
    tags = {'a': (0.3, 0.2, 0.0), 'b': (-0.3, 0.2, 0.0), 'c': (0.0, -0.3, 0.0)}
    recording = drive(0, 40, rate=45, tags=tags, anchors=4)
    model = fit([replace(recording, tags={**tags, 'a': (0.3, 0.1, 0.0)})], PLANAR).model
    shifts = {tag.tag: tag.shift for tag in model.ranges.tags}
    np.testing.assert_allclose(shifts['a'], [0, 0.1, 0], atol=0.02)
    np.testing.assert_allclose(shifts['b'], 0, atol=0.02)


@compiled
def test_the_papers_method_is_one_shape_of_the_raw_residuals():
    recording = distorted(drive(0, blocked=0.2), 0, OFFSETS)
    ranges, model = recording.ranges, fit([recording], replace(PLANAR, method='paper')).model.ranges
    anchors = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])[ranges.link]
    errors = ranges.distance - np.linalg.norm(
        position_at(recording.truth, ranges.time) - anchors, axis=1
    )
    assert model == RangeModel(noise=model.noise)
    expected = np.nanquantile(errors, stats.norm.cdf([-1, 0, 1]))
    np.testing.assert_allclose(model.noise.evaluate([-1, 0, 1]), expected, atol=0.005)


@compiled
def test_a_bare_recording_teaches_offsets_and_the_long_tail():
    learning, other = (
        distorted(drive(seed, 120, blocked=0.15), 0, OFFSETS + 0.2) for seed in (0, 1)
    )
    shares = []
    model = fit([replace(learning, truth=None)], PLANAR, progress=shares.append).model
    assert shares == sorted(shares) and shares[-1] == 1
    np.testing.assert_allclose(offsets_of(model, other), OFFSETS, atol=0.1)
    low, centre, high = model.ranges.noise.evaluate([-2, 0, 2])
    assert high - centre > 2 * (centre - low)
    ours = result(other, model)
    assert ours.mean < 0.8 * result(other, None).mean
    assert ours.coverage >= 0.85


def from_afar(seed):
    """A drive about 30 m from anchors that stand close together."""
    recording = drive(seed, 90)
    anchors = {name: (30 + x / 7, y / 4, z) for name, (x, y, z) in recording.anchors.items()}
    ranges = recording.ranges
    places = np.array([anchors[anchor] for anchor, _ in ranges.links])[ranges.link]
    distance = np.linalg.norm(position_at(recording.truth, ranges.time) - places, axis=1)
    distance += np.random.default_rng(seed).normal(0, 0.04, len(distance))
    return replace(recording, anchors=anchors, ranges=replace(ranges, distance=distance))


@compiled
def test_a_bare_recording_from_afar_does_not_take_unseen_motion_for_calm():
    model = fit([replace(from_afar(1), truth=None)], PLANAR).model
    ours, plain = (sum(result(from_afar(k), x).mean for k in (2, 3)) for x in (model, None))
    assert ours < 1.05 * plain


@pytest.mark.thorough
@compiled
@pytest.mark.parametrize('learned', [False, True])
def test_several_tags_do_not_average_away_the_error_of_an_anchor(learned):
    """Hearing the same anchors three times over may not make the position much surer."""

    def deviation(tags):
        recording = replace(drive(0, 40, tags=tags, rate=30 * len(tags)), truth=None)
        estimates = replay(recording, PLANAR, fit([recording], PLANAR).model if learned else None)
        return np.median(np.trace(estimates.position_covariance, axis1=1, axis2=2)) ** 0.5

    assert deviation(TAGS) > 0.7 * deviation({'front': (0, 0, 0)})


@compiled
def test_offsets_that_geometry_hides_are_named_and_stay_uncertain():
    anchors = {'1': (0, 0, 2), '2': (10, 0, 2), '3': (10, 8, 2), '4': (0, 8, 2)}
    link = np.arange(800) % 4
    distance = np.sqrt(5**2 + 4**2 + 1) + np.random.default_rng(0).normal(0, 0.03, 800)
    ranges = Ranges(np.arange(800) / 40, distance, link, tuple((name, '') for name in anchors))
    standing = Recording(anchors=anchors, ranges=ranges)
    found = fit([standing], PLANAR)
    assert any("cannot separate anchor 1's offset" in text for text in found.warnings)
    covariance = replay(standing, PLANAR, found.model).position_covariance[-1]
    assert covariance[0, 0] > 0.04**2


@pytest.mark.thorough
@compiled
def test_a_misplaced_anchor_is_named_with_its_place():
    recording = drive(0)
    anchors = {**recording.anchors, '3': np.add(recording.anchors['3'], [-1.0, 0.6, 0.0])}
    (warning,) = fit([replace(recording, anchors=anchors)], PLANAR).warnings
    assert 'Anchor 3 looks misplaced' in warning
    moved = [float(part) for part in warning.split('(')[1].split(')')[0].split(',')]
    np.testing.assert_allclose(moved, [1.0, -0.6, 0.0], atol=0.1)


@pytest.mark.parametrize(('yaw', 'shift'), [(0, 0.7), (10, 0), (-90, 2), (170, 1)])
def test_a_truth_in_another_frame_is_named_and_no_anchor_is_blamed(yaw, shift):
    recording = drive(0, blocked=0.1)
    track = recording.truth.position
    middle = position_at(recording.truth, recording.ranges.time).mean(axis=0)
    turn = Rotation.from_euler('z', -yaw, degrees=True)
    truth = Truth(Series(track.time, turn.apply(track.values - middle) + middle + [shift, 0, 0]))
    (warning,) = checks.against_truth(Player(recording, PLANAR), truth, LinkNames(), False)[1]
    found = re.search(r'another frame.* by (\S+)° .* by (\S+) m would', warning)
    assert float(found[1]) == pytest.approx(yaw, abs=1)
    assert float(found[2]) == pytest.approx(shift, abs=0.1)


def shifted_truth(recording, seconds):
    position = recording.truth.position
    return replace(recording, truth=Truth(Series(position.time + seconds, position.values)))


@pytest.mark.parametrize(
    'spoil, message',
    [
        (lambda item: distorted(item, 999), 'millimetres; set range_scale:=0.001'),
        (lambda item: replace(distorted(item, 999), truth=None), 'range_scale:=0.001'),
        (lambda item: shifted_truth(item, 1e6), 'one clock'),
        (lambda item: item.between(0, 0.3), 'too few usable ranges'),
        (lambda item: replace(item, anchors={}), 'unknown anchor'),
        (lambda item: replace(item, ranges=None), 'nothing to learn from'),
    ],
)
def test_what_cannot_be_learned_from_is_refused_by_name(spoil, message):
    with pytest.raises(EmpiricalKfError, match=f'my drive: .*{message}'):
        fit([spoil(replace(drive(0, 20), name='my drive'))], PLANAR)


@pytest.mark.thorough
@compiled
@pytest.mark.parametrize('seed', range(3))
def test_odd_recordings_give_a_usable_model(seed):
    generator = np.random.default_rng(seed)
    recording = drive(seed, generator.choice([2, 8, 30]), blocked=0.3, outliers=0.1)
    ranges = recording.ranges
    distance = np.round(ranges.distance / (step := generator.choice([0.01, 0.3]))) * step
    distance[generator.random(len(distance)) < 0.1] = np.nan
    recording = replace(recording, ranges=replace(ranges, distance=distance))
    model = fit([recording], PLANAR).model
    assert result(drive(9, 10), model).mean < 0.5


@compiled
def test_refit_publishes_only_what_predicts_better():
    heard = replace(distorted(drive(0, 90, blocked=0.2), 0, OFFSETS), truth=None)
    better, reason = refit(heard, PLANAR, None)
    assert better is not None and 'better than' in reason
    assert refit(heard, PLANAR, better)[0] is None
    assert 'at least 20 s' in refit(heard.between(0, 5), PLANAR, None)[1]


def test_plain_residuals_give_white_models():
    errors = np.random.default_rng(0).normal(0.1, 0.05, 5000)
    found = fit_residuals({'range': [*errors, np.nan], **{f'sun_{axis}': errors for axis in 'xyz'}})
    assert found.model == Model(
        ranges=RangeModel(noise=found.model.sun.noise[0]), sun=found.model.sun
    )
    assert found.model.ranges.noise.spread == pytest.approx(0.05, rel=0.05)
    assert found.warnings == ('1 non-finite range residuals were dropped.',)
    for given, message in (({'sun_x': errors}, 'all of'), ({'speed': errors}, 'speed')):
        with pytest.raises(EmpiricalKfError, match=message):
            fit_residuals(given)


def test_the_search_finds_a_minimum_within_its_bounds():
    knobs = {'a': Knob(1, 0.01, 100, power=1), 'b': Knob(0, -1, 1, step=0.1), 'c': Knob(1, 0.5, 2)}
    found = search(lambda v: np.log(v['a'] / 5) ** 2 + 50 * (v['b'] + 0.23) ** 2 + v['c'], knobs)
    assert found == pytest.approx({'a': 5, 'b': -0.23, 'c': 0.5}, rel=0.1)


@pytest.mark.parametrize('residual', [0.0, 0.2, -0.7, 3.0])
def test_the_predictive_density_matches_quadrature(residual):
    noise = NoiseModel.student(0.1, 3.0)
    exact = integrate.quad(
        lambda error: stats.t.pdf(error, 3, scale=0.1) * stats.norm.pdf(residual, error, 0.08),
        residual - 1,
        residual + 1,
    )[0]
    found = log_predictive(noise, np.array([residual]), np.array([0.08**2]))[0]
    assert found == pytest.approx(np.log(exact), abs=0.25)


def test_the_region_loss_is_least_for_a_covariance_that_covers():
    covariance = np.array([[4.0, 1.0], [1.0, 1.0]])
    errors = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 20000)
    losses = {k: region_loss(errors, np.tile(k * covariance, (20000, 1, 1))) for k in (0.5, 1, 3)}
    assert losses[1][0] < min(losses[0.5][0], losses[3][0])
    assert losses[1][1] == pytest.approx(0.95, abs=0.005)
