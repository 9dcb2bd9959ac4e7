"""-p and --params-file, and the page that lists the parameters."""

from argparse import Namespace
from pathlib import Path

import pytest

from empirical_kf.cli.declared import reference_page
from empirical_kf.cli.parameters import gather
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import load_model, model_from_parameters, model_to_text
from empirical_kf.models import Model, MotionModel
from empirical_kf.ros.settings import GROUPS, KNOWN

ROOT = Path(__file__).parents[2]


@pytest.fixture
def given(tmp_path):
    def parameters(*texts, direct=(), node='filter_node'):
        paths = [tmp_path / f'{index}.yaml' for index in range(len(texts))]
        for path, text in zip(paths, texts):
            path.write_text(text)
        return gather(Namespace(param=direct, params_file=list(map(str, paths))), node)

    return parameters


def section(node, *lines):
    return f'{node}:\n  ros__parameters:\n' + ''.join(f'    {line}\n' for line in lines)


@pytest.mark.parametrize(
    ('text', 'expected'),
    [
        ('tag_height:=1', {'tag_height': 1.0}),
        ('tag_height=-1e-1', {'tag_height': -0.1}),
        ('filter_node:tag_height:=0', {'tag_height': 0.0}),
        ('tag:=007', {'tag': '007'}),
        ('anchors_file:=a: [b] #c.csv', {'anchors_file': 'a: [b] #c.csv'}),
        ("anchors_file:='a b.csv'", {'anchors_file': 'a b.csv'}),
        ('imu_rotation:=[3.14, 0, 0]', {'imu_rotation': (3.14, 0.0, 0.0)}),
        ('imu_rotation:=1,2,3', {'imu_rotation': (1.0, 2.0, 3.0)}),
        ('anchor_ids:=["a,b", 0x10]', {'anchor_ids': ('a,b', '0x10')}),
        ('range_topics:=[/uwb/{anchor}, /b]', {'range_topics': ('/uwb/{anchor}', '/b')}),
        ('sun_field:=data[0]', {'sun_field': ('data[0]',)}),
    ],
)
def test_assignments(given, text, expected):
    assert given(direct=[text]) == expected


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('tag_height', 'name:=value'),
        ('tag_heigth:=1', 'did you mean tag_height'),
        ('tag_height:=1,5', 'must be a number'),
        ('tag_height:=nan', 'must be a number'),
        ('method:=best', 'one of full, paper'),
        ('imu_rotation:=[1, 2]', 'needs 3 values'),
    ],
)
def test_faulty_assignments(given, text, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        given(direct=[text])


@pytest.mark.parametrize(
    'text',
    [
        section('/**', 'tag_height: 1'),
        section('filter_node', 'tag_height: 1.0'),
        section('/**/filter_node', 'tag_height: 1'),
        section('noise_model_node', 'tag_height: 1'),
        section('my_uwb', 'tag_height: 1'),
        'robot:\n  filter_node:\n    ros__parameters: {tag_height: 1}\n',
        'tag_height: 1\n',
        section('/robot/filter_node', 'tag_height: 1') + section('/**', 'tag_height: 2'),
        section('filter_node', 'tag_height: 1') + section('noise_model_node', 'tag_height: 2'),
        section('/**', 'tag_height: 1', 'wheelbase: 2')
        + section('amcl', 'base_frame: other', 'max_particles: 10'),
    ],
)
def test_parameter_files(given, text):
    assert given(text) == {'tag_height': 1.0}


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('', 'empty'),
        (section('/**', 'tag_heigth: 1'), 'did you mean tag_height'),
        (section('filter_node', 'wheelbase: 1'), 'unknown parameter wheelbase'),
        (section('/**', 'tag_height: high'), 'must be a number'),
        (section('amcl', 'max_particles: 10'), 'only for /amcl'),
        ('/**:\n  ros_parameters:\n    tag_height: 1\n', 'two underscores'),
        (section('/**', 'method: paper') + '  tag_height: 1\n', 'indentation'),
        (
            section('/a/filter_node', 'tag_height: 1') + section('/b/filter_node', 'tag_height: 2'),
            'different values of tag_height',
        ),
        (model_to_text(Model(motion=MotionModel()))[:-30], 'cut short'),
    ],
)
def test_faulty_parameter_files(given, text, cause):
    with pytest.raises(EmpiricalKfError, match=f'0.yaml.*{cause}'):
        given(text)


def test_later_sources_override_earlier_ones(given):
    first = section('/**', 'tag_height: 1', 'method: paper', 'process_noise: 1', 'tag: a')
    second = section('/**', 'method: full', 'process_noise: 2')
    assert given(first, second, direct=['process_noise:=3', 'tag_height:=']) == {
        'method': 'full',
        'process_noise': 3.0,
        'tag': 'a',
    }


def test_a_model_file_is_a_parameter_file_and_replaces_an_earlier_one(given):
    path = ROOT / 'test' / 'fixtures' / 'model_format_1.yaml'
    assert model_from_parameters(given(path.read_text())) == load_model(path)
    later = Model(motion=MotionModel())
    assert model_from_parameters(given(path.read_text(), model_to_text(later))) == later


def test_the_nodes_own_files_are_accepted_in_silence(given, capsys):
    texts = [path.read_text() for path in sorted((ROOT / 'config').glob('*.yaml'))]
    texts = [text for text in texts if 'ros__parameters' in text]
    assert texts
    for text in texts:
        assert given(text, direct=['use_sim_time:=true'])['use_sim_time'] == 'true'
    assert capsys.readouterr().err == ''


def test_each_name_is_declared_once():
    assert len(KNOWN) == sum(len(group.declarations()) for group in GROUPS.values())


def test_the_reference_page_is_current():
    page = (ROOT / 'docs' / 'parameters.md').read_text(encoding='utf-8')
    assert page == reference_page(), 'run: python -m empirical_kf.cli.declared > docs/parameters.md'
