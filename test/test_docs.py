"""The manual against the product."""

import importlib
import re
from pathlib import Path

import pytest

from empirical_kf.estimation import kernel

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / 'README.md', *sorted((ROOT / 'docs').glob('*.md'))]


@pytest.mark.thorough
@pytest.mark.skipif(not kernel.COMPILED, reason='minutes long without the Cython kernel')
def test_the_python_page_runs():
    names = {}
    for code in re.findall(r'```python\n(.*?)```', (ROOT / 'docs/python.md').read_text(), re.S):
        exec(code, names)
    assert names['error'].mean < 0.15
    assert names['estimate'].position == pytest.approx(names['estimates'].position[-1])
    assert names['estimator'].health()['range'].skipped['not finite'] == 1


def test_the_python_page_lists_exactly_the_public_names():
    rows = re.findall(
        r'^\| `(empirical_kf\.\w+)` \| ([^:|]*)', (ROOT / 'docs/python.md').read_text(), re.M
    )
    assert len(rows) == 9
    for module, names in rows:
        assert set(re.findall(r'`(\w+)`', names)) == set(importlib.import_module(module).__all__)


def headings(page):
    titles = re.findall(r'^#+ (.*)', page.read_text(), re.M)
    return {re.sub(r'[^\w\- ]', '', title.lower()).replace(' ', '-') for title in titles}


@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r'\]\((?!http)([^)#]*)#?([^)]*)\)', page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not heading or heading in headings(linked), (target, heading)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f'(docs/{page.name})' not in readme] == []
