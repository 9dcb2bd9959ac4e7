"""A fit must not do harm, and must name what is wrong."""

import re
from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, TAGS, compiled

from empirical_kf.estimation import replay
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning import fit
from empirical_kf.learning.ranges import swaps
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

pytestmark = [compiled, pytest.mark.thorough]


def drive(seed, **options):
    options = {'rate': 40, 'anchors': 5, 'tag_height': 1.0, 'blocked': 0.0, **options}
    return simulate_uwb(seed, 45, **options)


def with_ranges(recording, change):
    ranges = recording.ranges
    return replace(recording, ranges=replace(ranges, distance=change(ranges)))


def error(recording, model):
    return score(replay(recording, PLANAR, model), recording.truth, start=3).position.mean


def bare(recording, truth):
    return recording if truth else replace(recording, truth=None)


def half_blocked(ranges):
    hidden = (ranges.link == 1) & (ranges.time % 10 < 5)
    return ranges.distance + hidden * np.random.default_rng(0).uniform(0.5, 2, len(hidden))


FAULTS = {
    'stuck': lambda ranges: np.where((ranges.link == 1) & (ranges.time > 15), 3.0, ranges.distance),
    'half blocked': half_blocked,
}


@pytest.mark.parametrize('truth', [False, True])
@pytest.mark.parametrize('fault', FAULTS)
def test_one_faulty_anchor_shapes_nothing(fault, truth):
    found = fit([bare(with_ranges(drive(0), FAULTS[fault]), truth)], PLANAR)
    assert error(drive(1), found.model) < 1.1 * error(drive(1), None)
    spread = re.search(r'a spread of (\S+) m', found.choices[0])
    assert float(spread[1]) == pytest.approx(0.05, abs=0.015)
    assert fault != 'stuck' or any('Anchor 2 is stuck' in text for text in found.warnings)


@pytest.mark.parametrize('truth', [False, True])
def test_a_clean_run_draws_no_warning_and_both_models_are_measured(truth):
    found = fit([bare(drive(0), truth)], PLANAR)
    assert not found.warnings
    assert any(re.search(r'this model has .*\d.* built-in model .*\d', x) for x in found.choices)
    spread = re.search(r'a spread of (\S+) m', found.choices[0])
    assert float(spread[1]) == pytest.approx(0.05, abs=0.008)


@pytest.mark.parametrize('truth', [False, True])
def test_a_wrong_scale_is_found_and_nothing_else_is_blamed(truth):
    found = fit([bare(with_ranges(drive(0), lambda r: 1.07 * r.distance), truth)], PLANAR)
    assert found.model.ranges.scale == pytest.approx(0.07, abs=0.007)
    (warning,) = found.warnings
    assert 'scale is wrong' in warning


@pytest.mark.parametrize(('anchors', 'pair'), [(5, '23'), (6, '15'), (8, '47')])
def test_swapped_ids_are_named(anchors, pair):
    recording = drive(0, anchors=anchors, blocked=0.1)
    assert swaps.find(Player(recording, PLANAR)) == ''
    places = recording.anchors
    swapped = {**places, pair[0]: places[pair[1]], pair[1]: places[pair[0]]}
    warning = swaps.find(Player(replace(recording, anchors=swapped), PLANAR))
    assert f'anchors {pair[0]} and {pair[1]} look swapped:' in warning


def test_turned_tags_are_not_taken_for_a_clock_offset():
    turned = {name: (-y, x, z) for name, (x, y, z) in TAGS.items()}
    warnings = fit([replace(drive(0, tags=TAGS, rate=60), tags=turned)], PLANAR).warnings
    assert any('turning them by -90°' in text for text in warnings)
    assert not any('clock' in text for text in warnings)


def test_each_term_is_found_beside_a_link_that_is_half_blocked():
    offsets = np.array([0.1, -0.1, 0.2, 0.0, -0.2])
    recording = with_ranges(
        drive(0), lambda r: half_blocked(r) + 0.02 * r.distance + offsets[r.link]
    )
    model = fit([recording], PLANAR).model.ranges
    found = {link.anchor: link.offset for link in model.links}
    assert model.scale == pytest.approx(0.02, abs=0.002)
    np.testing.assert_allclose([found[name] for name in '12345'], offsets, atol=0.015)


@pytest.mark.parametrize(('offset', 'scale'), [(0.3, 0.0), (-0.3, 0.0), (0.0, 0.03)])
def test_a_kit_that_has_changed_overrules_what_a_truth_taught(offset, scale):
    model = fit([with_ranges(drive(0), lambda r: r.distance + 0.2)], PLANAR).model
    changed = with_ranges(drive(1), lambda r: (1 + scale) * r.distance + 0.2 + offset)
    late = [
        score(replay(changed, PLANAR, each), changed.truth, start=15).position.mean
        for each in (model, None)
    ]
    assert late[0] < 1.5 * late[1]
