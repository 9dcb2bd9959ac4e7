"""State files: the stored format, and every way in which one may not be ours or whole."""

from dataclasses import replace
from pathlib import Path

import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.notices import Notices
from empirical_kf.files import model_to_text
from empirical_kf.files.state_files import SetUp, load_state, state_to_text
from empirical_kf.models import Model
from empirical_kf.ros.filter.state_keeper import StateKeeper

STORED = Path(__file__).parents[1] / 'fixtures' / 'state_format_1.yaml'
TEXT = STORED.read_text()
SET_UP = SetUp(('map', 'base_link'), {'010': (0, 0, 2.5), '2': (12, 0, 2.5)}, None)
SAVED = load_state(STORED, SET_UP)[0]


def run(path, set_up=SET_UP):
    """Start on a file, save a state, and return what was loaded and what was said."""
    notices, said = Notices(), []
    keeper = StateKeeper(str(path), notices, said.append)
    loaded = keeper.load(set_up)
    keeper.keep(SAVED, SET_UP)
    keeper.close()
    return loaded, ' '.join(said + notices.take())


def test_format_1_opens_whole():
    assert SAVED.position.value == (9.5, 4.25, 0.3) and SAVED.yaw == ((-1.5,), (0.04,))
    assert SAVED.anchor_offsets['010'].value == (0.02,)
    assert state_to_text(SAVED, SET_UP) == TEXT


def test_a_file_that_an_editor_saved_gives_the_same(tmp_path):
    (tmp_path / 'state').write_bytes(b'\xef\xbb\xbf' + TEXT.replace('\n', '\r\n').encode())
    assert run(tmp_path / 'state')[0] == SAVED


def test_what_was_relative_to_another_model_or_a_moved_anchor_is_left_out():
    assert load_state(STORED, replace(SET_UP, model=Model())) == (
        replace(SAVED, calibration={}, anchor_offsets={}),
        False,
    )
    moved = replace(SET_UP, anchors={**SET_UP.anchors, '2': (11, 0, 2.5)})
    assert list(load_state(STORED, moved)[0].anchor_offsets) == ['010']


DAMAGED = [TEXT[:length].encode() for length in (0, 30, 95, 106, 300, len(TEXT) - 3)]
DAMAGED += [bytes(900), bytes(range(256))]
DAMAGED += [
    TEXT.replace(*change).encode()
    for change in [('9.5', '.nan'), ('[0.04]', '[-1]'), ('[-1.5]', '7'), ('anchors:', 'anchors: [')]
    + [('base_link', 'forklift'), ('2.5]', '7.5]')]
]


@pytest.mark.parametrize('data', DAMAGED, ids=range(len(DAMAGED)))
def test_a_damaged_file_or_another_robot_s_is_named_and_set_aside(tmp_path, data):
    path = tmp_path / 'state.yaml'
    path.write_bytes(data)
    loaded, said = run(path)
    assert loaded is None and str(path) in said and 'ignored' in said
    assert (tmp_path / 'state.yaml.ignored').read_bytes() == data and path.read_text() == TEXT


FOREIGN = [model_to_text(Model()), 'anchor,x,y,z\n1,0,0,2\n', TEXT.replace(': 1\n', ': 2\n')]


@pytest.mark.parametrize('text', FOREIGN, ids=['model', 'table', 'later format'])
def test_a_file_that_is_not_ours_is_named_and_never_written(tmp_path, text):
    path = tmp_path / 'state.yaml'
    path.write_text(text)
    loaded, said = run(path)
    assert loaded is None and str(path) in said and 'no state is kept' in said
    assert path.read_text() == text


def test_a_place_that_cannot_be_written_is_refused_at_the_start(tmp_path):
    with pytest.raises(EmpiricalKfError, match='there is no folder'):
        run(tmp_path / 'absent' / 'state.yaml')
