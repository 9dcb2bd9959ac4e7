"""Each fault of an anchor or of the tags is named, and a clean run is silent."""

import re
from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, TAGS, clean, compiled, fed, misses, replayed, with_ranges

from benchmark.generators.sites import generate_site
from empirical_kf.estimation import Settings
from empirical_kf.simulation import simulate_uwb

pytestmark = compiled


def spoilt(drive, fault):
    """Return the drive with a fault in anchor 1."""
    generator, distance = np.random.default_rng(0), drive.ranges.distance.copy()
    own, other = (distance[drive.ranges.link == link] for link in (0, 1))
    wild = generator.uniform(0.5, 30, len(own))
    distance[drive.ranges.link == 0] = {
        'stuck': own[0],
        'wild': wild,
        'often wild': np.where(generator.random(len(own)) < 0.3, wild, own),
        'long': own + 1.5,
        'copy': other,
        'noisy copy': other + generator.normal(0, 0.05, len(own)),
    }[fault]
    return with_ranges(drive, distance=distance)


@pytest.mark.parametrize(('anchors', 'height'), [(4, 1.0), (8, 1.0), (6, None), (8, None)])
@pytest.mark.parametrize(
    ('fault', 'words'),
    [
        ('stuck', 'is stuck'),
        ('wild', 'wild ranges'),
        ('often wild', 'wild ranges'),
        ('long', 'keeps reading long'),
        ('copy', "repeats anchor 2's"),
        ('noisy copy', "repeats anchor 2's"),
    ],
)
def test_a_faulty_anchor_is_named_and_left_out(anchors, height, fault, words):
    drive = simulate_uwb(
        0, 40.0, rate=10 * anchors, anchors=anchors, tag_height=height, blocked=0.05
    )
    estimates, said = replayed(spoilt(drive, fault), Settings(tag_height=height))
    assert words in said and set(re.findall(r'^anchor (\d)', said, re.MULTILINE)) == {'1'}
    # A steady excess is partly taken for a height, where the anchors give that poorly.
    assert misses(estimates, drive, start=20, axes=2).mean() < (0.4 if fault == 'long' else 0.2)


def test_a_copy_that_is_mended_is_used_again():
    drive = clean(0, 30.0, tag_height=1.0)
    estimator = fed(spoilt(drive, 'copy').between(0, 15), PLANAR)
    assert 'repeats' in estimator.problems()[0]
    for measurement in drive.between(15, 30).measurements():
        estimator.add(measurement)
    assert estimator.problems() == [] and estimator.range_trust()['1', ''] > 0.5


def test_swapped_ids_do_not_match_the_model():
    drive = clean(0, 60.0, tag_height=1.0, anchors=8)
    swapped = {**drive.anchors, '2': drive.anchors['3'], '3': drive.anchors['2']}
    assert 'residuals do not match' in replayed(replace(drive, anchors=swapped))[1]


@pytest.mark.parametrize(
    ('factor', 'side', 'turn'), [(1j, 1, -90), (-1j, 1, 90), (-1, 1, 180), (1, -1, 0), (1, 1, 0)]
)
def test_tags_in_other_axes_than_the_odometrys_are_named(factor, side, turn):
    drive = simulate_uwb(0, 25.0, tags=TAGS, odometry=True, tag_height=1.0, offset_deviation=0.05)
    points = {name: factor * complex(x, side * y) for name, (x, y, _) in TAGS.items()}
    tags = {name: (point.real, point.imag, 0.0) for name, point in points.items()}
    estimator = fed(replace(drive, tags=tags), PLANAR)
    text = ''.join(text for text in estimator.problems() if "along the tags'" in text)
    assert bool(text) == (tags != TAGS) and ('mirrored' in text) == (side < 0)
    named = sum(map(int, re.findall(r'about (-?\d+) degrees', text)))
    assert abs((named - turn + 180) % 360 - 180) <= 20
    estimator.configure(tags=TAGS)
    assert not any("along the tags'" in text for text in estimator.problems())


@pytest.mark.parametrize('seed', range(21))
def test_a_sound_site_draws_no_warning(seed):
    site = generate_site(seed, 40.0)
    said = replayed(site.verifying, Settings(tag_height=site.tag_height))[1].split('\n')
    expected = ['built-in', 'mirror']
    if len(site.kit.offsets) == 4 and site.kit.blocked and site.tag_height is None:
        expected.append('started again')  # With two of them blocked at once, another place fits.
    assert [text for text in said if not any(words in text for words in expected)] == []
