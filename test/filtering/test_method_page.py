"""The example and the facts in docs/method.md."""

import re
from pathlib import Path

import numpy as np

from empirical_kf.filtering import IplfOptions
from empirical_kf.noise import fit_noise

PAGE = (Path(__file__).parents[2] / 'docs' / 'method.md').read_text(encoding='utf-8')


def test_the_example_prints_what_it_says(capsys):
    (example,) = re.findall(r'```python\n(.*?)```', PAGE, re.DOTALL)
    exec(example, {})
    assert capsys.readouterr().out == example.rpartition('# ')[2]


def test_the_defaults_are_the_codes():
    for name, default in vars(IplfOptions()).items():
        assert f'| `{name}` | {default:g} |' in PAGE


def test_knots_appear_at_the_stated_counts():
    stated = re.findall(r'±(\d) from\s([\d,]*\d)', PAGE)
    assert len(stated) == 3
    for knot, text in stated:
        count = int(text.replace(',', ''))
        last = [fit_noise(np.arange(size)).model.knots[-1] for size in (count - 1, count)]
        assert last == [int(knot) - 1, int(knot)]
