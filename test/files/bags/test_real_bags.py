import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Settings, replay
from empirical_kf.estimation.truth import position_at
from empirical_kf.files import read_recording, read_truth

pytest.importorskip('rosbags')

TIERS = ['over_parallel_2023-03-24-18-17-29', 'over_perpendicular_2023-03-24-18-16-39']


def rows(recording):
    return sorted((item.anchor, item.time, item.distance) for item in recording.measurements())


def test_the_isas_bag_agrees_with_its_converted_track(data):
    bag = read_recording(data / 'bags/isas/ISAS-Walk2.bag')
    track = read_recording(data / 'uwb/isas/walk2')
    found, expected = rows(bag), rows(track)
    assert [row[0] for row in found] == [row[0] for row in expected]
    # The track's tables are rounded to four decimals.
    assert (
        np.abs(np.subtract([row[1:] for row in found], [row[1:] for row in expected])).max() < 1e-4
    )
    assert set(bag.anchors) == set(track.anchors)
    for anchor, position in track.anchors.items():
        assert bag.anchors[anchor] == pytest.approx(position, abs=1e-4)
    ours, theirs = replay(bag), replay(track)
    assert ours.time == pytest.approx(theirs.time, abs=1e-4, rel=0)
    assert np.abs(ours.position - theirs.position).max() < 0.005


def test_the_isas_bags_truth_is_the_tracks_in_another_frame(data):
    bag = data / 'bags/isas/ISAS-Walk2.bag'
    found = read_truth(bag, {'truth_topic': '/vive/transform/tracker_1_ref'}).attitude
    expected = read_truth(data / 'uwb/isas/walk2').attitude
    assert found.time == pytest.approx(expected.time, abs=1e-4, rel=0)
    between = Rotation.from_quat(expected.values) * Rotation.from_quat(found.values).inv()
    assert (between * between[0].inv()).magnitude().max() < 1e-3


@pytest.mark.parametrize('name', TIERS)
@pytest.mark.parametrize(('tag', 'frame'), [(5, 'uwb_01'), (6, 'uwb_02')])
def test_tiers_ranges_belong_to_the_tag_and_anchor_in_their_topic(data, name, tag, frame):
    parameters = {'anchor_topics': '/platform_{anchor}', 'tag': tag, 'truth_frame': frame}
    recording = read_recording(data / 'bags/tiers' / name, parameters)
    ranges = recording.ranges
    assert len(ranges.links) == 4
    for index, (anchor, _) in enumerate(ranges.links):
        own = ranges.select(ranges.link == index)
        assert np.median(np.diff(own.time)) > 0.02, 'the reverse topics repeat each range'
        true = position_at(recording.truth, own.time) - recording.anchors[anchor]
        assert 0.2 < np.nanmedian(own.distance - np.linalg.norm(true, axis=1)) < 0.7
    assert np.isfinite(replay(recording, Settings(tag_height=1.05)).position).all()


def test_tiers_asks_which_tag_to_follow(data):
    with pytest.raises(EmpiricalKfError, match='several tags: 5, 6'):
        read_recording(data / 'bags/tiers' / TIERS[0], {'anchor_topics': '/platform_{anchor}'})


@pytest.mark.parametrize('name', ['isas/ISAS-Walk2.bag', f'tiers/{TIERS[1]}/{TIERS[1]}.db3'])
def test_half_of_a_real_bag_gives_about_half_of_its_ranges(data, name, tmp_path):
    whole = data / 'bags' / name
    half = tmp_path / whole.name
    half.write_bytes(whole.read_bytes()[: whole.stat().st_size // 2])
    parameters = {'anchor_topics': '/platform_{anchor}', 'tag': 5} if 'tiers' in name else {}
    found, expected = (rows(read_recording(path, parameters)) for path in (half, whole))
    assert set(found) <= set(expected)
    assert 0.4 < len(found) / len(expected) < 0.55
