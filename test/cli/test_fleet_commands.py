"""replay and fit on the recording of several independent tags, and replay at a steady rate."""

import math

import numpy as np
import pytest

from empirical_kf import files
from empirical_kf.cli.main import main
from empirical_kf.estimation import Settings, replay
from empirical_kf.estimation.fleets import tag_name
from empirical_kf.simulation import simulate_uwb

DRIVES = {
    tag: simulate_uwb(seed, 20.0, rate=30, tag_height=1.0, offset_deviation=0.15)
    for seed, tag in enumerate(['7', '../cart 2'])
}
PLANAR = ['-p', 'tag_height:=1']


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Tag 9 is received once."""
    monkeypatch.chdir(tmp_path)
    rows = [
        (m.time, m.anchor, m.distance, tag) for tag in DRIVES for m in DRIVES[tag].measurements()
    ]
    lines = [','.join(map(str, row)) for row in sorted([*rows, (5.0, '1', 3.0, '9')])]
    files.write_track(DRIVES['7'], 'site')
    (tmp_path / 'site/truth.csv').unlink()
    (tmp_path / 'site/ranges.csv').write_text('\n'.join(['time,anchor,range,tag', *lines]))
    return tmp_path


def test_replay_writes_a_track_for_each_tag(site, capsys):
    assert main(['replay', 'site', '--out', 'out/', *PLANAR]) == 0
    assert 'tag 9: nothing can be estimated' in capsys.readouterr().err
    written = sorted(path.name for path in (site / 'out').iterdir())
    assert written == ['site_tag_7.csv', 'site_tag_cart_2.csv']
    for name, drive in zip(written, DRIVES.values()):
        alone = replay(drive, Settings(tag_height=1.0)).position
        np.testing.assert_allclose(files.read_estimates(f'out/{name}').position, alone, atol=1e-3)


def test_one_file_still_gets_one_tag_and_may_have_a_steady_rate(site, capsys):
    assert main(['replay', 'site', '--out', 'one.csv', '-p', 'output_rate:=4', *PLANAR]) == 0
    said = capsys.readouterr().err
    assert 'for a track of each, end --out with /' in said and 'no effect' not in said
    np.testing.assert_allclose(np.diff(files.read_estimates('one.csv').time), 0.25)


def test_fit_pools_the_tags(site, capsys):
    assert main(['fit', 'site', '--out', 'model.yaml', *PLANAR]) == 0
    said = capsys.readouterr().err
    assert 'its 3 tags are taken as independent' in said and 'too short a track: 9\n' in said
    assert {link.tag for link in files.load_model('model.yaml').ranges.links} <= {''}


def test_a_bag_of_several_tags_gives_a_track_for_each(tmp_path):
    pytest.importorskip('rosbags')
    from bag_writing import ANCHORS, START, Stores, Types, header, write

    types, places, messages = Types(Stores.ROS2_HUMBLE), {'5': (3, 2, 0), '6': (1, 3, 0)}, []
    for number in range(80):
        time, anchor = START + number / 40, str(number % 4 + 1)
        for tag, place in places.items():
            distance, stamp = math.dist(place, ANCHORS[anchor]), header(time, anchor)
            message = types('sensor_msgs/Range', header=stamp, range=distance)
            messages.append((f'/uwb/tag_{tag}/range', time, message))
    write(tmp_path / 'bag', types, messages)
    given = ['range_topics:=uwb/tag_{tag}/range', 'tag_height:=0', f'anchor_ids:={list(ANCHORS)}']
    given.append(f'anchor_positions:={np.ravel(list(ANCHORS.values())).tolist()}')
    arguments = [word for item in given for word in ('-p', item)]
    assert main(['replay', str(tmp_path / 'bag'), '--out', f'{tmp_path}/out/', *arguments]) == 0
    for tag, place in places.items():
        track = files.read_estimates(tmp_path / f'out/bag_tag_{tag}.csv')
        assert math.dist(track.position[-1], place) < 0.1


def test_any_id_gives_a_name_of_its_own():
    names = []
    for tag in ['7', 'tag_7', 'AA:BB', 'AA-BB', '', 'é', '../x', 'y' * 500]:
        names.append(tag_name(tag, names))
    assert names[:6] == ['tag_7', 'tag_7_2', 'tag_AA_BB', 'tag_AA_BB_2', 'tag', 'tag_2']
    assert all(name.isidentifier() and name.isascii() and len(name) < 80 for name in names)
