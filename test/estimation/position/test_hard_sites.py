"""Sites and kits that one Gaussian with a fixed model cannot follow."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from position_scenes import PLANAR, clean, compiled, fed, misses, replayed, with_ranges

from empirical_kf.estimation import Ranges, Recording, Series, Settings, Truth, replay
from empirical_kf.estimation.recording import Surveyed
from empirical_kf.estimation.truth import position_at
from empirical_kf.files import load_model
from empirical_kf.models import Model, builtin
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

pytestmark = compiled
CORNERS = [(0, 0), (12, 0), (12, 8), (0, 8)]


def level(height, scale=1.0):
    return {str(index): (scale * x, scale * y, height) for index, (x, y) in enumerate(CORNERS)}


def along(path, anchors, duration=40.0):
    """Return ranges with 4 cm of noise from a path, which is a function of time."""
    time = np.arange(0, duration, 1 / 40)
    link, places = np.arange(len(time)) % len(anchors), np.column_stack(path(time))
    distance = np.linalg.norm(places - np.array(list(anchors.values()))[link], axis=1)
    distance += np.random.default_rng(0).normal(0, 0.04, len(time))
    ranges = Ranges(time, distance, link, tuple((name, '') for name in anchors))
    return Recording(anchors=anchors, ranges=ranges, truth=Truth(Series(time, places)))


def coverage(estimates, recording):
    return score(estimates, recording.truth, start=3).position.coverage


@pytest.mark.parametrize('seed', range(3))
def test_level_anchors_need_no_height_and_the_side_does_not_flicker(seed):
    drive = simulate_uwb(seed, 60.0, anchors=level(3.0), tag_height=0.5, blocked=0.05)
    estimates = replay(drive)
    assert misses(estimates, drive, start=3, axes=2).mean() < 0.12
    assert (estimates.position[:, 2] < 3).all() and coverage(estimates, drive) > 0.95


def test_the_covariance_covers_the_mirror_image():
    drive = clean(0, 20.0, anchors=level(2.5), tag_height=4.5)
    estimates = replay(drive)
    assert estimates.position[-1, 2] < 2.5 and coverage(estimates, drive) > 0.95


def test_a_drone_is_followed_through_the_plane_of_its_anchors():
    def flight(time):
        out = 3 * np.clip((time - 5) / 10, 0, 1)
        height = 0.1 + 1.7 * np.clip((time - 3) / 4, 0, 1)
        return 1.5 + out * np.cos(time / 3), 1 + out * np.sin(time / 3), height

    drive = along(flight, level(0.55, 0.25))
    estimates = replay(drive)
    assert misses(estimates, drive, start=3, axes=2).mean() < 0.12
    assert coverage(estimates, drive) > 0.95


@pytest.mark.parametrize('height', [None, 1.3])
@pytest.mark.parametrize('side', [0.0, 10.0])
def test_the_initial_position_gives_the_side_of_anchors_nearly_on_a_line(side, height):
    anchors = {str(i): (5 + 0.01 * (i % 2), i / 3 - 0.5, 1.2 - 0.2 * i) for i in range(4)}
    drive = along(lambda time: (side + np.sin(time / 3), 0 * time, 1.3 + 0 * time), anchors, 20.0)
    settings = Settings(tag_height=height, initial_position=(side, 0.0, 1.3))
    estimates = replay(drive, settings)
    assert misses(estimates, drive).mean() < 0.5
    assert np.array_equal(fed(drive, settings).estimate().position, estimates.position[-1])


def test_a_scale_that_is_seven_percent_long_is_found():
    drive = clean(0, 60.0, anchors=level(3.0, 3.0), tag_height=1.0)
    estimates = replay(with_ranges(drive, distance=1.07 * drive.ranges.distance), PLANAR)
    assert misses(estimates, drive, start=20).mean() < 0.15


@pytest.mark.parametrize(('offset', 'scale'), [(0.3, 1.0), (-0.3, 1.0), (0.0, 1.03)])
def test_a_model_that_is_sure_and_wrong_is_overruled(offset, scale):
    sure = {'common_deviation': 0.01, 'scale_deviation': 0.001, 'offset_deviation': 0.01}
    model = Model(ranges=replace(builtin.RANGES, bias_deviation=0.02, **sure))
    drive = clean(0, 20.0, anchors=4, tag_height=1.0)
    drive = with_ranges(drive, distance=scale * drive.ranges.distance + offset)
    assert misses(replay(drive, PLANAR, model), drive, start=5).mean() < 0.08


def test_an_accelerometers_bias_and_scale_do_no_harm():
    drive = clean(0, 40.0, imu=True)
    force = drive.readings['accelerometer']
    wrong = Series(force.time, 1.04 * force.values + [0.15, -0.1, 0.1])
    errors = [
        misses(replay(replace(drive, readings=readings)), drive, start=10).mean()
        for readings in ({}, drive.readings, {**drive.readings, 'accelerometer': wrong})
    ]
    assert errors[2] < 1.2 * errors[1] and errors[2] < 1.05 * errors[0]


def test_surveyed_deviations_widen_the_covariance():
    drive = clean(0, 10.0, tag_height=1.0)
    vague = {name: Surveyed(place, (0.2, 0.2, 0.2)) for name, place in drive.anchors.items()}
    exact, surveyed = (
        np.trace(replay(replace(drive, anchors=anchors), PLANAR).position_covariance[-1])
        for anchors in (drive.anchors, vague)
    )
    assert surveyed > 1.5 * exact


@pytest.mark.parametrize('height', [1.0, None])
def test_a_model_of_format_1_tracks_the_kit_that_it_describes(height):
    model = load_model(Path(__file__).parents[2] / 'fixtures' / 'model_format_1.yaml')
    drive = clean(0, 40.0, tag_height=height)
    ranges = drive.ranges
    exact = position_at(drive.truth, ranges.time) - np.array([*drive.anchors.values()])[ranges.link]
    noise = model.ranges.noise.sample(len(exact), np.random.default_rng(0))
    drive = with_ranges(drive, distance=1.002 * np.linalg.norm(exact, axis=1) + noise)
    estimates, said = replayed(drive, Settings(tag_height=height), model)
    assert misses(estimates, drive, start=3).mean() < (0.07 if height else 0.2)
    assert coverage(estimates, drive) > 0.9 and 'anchor' not in said
