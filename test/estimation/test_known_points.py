from dataclasses import replace

import numpy as np
import pytest

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.known_points import match_known_points
from empirical_kf.estimation.recording import KnownPoints, Ranges, Recording

ANCHORS = {'0': (0, 0, 2.4), '1': (8, 0, 2.0), '2': (8, 6, 2.5), '3': (0, 6, 0.4)}
SPOTS = np.array([(1, 1, 1), (7, 1, 1), (6, 3, 1), (7, 5, 1), (1, 5, 1), (4, 3, 1)], float)


def walk(spots, noise=0.05, rate=10, seed=0):
    """Stand on spot k from 15 k to 15 k + 10 s. Ranges read 0.5 m long, and some are outliers."""
    random = np.random.default_rng(seed)
    knots = (15 * np.arange(len(spots))[:, None] + [0, 10]).ravel()
    time = np.arange(0, knots[-1], 1 / (4 * rate))
    track = np.transpose([np.interp(time, knots, axis.repeat(2)) for axis in spots.T])
    link = np.arange(len(time)) % 4
    distance = np.linalg.norm(track - np.array([*ANCHORS.values()])[link], axis=1) + 0.5
    distance += random.normal(0, noise, len(time)) + 2 * (random.random(len(time)) < 0.03)
    ranges = Ranges(time, distance, link, tuple((name, '') for name in ANCHORS))
    return Recording(anchors=ANCHORS, ranges=ranges)


def assert_on(visits, spots):
    assert np.array([visit.position[:2] for visit in visits]) == pytest.approx(SPOTS[spots, :2])
    for visit, spot in zip(visits, spots):
        assert 15 * spot - 0.5 <= visit.start < visit.end - 3 <= 15 * spot + 7.5


@pytest.mark.parametrize('noise, rate', [(0.0, 10), (0.05, 10), (0.15, 10), (0.05, 2), (0.1, 50)])
def test_points_go_to_the_stops_in_order_and_other_stops_are_passed_over(noise, rate):
    points = KnownPoints(SPOTS[[0, 1, 3, 5]] * [1, 1, np.nan])
    visits, warnings = match_known_points([replace(walk(SPOTS, noise, rate), known_points=points)])
    assert_on(visits, [0, 1, 3, 5])
    assert not warnings


def test_a_point_that_was_never_visited_is_named():
    points = KnownPoints(np.array([SPOTS[0], (12, -3, 1), SPOTS[4]]))
    visits, (warning,) = match_known_points([replace(walk(SPOTS), known_points=points)])
    assert_on(visits, [0, 4])
    assert 'point 2,' in warning


def test_a_time_gets_the_stop_around_it_or_a_second():
    points = KnownPoints(SPOTS[:3], [(2, 2), (12.5, 12.5), (1e3, 1e3)])
    (stood, passed), (warning,) = match_known_points([replace(walk(SPOTS), known_points=points)])
    assert_on([stood], [0])
    assert (passed.start, passed.end) == (12, 13)
    assert 'point 3,' in warning


@pytest.mark.parametrize('anchors', [ANCHORS, {}])
def test_separate_recordings_share_one_file(anchors):
    points = KnownPoints(SPOTS * [1, 1, np.nan], name='known_points.csv')
    stands = [replace(walk(spot[None]), known_points=points, anchors=anchors) for spot in SPOTS]
    visits, warnings = match_known_points(stands, tag_height=1.0)
    assert [visit.recording for visit in visits] == list(range(6))
    assert np.array([visit.position for visit in visits]) == pytest.approx(SPOTS)
    assert not warnings


@pytest.mark.parametrize(
    'text, intervals',
    [
        ('x,y\n1,1\n7,1\n', None),
        ('name;X (cm);Y (cm);time\ndoor;100;100;2\ndesk;700;100;17,5\n', [[2, 2], [17.5, 17.5]]),
        ('start,end,x,y,z\n0,9,1,1,\n16,24,7,1,\n', [[0, 9], [16, 24]]),
    ],
)
def test_the_file_is_read_with_its_folder(tmp_path, text, intervals):
    files.write_track(walk(SPOTS[:2]), tmp_path / 'track')
    (tmp_path / 'track/known_points.csv').write_text(text)
    recording = files.read_recording(tmp_path / 'track', truth=False)
    points = recording.known_points
    np.testing.assert_equal(points.position, [(1, 1, np.nan), (7, 1, np.nan)])
    np.testing.assert_equal(points.intervals, intervals)
    assert not recording.notes


@pytest.mark.parametrize('text', ['x,y\n1,\n', 'x,y,start,end\n1,1,5,2\n', 'x,y,start\n1,1,5\n'])
def test_a_faulty_file_is_named(tmp_path, text):
    files.write_track(walk(SPOTS[:1]), tmp_path / 'track')
    (tmp_path / 'spots.csv').write_text(text)
    with pytest.raises(EmpiricalKfError, match=r'spots\.csv'):
        files.read_recording(tmp_path / 'track', {'known_points_file': str(tmp_path / 'spots.csv')})
