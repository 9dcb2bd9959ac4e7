"""The survey on sites whose layout is known."""

import re
from dataclasses import replace

import numpy as np
import pytest
from survey_scenes import ROOM, between, drive, errors, heights, inside, loop, worst

from benchmark.generators.sites import generate_site
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Settings
from empirical_kf.estimation.recording import Series, Surveyed, Truth
from empirical_kf.files import read_recording
from empirical_kf.survey import Known, survey

MIRRORED = {name: (x, -y, z) for name, (x, y, z) in ROOM.items()}
GUESS = {k: (x + np.sin(9 * int(k)), y + np.cos(5 * int(k)), z) for k, (x, y, z) in ROOM.items()}


def said(result):
    return ' '.join([*result.findings, *result.notes, *result.warnings])


def stated(result, words):
    return float(re.search(f'{words} ([-+.0-9]+)', said(result))[1])


def test_nlos_ranges_and_an_offset_do_not_bend_the_layout():
    shares = []
    result = survey([drive(blocked=0.2, offset=0.3)], [], heights(), progress=shares.append)
    # ROOM is in the frame of the convention.
    assert worst(result.anchors, align=False) < 0.15
    assert result.anchors['1'] == pytest.approx((0, 0, 2.4))
    assert result.anchors['2'][1] == pytest.approx(0)
    assert inside(result.anchors).all() and not result.warnings
    assert stated(result, 'share an offset of') == pytest.approx(0.3, abs=0.08)
    assert "does not give the ranges' scale" in said(result)
    assert shares == sorted(shares) and shares[-1] == 1


def test_the_mirror_image_is_the_users_choice():
    result = survey([], [between()], heights(), mirror=True)
    assert worst(result.anchors, MIRRORED, align=False) < 0.15
    assert 'anchor 3 is put on the right' in said(result)


@pytest.mark.parametrize(
    'aid',
    [{'odometry': True}, {'tags': {'a': (0.3, 0.2, 0), 'b': (-0.3, 0.2, 0), 'c': (0, -0.3, 0)}}],
)
def test_the_robots_sensors_settle_the_mirror_image(aid):
    recording = drive(MIRRORED, lambda time: loop(time).conj(), rate=3, **aid)
    result = survey([recording], [], heights())
    assert worst(result.anchors, MIRRORED, align=False) < 0.2
    assert 'settle the mirror image' in said(result)


def test_a_reference_gives_the_frame_and_the_scale_in_map_coordinates():
    recording, shift = drive(reference=True, scale=0.03), np.array([4e5, 5e6, 0.0])
    path = recording.truth.position
    truth = Truth(Series(path.time - 0.05, path.values[:, [1, 0, 2]] + shift))
    result = survey([replace(recording, truth=truth)])
    expected = {name: np.array([y, x, z]) + shift for name, (x, y, z) in ROOM.items()}
    assert worst(result.anchors, expected, align=False) < 0.15
    assert inside(result.anchors, expected, align=False).all()
    assert [point[2] for point in result.anchors.values()] == pytest.approx(
        [point[2] for point in ROOM.values()], abs=0.25
    )


def test_a_reference_with_an_attitude_finds_where_the_tag_is_on_the_robot():
    recording = drive(reference=True, tags={'': (0.4, -0.2, 0.0)})
    path = recording.truth.position
    half = np.angle(np.gradient(path.values[:, :2] @ [1, 1j])) / 2
    attitude = Series(path.time, np.column_stack([0 * half, 0 * half, np.sin(half), np.cos(half)]))
    result = survey([replace(recording, tags={}, truth=Truth(path, attitude))], [], heights())
    assert worst(result.anchors, align=False) < 0.08 and not result.warnings


def test_a_reference_on_another_clock_is_named():
    recording = drive(reference=True)
    late = Series(recording.truth.position.time + 2.0, recording.truth.position.values)
    with pytest.raises(EmpiricalKfError, match='reference track is .* m from'):
        survey([replace(recording, truth=Truth(late))], [], heights())


