"""What `fit` learns of NLOS, of a tag's antenna and of the wheels, from known errors."""

from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, TAGS, compiled
from scipy import stats
from scipy.spatial.transform import Rotation

from empirical_kf import files
from empirical_kf.estimation import Series, replay
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.learning import fit
from empirical_kf.learning.odometry import fit_odometry_shapes
from empirical_kf.learning.ranges import checks
from empirical_kf.learning.ranges.errors import LinkNames, rough_noise
from empirical_kf.models.state import Kind
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

pytestmark = compiled


def drive(seed, duration, **options):
    return simulate_uwb(seed, duration, tag_height=1.0, blocked=0.0, outliers=0.0, **options)


def plus(recording, errors):
    ranges = recording.ranges
    return replace(recording, ranges=replace(ranges, distance=ranges.distance + errors))


def error(recording, model):
    return score(replay(recording, PLANAR, model), recording.truth, start=3).position.mean


def coarse(seed):
    """Noise of 0.5 m, and each link 4 m long for 15 s in every 60."""
    recording = drive(seed, 120, rate=30)
    ranges, generator = recording.ranges, np.random.default_rng(seed)
    blocked = (ranges.time + 10 * ranges.link) % 60 > 45
    excess = blocked * generator.normal(4.0, 0.5, len(blocked))
    return plus(recording, generator.normal(0, 0.5, len(blocked)) + excess)


@pytest.mark.thorough
@pytest.mark.parametrize('truth', [False, True])
def test_long_excess_paths_are_nlos_and_neither_a_bias_nor_a_scale(truth):
    model = fit([coarse(0) if truth else replace(coarse(0), truth=None)], PLANAR).model
    assert model.ranges.excess_path == pytest.approx(4.0, rel=0.15)
    assert model.ranges.blocked_share == pytest.approx(0.25, abs=0.05)
    assert abs(model.ranges.scale) < 0.01 and abs(model.ranges.noise.median) < 0.1
    assert error(coarse(1), model) < 0.9 * error(coarse(1), None)


@pytest.mark.parametrize('grouped', [False, True])
def test_the_rough_noise_is_the_white_one(grouped):
    recording = drive(0, 30, grouped=grouped)
    noisy = plus(recording, np.random.default_rng(0).normal(0, 0.6, len(recording.ranges.time)))
    assert rough_noise([Player(noisy, PLANAR).events]) == pytest.approx(0.6, rel=0.1)


def test_a_gap_in_the_ground_truth_feigns_no_clock_offset():
    recording = drive(0, 40)
    track, time = recording.truth.position, recording.ranges.time
    # Any shift of 2 s moves the noisy ranges into the gaps.
    rough = (time % 10 > 4) & (time % 10 < 6)
    noisy = plus(recording, rough * np.random.default_rng(0).normal(0, 1.0, len(time)))
    truth = replace(recording.truth, position=track.select((track.time - 3) % 10 < 3))
    warnings = checks.against_truth(Player(noisy, PLANAR), truth, LinkNames(), False)[1]
    assert not any('clock offset' in text for text in warnings)


def patterned(seed):
    """Each antenna reads 0.12 m long ahead and behind, and as much short to the sides."""
    recording = drive(seed, 40, rate=45, tags=TAGS, anchors=5)
    ranges = recording.ranges
    anchors = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])[ranges.link]
    turn = Rotation.from_quat(attitude_at(recording.truth, ranges.time))
    away = turn.inv().apply(position_at(recording.truth, ranges.time) - anchors)
    away += np.array([TAGS[tag] for _, tag in ranges.links])[ranges.link]
    return plus(recording, 0.12 * (away[:, 0] ** 2 - away[:, 1] ** 2) / np.sum(away**2, axis=1))


@pytest.mark.thorough
def test_an_antenna_pattern_is_found_and_taken_off():
    model = fit([patterned(0)], PLANAR).model
    assert files.model_from_text(files.model_to_text(model)) == model
    for tag in model.ranges.tags:
        np.testing.assert_allclose(tag.pattern[:2], [0.12, 0.0], atol=0.02)
    plain = [replace(tag, pattern=(0.0,) * 5) for tag in model.ranges.tags]
    without = replace(model, ranges=replace(model.ranges, tags=tuple(plain)))
    assert error(patterned(1), model) < 0.9 * error(patterned(1), without)


def wheel_events(noise):
    events, generator = np.zeros((6000, 6)), np.random.default_rng(0)
    events[:, 0], events[:, 1] = np.arange(6000) / 20, Kind.ODOMETRY
    events[:, 3] = 0.5 + 0.1 * np.sin(events[:, 0]) + noise.rvs(6000, random_state=generator)
    return events


def test_the_wheels_shape_has_the_tail_of_their_jitter():
    normal, heavy = (
        fit_odometry_shapes([wheel_events(noise)])[0]
        for noise in (stats.norm(0, 0.02), stats.t(2, 0, 0.02))
    )
    assert normal.spread == pytest.approx(1) and heavy.spread == pytest.approx(1)
    assert normal.evaluate(3.0) == pytest.approx(3.0, rel=0.15)
    assert heavy.evaluate(3.0) > 7 and heavy.evaluate(-3.0) == pytest.approx(-heavy.evaluate(3.0))


def test_wheels_that_stand_still_teach_no_shape():
    assert fit_odometry_shapes([wheel_events(stats.norm(0, 0.02)) * [1, 1, 1, 0, 0, 0]]) == ()


@pytest.mark.thorough
def test_the_wheels_shape_is_saved_and_told():
    recording = replace(drive(0, 30, odometry=True), truth=None)
    wheels = recording.readings['odometry']
    spikes = 0.01 * np.random.default_rng(0).standard_t(2, wheels.values.shape) * [1, 0, 1]
    readings = {'odometry': Series(wheels.time, wheels.values + spikes)}
    found = fit([replace(recording, readings=readings)], PLANAR)
    assert len(found.model.motion.odometry_shapes) == 2
    assert files.model_from_text(files.model_to_text(found.model)) == found.model
    assert tuple(part.noise for part in found.residuals[1:]) == found.model.motion.odometry_shapes
    assert any(text.startswith('The wheels drift') for text in found.choices)
