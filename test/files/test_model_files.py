"""Model files round-trip exactly, load in ROS 2, and are refused when damaged."""

import importlib.util
import json
import os
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.models import LinkModel, Model, RangeModel
from empirical_kf.noise import NoiseModel, fit_noise

#: Invented numbers in every part. Users have files like it, so it must never be edited.
FORMAT_1 = Path(__file__).parents[1] / 'fixtures' / 'model_format_1.yaml'

SMALL = Model(ranges=RangeModel(noise=NoiseModel.gaussian(0.25), links=(LinkModel(anchor='7'),)))


@pytest.fixture(scope='module')
def model():
    """Every part, with ids and numbers that YAML or ROS could take for something else."""
    noise = fit_noise(np.random.default_rng(0).standard_cauchy(200) * 1e-7).model
    ids = ['007', '0x1A', '1e3', 'no', 'null', 'a.b', ' "x": #y\n', 'Süd \U0001f4e1', '\x85\\']
    offsets = [1e-7, -1e-300, 1e11, 3, np.float32(0.1), 1 / 3, -0.0, 2.5e-5, 0]
    links = [LinkModel(anchor=name, tag=name, offset=x) for name, x in zip(ids, offsets)]
    links += [LinkModel(anchor=f'A{index}', noise=noise) for index in range(3)]
    return replace(files.load_model(FORMAT_1), ranges=RangeModel(noise=noise, links=tuple(links)))


def test_round_trip_is_exact(tmp_path, model):
    for original in (model, SMALL, Model()):
        files.save_model(original, tmp_path / 'model.yaml')
        assert files.load_model(tmp_path / 'model.yaml') == original


def test_another_yaml_tool_may_rewrite_it(model):
    document = yaml.safe_load(files.model_to_text(model))
    assert files.model_from_text(yaml.safe_dump(document)) == model


def test_a_format_1_file_still_opens():
    def check(stored, loaded):
        if isinstance(stored, dict):
            for name, value in stored.items():
                is_item = name.startswith('item_')
                check(value, loaded[int(name[5:])] if is_item else getattr(loaded, name))
        else:
            assert loaded == (tuple(stored) if isinstance(stored, list) else stored)

    stored = yaml.safe_load(FORMAT_1.read_text())['/**']['ros__parameters']['model']
    del stored['complete']
    model = files.load_model(FORMAT_1)
    check(stored, model)
    assert model.ranges.noise.median == 0.05
    assert len(stored) == sum(bool(getattr(model, item.name)) for item in fields(model)) >= 6


_NODE = """
import array, json, sys
import rclpy
rclpy.init(args=['node', '--ros-args', '--params-file', sys.argv[1]])
node = rclpy.create_node('any_name', automatically_declare_parameters_from_overrides=True)
values = {name: item.value for name, item in node.get_parameters_by_prefix('').items()}
print(json.dumps(values, default=list))
"""


@pytest.mark.skipif(importlib.util.find_spec('rclpy') is None, reason='ROS 2 is not installed')
def test_ros_reads_it_as_a_parameter_file(tmp_path, model):
    files.save_model(model, tmp_path / 'model.yaml')
    local = {'ROS_AUTOMATIC_DISCOVERY_RANGE': 'LOCALHOST', 'ROS_LOCALHOST_ONLY': '1'}
    (tmp_path / 'node.py').write_text(_NODE)
    output = subprocess.check_output(
        [sys.executable, tmp_path / 'node.py', tmp_path / 'model.yaml'],
        env=os.environ | local | {'ROS_DOMAIN_ID': '97', 'ROS_LOG_DIR': str(tmp_path)},
        timeout=120,
    )
    assert files.model_from_parameters(json.loads(output.splitlines()[-1])) == model


def test_cut_short_at_any_byte_is_refused():
    text = files.model_to_text(SMALL)
    assert text.isascii()
    for length in range(len(text.rstrip())):
        with pytest.raises(EmpiricalKfError, match='m.yaml.*cut short'):
            files.model_from_text(text[:length], 'm.yaml')
    assert files.model_from_text(text.rstrip()) == SMALL


@pytest.mark.parametrize(
    ('old', 'new', 'cause'),
    [
        ('format_version: 1', 'format_version: 2\n    model.later: 1', 'newer.*upgrade'),
        ('format_version: 1', 'format_version: one', 'no valid format_version'),
        ('format_version: 1', '', 'no valid format_version'),
        ('[-0.25, 0.25]', '[0.25, -0.25]', 'model.ranges.noise: .*strictly increasing'),
        ('[0.25, 0.25]', '[9.0, 9.0]', 'strictly increasing'),
        ('[0.25, 0.25]', '[0.25]', '1 slopes'),
        ('[0.25, 0.25]', '[0.25, .nan]', 'slopes must be a number'),
        ('slopes: [0.25, 0.25]', '', 'noise.slopes is missing'),
        ('bias_time: 1.0', 'bias_time: -1.0', 'bias_time must be positive'),
        ('bias_time: 1.0', 'bias_time: {a: 1}', 'bias_time must be a number'),
        ('bias_time', 'bais_time', 'misspelling of bias_time'),
        ('item_0', 'item_1', 'no gap'),
        ('complete:', 'motion: 1\n      complete:', 'model.motion must have named parts'),
        ('complete:', 'ranges.scale.x: 1\n      complete:', 'under a name that has a value'),
    ],
)
def test_a_damaged_model_is_explained(old, new, cause):
    with pytest.raises(EmpiricalKfError, match=f'm.yaml.*{cause}'):
        files.model_from_text(files.model_to_text(SMALL).replace(old, new), 'm.yaml')


def test_absent_fields_take_their_defaults():
    noise = {'knots': [-1, 1], 'values': [-0.25, 0.25], 'slopes': [0.25, 0.25]}
    parameters = {f'model.ranges.noise.{name}': value for name, value in noise.items()}
    parameters |= {'format_version': 1, 'model.complete': True, 'tag_height': 1.0}
    assert files.model_from_parameters(parameters) == Model(
        ranges=RangeModel(noise=SMALL.ranges.noise)
    )
    assert files.model_from_parameters({'model_file': 'a.yaml'}) is None


def test_the_manuals_example_loads():
    page = (Path(__file__).parents[2] / 'docs' / 'files.md').read_text(encoding='utf-8')
    (example,) = (block for block in page.split('```') if 'format_version: 1' in block)
    assert files.model_from_text(example.removeprefix('yaml')).ranges.noise.evaluate(2.0) == 0.5
