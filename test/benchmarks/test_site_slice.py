"""A quick slice of the UWB benchmark: short generated sites, against the plain EKF."""

import pytest

from benchmark.uwb import site_row
from benchmark.uwb_tables import MAX_ADDED, geometric_mean
from benchmark.uwb_ways import NO_MODEL, NO_TRUTH, WITH_TRUTH
from empirical_kf.estimation import kernel

pytestmark = pytest.mark.skipif(not kernel.COMPILED, reason='slow without the Cython kernel')

DURATION = 40.0  # s


def test_with_no_model_every_layout_is_tracked():
    rows = [site_row(seed, [NO_MODEL], DURATION) for seed in range(7)]
    assert [row for row in rows if row.ours[NO_MODEL].remark or row.ratio(NO_MODEL) > 1.5] == []
    assert geometric_mean(row.ratio(NO_MODEL) for row in rows) < 0.7
    coverages = sorted(row.ours[NO_MODEL].coverage for row in rows)
    assert coverages[1] >= 0.8, 'more than one site of seven is overconfident'


@pytest.mark.thorough
@pytest.mark.parametrize('way', [NO_TRUTH, WITH_TRUTH], ids=['no_truth', 'truth'])
@pytest.mark.parametrize('seed', [1, 3])
def test_a_fit_does_no_harm(seed, way):
    row = site_row(seed, [NO_MODEL, way], DURATION)
    assert not row.ours[way].remark
    assert row.ratio(way) <= 1.5
    assert row.added(way) <= MAX_ADDED
    assert row.ours[way].coverage >= 0.8
