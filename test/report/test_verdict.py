"""`replay --report`: what it says of runs whose faults are known."""

import re
from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, clean, compiled, with_ranges, without

from empirical_kf.cli.main import main
from empirical_kf.estimation import Settings, replay
from empirical_kf.estimation.recording import KnownPoints
from empirical_kf.estimation.truth import position_at
from empirical_kf.files import write_track
from empirical_kf.models import Model
from empirical_kf.report.run_summary import summarise_run
from empirical_kf.report.verdict import judge

pytestmark = compiled
DRIVE = clean(duration=30, tag_height=1.0)


def verdict(recording, settings=PLANAR):
    sentences = judge(summarise_run(recording, settings, Model()), replay(recording, settings))
    assert len(sentences) in (3, 4)
    return ' '.join(sentences)


def test_a_clean_run_is_told_to_fit():
    text = verdict(DRIVE)
    assert 0.03 < float(re.search(r'within (\S+) m horizontally\.', text)[1]) < 0.15
    assert 'Next, run fit' in text


def test_rates_gaps_and_nlos_are_those_that_were_put_in():
    ranges = DRIVE.ranges
    blocked = (ranges.link == 2) & (ranges.time % 3 < 1)
    drive = without(with_ranges(DRIVE, distance=ranges.distance + blocked), 12, 18)
    run = summarise_run(drive, PLANAR, Model())
    assert [anchor.rate for anchor in run.anchors] == pytest.approx([10] * 6, rel=0.02)
    assert run.sensors[0].gaps == pytest.approx(np.array([[12, 18]]), abs=0.05)
    shares = [anchor.nlos_share for anchor in run.anchors]
    assert shares == pytest.approx([0, 0, 1 / 3, 0, 0, 0], abs=0.04)
    assert 'no range readings for 20% of the time' in verdict(drive)


@pytest.mark.parametrize('factor', [0.6, 1.5])
def test_anchors_in_the_wrong_places_are_not_trusted(factor):
    anchors = {name: (factor * x, y, z) for name, (x, y, z) in DRIVE.anchors.items()}
    assert verdict(replace(DRIVE, anchors=anchors)).startswith('Do not rely')


def test_known_points_show_a_shift_that_ranges_cannot():
    times = np.array([10.0, 20.0])
    points = KnownPoints(position_at(DRIVE.truth, times), times.repeat(2).reshape(2, 2))
    assert re.search(
        r'known points, it was off by 0\.0', verdict(replace(DRIVE, known_points=points))
    )
    anchors = {name: (x + 1, y, z) for name, (x, y, z) in DRIVE.anchors.items()}
    text = verdict(replace(DRIVE, anchors=anchors, known_points=points))
    assert text.startswith('Do not rely')
    assert re.search(r'off by (1|0\.9\d) m', text)


def test_an_imu_alone_has_no_heading():
    readings = clean(imu=True).readings
    del readings['magnetometer']
    text = verdict(replace(DRIVE, ranges=None, readings=readings), Settings())
    assert re.search(r'° in tilt\. What limits it: no sensor shows the heading', text)


def test_the_command_writes_a_page_for_each_recording_in_which_ids_stay_text(tmp_path, capsys):
    links = (('<i>$1', ''), *DRIVE.ranges.links[1:])
    anchors = dict(zip([link[0] for link in links], DRIVE.anchors.values()), silent=(3, 3, 3))
    drive = replace(with_ranges(DRIVE, links=links), anchors=anchors, truth=None).between(0, 8)
    paths = [str(tmp_path / name) for name in ('one', 'two')]
    for path in paths:
        write_track(drive, path)
    assert main(['replay', *paths, '--out', f'{tmp_path}/e', '--report', f'{tmp_path}/r']) == 0
    page = (tmp_path / 'r/two.html').read_text()
    assert page.index('typically within') < page.index('<h2>')
    assert '<td>&lt;i&gt;$1</td><td>80</td><td>10.0</td>' in page
    assert '<td>silent</td><td>0</td>' in page
    same = str(tmp_path / 'same.html')
    assert main(['replay', paths[0], '--out', same, '--report', same]) == 2
    assert 'named for two outputs' in capsys.readouterr().err
