"""The generated sites against the family that docs/uwb.md describes."""

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import median_filter

from benchmark.generators.sites import LAYOUTS, generate_site
from benchmark.generators.tour import MOTIONS
from empirical_kf.estimation.truth import position_at


@pytest.fixture(scope='module')
def sites():
    return [generate_site(seed) for seed in range(42)]


def anchors(site):
    return np.array(list(site.learning.anchors.values()))


def residuals(site):
    """Shape (rounds, anchors): what is left of the ranges after the kit's offsets and scale."""
    ranges = site.learning.ranges
    places = position_at(site.learning.truth, ranges.time)
    distance = np.linalg.norm(places - anchors(site)[ranges.link], axis=1)
    errors = ranges.distance - (1 + site.kit.scale) * distance
    return errors.reshape(-1, len(site.kit.offsets)) - site.kit.offsets


def test_a_seed_gives_one_site_with_two_different_runs():
    first, again, other = (generate_site(seed, 10.0) for seed in (5, 5, 26))
    np.testing.assert_array_equal(first.learning.ranges.distance, again.learning.ranges.distance)
    assert first.learning.anchors == first.verifying.anchors != other.learning.anchors
    assert not np.allclose(
        *(run.truth.position.values for run in (first.learning, first.verifying))
    )


def test_21_seeds_hold_each_layout_with_each_motion(sites):
    for layout in LAYOUTS:
        for motion in MOTIONS:
            assert sum(layout in site.name and motion in site.name for site in sites[9:30]) == 1


def test_the_layouts(sites):
    assert {4, 12} <= {len(anchors(site)) for site in sites} <= set(range(4, 13))
    for site in sites:
        (length, width, relief), heights = np.ptp(anchors(site), axis=0), anchors(site)[:, 2]
        assert {
            'ceiling': relief == 0 and heights[0] >= 2.4,
            'tripods': relief == 0 and 1 <= heights[0] <= 2,
            'uneven': 0 < relief <= 0.6,
            'high and low': heights.min() <= 0.6 and heights.max() >= 2.3,
            'corridor': length > 5 * width,
            'pad': 1.4 < min(length, width) <= max(length, width) < 3.3,
            'hall': 29 < length < 65,
        }[site.name.split(', ')[-1]], site.name


def test_runs_last_90_s_start_at_rest_and_have_stops(sites):
    for site in sites:
        truth = site.verifying.truth.position
        assert 89 < site.verifying.ranges.time.max() <= truth.time[-1] == 90
        speed = np.linalg.norm(np.diff(truth.values, axis=0), axis=1) / np.diff(truth.time)
        assert speed[0] < 0.01 and 0.3 < speed.max() < 2.5, site.name
        assert speed[np.argmax(speed > 0.2) :].min() < 0.05, site.name


def test_robots_keep_their_height_and_drones_take_off(sites):
    for site in sites:
        height = site.learning.truth.position.values[:, 2]
        if 'robot' in site.name:
            assert np.ptp(height) < 1e-6
            assert site.tag_height in (None, pytest.approx(height[0]))
        else:
            assert site.tag_height is None
            assert np.ptp(height) > 0.02
        if 'drone' in site.name:
            assert height[0] < 0.25 and height.max() > 0.8
    assert 3 <= sum(site.tag_height is not None for site in sites) <= 11  # of 14 robots


def test_the_kits_span_the_stated_ranges(sites):
    kits = [site.kit for site in sites]
    for values, low, high in (
        ([len(site.learning.ranges.time) / len(anchors(site)) / 90 for site in sites], 5, 20),
        ([kit.noise for kit in kits], 0.02, 0.08),
        ([kit.offsets.mean() for kit in kits], -0.25, 0.4),
        ([kit.scale for kit in kits], -0.005, 0.02),
        ([kit.blocked for kit in kits], 0.0, 0.15),
    ):
        assert low <= min(values) and max(values) <= high
        assert np.ptp(values) > 0.7 * (high - low)
    assert np.mean([kit.offsets.var(ddof=1) for kit in kits]) == pytest.approx(0.04**2, rel=0.3)


def test_clear_ranges_have_the_kits_offsets_scale_and_heavy_tailed_noise(sites):
    clear = [site for site in sites if not site.kit.blocked and not site.kit.bias]
    assert clear
    for site in clear:
        noise = residuals(site).ravel() / site.kit.noise
        assert stats.kstest(noise, stats.t(site.kit.degrees_of_freedom).cdf).statistic < 0.03
        assert np.mean(np.abs(noise) > 3) > 0.01  # a Gaussian has 0.003


def test_links_are_blocked_for_their_share_of_the_time_in_spells_of_2_s(sites):
    found, expected, spells = 0.0, 0.0, 0
    for site in (site for site in sites if site.kit.steadiness == 1):
        long = median_filter(residuals(site), (3, 1)) > 0.3
        found += long.sum() / site.kit.rate
        expected += (
            long.size / site.kit.rate * site.kit.blocked * np.exp(-0.3 / site.kit.excess_path)
        )
        spells += np.sum(median_filter(long, (5, 1))[1:] > median_filter(long, (5, 1))[:-1])
    assert found == pytest.approx(expected, rel=0.25)
    assert 1.5 < found / spells < 2.7
