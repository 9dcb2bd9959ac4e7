"""Anchors whose reported positions are noisy, change, or never rest."""

import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Ranges
from empirical_kf.files import read_recording
from empirical_kf.files.logs.anchor_places import settle

TIME = np.arange(600) / 10
SITE = np.array([[0, 0, 0], [8, 0, 2], [8, 6, 0], [16, 6, 2.0]])


def settled(points, lag=0.001, time=TIME):
    """Return where each range's anchor is taken to be, the anchors, and the notes."""
    ranges = Ranges(TIME, np.ones(600), np.zeros(600, int), (('AN0', ''),))
    reports = {'AN0': np.column_stack([time, points]), 'AN1': np.array([[0, *SITE[1]]])}
    notes = []
    anchors, ranges = settle(reports, ranges, TIME + lag, notes)
    return np.array([anchors[ranges.links[link][0]] for link in ranges.link]), anchors, notes


@pytest.mark.parametrize('lag', [0.001, -0.001, 0.07])
@pytest.mark.parametrize('held', [1, 150])
def test_each_range_goes_with_the_position_of_its_round(lag, held):
    points = SITE[np.arange(600) // held % 4]
    found, anchors, notes = settled(points, lag)
    np.testing.assert_array_equal(found, points)
    assert sorted(anchors) == ['AN0', 'AN0@2', 'AN0@3', 'AN1'] and 'AN0 changes' in notes[0]


def test_a_position_that_is_published_only_when_it_changes():
    found, _, _ = settled(SITE[[2, 3]], time=[0, 40])
    np.testing.assert_array_equal(found, SITE[np.where(TIME < 40, 2, 3)])


@pytest.mark.parametrize('noise', [0.001, 0.03, 0.3])
def test_noise_glitches_and_dropouts_are_no_move(noise):
    points = np.random.default_rng(0).normal(SITE[2], noise, (600, 3))
    points[100:105], points[300:400], points[500] = SITE[3], 0, np.nan
    found, anchors, notes = settled(points)
    assert (len(found), len(anchors), notes) == (600, 2, [])
    np.testing.assert_allclose(anchors['AN0'], SITE[2], atol=noise / 4)


def test_a_kit_that_starts_with_every_anchor_at_the_origin():
    ranges = Ranges(TIME, np.ones(600), np.zeros(600, int), (('1', ''),))
    reports = {str(at): np.column_stack([TIME, np.outer(TIME > 5, SITE[at])]) for at in range(3)}
    anchors, _ = settle(reports, ranges, TIME, [])
    np.testing.assert_array_equal(list(anchors.values()), SITE[:3])


def test_an_anchor_that_is_carried_is_left_out_on_the_way():
    share = np.clip((TIME - 30) / 5, 0, 1)[:, None]
    points = np.random.default_rng(0).normal(SITE[2] + share * (SITE[3] - SITE[2]), 0.002)
    found, _, notes = settled(points)
    np.testing.assert_allclose(found, points[(TIME < 30.05) | (TIME > 34.95)], atol=0.02)
    assert 'left out 49 ranges' in notes[1]


def test_an_anchor_that_never_rests_is_refused():
    with pytest.raises(EmpiricalKfError, match='anchor AN0 moves by 5.99 m'):
        settled(np.outer(TIME / 10, [1, 0, 0]) + (0, 1, 0))


def test_a_bags_slot_topics_are_followed(tmp_path):
    from bag_writing import Types, write, xyz

    types, messages = Types(), []
    for time in range(8):
        for slot in range(2):
            place = types('geometry_msgs/Pose', position=xyz(*SITE[slot + 2 * (time > 3)]))
            messages.append((f'/kit/AN{slot}/position', 1 + time, place))
            size = types('std_msgs/Float64', data=1.0)
            messages.append((f'/kit/AN{slot}/distance', 1.001 + time + slot / 100, size))
    bag = write(tmp_path / 'bag', types, messages)
    recording = read_recording(bag, {'anchor_topics': '/kit/{anchor}/position'})
    found = [recording.anchors[item.anchor] for item in recording.measurements()]
    np.testing.assert_array_equal(found, SITE[[0, 1] * 4 + [2, 3] * 4])
