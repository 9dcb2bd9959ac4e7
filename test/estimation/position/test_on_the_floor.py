"""A drone that sits on the floor, where its low anchors are heard by way of the ceiling."""

from dataclasses import replace

import numpy as np
import pytest
from position_scenes import compiled

from empirical_kf.estimation import Differences, Ranges, Recording, Series, Settings, Truth, replay
from empirical_kf.estimation.truth import position_at
from empirical_kf.files import read_recording
from empirical_kf.report import score

pytestmark = compiled

ANCHORS = np.array([(x, y, z) for x in (-3.5, 3.5) for y in (-4, 4) for z in (0.2, 3.0)])
#: It sits for 10 s, flies for 15 s and sits again.
HOP = ([0, 10, 12, 23, 25, 40], [0.05, 0.05, 1.5, 1.5, 0.05, 0.05])


def hop(seed, paired, heights=HOP):
    generator, time = np.random.default_rng(seed), np.arange(0, 40, 0.008)
    across = np.interp(time, [12, 23], [1.5, -1.0])
    track = np.column_stack([across, 0.5 * across - 0.5, np.interp(time, *heights)])
    paths = np.linalg.norm(track[:, None] - ANCHORS, axis=2)
    paths += (track[:, 2:] < 0.3) * (ANCHORS[:, 2] < 1) * generator.uniform(2.8, 3.6, 8)
    paths += generator.normal(0, 0.06, paths.shape)
    rows, names = np.arange(len(time)), [str(index) for index in range(8)]
    first = rows % 8
    second = (first + generator.integers(1, 8, len(time))) % 8
    recording = Recording(
        anchors=dict(zip(names, map(tuple, ANCHORS))), truth=Truth(Series(time, track))
    )
    if not paired:
        links = tuple((name, '') for name in names)
        return replace(recording, ranges=Ranges(time, paths[rows, first], first, links))
    links = tuple((one, other, '') for one in names for other in names)
    values = paths[rows, first] - paths[rows, second]
    return replace(recording, differences=Differences(time, values, first * 8 + second, links))


def misses(recording, settings=None, **options):
    track = replay(recording, settings, **options)
    errors = np.linalg.norm(track.position - position_at(recording.truth, track.time), axis=1)
    return lambda start, end: errors[(track.time > start) & (track.time < end)].mean()


@pytest.mark.parametrize('paired', [True, False])
@pytest.mark.parametrize('seed', range(3))
def test_it_is_found_before_take_off_in_flight_and_after_landing(seed, paired):
    miss = misses(hop(seed, paired))
    assert miss(3, 10) < 0.4 and miss(13, 23) < 0.15 and miss(29, 40) < 0.4


@pytest.mark.parametrize('paired', [True, False])
def test_the_smoother_follows(paired):
    assert misses(hop(0, paired), smooth=True)(0, 40) < 0.4


@pytest.mark.parametrize('paired', [True, False])
@pytest.mark.parametrize(('height', 'told'), [(1.3, None), (4.5, None), (8.0, (0, 0, 8))])
def test_a_tag_that_is_really_high_stays_there(paired, height, told):
    miss = misses(hop(1, paired, ([0], [height])), Settings(initial_position=told))
    assert miss(3, 40) < 0.1 * height


@pytest.mark.parametrize('flight', ['clear1', 'metal1'])
def test_a_real_flight_from_the_floor(data, flight):
    recording = read_recording(data / 'uwb' / 'crazyflie_tdoa3' / flight)
    found = score(replay(recording), recording.truth).position
    assert found.mean < 0.25 and found.coverage > 0.85