def test_a_rough_guess_is_refined_in_its_own_frame():
    guess = {name: (100 - x, y, z) for name, (x, y, z) in GUESS.items()} | {'9': (1.0, 2.0, 3.0)}
    result = survey([drive()], [], Known(guess), mirror=True)
    heard = {name: result.anchors[name] for name in ROOM}
    assert worst(heard) < 0.1
    assert errors(heard, guess, align=False) == pytest.approx(errors(heard, guess), abs=0.3)
    assert result.anchors['9'] == (1, 2, 3) and result.anchors['9'].deviation[0] == 1
    assert '--mirror is ignored' in said(result) and '9 have no ranges' in said(result)


def test_measured_anchors_stay_and_give_the_scale():
    result = survey([drive(scale=0.025)], [], Known({name: ROOM[name] for name in '134'}))
    assert [result.anchors[name] for name in '134'] == [ROOM[name] for name in '134']
    assert worst(result.anchors, align=False) < 0.08
    assert stated(result, 'scale is off by') == pytest.approx(2.5, abs=1)


def test_some_anchors_that_were_only_guessed_do_not_pass_for_measured():
    result = survey([drive()], [], Known({name: GUESS[name] for name in '134'}))
    assert worst(result.anchors) < 0.1
    assert 'taken for a rough guess' in said(result)


def test_a_wrong_measurement_is_overruled_and_named():
    known = {name: Surveyed(point, (0.01,) * 3) for name, point in ROOM.items()}
    known['3'] = Surveyed((8.5, 7.2, 2.2), (0.01,) * 3)
    result = survey([drive()], [], Known(known))
    assert worst(result.anchors, align=False) < 0.08
    assert len(result.warnings) == 1 and 'anchor 3 0.' in result.warnings[0]


def test_an_anchor_with_two_ranges_could_flip_and_a_visit_fixes_it():
    site = ROOM | {'6': (13.0, 3.0, 2.3)}
    ranges = between() | {pair: value for pair, value in between(site).items() if pair[0] in '23'}
    result = survey([], [ranges], heights(site))
    assert list(result.doubts) == ['6'] and 'anchor 6 could flip' in said(result)
    places = sorted([result.anchors['6'][0], result.doubts['6'].alternative[0]])
    assert places == pytest.approx([4.6, 13.0], abs=0.3)
    assert result.anchors['6'].deviation[0] > 3 and result.anchors['2'].deviation[0] < 0.15
    x, y = result.doubts['6'].visit
    visit = drive(site, lambda time: x + 1j * y + 1.5 * np.exp(0.5j * time), duration=12)
    fixed = survey([visit], [ranges], heights(site))
    assert not fixed.doubts and worst(fixed.anchors, site) < 0.2


def test_an_anchor_that_was_moved_is_named():
    before, after = drive(), drive(ROOM | {'5': (6.0, -2.0, 2.0)})
    distance = np.where(before.ranges.time < 15, before.ranges.distance, after.ranges.distance)
    result = survey(
        [replace(before, ranges=replace(before.ranges, distance=distance))], [], heights()
    )
    assert list(result.doubts) == ['5'] and 'anchor 5 do not fit' in said(result)
    assert result.anchors['5'].deviation[0] > 0.5


def test_a_guess_in_centimetres_is_refused():
    guess = {name: tuple(100 * np.array(point)) for name, point in ROOM.items()}
    with pytest.raises(EmpiricalKfError, match='ranges are 0.0.* times as long'):
        survey([drive(duration=12, rate=3)], [], Known(guess))


def line(time):
    return (4.3 + 2j) + (3.7 + 1.2j) * np.sin(0.3 * time)


@pytest.mark.parametrize(
    ('recording', 'reason'),
    [
        (drive(path=lambda time: 3 + 2j + 0 * time, blocked=0.15, noise=0.08), 'stood still'),
        (drive(path=line, rate=3, duration=20), 'along one line'),
        (drive({name: ROOM[name] for name in '12'}), 'a layout takes three'),
        (drive(duration=1), 'too few ranges'),
        (drive(scale=999), 'range_scale to 0.001'),
        (drive(scale=99), 'range_scale to 0.01'),
        (drive({str(index): (index, 0, 0) for index in range(257)}, duration=2.4), 'over 256'),
    ],
)
def test_what_gives_no_layout_is_refused(recording, reason):
    with pytest.raises(EmpiricalKfError, match=reason):
        survey([recording], [], heights())


