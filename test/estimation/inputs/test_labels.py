"""Ids as people write them."""

import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels


@pytest.mark.parametrize(
    ('listed', 'spellings'),
    [
        (7, [7, '7', '07', ' 7 ', 7.0, '7.0', '0x7', '0x0007', np.uint8(7), '/7']),
        ('0x1A2B', ['1a2b', '1A2B', '0X1a2b', 0x1A2B, '6699']),
        ('1a2b', ['0x1A2B', 6699]),
        (6699, ['0x1A2B', '1a2b']),
        ('0x1234', ['1234', 0x1234]),
        ('1234', ['0x1234', 0x1234, 1234]),
        ('Tür', ['tür', '/TÜR ']),
    ],
)
def test_every_spelling_finds_its_id(listed, spellings):
    labels = Labels(['other', listed, 3])
    assert [labels.find(spelling) for spelling in spellings] == [1] * len(spellings)


@pytest.mark.parametrize('label', [16, '16', '0x10', 11, '', None, -10, 10.5, 'anchors', 10**50])
def test_a_near_miss_is_not_found(label):
    assert Labels([10, 'anchor']).find(label) is None


def test_decimal_is_preferred_where_both_readings_are_listed():
    labels = Labels(['0x10', '10', '1000', '4096'])
    assert [labels.find(label) for label in (16, '10', '1000', '0x1000')] == [0, 1, 2, 3]


@pytest.mark.parametrize('labels', [[7, '07'], ['A', 'a'], ['0x10', 16], ['door', '/Door']])
def test_one_id_listed_twice_is_refused(labels):
    with pytest.raises(EmpiricalKfError, match='the same id'):
        Labels(labels)
