"""What a few measured spots teach, and a ground truth that is taken away from the antenna."""

import re
from dataclasses import replace

import numpy as np
from position_scenes import PLANAR, compiled

from empirical_kf.estimation import Ranges, Recording, Series, Truth
from empirical_kf.estimation.recording import KnownPoints
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning import fit
from empirical_kf.learning.ranges import checks
from empirical_kf.learning.ranges.errors import LinkNames
from empirical_kf.simulation import simulate_uwb


@compiled
def test_a_known_point_shows_the_offsets_that_ranges_cannot():
    anchors = {'1': (0, 0, 2), '2': (10, 0, 2), '3': (10, 8, 2), '4': (0, 8, 2)}
    offsets, place, link = np.array([0.45, 0.15, 0.1, 0.4]), [4.0, 3.0, 1.0], np.arange(1200) % 4
    distance = (np.linalg.norm(np.array([*anchors.values()]) - place, axis=1) + offsets)[link]
    distance += np.random.default_rng(0).normal(0, 0.03, 1200)
    ranges = Ranges(np.arange(1200) / 40, distance, link, tuple((name, '') for name in anchors))
    points = KnownPoints(np.array([place]))
    found = fit([Recording(anchors=anchors, ranges=ranges, known_points=points)], PLANAR)
    (sentence,) = (text for text in found.choices if 'total offset' in text)
    printed = [float(re.search(rf' {name}: ([-+][.\d]+\d)', sentence)[1]) for name in anchors]
    np.testing.assert_allclose(printed, offsets, atol=0.06)
    assert not found.warnings


def test_a_ground_truth_below_the_antenna_is_named_and_moved():
    recording = simulate_uwb(0, 30.0, blocked=0.1)
    track = recording.truth.position
    low = replace(recording.truth, position=Series(track.time, track.values - [0, 0, 1.0]))
    for truth in (low, Truth(low.position)):
        moved, (warning,) = checks.against_truth(Player(recording), truth, LinkNames(), False)
        assert 'The tag is (' in warning
        np.testing.assert_allclose(moved.position.values, track.values, atol=0.05)
