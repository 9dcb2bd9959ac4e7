"""YAML is loaded as text, safely and within limits."""

import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.safe_yaml import MAX_BYTES, MAX_DEPTH, parse_yaml, read_yaml


def test_scalars_stay_as_typed():
    text = '---\nids: [010, 1e3, NO, "null", ~]\nbase: &b {x: 1, y: 2}\nmore: {<<: *b, y: 3}\n'
    assert parse_yaml(text, 'f') == {
        'ids': ['010', '1e3', 'NO', 'null', None],
        'base': {'x': '1', 'y': '2'},
        'more': {'x': '1', 'y': '3'},
    }


def test_nesting_up_to_the_limit():
    text = '[' * MAX_DEPTH + ']' * MAX_DEPTH
    assert repr(parse_yaml(text, 'f')) == text


def chain(width, length):
    links = (f'a{n + 1}: &a{n + 1} [{", ".join([f"*a{n}"] * width)}]' for n in range(length))
    return '\n'.join(['a0: &a0 x', *links])


REFUSED = {
    'nesting': ('[' * 100_000, 'nested too deeply; the limit is 32'),
    'nesting through aliases': (chain(1, 100), 'nested too deeply'),
    'aliases that multiply': (chain(9, 12), 'too many values'),
    'an alias of itself': ('a: &a [*a]', 'refers to nothing'),
    'a Python object': ('a: !!python/object/apply:builtins.len [[]]', 'tag .* not allowed'),
    'a name twice': ('a: 1\nb: 2\na: 3', "line 3: 'a' is given twice"),
    'a list as a name': ('[a]: 1', 'a name must stand'),
    'tabs': ('a:\n\tb: 1', 'line 2.*not tabs'),
    'an unclosed list': ('a: [1, 2', 'not valid YAML.*cut short'),
    'a control character': ('a: \x1b', 'not valid YAML'),
    'two documents': ('a: 1\n---\na: 2', 'several YAML documents'),
    'size': ('#' * (MAX_BYTES + 1), 'too large'),
}


@pytest.mark.parametrize('name', REFUSED)
def test_refusals_name_the_file_and_the_cause(tmp_path, name):
    text, cause = REFUSED[name]
    (tmp_path / 'f.yaml').write_text(text)
    with pytest.raises(EmpiricalKfError, match=f'f.yaml.*{cause}'):
        read_yaml(tmp_path / 'f.yaml')


def test_only_files_are_read(tmp_path):
    with pytest.raises(EmpiricalKfError, match='is a folder'):
        read_yaml(tmp_path)
    with pytest.raises(EmpiricalKfError, match='absent.yaml: No such file'):
        read_yaml(tmp_path / 'absent.yaml')
