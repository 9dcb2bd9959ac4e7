"""Headings that column_names explains, and those that name a pair of radios."""

import pytest
from log_writing import DISTANCES, IDS, PLACES, expected, read, row, rows_read, save, site

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.files import read_recording
from empirical_kf.files.anchor_ranges import holds_anchor_ranges, read_anchor_ranges


def test_one_parameter_names_the_columns_of_every_table(tmp_path):
    anchors = (row(name, place) for name, place in zip(IDS, PLACES))
    save(tmp_path / 'anchors.csv', ['Post,East,North,Up', *anchors])
    lines = (f'{time},{name},9,{100 * size:.0f}' for time, name, size in expected())
    save(tmp_path / 'ranges.csv', ['When,Post,range,smooth_cm', *lines])
    save(tmp_path / 'truth.csv', ['When,East [mm],North [mm]', '0.5,1000,2000'])
    names = ['time=When', 'anchor=Post', 'x=East', 'y=north', 'range=smooth_cm']
    for given in ({}, {'anchors_file': str(tmp_path / 'anchors.csv')}):
        recording = read_recording(tmp_path, {'column_names': names, **given})
        assert rows_read(recording) == expected() and recording.anchors == dict(zip(IDS, PLACES))
        assert recording.truth.position.values[0, :2].tolist() == [1, 2]
    with pytest.raises(EmpiricalKfError, match="column_names has 'East'"):
        read_recording(tmp_path, {'column_names': ['East']})


@pytest.mark.parametrize('ids', [range(4), ['A0', 'A1', 'A2', 'A3']])
@pytest.mark.parametrize(
    ('form', 'scale'),
    [('a{}-t{}', 1), ('T{1}_A{0}', 1), ('range_tag{1}_anchor{0}_mm', 1e3), ('A{}T{} [cm]', 100)],
)
def test_a_column_for_each_anchor_and_tag(tmp_path, ids, form, scale):
    header = row('time', [form.format(anchor, tag) for tag in (1, 2) for anchor in range(4)])
    lines = [header, *(row(k / 10, scale * (r + 1), scale * r) for k, r in enumerate(DISTANCES))]
    links = read(tmp_path / 'log.csv', lines, **site(ids)).ranges.links
    assert set(links) == {(str(anchor), tag) for anchor in ids for tag in '12'}
    assert rows_read(read(tmp_path / 'log.csv', lines, **site(ids), tag='2')) == expected(ids)


@pytest.mark.parametrize(
    ('lines', 'given'),
    [
        (['round,src_id,dest_id,range', '0,1,0,8.5', '0,2.0,0,3'], {}),
        (['n,p,q,r', '0,1,0,8.5', '0,2,0,3'], {'table_columns': ['n', 'anchor', 'other', 'range']}),
        (['p,q,r', '1,0,8.5', '2,0,3'], {'column_names': ['anchor=p', 'other=q', 'range=r']}),
        (['time,a1-a0,a2-a0', '0,8.5,', '1,,3'], {}),
    ],
)
def test_ranges_between_anchors(tmp_path, lines, given):
    path = save(tmp_path / 'pairs.csv', lines)
    assert holds_anchor_ranges(path, given)
    assert read_anchor_ranges(path, given, Labels(()), []) == {('1', '0'): [8.5], ('2', '0'): [3]}


def test_a_tags_ranges_are_not_between_anchors(tmp_path):
    for header in ('time,from_id,to_id,range', 'time,a0-t0,a1-t0,a2-t0'):
        assert not holds_anchor_ranges(save(tmp_path / 'log.csv', [header, '0,1,2,3']), {})
