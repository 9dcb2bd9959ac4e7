"""`empirical-kf survey`, from the files that users have to those that it writes."""

import base64
import re

import numpy as np
import pytest
from survey_scenes import ROOM, between, drive, errors, inside, loop, worst

from empirical_kf.cli.main import main
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_anchors, read_estimates, write_track
from empirical_kf.files.surveys import read_known, read_source
from empirical_kf.survey import Known

HEIGHTS = 'anchor,z\n' + ''.join(f'{name},{point[2]}\n' for name, point in ROOM.items())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_track(drive(duration=20), 'drive')
    return tmp_path


def run(text):
    return main(text.split())


def written(path='found.csv'):
    return read_anchors({'anchors_file': str(path)})


def test_from_a_drive_with_no_anchors_to_a_track(folder, capsys):
    assert run('survey drive --out drive/anchors.csv') == 0
    assert 'With no heights' in capsys.readouterr().out
    assert inside(written('drive/anchors.csv')).all()
    assert run('replay drive --out track.csv') == 0
    track = read_estimates('track.csv')
    apart = np.abs(track.position[:, :2] @ [1, 1j] - loop(track.time))
    assert np.median(apart) < 0.25
    before = (folder / 'drive/anchors.csv').read_text()
    assert run('survey drive --out drive/anchors.csv --force') == 2
    assert (folder / 'drive/anchors.csv').read_text() == before


def test_a_folder_of_ranges_between_anchors_with_its_heights(folder):
    odd = {'3': '<b>$3', '5': '=5'}
    rows = [
        f'{odd.get(one, one)};{odd.get(other, other)};{round(1000 * value)}'
        for (one, other), values in between().items()
        for value in values
    ]
    (folder / 'site').mkdir()
    (folder / 'site/anchor_ranges.csv').write_text('\n'.join(['Anchor;Other;range (mm)', *rows]))
    (folder / 'site/anchors.csv').write_text(
        HEIGHTS.replace('\n3', '\n<b>$3').replace('\n5', '\n=5')
    )
    assert run('survey site --out found.csv --report found.html') == 0
    truth = {odd.get(name, name): point for name, point in ROOM.items()}
    assert worst(written(), truth) < 0.1
    assert {name: point[2] for name, point in written().items()} == {
        k: v[2] for k, v in truth.items()
    }
    assert not re.search('^"?=', (folder / 'found.csv').read_text(), re.M)
    page = (folder / 'found.html').read_text()
    assert '<b>' not in page and '&lt;b&gt;$3' in page
    assert b'&lt;b&gt;$3' in base64.b64decode(re.search('base64,([^"]*)', page)[1])


def test_only_its_own_output_is_replaced_unasked(folder, capsys):
    measured = folder / 'anchors.csv'
    measured.write_text('anchor,x,y,z\n1,0,0,2.4\n')
    for arguments, reason in (
        ('--out anchors.csv', 'may hold measurements'),
        ('--out anchors.csv --force -p anchors_file:=anchors.csv', 'would overwrite'),
        ('--out found.csv --report anchors.csv', 'is no report'),
        ('--out drive/ranges.csv --force', 'would overwrite'),
        ('--out found.yaml', 'end its name in .csv'),
    ):
        assert run(f'survey drive {arguments}') == 2
        assert reason in capsys.readouterr().err
    assert measured.read_text() == 'anchor,x,y,z\n1,0,0,2.4\n'
    assert run('survey drive --out anchors.csv --force') == 0
    assert run('survey drive --out anchors.csv --mirror') == 0
    assert written(measured)['3'][1] < -6


def test_a_refusal_names_the_recording_and_writes_nothing(folder, capsys):
    write_track(drive(path=lambda time: 3 + 2j + 0 * time), 'parked')
    assert run('survey parked --out found.csv') == 2
    assert 'error: parked: the tag stood still' in capsys.readouterr().err
    assert not (folder / 'found.csv').exists()


