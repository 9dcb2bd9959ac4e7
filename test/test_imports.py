import ast
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import empirical_kf

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / 'empirical_kf'
LAYERS = [
    *('arrays', 'errors', 'extras', 'columns', 'fields', 'noise', 'filtering', 'models', 'sensors'),
    *(
        'estimation',
        'learning',
        'survey',
        'planning',
        'messages',
        'files',
        'report',
        'simulation',
        'ros',
        'cli',
        '__main__',
    ),
]
ROS = re.compile(r'rcl\w*|rosidl\w*|ament\w*|launch\w*|tf2\w*|\w+_(msgs|srvs|interfaces)')


def imports():
    """Yield the file, its layer and each name that it imports, inside functions too."""
    for path in sorted(PACKAGE.rglob('*.py')):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix('.py')
        for node in ast.walk(ast.parse(path.read_text(encoding='utf-8'))):
            if isinstance(node, ast.Import):
                yield from ((path, layer, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f'{path} has a relative import'
                yield from ((path, layer, f'{node.module}.{alias.name}') for alias in node.names)


IMPORTS = [(path, layer, name.split('.')) for path, layer, name in imports()]


def test_imports_run_one_way():
    inner = [
        (path, layer, name[1])
        for path, layer, name in IMPORTS
        if name[0] == 'empirical_kf' and name[1:] not in ([], ['__version__'])
    ]
    assert len(inner) > 100
    assert [item for item in inner if LAYERS.index(item[2]) > LAYERS.index(item[1])] == []


def test_only_the_nodes_import_ros():
    assert {layer for _, layer, name in IMPORTS if ROS.fullmatch(name[0])} == {'ros'}


def test_everything_that_is_imported_is_declared():
    manifest = ElementTree.parse(ROOT / 'package.xml')
    declared = {item.text.removeprefix('python3-') for item in manifest.iter('exec_depend')}
    for extra in ('bags', 'orbit', 'ulog', 'ardupilot', 'xlsx'):
        text = (ROOT / 'requirements' / f'{extra}.txt').read_text()
        names = re.findall(r'^\w+', text, re.M)
        declared |= {*names, *(name.removeprefix('py') for name in names)}
    used = {name[0] for _, _, name in IMPORTS} - set(sys.stdlib_module_names) - {'empirical_kf'}
    # It is optional, and has no rosdep key with which to declare it.
    assert used - declared == {'px4_msgs'}
    assert manifest.findtext('version') == empirical_kf.__version__
