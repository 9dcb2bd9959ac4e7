"""Time differences that are stuck, wild, misread, or of a tag that was carried away."""

from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, compiled

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Differences, Recording, Series, Truth, kernel, replay
from empirical_kf.estimation.kernel import reference
from empirical_kf.learning import fit
from empirical_kf.report import score

pytestmark = compiled

CORNERS = [(0, 0), (6, -1), (12, 0), (12, 9), (7, 10), (0, 9), (-1, 4)]
ANCHORS = np.array([(x, y, 0.6 + 2 * (at % 2)) for at, (x, y) in enumerate(CORNERS)])


def walk(change=None, star=False, duration=30.0, lead=0.0, leap=0.0):
    """Each anchor is compared with the one before it, or as a star with the first."""
    generator, time = np.random.default_rng(0), np.arange(0, duration, 0.01)
    phase = 0.3 * time + leap * (time > 15)
    track = np.column_stack([6 + 4 * np.cos(phase), 4.5 + 3 * np.sin(phase), np.ones(len(time))])
    rows = np.arange(len(time))
    first = 1 + rows % 6 if star else rows % 7
    second = 0 * first if star else (first - 1) % 7
    paths = np.linalg.norm(track[:, None] - ANCHORS, axis=2)
    values = paths[rows, first] - paths[rows, second] + generator.normal(0, 0.08, len(time))
    values = change(values, time, first, second) if change else values
    links = tuple((str(one), str(other), '') for one in range(7) for other in range(7))
    return Recording(
        anchors={str(at): tuple(place) for at, place in enumerate(ANCHORS)},
        differences=Differences(time + lead, values, 7 * first + second, links),
        truth=Truth(Series(time, track)),
    )


def run(recording, start=3.0):
    said = []
    track = replay(recording, PLANAR, notify=said.append)
    return score(track, recording.truth, start=start).position.mean, ' '.join(said)


def stuck(values, time, first, second):
    for anchor in (2, 3):
        rows = np.flatnonzero((first == anchor) & (time > 1))
        values[rows] = values[rows[0]]
    return values


def wild(values, time, first, second):
    return values + ((first == 2) | (second == 2)) * np.random.default_rng(1).normal(
        0, 5, len(time)
    )


def scaled(factor):
    return walk(lambda values, *_: factor * values, duration=10)


def test_sound_differences_raise_no_alarm():
    error, said = run(walk())
    assert error < 0.08 and 'anchor' not in said and 'look' not in said


@pytest.mark.parametrize(
    ('fault', 'words'), [(stuck, 'anchor 2 repeats'), (wild, 'anchor 2 spoils')]
)
def test_a_broken_anchor_is_left_out_and_named(fault, words):
    error, said = run(walk(fault))
    assert error < 0.12 and words in said


@pytest.mark.parametrize('fault', [stuck, wild])
def test_the_kernels_agree(fault, monkeypatch):
    recording = walk(fault, duration=2.5)
    fast = replay(recording, PLANAR)
    monkeypatch.setattr(kernel, 'Kernel', reference.Kernel)
    np.testing.assert_allclose(fast.position, replay(recording, PLANAR).position, atol=1e-6)


@pytest.mark.parametrize('star', [False, True])
@pytest.mark.parametrize('leap', [1.0, 2.0, 3.0])
def test_a_tag_that_was_carried_away_is_found(leap, star):
    assert run(walk(star=star, leap=leap), start=17)[0] < 0.15


@pytest.mark.parametrize(
    ('metres', 'unit'), [(1e-3, 'millimetres'), (0.01, 'centimetres'), (2.997e8, 'seconds')]
)
@pytest.mark.thorough
def test_a_unit_that_no_place_allows_is_named(metres, unit):
    for call in (replay, lambda item: fit([item]), lambda item: fit([replace(item, truth=None)])):
        with pytest.raises(EmpiricalKfError, match=f'look like {unit}') as caught:
            call(scaled(1 / metres))
        assert float(str(caught.value).split('range_scale:=')[1].split()[0]) == metres


@pytest.mark.parametrize(('factor', 'words'), [(-1, 'reversed'), (1 / 0.2997, 'nanoseconds')])
def test_the_other_sign_and_nanoseconds_are_named(factor, words):
    assert words in run(scaled(factor))[1]
    with pytest.raises(EmpiricalKfError, match=words):
        fit([scaled(factor)], PLANAR)


def test_a_fit_warns_of_a_clock_offset_and_of_a_broken_anchor():
    assert 'stamps are 0.50 s later' in ' '.join(
        fit([walk(duration=12, lead=0.5)], PLANAR).warnings
    )
    broken = replace(walk(stuck, duration=12), truth=None)
    assert 'Anchor 2 repeats' in ' '.join(fit([broken], PLANAR).warnings)
