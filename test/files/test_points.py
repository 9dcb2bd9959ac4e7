"""Anchors and tags, from tables, YAML and parameters."""

import pickle

import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_anchors, read_recording, read_tags, write_track
from empirical_kf.files.recordings import read_requested
from empirical_kf.files.request import Request

EXPECTED = {'010': (0.0, -1.5, 2.0), '0x1A2B': (4.0, 0.001, 2.0)}


def from_file(folder, name, text):
    (folder / name).write_text(text)
    return read_anchors({'anchors_file': str(folder / name)})


@pytest.mark.parametrize(
    ('name', 'text'),
    [
        ('a.csv', 'anchor,x,y,z\n010,0,-1.5,2\n0x1A2B,4,0.001,2\n010,0,-1.5,2\n'),
        ('a.txt', 'Hall 2\nZ [mm];X [mm];Y [mm];ID\n2000;0;-1500;010\n2000;4000;1;0x1A2B\n'),
        ('a.yaml', '010: [0, -1.5, 2]\n0x1A2B: [4, 1e-3, 2.0]\n'),
        ('a.YML', 'frame: map\nAnchors:\n  010: {x: 0, y: -1.5, z: &h 2}\n  0x1A2B: [4, .001, *h]'),
        ('a.yaml', '- {id: 010, x: 0, y: -1.5, z: 2}\n- {id: 0x1A2B, position: [4, 0.001, 2]}\n'),
        ('a.json', '{"anchors": [["010", 0, -1.5, 2], {"0x1A2B": [4, 0.001, 2]}]}'),
        (
            'a.yaml',
            '/**:\n  ros__parameters:\n    anchor_ids: ["010", "0x1A2B"]\n'
            '    anchor_positions: [0.0, -1.5, 2.0, 4.0, 0.001, 2.0]\n',
        ),
    ],
)
def test_every_form_gives_the_same_anchors(tmp_path, name, text):
    assert from_file(tmp_path, name, text) == EXPECTED


@pytest.mark.parametrize(
    ('name', 'text', 'cause'),
    [
        ('a.csv', 'anchor,x\n1,0\n', 'no column y'),
        ('a.yaml', 'A: [1, 2]\nB: [1, 2, 3]', 'no z, unlike others'),
        ('a.csv', '1,0,0,2\n2,5,0,2\n', 'no header.*anchor,x,y,z'),
        ('a.csv', 'anchor,x,y,z\n1,0,,2\n', "'1' is at 0, nan, 2"),
        ('a.csv', 'anchor,x,y,z\n,0,0,2\n', 'no id'),
        ('a.csv', 'anchor,x,y,z\n1,0,0,2\n1,5,0,2\n', 'twice'),
        ('a.csv', 'anchor,x,y,z\n7,0,0,2\n0x07,5,0,2\n', 'the same id'),
        ('a.yaml', '', 'holds no anchors'),
        ('a.yaml', 'A: [1,5, 2,5, 3]\n', 'three coordinates'),
        ('a.yaml', 'A: [1, two, 3]\n', "'two'"),
        ('a.yaml', 'A: [1, 2, 3]\nA: [4, 5, 6]\n', 'line 2.*twice'),
    ],
)
def test_faulty_anchors_are_explained(tmp_path, name, text, cause):
    with pytest.raises(EmpiricalKfError, match=f'{name}.*{cause}'):
        from_file(tmp_path, name, text)


@pytest.mark.parametrize(('name', 'line'), [('a.csv', '{0},{0},0,0'), ('a.yaml', '{0}: [{0},0,0]')])
def test_the_limit_on_anchors(tmp_path, name, line):
    lines = ['anchor,x,y,z' if name == 'a.csv' else '', *map(line.format, range(1025))]
    assert len(from_file(tmp_path, name, '\n'.join(lines[:-1]))) == 1024
    with pytest.raises(EmpiricalKfError, match='limit is 1024'):
        from_file(tmp_path, name, '\n'.join(lines))


def test_parameters_add_to_a_file(tmp_path):
    (tmp_path / 'tags.csv').write_text('tag,x,y,z\nleft,0,0.2,0\n')
    given = {'tags_file': str(tmp_path / 'tags.csv'), 'tag_ids': 5, 'tag_positions': [1, 2, 3]}
    assert read_tags(given) == {'left': (0, 0.2, 0), '5': (1, 2, 3)}
    assert read_anchors(given) == {}
    with pytest.raises(EmpiricalKfError, match='2 ids need 6 numbers in tag_positions'):
        read_tags(given | {'tag_ids': [5, 6]})


@pytest.mark.parametrize(
    ('name', 'text'),
    [
        ('a.csv', 'anchor,x,y\n1,2,3\n'),
        ('a.csv', 'anchor,x,y,z\n1,2,3,\n'),
        ('a.csv', 'anchor,x,y,x_deviation\n1,2,3,0.1\n'),
        ('a.yaml', '1: [2, 3]'),
        ('a.yaml', '- {id: 1, x: 2, y: 3}'),
    ],
)
def test_anchors_with_no_z_are_a_flat_site(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (tmp_path / 'log.csv').write_text('time,anchor,range\n0,1,2\n')
    recording = read_recording(tmp_path / 'log.csv', {'anchors_file': str(tmp_path / name)})
    assert recording.anchors == {'1': (2, 3, 0)}
    assert recording.parameters == {'tag_height': 0}
    assert 'no z' in ''.join(recording.notes)


def test_a_height_under_another_name_is_no_flat_site(tmp_path):
    path = tmp_path / 'a.csv'
    path.write_text('anchor,x,y,Height [cm]\n1,2,3,250\n')
    assert read_anchors({'anchors_file': str(path)}) == {'1': (2, 3, 2.5)}
    path.write_text('anchor,x,y,z_up\n1,2,3,4\n')
    with pytest.raises(EmpiricalKfError, match="no column z; if 'z_up'"):
        read_anchors({'anchors_file': str(path)})


def test_deviations_reach_a_recording_and_a_written_track(tmp_path):
    (tmp_path / 'ranges.csv').write_text('time,anchor,range\n0,1,2\n')
    assert read_requested(tmp_path, Request({}, need_anchors=False), None, None).anchors == {}
    (tmp_path / 'anchors.csv').write_text(
        'anchor,x,y,z,x_deviation,y_deviation [cm],z_deviation\n1,2,3,4,0.1,20,\n'
    )
    write_track(read_recording(tmp_path), tmp_path / 'copy')
    for given in ({}, {'anchors_file': str(tmp_path / 'anchors.csv')}):
        point = pickle.loads(pickle.dumps(read_recording(tmp_path / 'copy', given).anchors))['1']
        assert (point, point.deviation) == ((2, 3, 4), (0.1, 0.2, 0))
