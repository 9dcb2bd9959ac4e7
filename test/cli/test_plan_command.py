"""`empirical-kf plan`, against closed forms and against replays."""

import base64
import re

import numpy as np
import pytest
from position_scenes import compiled

from benchmark.plan import ratios, with_built_in_errors
from empirical_kf.cli.main import main
from empirical_kf.estimation import Settings
from empirical_kf.models import Model, RangeModel
from empirical_kf.noise import NoiseModel
from empirical_kf.planning.accuracy import Geometry
from empirical_kf.planning.site_plan import describe_kit, plan
from empirical_kf.simulation import simulate_uwb

CEILING = {'a': (0, 0, 2.5), 'b': (8, 0, 2.5), 'c': (8, 6, 2.5), 'd': (0, 6, 2.5)}
PLANAR = Settings(tag_height=0.0)


def run(folder, anchors, options=''):
    rows = ''.join(f'{name},{x},{y},{z}\n' for name, (x, y, z) in anchors.items())
    (folder / 'anchors.csv').write_text('anchor,x,y,z\n' + rows)
    return main(['plan', str(folder / 'anchors.csv'), *options.split()])


@pytest.mark.parametrize('count', [3, 4, 7])
def test_amid_a_regular_polygon_the_dilution_is_two_over_the_root_of_the_count(count):
    turns = 2 * np.pi * np.arange(count) / count
    anchors = {str(at): (5 * np.cos(turn), 5 * np.sin(turn), 0) for at, turn in enumerate(turns)}
    model = Model(ranges=RangeModel(noise=NoiseModel.gaussian(1e-6), offset_deviation=0.1))
    geometry = Geometry(describe_kit(anchors, PLANAR, model, 10.0)[1], np.zeros((1, 3)))
    errors = geometry.errors(geometry.in_reach, np.ones(1, bool))
    assert errors[0] == pytest.approx([0.1 * 2 / count**0.5, 0], rel=1e-3)


@compiled
@pytest.mark.parametrize('anchors, height', [(CEILING, 0.3), (8, None), (12, 1.0)])
def test_replays_bear_the_plan_out(anchors, height):
    drive = simulate_uwb(0, 40, anchors=anchors, tag_height=height)
    generator = np.random.default_rng(0)
    found = ratios([with_built_in_errors(drive, generator) for _ in range(5)], height)[0]
    assert np.all(np.abs(np.log(found[: 1 if height else 2])) < np.log(1.4))


@pytest.mark.thorough
def test_level_anchors_have_a_mirror_image_that_the_advice_removes():
    tripods = {name: (x, y, 1.6) for name, (x, y, _) in CEILING.items()}
    result = plan(tripods, Settings(), Model())
    assert result.figures.mirrored > 0.95
    move = result.options[0]
    moved = plan({**tripods, move.anchor: tuple(move.place)}, Settings(), Model())
    assert moved.figures.mirrored < 0.5
    assert moved.figures.vertical < 0.8 * result.figures.vertical
    assert plan(tripods, PLANAR, Model()).figures.mirrored == 0


def test_the_one_anchor_off_a_wall_is_the_one_not_to_lose(tmp_path, capsys):
    anchors = {'1': (0, 0, 2), '2': (5, 0, 2), '3': (10, 0, 2), 'far': (5, 7, 2)}
    assert run(tmp_path, anchors, '-p tag_height:=0.3') == 0
    assert re.search('(Losing|Without) anchor far', capsys.readouterr().out)


def test_a_far_end_that_two_anchors_reach_gets_the_new_anchor():
    result = plan(CEILING, PLANAR, Model(), reach=9, box=(0, 0, 21, 6))
    # Two anchors at x = 8 reach 8.6 m along the floor, and less far in the corners.
    assert result.figures.no_fix == pytest.approx((21 - 15.6) / 21, abs=0.03)
    added = result.options[-1]
    assert added.anchor is None
    assert added.place[0] > 8
    assert added.figures.mirrored < result.figures.mirrored / 2


def test_ids_stay_text_in_the_page(tmp_path):
    anchors = dict(zip(['<b>$1', '$\\x$', '&', '4'], CEILING.values()))
    assert run(tmp_path, anchors, f'--report {tmp_path}/plan.html') == 0
    page = (tmp_path / 'plan.html').read_text()
    pictures = [base64.b64decode(item).decode() for item in re.findall('base64,([^"]*)', page)]
    assert len(pictures) == 2
    for text in (page, *pictures):
        assert '&lt;b&gt;$1' in text
        assert '<b>' not in text


@pytest.mark.parametrize(
    'anchors, options, words',
    [
        (dict(list(CEILING.items())[:2]), '', 'takes 3 to 256 anchors, not 2'),
        ({str(at): (at, at % 7, 2) for at in range(300)}, '', 'plan the site in parts'),
        ({str(at): (at, 2 * at, 2) for at in range(4)}, '', 'lie in line'),
        (CEILING, '--reach 1', 'check --reach'),
        (CEILING, '--area 0 0 0 5', '--area is empty'),
    ],
)
def test_what_cannot_be_planned_is_refused(tmp_path, capsys, anchors, options, words):
    assert run(tmp_path, anchors, options) == 2
    assert words in capsys.readouterr().err
