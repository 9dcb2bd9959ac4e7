"""Known points in a survey, and ids that are mistyped."""

from dataclasses import replace

import numpy as np
import pytest
from survey_scenes import HEIGHT, ROOM, between, drive, heights, inside, loop, worst

from empirical_kf.estimation.recording import KnownPoints
from empirical_kf.survey import Known, survey

#: When the tag is on `loop` as it stops, and so at 8 k + these for the stop k of 5 s.
STOPS = np.array([0.0, 4.0, 9.0, 15.0, 21.0])
SPOTS = np.column_stack([loop(STOPS).real, loop(STOPS).imag, np.full(5, HEIGHT)])
STARTS = STOPS + 5 * np.arange(5)


def with_stops(points, **options):
    knots = np.append(np.column_stack([STARTS, STARTS + 5]), 55.0)
    path = lambda time: loop(np.interp(time, knots, [*STOPS.repeat(2), 30.0]))  # noqa: E731
    recording = drive(path=path, duration=55, offset=0.4, scale=0.02, **options)
    return replace(recording, known_points=points)


@pytest.mark.thorough
@pytest.mark.parametrize(
    'points',
    [
        KnownPoints(SPOTS),
        KnownPoints(SPOTS[[0, 2, 3, 4]]),
        KnownPoints(SPOTS, np.column_stack([STARTS + 0.5, STARTS + 4.5])),
    ],
    ids=['in order', 'with a further stop', 'timed'],
)
def test_known_points_give_the_frame_the_hand_and_the_scale(points):
    mirrored = replace(points, position=points.position * [1, -1, 1] + [100, 0, 0])
    truth = {name: (x + 100, -y, z) for name, (x, y, z) in ROOM.items()}
    result = survey([with_stops(mirrored)], known=heights())
    assert 'The frame is that of the known points.' in result.findings
    assert worst(result.anchors, truth, align=False) < 0.08
    assert inside(result.anchors, truth, align=False).mean() >= 0.8
    assert not result.warnings


def test_points_with_no_z_and_anchors_with_no_heights():
    recording = replace(with_stops(KnownPoints(SPOTS * [1, 1, np.nan])), parameters={})
    assert inside(survey([recording]).anchors, align=False).mean() >= 0.8


def test_a_recording_of_each_point_is_enough():
    points = KnownPoints(SPOTS, name='known_points.csv')
    stands = [
        replace(
            drive(path=lambda t, at=at: loop(at + 0 * t), seed=seed, duration=8),
            known_points=points,
        )
        for seed, at in enumerate(STOPS)
    ]
    result = survey(stands, known=heights())
    assert worst(result.anchors, align=False) < 0.25
    assert inside(result.anchors, align=False).mean() >= 0.8


def test_a_mismeasured_point_is_named_and_overruled():
    points = KnownPoints(SPOTS + np.outer([0, 0, 1, 0, 0], [0.8, 0, 0]))
    result = survey([with_stops(points)], known=heights())
    (warning,) = result.warnings
    assert f'from the known point ({points.position[2, 0]:g}' in warning
    assert worst(result.anchors, align=False) < 0.1


def test_two_points_are_not_used():
    points = KnownPoints(SPOTS[:2], np.column_stack([STARTS, STARTS + 5])[:2])
    assert 'takes three' in survey([with_stops(points)], known=heights()).warnings[0]


@pytest.mark.parametrize('kind', ['positions', 'heights'])
def test_a_mistyped_id_in_what_is_known_is_named_and_left_out(kind):
    table = {
        name.replace('3', '33'): at if kind == 'positions' else at[2] for name, at in ROOM.items()
    }
    result = survey([], [between()], Known(**{kind: table}))
    assert '33 looks mistyped and is left out; if it is 3,' in result.warnings[0]
    assert set(result.anchors) == set(ROOM)


@pytest.mark.parametrize(
    'rows, words',
    [([('1', '3')], 'mistyped for 3,'), ([('1', '3'), ('2', '3'), ('3', '4')], 'are at one place')],
)
def test_a_mistyped_id_among_the_ranges_is_named(rows, words):
    ranges = between()
    for ends in rows:
        ranges[tuple(name.replace('3', '33') for name in ends)] = ranges[ends][:1]
    assert words in ' '.join(survey([], [ranges], heights()).warnings[:2])
