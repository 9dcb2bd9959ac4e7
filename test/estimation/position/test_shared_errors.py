"""Mistakes that all anchors share."""

import re
from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, clean, compiled, fed, replayed, with_ranges

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.learning import fit
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

pytestmark = compiled
CEILING = {'1': (0, 0, 2.4), '2': (8, 0, 2.0), '3': (8, 6, 2.5), '4': (0, 6, 1.8)}


def renamed(recording, names):
    """Return the recording with anchors_file's rows, in order, under other ids."""
    return replace(recording, anchors=dict(zip(names, recording.anchors.values())))


def said_by(recording, settings=None):
    try:
        return replayed(recording, settings)[1]
    except EmpiricalKfError as error:
        return str(error)


@pytest.mark.parametrize('settings', [None, PLANAR])
@pytest.mark.parametrize('anchors', [CEILING, 6, 8])
@pytest.mark.parametrize('first', [0, 2])
def test_ids_that_count_from_another_number_are_named(first, anchors, settings):
    drive = clean(duration=30, anchors=anchors, tag_height=1.0)
    count = len(drive.anchors)
    said = said_by(renamed(drive, map(str, range(first, first + count))), settings)
    silent, unknown = (0, count) if first == 0 else (count + 1, 1)
    assert f'anchor {silent} is never heard and {unknown} is unknown' in said
    assert ('of 1 come from the anchor that is listed as 0' in said) == (first == 0)
    assert ('of 2 come from the anchor that is listed as 3' in said) == (first == 2)


def test_rows_that_are_rotated_are_named_live_until_the_anchors_are_mended():
    drive = clean(duration=30, anchors=7, tag_height=1.0)
    estimator = fed(renamed(drive, '2345671'), PLANAR)
    assert 'shifted by one' in ' '.join(estimator.problems())
    estimator.configure(anchors=drive.anchors)
    assert 'shifted by one' not in ' '.join(estimator.problems())


def test_fit_names_shifted_ids_once():
    drive = replace(clean(duration=20, anchors=8, tag_height=1.0), truth=None)
    warnings = ' '.join(fit([renamed(drive, '01234567')], PLANAR).warnings)
    assert warnings.count('the ids look shifted by one') == 1
    assert warnings.count("unknown anchor '8'") == 1


def test_a_dead_first_anchor_and_a_new_last_one_are_no_shift():
    drive = clean(anchors=7)
    anchors = {'0': (3.0, 9.0, 2.0), **{name: drive.anchors[name] for name in '123456'}}
    assert 'shifted' not in said_by(replace(drive, anchors=anchors))


@pytest.mark.parametrize('settings', [None, PLANAR])
@pytest.mark.parametrize('anchors', [CEILING, 6])
@pytest.mark.parametrize('offset', [-1.0, 1.5, 3.0])
def test_a_large_offset_is_named_and_allowed_for(offset, anchors, settings):
    drive = clean(1, 40, anchors=anchors, tag_height=1.0)
    estimates, said = replayed(
        with_ranges(drive, distance=drive.ranges.distance + offset), settings
    )
    size, way = re.search(r'all anchors read about (\S+) m (\w+)', said).groups()
    assert float(size) * {'long': 1, 'short': -1}[way] == pytest.approx(offset, abs=0.25)
    result = score(estimates, drive.truth).position
    assert result.rms < (0.15 if settings else 0.4)
    assert result.coverage > 0.8
    assert estimates.position_covariance[:, 2, 2].any() == (settings is None)


def test_a_scale_that_all_anchors_share_is_named():
    drive = clean(1, 60, tag_height=1.0)
    said = said_by(with_ranges(drive, distance=1.08 * drive.ranges.distance), PLANAR)
    assert re.search(r'all anchors read about [789]% long', said)


def test_an_antenna_delay_of_zero_is_named():
    drive = clean(anchors=CEILING, tag_height=1.0)
    said = said_by(with_ranges(drive, distance=drive.ranges.distance + 154.0), PLANAR)
    assert re.search(r'all anchors read about 15[34]\.\d m long', said)


@pytest.mark.parametrize('seed', range(6))
def test_nlos_and_a_usual_offset_draw_no_warning(seed):
    drive = simulate_uwb(seed, 30, anchors=[CEILING, 6][seed % 2], blocked=0.3)
    offset = np.linspace(-0.2, 0.35, 6)[seed]
    said = said_by(with_ranges(drive, distance=drive.ranges.distance + offset))
    assert 'share an offset' not in said
    assert 'shifted' not in said