def test_the_truth_is_a_reference_unless_it_is_declined(folder):
    moved = {name: (x + 50, y, z) for name, (x, y, z) in ROOM.items()}
    write_track(drive(moved, lambda time: loop(time) + 50, duration=20, reference=True), 'mapped')
    assert run('survey mapped --out found.csv') == 0
    assert worst(written(), moved, align=False) < 0.25
    assert run('survey mapped --out found.csv --no-truth') == 0
    assert written()['1'][:2] == (0, 0)


def test_a_table_may_give_places_for_some_anchors_and_heights_for_others(folder):
    (folder / 'known.csv').write_text('id,x,y,height (cm)\n1,0,0,240\n2,,,260\n3,,,\n')
    known = read_known({'anchors_file': 'known.csv'}, [])
    assert (known.positions, known.heights) == ({'1': (0, 0, 2.4)}, {'2': 2.6})


@pytest.mark.parametrize(
    ('text', 'reason'),
    [
        ('anchor,z\n1,2\n1,3\n', 'given twice'),
        ('anchor,z\n1,2\n01,3\n', 'the same id'),
        ('anchor,z\n,2\n', 'incomplete'),
        ('anchor,x,y,z\n1,,,2\n2,1,,2\n', 'incomplete'),
    ],
)
def test_a_faulty_table_of_heights_is_refused(folder, text, reason):
    (folder / 'known.csv').write_text(text)
    with pytest.raises(EmpiricalKfError, match=f'known.csv.*{reason}'):
        read_known({'anchors_file': 'known.csv'}, [])


@pytest.mark.parametrize('ids', ['', '12', '12345'])
def test_a_wide_table_gives_every_anchor_whichever_are_known(folder, ids):
    rows = np.column_stack([np.arange(100) / 5, drive(duration=20).ranges.distance.reshape(-1, 5)])
    header = 'time,' + ','.join(f'anchor_{name}' for name in ROOM)
    np.savetxt('wide.csv', rows, delimiter=',', header=header, comments='')
    known = Known({name: ROOM[name] for name in ids})
    assert len(read_source('wide.csv', {}, known, True, None).recording.ranges.links) == 5


@pytest.mark.parametrize('with_tag', [True, False])
@pytest.mark.parametrize('ids', ['', '12'])
def test_a_bags_topics_that_join_two_anchors(folder, with_tag, ids):
    from bag_writing import START, Types, header, write

    types, ranges = Types(), drive(duration=10, rate=2).ranges
    rows = [
        (one, other, 0.1 * at, value)
        for (one, other), values in between().items()
        for at, value in enumerate(values)
    ]
    if with_tag:
        anchors = [ranges.links[link][0] for link in ranges.link]
        rows += zip('9' * len(anchors), anchors, ranges.time.tolist(), ranges.distance.tolist())
    messages = [
        (
            f'/uwb/n_{one}/n_{other}/distance',
            START + time,
            types('sensor_msgs/Range', header=header(START + time), range=value),
        )
        for one, other, time, value in rows
    ]
    known = Known({name: ROOM[name] for name in ids})
    source = read_source(write(folder / 'bag', types, messages), {}, known, True, None)
    assert source.between == {pair: pytest.approx(values) for pair, values in between().items()}
    links = source.recording and sorted(source.recording.ranges.links)
    assert links == ([(name, '9') for name in ROOM] if with_tag else None)


@pytest.mark.thorough
def test_the_factory(data, folder):
    truth = written(data / 'uwb/factory/anchors.csv')
    rows = [f'{name},{point[2]}' for name, point in truth.items()]
    (folder / 'heights.csv').write_text('\n'.join(['anchor,z', *rows]))
    site = str(data / 'uwb/factory')
    assert main(['survey', site, '--out', 'found.csv', '-p', 'anchors_file:=heights.csv']) == 0
    assert np.linalg.norm(errors(written(), truth), axis=1).mean() < 0.3
    assert inside(written(), truth).mean() > 0.85


def test_time_differences_are_named_as_of_no_use(folder, capsys):
    (folder / 'drive/tdoa.csv').write_text('time,anchor,reference,difference\n0.5,1,2,3\n')
    assert run('survey drive/tdoa.csv --out found.csv') == 2
    assert 'only time differences' in capsys.readouterr().err
    notes = read_source('drive', {}, Known({}), False, lambda _: None).notes
    assert any('time differences are not used' in note for note in notes)