def test_parts_that_no_range_joins_are_refused():
    far = {(f'{one}0', f'{other}0'): value for (one, other), value in between().items()}
    with pytest.raises(EmpiricalKfError, match='no range ties anchors 10, 20'):
        survey([], [between(), far])


def test_order_clock_and_failed_ranges_change_nothing():
    recording = drive(duration=20)
    ranges, generator = recording.ranges, np.random.default_rng(0)
    messy = ranges.select(np.append(generator.permutation(len(ranges.time)), np.arange(40)))
    messy.distance[-40:] = np.tile([np.nan, 0.0, -1.0, 65535.0], 10)
    messy = replace(messy, time=messy.time + 1.7e9)
    clean, other = (survey([replace(recording, ranges=item)]) for item in (ranges, messy))
    assert worst(other.anchors, clean.anchors, align=False) < 0.01
    assert 'left out 40 ranges' in said(other)


def test_a_visual_odometry_that_restarts_settles_the_mirror_image():
    time = np.arange(0, 30, 0.1)
    place, yaw = loop(time), np.angle(loop(time + 1e-3) - loop(time))
    turn = np.where(time < 15, 1.0, -yaw[150])
    place = (place - np.where(time < 15, 7j, place[150])) * np.exp(1j * turn)
    half, zero = (yaw + turn) / 2, 0 * time
    values = np.column_stack([place.real, place.imag, zero, zero, zero, np.sin(half), np.cos(half)])
    for sign in (1, -1):
        site = {name: (x, sign * y, z) for name, (x, y, z) in ROOM.items()}
        ranges = drive(site, lambda time, sign=sign: loop(time).real + 1j * sign * loop(time).imag)
        readings = {'vio': Series(time, values * [1, sign, 1, 1, 1, sign, 1])}
        found = survey([replace(ranges, readings=readings)], [], heights(site)).anchors
        first, second, third = (complex(*found[name][:2]) for name in '123')
        assert np.sign(((third - first) / (second - first)).imag) == sign
        assert abs(third - first) == pytest.approx(np.hypot(8.5, 6.5), abs=0.2)


@pytest.mark.thorough
@pytest.mark.parametrize('aids', [{'reach': 14.0}, {'reach': 7.5, 'odometry': True}])
def test_a_corridor_with_a_corner_does_not_fold(aids):
    site = {str(i): (i * 6.0, i % 2 * 3.0, 2.5) for i in range(5)}
    site |= {str(i + 4): (27.0 + i % 2 * 3, i * 6.0, 2.5) for i in range(1, 5)}

    def path(time):
        along = 25 - 25 * np.cos(time / 15)
        corner = np.minimum(along, 28.5) + 1j * (1.5 + np.maximum(along - 28.5, 0))
        return corner + 0.8 * np.exp(0.7j * time)

    result = survey([drive(site, path, duration=48, rate=3, **aids)], [], heights(site))
    assert worst(result.anchors, site) < 0.5


@pytest.mark.thorough
def test_the_deviations_are_honest_on_generated_sites():
    held, sizes = [], []
    for seed in range(60, 63):
        site = generate_site(seed, 60.0, aided=seed == 61)
        truth, settings = site.learning.anchors, Settings(tag_height=site.tag_height)
        result = survey([replace(site.learning, truth=None)], [], heights(truth), settings)
        held += inside(result.anchors, truth).tolist()
        sizes += [max(point.deviation) for point in result.anchors.values()]
    assert np.mean(held) >= 0.9 and np.median(sizes) < 0.15


@pytest.mark.thorough
@pytest.mark.parametrize(
    ('track', 'height', 'limit'), [('plaza/plaza2', 0.0, 0.3), ('husky/run1', 0.425, 0.15)]
)
def test_real_robots(data, track, height, limit):
    recording = read_recording(data / 'uwb' / track, truth=False)
    result = survey([recording], [], heights(recording.anchors), Settings(tag_height=height))
    assert np.linalg.norm(errors(result.anchors, recording.anchors), axis=1).mean() < limit
