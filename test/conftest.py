from collections import Counter
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / 'shared' / 'data'
THOROUGH = {
    'attitude_learning',
    'attitude_real',
    'damaged_logs',
    'demo',
    'estimator_properties',
    'faults_ranges',
    'hard_motions',
    'learning',
    'pose',
    'quickstart',
    'sensor_sets',
    'sensor_slice',
    'site_slice',
    'survey_layouts',
    'uwb_real',
}
#: In these folders, a test's later cases mostly run the same code on other numbers.
NUMERICAL, FIRST_CASES = {'benchmarks', 'estimation', 'learning', 'report', 'sensors', 'survey'}, 2


@pytest.fixture(scope='session')
def data():
    """The folder of real recordings, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip('the real recordings are not in ../shared/data')
    return DATA


@pytest.fixture
def rig():
    """A ROS domain in which to start nodes. It is imported here, since most tests need no ROS."""
    from ros_rig import running_rig

    with running_rig() as running:
        yield running


def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        path, _, name = item.location
        cases[test := (path, name.partition('[')[0])] += Path(path).parts[1] in NUMERICAL
        if Path(path).stem.removeprefix('test_') in THOROUGH or cases[test] > FIRST_CASES:
            item.add_marker('thorough')
